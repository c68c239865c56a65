import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx


@pytest.fixture
def started():
    p = nx.Program()
    return p, p.input("x", 3), p.parameter("rate", 2.0)


def foreign():
    return nx.Program().input("x", 3)


BAD_DECLARATIONS = [
    (lambda p, x: p.input("x", 2), nx.InputError, "'x' is already used"),
    (lambda p, x: p.explicit("rate", jnp.sin, x), nx.InputError, "'rate' is already used"),
    (lambda p, x: p.explicit(jnp.sin, x), nx.InputError, "starts with a name"),
    (lambda p, x: p.input("y", 0), nx.InputError, "input 'y' must be a whole number"),
    (lambda p, x: p.input("y", (2, 2.5)), nx.InputError, "input 'y' must be a whole number"),
    (lambda p, x: p.input("y", (10**6, 10**6)), nx.TooLargeError, "input 'y'"),
    (lambda p, x: p.parameter("y", {"a": "1j"}), nx.InputError, r"y\['a'\] must be an array"),
    (lambda p, x: p.parameter("y", [1, np.nan]), nx.NonFiniteError, r"parameter 'y'\[1\] is nan"),
    (lambda p, x: p.explicit("y", x), nx.InputError, "Stage 'y' needs a function"),
    (
        lambda p, x: p.explicit("y", jnp.sin, foreign()),
        nx.InputError,
        "'x', given as an argument of stage 'y', belongs",
    ),
    (lambda p, x: p.explicit("y", jnp.sin, "x"), nx.InputError, "Argument 1 of stage 'y'"),
    (lambda p, x: p.explicit("y", lambda v: np.sin(v), x), nx.TracingError, r"(?s)tage 'y'.*jax\.numpy"),
    (lambda p, x: p.explicit("y", lambda v: v if v[0] > 0 else -v, x), nx.TracingError, r"(?s)tage 'y'.*where"),
    (lambda p, x: p.explicit("y", lambda v: v + np.ones(4), x), nx.TracingError, "tage 'y'"),
    (lambda p, x: p.explicit("y", lambda v: x * v, x), nx.NewtonxError, "'x' holds no numbers"),
    (lambda p, x: p.repeat("y", lambda v: v * 1j, x, steps=2), nx.InputError, "complex"),
    (lambda p, x: p.explicit("y", lambda v: v[:0], x), nx.InputError, "Stage 'y' returns an empty array"),
    (lambda p, x: p.implicit("y", jnp.subtract, x), nx.InputError, "Stage 'y' needs `guess=`"),
    (lambda p, x: p.implicit("y", jnp.subtract, x, guess=0.0), nx.InputError, "3 equations .* for 1 unknown "),
    (lambda p, x: p.implicit("y", jnp.subtract, x, guess=foreign()), nx.InputError, "guess of stage 'y', belongs"),
    (lambda p, x: p.repeat("y", jnp.sum, x, steps=2), nx.InputError, "Stage 'y' turns a state of shape"),
    (lambda p, x: p.repeat("y", jnp.sin, x, steps=0), nx.InputError, "`steps` of stage 'y'"),
    (lambda p, x: p.repeat("y", jnp.sin, x), nx.InputError, "`steps` of stage 'y'"),
    (lambda p, x: p.repeat("y", jnp.sin, x, steps=10**12), nx.TooLargeError, "states of stage 'y'"),
    (lambda p, x: p.repeat("y", jnp.add, x, steps=2, per_step=x), nx.InputError, r"2 steps.* x has shape \(3,\)"),
    (lambda p, x: x.trajectory, nx.InputError, "'x' has no trajectory"),
    (lambda p, x: p.output(jnp.sin, foreign()), nx.InputError, "another program"),
    (lambda p, x: p.evaluate(np.ones(3)), nx.InputError, "no equations"),
]


@pytest.mark.slow_except(
    "<lambda>-InputError-'x' is already used",
    "<lambda>-InputError-'rate' is already used",
    "<lambda>-InputError-starts with a name",
    "<lambda>-InputError-input 'y' must be a whole number0",
    "<lambda>-InputError-Stage 'y' needs a function",
    "<lambda>-InputError-'x', given as an argument of stage 'y', belongs",
    "<lambda>-InputError-Argument 1 of stage 'y'",
    "<lambda>-NewtonxError-'x' holds no numbers",
    "<lambda>-InputError-complex",
    "<lambda>-InputError-Stage 'y' returns an empty array",
    "<lambda>-InputError-Stage 'y' needs `guess=`",
    "<lambda>-InputError-3 equations .* for 1 unknown ",
    "<lambda>-InputError-guess of stage 'y', belongs",
    "<lambda>-InputError-Stage 'y' turns a state of shape",
    "<lambda>-InputError-`steps` of stage 'y'0",
    "<lambda>-InputError-`steps` of stage 'y'1",
    "<lambda>-InputError-2 steps.* x has shape \\\\(3,\\\\)",
    "<lambda>-InputError-'x' has no trajectory",
    "<lambda>-InputError-another program",
    "<lambda>-InputError-no equations",
)
@pytest.mark.parametrize(("declare", "error", "message"), BAD_DECLARATIONS)
def test_a_bad_declaration_is_named_and_leaves_the_program_usable(started, declare, error, message):
    p, x, rate = started
    with pytest.raises(error, match=message):
        declare(p, x)
    p.output(jnp.subtract, p.explicit("y", jnp.multiply, x, rate), 4.0)
    assert_allclose(p.evaluate([1, 2, 3]), [-2, 0, 2])


@pytest.mark.slow_except(
    "x5-None-InputError-x must be an array of real numbers",
    "x6-None-InputError-no input 'y'; it has 'x'",
    "x7-None-InputError-No value was given for the input 'x'",
    "1-parameters11-InputError-parameters must be a dict",
)
@pytest.mark.parametrize(
    ("x", "parameters", "error", "message"),
    [
        (np.ones(4), None, nx.InputError, r"x must have shape \(3,\), but it has shape \(4,\)"),
        (np.ones((3, 1)), None, nx.InputError, r"x must have shape \(3,\)"),
        ([1, 2, 3j], None, nx.InputError, "x is complex"),
        ([1, np.inf, 3], None, nx.NonFiniteError, r"x\[1\] is inf"),
        ([1, None, 3], None, nx.InputError, "x must be an array of real numbers"),
        ([[1], [2, 3]], None, nx.InputError, "x must be an array of real numbers"),
        ({"y": 1}, None, nx.InputError, "no input 'y'; it has 'x'"),
        ({}, None, nx.InputError, "No value was given for the input 'x'"),
        (1, {"rat": 1}, nx.InputError, "no parameter 'rat'. Did you mean 'rate'"),
        (1, {"rate": [1, 2]}, nx.InputError, r"parameter 'rate' must have shape \(\)"),
        (1, {"rate": np.nan}, nx.NonFiniteError, "parameter 'rate' is nan"),
        (1, [3.0], nx.InputError, "parameters must be a dict"),
    ],
)
def test_a_bad_point_is_named_and_leaves_the_program_usable(started, x, parameters, error, message):
    p, unknowns, rate = started
    p.output(lambda x, rate: rate * x - 4, unknowns, rate)
    for use in (p.evaluate, p.linearize, lambda x, parameters: nx.solve(p, x, parameters=parameters, throw=False)):
        with pytest.raises(error, match=message):
            use(x, parameters)
    assert_allclose(nx.solve(p, 0).x, [2, 2, 2])


def test_a_system_that_is_not_square_has_products_but_no_step(started):
    p, x, _ = started
    p.output(jnp.diff, x, name="gaps")
    lin = p.linearize([1, 2, 4])
    assert_allclose(lin.jacobian(), [[-1, 1, 0], [0, -1, 1]])
    for attempt in (lin.newton_step, lambda: nx.solve(p, 0)):
        with pytest.raises(nx.InputError, match=r"2 equations \(2 in 'gaps'\) for 3 unknowns \(3 in 'x'\)"):
            attempt()
    assert "Solver: none" in p.summary()
    p.output(lambda x: x[0] - 5, x)
    assert_allclose(nx.solve(p, 0).x, [5, 5, 5])
    assert lin.jacobian().shape == (2, 3)


def test_a_parameter_changes_with_no_new_trace_and_is_never_pruned():
    calls = []

    def equations(x, p):
        calls.append(1)
        return jnp.array([x[0] + p * x[1], x[1]])

    program = nx.Program()
    program.output(equations, program.input("x", 2), program.parameter("p", 0))
    assert_allclose(program.linearize([1, 1]).jacobian(), np.eye(2))
    assert_allclose(program.linearize([1, 1], parameters={"p": 1.5}).jacobian(), [[1, 1.5], [0, 1]])
    assert_allclose(program.evaluate([1, 1]), [1, 1])
    assert len(calls) == 1


def test_declared_arrays_are_copied():
    data, captured = np.ones(2), np.ones(2)
    p = nx.Program()
    p.output(lambda x, a, b: x + a + b + captured, p.input("x", 2), p.parameter("a", data), data)
    data[:] = captured[:] = 100
    assert_allclose(p.evaluate(0), [3, 3])


def test_several_inputs_are_dicts_with_their_shapes():
    p = nx.Program()
    a, b = p.input("a", (2, 3)), p.input("b")
    p.output(jnp.subtract, a, b)
    p.output(lambda b: b - 2, b)
    dx = p.linearize({"b": 1, "a": 0}).newton_step().dx
    assert {name: part.tolist() for name, part in dx.items()} == {"a": [[2] * 3] * 2, "b": 1}
    with pytest.raises(nx.InputError, match="inputs 'a' and 'b', so give a dict"):
        p.evaluate(np.zeros(7))


def test_precision_is_double_and_jax_is_left_alone():
    assert abs(nx.solve(lambda x: x - (1 + 1e-10), 0, tol=1e-15).x - (1 + 1e-10)) <= 1e-15
    assert jnp.ones(1).dtype == np.float32


def test_single_precision_data_warns(started):
    p, x, _ = started
    with pytest.warns(nx.NewtonxWarning, match="tage 'y'.*float32"):
        p.explicit("y", jnp.multiply, x, np.float32([0.1, 0.2, 0.3]))
    with pytest.warns(nx.NewtonxWarning, match="stage 'z' is float32"):
        p.repeat("z", jnp.add, x, per_step=jnp.linspace(0, 1, 7))


def test_solvers_and_help_do_not_import_jax():
    code = "import sys, newtonx.cli.main, newtonx as nx; nx.linear.Auto, nx.compress; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
