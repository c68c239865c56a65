"""Every remedy that a message gives can be followed from the call that raised it.

Each case provokes a message, and repeats the call with each remedy. A message that names an option needs a case.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import pickle
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import newtonx as nx
from newtonx.cli.main import main
from newtonx.linear import (
    AMG,
    CG,
    GMRES,
    ILU,
    ILUT,
    Auto,
    BiCGSTAB,
    BlockSubstitution,
    DenseLU,
    Jacobi,
    SparseLU,
)
from tests.test_conventions import TREES
from tests.test_interface import NAMES, SIGNATURES


class Case(NamedTuple):
    """A call that gives a message, and its remedies: each holds options for the same call, or is another call."""

    phrase: str
    call: partial
    remedies: tuple[dict | Callable, ...]
    gigabytes: float | None
    is_slow: bool


CASES: list[Case] = []


def case(phrase, call, *remedies, gigabytes=None, slow=False):
    CASES.append(Case(phrase, call, remedies, gigabytes, slow))


# The problems

ONES = np.ones(3)


def cubic(x, a=8.0):
    return x**3 - a


def numpy_cubic(x):
    return np.asarray(x) ** 3 - 8


def cubic_jacobian(x):
    return np.diag(3 * x**2)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 2))


def looped(x):
    """A function with no reverse mode."""
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1] - 8


def scanned(x):
    return jax.lax.scan(lambda y, _: (y * x, None), x, length=2)[0] - 8


@jax.custom_vjp
def reverse_only(x):
    return x**3


reverse_only.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))


def laplacian(side, axes=2):
    line, matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)), sp.csr_array((1, 1))
    for _ in range(axes):
        matrix = sp.kronsum(matrix, line)
    return sp.csr_array(matrix)


def diffusion(y):
    """The seven-point stencil on a cube, whose factors fill."""
    u = jnp.pad(y.reshape(12, 12, 12), 1)
    return (7 * u - sum(jnp.roll(u, shift, axis) for shift in (-1, 1) for axis in range(3)))[1:-1, 1:-1, 1:-1].ravel()


def ring(x, xp=jnp):
    return x + xp.roll(x, 1, 0) / 2 + xp.roll(x, 7, 0) / 4


def scattered(size, density):
    return sp.random_array((size, size), density=density, rng=np.random.default_rng(0)).toarray()


GRID, CUBE = laplacian(8), np.ones(12**3)
UNSYMMETRIC = np.array([[2.0, 1.0, 0.0], [0.5, 2.0, 1.0], [0.0, 0.5, 2.0]])
UNEVEN = 1e-20 ** (np.arange(2503) % 5 == 0)
ARROW = sp.csr_array(np.eye(200) + np.eye(200)[0] + np.eye(200)[:, :1])


def program(function=cubic, size=3, **options):
    """A program whose output has these options."""
    p = nx.Program()
    p.output(function, p.input("x", size), **options)
    return p


def with_parameter():
    p = nx.Program()
    p.output(cubic, p.input("x", 3), p.parameter("a", 8.0))
    return p


def with_implicit(equations=lambda y: GRID.toarray() @ y, size=64, output=lambda y, x: y + x - 1, **options):
    """A program whose stage y solves equations(y) = x."""
    p = nx.Program()
    x = p.input("x", size)
    p.output(output, p.implicit("y", lambda y, x: equations(y) - x, x, **{"guess": np.zeros(size)} | options), x)
    return p


def with_border():
    p = nx.Program()
    x = p.input("x", 8)
    y = p.implicit("y", lambda y, x: GRID.toarray() @ y - jnp.tile(x, 8), x, guess=np.zeros(64))
    p.output(lambda y, x: y[:8] - x - np.cos(np.arange(8)), y, x)
    return p


def with_steps(gain, steps, size=3):
    p = nx.Program()
    x = p.input("x", size)
    p.output(lambda y, x: y + x - 1, p.repeat("y", lambda y: gain * y, x, steps=steps), x)
    return p


# The calls that take the options of a declaration or of a linear solver


def solve_declared(function, x0=ONES, **options):
    return nx.solve(program(function, len(x0), **options), x0)


def jacobian_at(function, x=ONES, **options):
    return nx.sparse_jacobian(function, x, **options)(x)


def solve_matrix(matrix, solver, transpose=False):
    return solver.solve(matrix, matrix @ np.cos(np.arange(matrix.shape[0])), transpose=transpose)


def linearized(p, member, *arguments):
    """Read an attribute of the linearization at zero, or call a method."""
    value = getattr(p.linearize(np.zeros(p._system.unknowns.size)), member)
    return value(*arguments) if arguments or inspect.ismethod(value) else value


def command(name, model, **flags):
    """Run a command on the model that an expression gives, or on a matrix. Raise what it reports of a failure."""
    if name == "color":
        sp.save_npz(path := "matrix.npz", sp.csr_array(model))
    else:
        imports = "import jax.numpy as jnp, numpy as np, newtonx as nx\n"
        Path(path := "model.py").write_text(imports + (model if "def " in model else f"def build(): return {model}"))
    words = [name, path]
    for flag, value in flags.items():
        if value is not None:
            words += ["--" + flag.replace("_", "-"), *map(str, () if value is True else np.ravel(value))]
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        main(words)
    if errors.getvalue().strip():
        raise nx.NewtonxError(errors.getvalue())


# How a solve ends

for entry, f in ((nx.solve, cubic), (nx.least_squares, cubic), (nx.minimize, bowl)):
    case("Raise `max_steps`, or start", partial(entry, f, ONES, max_steps=1), {"max_steps": 50})
case(
    "Or set `scale`",
    partial(nx.solve, lambda x: 1e12 * (x**2 - 2), 1.0, tol=1e-9),
    {"tol": None},
    {"tol": 1e-2},
    {"scale": 1e12},
)
case(
    "Leave `tol` out, or raise it",
    partial(nx.minimize, lambda x: 1e12 * (x**3 / 3 - 2 * x), 1.0, tol=1e-9),
    {"tol": None},
    {"tol": 1e-2},
)
for entry in (nx.least_squares, nx.minimize):
    case("Or set `bounds`", partial(entry, lambda x: 1 + jnp.exp(-x), 0.0), {"bounds": (-1, 5)}, slow=True)
case("Widen them", partial(nx.solve, cubic, ONES, bounds=(0, 1.5)), {"bounds": (0, 3)}, slow=True)
case("divided by `scale`", partial(nx.solve, cubic, ONES, scale=1e-308), {"scale": 1.0})

case(
    "one of a family",
    partial(nx.solve, lambda x: jnp.array([x[1] - x[0], x[0] - x[1]]), [3.0, 1.0]),
    {"method": nx.PseudoTransient()},
    partial(nx.solve, lambda x: jnp.array([x[1] - x[0], x.sum() - 4]), [3.0, 1.0]),
)

# Options that do not go together

case("must be used with lifted=True", partial(nx.solve, with_steps(2, 2), ONES, guess={}), {"lifted": True})
REDUCED = GMRES(system="reduced")
case(
    "A lifted solve has no reduced system",
    partial(nx.solve, with_steps(2, 2), ONES, lifted=True, linear_solver=REDUCED),
    {"linear_solver": GMRES()},
)
case(
    "leave out the options of Auto",
    partial(nx.solve, cubic, ONES, lifted=True, linear_solver=Auto("dense")),
    {"linear_solver": Auto()},
)
case(
    "Derivatives need the extended system",
    partial(nx.implicit_function, cubic, ONES, linear_solver=REDUCED),
    {"linear_solver": GMRES()},
)
case(
    "minimize always takes Newton steps",
    partial(nx.minimize, bowl, ONES, method="BFGS", jac=True),
    {"method": None, "jac": None, "bounds": (0, 5)},
)
case(
    "may be (lower, upper) or",
    partial(nx.minimize, bowl, [1.0, 2.0], bounds=[(0, 1.5), (1, 3)]),
    {"bounds": scipy.optimize.Bounds([0, 1], [1.5, 3])},
)
for entry in (nx.solve, nx.least_squares):
    case("which takes bounds too", partial(entry, cubic, ONES, method="trf"), {"method": nx.LevenbergMarquardt()})
    case(
        "steps that form no Jacobian",
        partial(entry, cubic, ONES, method="krylov"),
        {"method": None, "linear_solver": Auto("products")},
    )
    case("To minimise, write", partial(entry, bowl, ONES, method="BFGS"), partial(nx.minimize, bowl, ONES))
case(
    "method must be LevenbergMarquardt",
    partial(nx.least_squares, cubic, ONES, method=nx.Dogleg()),
    {"method": nx.LevenbergMarquardt()},
)
case("must be a Newton(...)", partial(nx.LineSearch, direction=1), {"direction": nx.Newton()})
METHODS = ["Continuation", "Dogleg", "Fallback", "LevenbergMarquardt", "LineSearch", "PseudoTransient", "Watchdog"]
case(
    "A fit takes only",
    partial(nx.solve, cubic, 1.5, method="best"),
    *({"method": getattr(nx, name)()} for name in METHODS),
    partial(nx.least_squares, cubic, 1.5, method=nx.LevenbergMarquardt()),
    slow=True,
)
case("must be a list of methods", partial(nx.Fallback, methods=1), {"methods": [nx.LineSearch(), nx.Dogleg()]})
for entry in (nx.solve, nx.least_squares, nx.compare):
    case(
        "and give `parameters`" if entry is not nx.compare else "Declare a Program's data by `parameter`.",
        partial(entry, with_parameter(), ONES, args=(2.0,)),
        {"args": (), "parameters": {"a": 2.0}},
        slow=entry is not nx.solve,
    )

# Branches

FOLLOW = partial(nx.follow_branch, cubic, 1.0, "a", span=(1, 2))
case("reached `max_points`", partial(FOLLOW, max_points=40, max_step=0.01), {"max_points": 200}, {"span": (1, 1.1)})
case("unless `start` is given", partial(FOLLOW, span=(-np.inf, 2)), {"start": 1.0})
case("arguments other than x and", partial(FOLLOW, args=(1.0,)), {"args": ()})
case(
    "leave it out of `parameters`",
    partial(nx.follow_branch, with_parameter(), ONES, "a", (1, 2), parameters={"a": 1.0}),
    {"parameters": None},
)
case(
    "Give an x0 that is closer",
    partial(nx.follow_branch, lambda x, a: jnp.exp(x) - 1e-200 * a, parameter="a", span=(1, 2), x0=700.0),
    {"x0": -460.0},
    slow=True,
)
case("no sign of det J", partial(FOLLOW, linear_solver=GMRES()), {"linear_solver": SparseLU()})

# Hessians

for entry in (nx.minimize, nx.hessian_operator, nx.hessian):
    case(
        "Replace any while_loop by a scan or an implicit stage.",
        partial(entry, lambda x: jnp.sum(looped(x) ** 2), 3 * ONES),
        partial(entry, lambda x: jnp.sum(scanned(x) ** 2), 3 * ONES),
        *([{"method": "differences"}] if entry is nx.hessian else []),
        slow=entry is nx.hessian_operator,
    )
case(
    'Or use method="differences"',
    partial(nx.hessian, lambda x: jnp.sum(looped(x)), ONES, method="implicit"),
    {"method": "differences"},
    slow=True,
)
case(
    "Use `hessian_operator`",
    partial(nx.hessian, bowl, np.ones(200)),
    lambda: nx.hessian_operator(bowl, np.ones(200)) @ np.ones(200),
    gigabytes=5e-4,
    slow=True,
)

# Declarations

case("needs `guess=`", partial(with_implicit, guess=None), {"guess": np.ones(64)})
case(
    "but `shape` is",
    partial(lambda **options: nx.Program().explicit("y", cubic, ONES, **options), shape=4),
    {"shape": 3},
)
case(
    "`solver` needs `implicit=True`",
    partial(lambda **options: nx.Program().repeat("y", lambda *y: y[0] - 1, ONES, steps=2, **options), solver=GMRES()),
    {"implicit": True},
)
case(
    "Pass the function and `compression`",
    partial(lambda: pickle.dumps(nx.sparse_jacobian(cubic, ONES))),
    partial(jacobian_at, cubic, method=pickle.loads(pickle.dumps(nx.compress(np.eye(3))))),
)

# Compression

for call in (jacobian_at, solve_declared):
    slow = call is solve_declared
    case(
        "needs a symmetric Jacobian",
        partial(call, lambda x: UNSYMMETRIC @ x + jnp.sum(x) * 0, method="acyclic", pattern=UNSYMMETRIC),
        {"method": "auto"},
        slow=slow,
    )
    case("leave out `pattern` to have", partial(call, jnp.cumsum, pattern=np.eye(3)), {"pattern": None}, slow=slow)
    case("JAX has no reverse mode for", partial(call, looped, method="rows"), {"method": "columns"}, slow=slow)
    case(
        "has only a custom_vjp",
        partial(call, lambda x: reverse_only(x) - 8, method="columns"),
        {"method": "rows"},
        slow=slow,
    )
    case(
        "Differences give products J v",
        partial(call, numpy_cubic, method="rows", derivative="central", pattern=np.eye(3)),
        *({"method": method} for method in ("columns", "segments", "substitution", "newsam-ramsdell")),
        slow=slow,
    )
    case(
        "whose sparsity cannot be detected",
        partial(call, numpy_cubic, derivative="central"),
        {"pattern": np.ones((3, 3))},
    )
    case(
        'Replace the compression method "',
        partial(call, ring, np.ones(101), method="newsam-ramsdell", pattern=ring(np.eye(101), np)),
        {"method": "auto"},
        gigabytes=4e-6,
        slow=True,
    )
    case(
        "Substitution loses small entries",
        partial(call, lambda x: ring(x / UNEVEN) - 1, UNEVEN, method="newsam-ramsdell", effort=0),
        {"method": "auto"},
        slow=True,
    )
case(
    'row_blocks is for method "segments"',
    partial(nx.compress, np.eye(3), row_blocks=2),
    {"method": "segments"},
)
case(
    "direction, for method",
    partial(nx.compress, np.eye(3), method="rows", direction="forward"),
    {"direction": "reverse"},
)
case(
    "amplifies the errors of the products",
    partial(nx.compress, scattered(150, 0.12), method="newsam-ramsdell", effort=0),
    {"effort": 1},
    {"method": "segments"},
    slow=True,
)
case(
    '"newsam-ramsdell" by "substitution"',
    partial(nx.compress, scattered(100, 0.1), method="newsam-ramsdell", effort=0),
    {"method": "substitution"},
    gigabytes=2e-4,
    slow=True,
)
case(
    "If you named a compression method",
    partial(lambda method: nx.compress(ARROW, method).forward_seed, method="columns"),
    {"method": "auto"},
    gigabytes=2e-4,
)
case(
    "Choose another order",
    partial(nx.compress, scattered(200, 0.05), "columns", order="dsatur"),
    {"order": "natural"},
    gigabytes=2e-4,
    slow=True,
)
VERIFIED = nx.compress(np.eye(3), verify=True)
case(
    "If the products are inexact",
    partial(VERIFIED.recover, VERIFIED.forward_seed * [1, 1 + 1e-6]),
    {"rtol": 1e-4},
)

# Linear solvers

case("such as SparseLU(), not", partial(nx.solve, cubic, ONES, linear_solver="lu"), {"linear_solver": SparseLU()})
case("must be a solver, not a class", partial(nx.solve, cubic, ONES, linear_solver=GMRES), {"linear_solver": GMRES()})
case(
    "preconditioner must be ILU()",
    partial(GMRES, preconditioner="ilu"),
    *({"preconditioner": each} for each in (ILU(), ILUT(), AMG(), Jacobi(), None, np.eye(3))),
)
case("goes to a Krylov solver", partial(Auto, preconditioner=ILU()), partial(GMRES, preconditioner=ILU()))
case("leave `ordering` out", partial(SparseLU, ordering="natural", backend="klu"), partial(SparseLU, backend="klu"))
case(
    "Use SparseLU(), BiCGSTAB() or GMRES()",
    partial(solve_matrix, UNSYMMETRIC, solver=CG()),
    *({"solver": solver} for solver in (SparseLU(), BiCGSTAB(), GMRES())),
)
case(
    "its preconditioner is not definite",
    partial(solve_matrix, GRID - 3.1 * sp.eye_array(64), solver=CG()),
    *({"solver": solver} for solver in (GMRES(), BiCGSTAB(), SparseLU())),
)
for entry in (nx.solve, nx.least_squares):
    case(
        "which applies it to the symmetric blocks",
        partial(entry, with_implicit(output=lambda y, x: x - 1), np.zeros(64), linear_solver=CG()),
        {"linear_solver": BlockSubstitution(block_solver=CG())},
        partial(lambda entry, solver: entry(with_implicit(solver=solver), np.zeros(64)), entry, solver=CG()),
        slow=True,
    )
for method in (CG, BiCGSTAB, GMRES):
    case(
        "Give it a preconditioner such as ILU()",
        partial(solve_matrix, GRID, solver=method(None, max_iterations=15)),
        {"solver": method(ILU(), max_iterations=15)},
        {"solver": method(None, max_iterations=200)},
        {"solver": SparseLU()},
    )
    case(
        "The preconditioner is too weak",
        partial(solve_matrix, GRID, solver=method(ILU(), max_iterations=4)),
        {"solver": method(ILUT(drop_tolerance=1e-5), max_iterations=4)},
        {"solver": SparseLU()},
    )
case(
    "It suits matrices like a Laplacian",
    partial(solve_matrix, sp.block_diag([1e-320 * laplacian(30), laplacian(30)]), solver=GMRES(AMG())),
    {"solver": GMRES(ILUT())},
    {"solver": SparseLU()},
    slow=True,
)
case("so raise `rtol`", partial(solve_matrix, GRID, solver=BiCGSTAB(rtol=1e-30)), {"solver": BiCGSTAB(rtol=1e-12)})


def newton_step(p, solver):
    return linearized(p, "newton_step", solver)


def filtered(x, power=1):
    """A convolution, whose pattern is too dense to detect."""
    return jnp.fft.irfft(jnp.fft.rfft(x) * np.linspace(1, 9, 2049) ** power)


STAGED, FILTERED = with_implicit(), program(lambda x: filtered(x) - np.cos(np.arange(4096) ** 2), 4096)
case(
    "raise `max_iterations`, or use the default",
    partial(newton_step, FILTERED, solver=GMRES(None, max_iterations=20, system="reduced")),
    {"solver": GMRES(partial(filtered, power=-1), max_iterations=20, system="reduced")},
    {"solver": GMRES(None, max_iterations=200, system="reduced")},
    {"solver": None},
)
case(
    "Lower the block solver's `rtol`",
    partial(newton_step, with_border(), solver=BlockSubstitution(GMRES(None, rtol=0.5))),
    {"solver": BlockSubstitution(GMRES(None, rtol=1e-10))},
    {"solver": BlockSubstitution(GMRES(ILUT(1e-12), rtol=0.5))},
    {"solver": BlockSubstitution()},
    slow=True,
)
case(
    'unless the solver has system="reduced"',
    partial(newton_step, STAGED, solver=GMRES(np.eye(64))),
    {"solver": GMRES(np.eye(64), system="reduced")},
    {"solver": GMRES(np.eye(128))},
    slow=True,
)
case(
    "LinearOperator with `rmatvec`",
    partial(solve_matrix, GRID, transpose=True, solver=GMRES(lambda v: v)),
    {"solver": GMRES(LinearOperator((64, 64), matvec=lambda v: v, rmatvec=lambda v: v))},
)
case(
    "change the stage's `solver`",
    partial(
        lambda solver: with_implicit(solver=solver).evaluate(np.cos(np.arange(64))),
        solver=GMRES(None, max_iterations=1),
    ),
    {"solver": GMRES(ILU(), max_iterations=200)},
    slow=True,
)
CYCLE = program(lambda x: jnp.roll(x, 1) - np.eye(3000)[0], 3000)
case(
    "give Auto a `preconditioner`",
    partial(newton_step, CYCLE, solver=Auto("products")),
    {"solver": Auto("products", preconditioner=lambda v: np.roll(v, -1))},
    {"solver": SparseLU()},
    slow=True,
)
case(
    "pivots across all stages",
    partial(newton_step, with_steps(1e100, 4), solver=DenseLU()),
    {"solver": SparseLU()},
    slow=True,
)
case(
    "together the stages amplify too much",
    partial(newton_step, with_steps(1e100, 4), solver=REDUCED),
    {"solver": None},
    slow=True,
)
case(
    "together the stages amplify too much",
    partial(linearized, with_steps(1e100, 4), "jvp", ONES),
    partial(linearized, with_steps(1e10, 4), "jvp", ONES),
    slow=True,
)

# The memory of linear solvers

case(
    "Lower `restart`",
    partial(solve_matrix, laplacian(20), solver=GMRES(restart=400)),
    {"solver": GMRES(restart=20)},
    gigabytes=5e-4,
)
case(
    "Raise `drop_tolerance`, or set `fill_limit`",
    partial(solve_matrix, laplacian(20), solver=BiCGSTAB(ILUT(1e-12))),
    {"solver": BiCGSTAB(ILUT(drop_tolerance=0.1))},
    {"solver": BiCGSTAB(ILUT(1e-12, fill_limit=2))},
    gigabytes=2e-4,
)
case(
    "Use a lower level",
    partial(solve_matrix, laplacian(20), solver=BiCGSTAB(ILU(20))),
    {"solver": BiCGSTAB(ILU(1))},
    gigabytes=2e-4,
)
case(
    "which sets dense rows aside",
    partial(solve_matrix, ARROW, solver=SparseLU("minimum-degree")),
    {"solver": SparseLU(ordering="colamd")},
    gigabytes=2e-4,
)
case(
    "Use an iterative solver, such as GMRES()",
    partial(solve_matrix, laplacian(12, 3), solver=SparseLU()),
    {"solver": GMRES()},
    gigabytes=1e-3,
)
case(
    "with another `solver`, such as GMRES()",
    partial(lambda solver: with_implicit(diffusion, CUBE.size, solver=solver).evaluate(CUBE), solver=SparseLU()),
    {"solver": GMRES()},
    gigabytes=1e-3,
    slow=True,
)
# The solve with the stages takes no solver, so only the limit is left to advise.
for call in (
    lambda: linearized(with_implicit(diffusion, CUBE.size), "jvp", CUBE),
    lambda: nx.hessian_operator(with_implicit(diffusion, CUBE.size, lambda y, x: y @ y), CUBE) @ CUBE,
    lambda: nx.solve(with_implicit(diffusion, CUBE.size), CUBE, linear_solver=REDUCED),
):
    case("The sparse factors of", partial(call), gigabytes=1e-3, slow=True)
WIDE = program(lambda x: 2 * x - 1, 300)
for solver in (DenseLU(), Auto("dense")):
    case(
        "The default linear solver does without it",
        partial(newton_step, WIDE, solver=solver),
        {"solver": None},
        gigabytes=5e-4,
    )
LONG = with_steps(0.5, 100, 100)
for p, member, gigabytes in ((WIDE, "jacobian", 5e-4), (LONG, "extended_jacobian", 5e-4)):
    case(
        "`operator` and `newton_step` do without it",
        partial(linearized, p, member),
        *(partial(linearized, p, name, np.ones(p._system.unknowns.size)) for name in ("jvp", "vjp")),
        *(partial(linearized, p, name) for name in ("operator", "newton_step")),
        gigabytes=gigabytes,
        slow=p is LONG,
    )
case(
    "BlockSubstitution() may do without it",
    partial(newton_step, with_steps(0.5, 1000, 100), solver=SparseLU()),
    {"solver": BlockSubstitution()},
    gigabytes=5e-3,
    slow=True,
)

# NumPy functions

CENTRAL, DIAGONAL = {"derivative": "central"}, {"derivative": "central", "pattern": np.eye(3)}


def noisy(x):
    return x - 2 + 1e-6 * np.sin(1e9 * x)


def near_edge(x):
    return np.where(x < 1, np.nan, x - 2)


def under_jit(entry, function, **options):
    return jax.jit(lambda x0: entry(function, x0, **options).x)(ONES)


for entry in (nx.solve, nx.least_squares):
    add, NUMPY = partial(case, slow=entry is nx.least_squares), partial(entry, numpy_cubic, ONES)
    add('give derivative="central" or `jac`, outside', NUMPY, CENTRAL, {"jac": cubic_jacobian})
    add(
        "The closest to it",
        partial(entry, cubic, ONES, method="hybr"),
        {"method": None},
        partial(nx.solve, cubic, ONES, method=nx.Dogleg()),
    )
    add("but not both", partial(NUMPY, jac=cubic_jacobian, **CENTRAL), {"jac": None}, {"derivative": "ad"})
    add("needs no `pattern`", partial(NUMPY, jac=cubic_jacobian, pattern=np.eye(3)), {"pattern": None})
    add(
        "`jac` disagrees with",
        partial(NUMPY, jac=lambda x: 1.5 * cubic_jacobian(x)),
        {"jac": cubic_jacobian},
        {"jac": None} | CENTRAL,
    )
    add("Correct it, or give derivative", partial(NUMPY, jac=lambda x: -cubic_jacobian(x)), {"jac": None} | CENTRAL)
    add("`jac` gave an entry that is NaN", partial(NUMPY, jac=lambda x: np.nan * np.eye(3)), {"jac": cubic_jacobian})
    add(
        "With jac=True the function",
        partial(NUMPY, jac=True),
        partial(entry, lambda x: (cubic(x), cubic_jacobian(x)), ONES, jac=True),
    )
    add("needs real unknowns", partial(entry, numpy_cubic, 2 + 0.1j, derivative="complex-step"), CENTRAL)
    add("keeps imaginary parts", partial(entry, lambda x: np.abs(x) - 2, ONES, derivative="complex-step"), CENTRAL)
    add(
        "Compute in float64 throughout",
        partial(entry, lambda x: np.sqrt(x - 1) - 1, 1 + 1e-12, bounds=(1, 9), **CENTRAL),
        {"derivative": "ad", "jac": lambda x: 0.5 / np.sqrt(x - 1)},
    )
    add("give `bounds`", partial(entry, near_edge, 1 + 1e-7, **CENTRAL), {"bounds": (1, None)})
    add(
        "are for a plain function",
        partial(entry, program(), ONES, jac=cubic_jacobian, **DIAGONAL),
        partial(entry, program(numpy_cubic, **DIAGONAL), ONES),
    )
    add(
        "is called with NumPy arrays",
        partial(under_jit, entry, cubic, jac=cubic_jacobian),
        {"jac": None},
        partial(NUMPY, **CENTRAL),
    )
    add(
        "and then any `args`",
        partial(entry, lambda u, v: [u - 1, v - 2], {"u": 0.0, "v": 0.0}),
        partial(entry, lambda x, a: [x["u"] - a, x["v"]], {"u": 0.0, "v": 0.0}, args=(1.0,)),
    )
case(
    "needs real residuals",
    partial(nx.least_squares, lambda x: (1 + 1j) * (x - 2), ONES, derivative="complex-step"),
    CENTRAL,
)
case('give a `pattern` and derivative="central"', partial(jacobian_at, numpy_cubic), DIAGONAL)
case(
    "declare it by `explicit`",
    partial(solve_declared, numpy_cubic),
    DIAGONAL,
    partial(lambda implicit: implicit("y", numpy_cubic, guess=ONES, **DIAGONAL), implicit=nx.Program().implicit),
)
for call in (jacobian_at, solve_declared):
    case("Set `step` where", partial(call, noisy, **DIAGONAL), {"step": 0.1})
    case("set a smaller `step`", partial(call, near_edge, ONES + 1e-7, **DIAGONAL), {"step": 1e-8})
    case("is lost in rounding", partial(call, numpy_cubic, step=1e-20, **DIAGONAL), {"step": 1e-6}, {"step": None})
for entry in (nx.gradient, nx.hessian, nx.trace, nx.sparsity, nx.compare):
    case(
        "takes only functions that JAX can trace",
        partial(entry, numpy_cubic, ONES),
        partial(entry, bowl, 1.0),
        slow=entry is nx.compare,
    )
case(
    "`minimize` needs second derivatives",
    partial(nx.minimize, lambda x: np.sum(numpy_cubic(x) ** 2), ONES),
    partial(nx.solve, lambda x: 6 * x**2 * numpy_cubic(x), 3 * ONES, **CENTRAL),
    partial(nx.least_squares, numpy_cubic, ONES, **CENTRAL),
)


def black_box_stage(function, value=1.0, **options):
    p = nx.Program()
    p.output(jnp.sum, p.explicit("y", function, p.explicit("z", lambda x: value * x, p.input("x", 4)), **options))
    return p.evaluate(np.ones(4))


case(
    "Declare that with `shape=`",
    partial(black_box_stage, lambda z: z.reshape(2, 2), pattern=np.eye(4), **CENTRAL),
    {"shape": (2, 2)},
)
case(
    "has complex arguments",
    partial(black_box_stage, np.abs, 1j, pattern=np.ones((4, 8)), derivative="complex-step"),
    CENTRAL,
)

# Data

MATRIX = sp.csr_array(UNSYMMETRIC)


def residual(x, A=MATRIX):
    return A @ x - 1


def energy(x, A=MATRIX):
    return (residual(x, A) ** 2).sum()


for entry, f, others in (
    (nx.solve, residual, [CENTRAL, {"jac": lambda x: MATRIX}]),
    (nx.minimize, energy, [partial(nx.least_squares, residual, ONES, **CENTRAL)]),
    (nx.sparse_jacobian, residual, [CENTRAL | {"pattern": MATRIX}]),
    (nx.gradient, energy, []),
    (nx.trace, residual, []),
    (nx.sparsity, residual, []),
):
    case("pass it in `args`", partial(entry, f, ONES), {"args": (MATRIX,)}, *others, slow=entry is not nx.gradient)


def solve_traced(p, **options):
    return jax.jit(lambda options: nx.solve(p, ONES, **options).x)(options)


case(
    "take traced values",
    partial(solve_traced, cubic, scale=1.0),
    partial(solve_traced, cubic, args=(8.0,), bounds=(0.0, 5.0)),
    partial(solve_traced, with_parameter(), parameters={"a": 8.0}),
    slow=True,
)
case(
    "reads a random key",
    partial(jax.jit(lambda key: nx.solve(lambda x: x - jax.random.normal(key), 0.0).x), jax.random.key(0)),
    partial(jax.jit(lambda args: nx.solve(lambda x, a: x - a, 0.0, args).x), args=(0.3,)),
    slow=True,
)

# Boundary-value problems

NODES = np.linspace(0, 1, 5)
SHOOT = partial(nx.shoot, fun=lambda t, y: -y, bc=lambda a, b: a - 1, t=NODES, y=np.ones((1, 5)))
WAVY, COLLOCATION = partial(SHOOT, fun=lambda t, y: jnp.cos(40 * t) - y), {"integrator": None, "lifted": True}
add = partial(case, slow=True)


def shoot_traced(name, value, **options):
    return jax.jit(lambda value: SHOOT(**{name: value}, **options).y)(value)


case("Only collocation takes", partial(SHOOT, mass=[2.0], integrator="rk4", lifted=False), COLLOCATION)
case(
    "interior needs `breakpoints`",
    partial(SHOOT, interior=lambda left, right: right - left),
    {"breakpoints": [0.5]},
    slow=True,
)
add(
    "Only collocation works under",
    partial(shoot_traced, "y", np.ones((1, 5)), integrator="rk4", lifted=False),
    COLLOCATION,
)
add("bc_tol does not work", partial(shoot_traced, "y", np.ones((1, 5)), bc_tol=1e-6), {"bc_tol": None})
SCALED = partial(
    lambda args: jax.grad(lambda args: SHOOT(fun=lambda t, y, k: -k * y, bc=lambda a, b, k: a - 1, args=args).y[0, -1])(
        args
    ),
    args=(1.0,),
)
add("must be known numbers here", partial(shoot_traced, "mass", np.ones(1)), SCALED)
add("has no derivative by t", partial(jax.grad(lambda end: SHOOT(t=end * NODES).y[0, -1]), 1.0), SCALED)
for integrator in (None, "rk4"):
    add(
        "or `fun_jac`, with no `integrator`",
        partial(SHOOT, fun=lambda t, y: -np.sin(y), integrator=integrator),
        CENTRAL | COLLOCATION,
        {"fun_jac": lambda t, y: -np.cos(y)[None]} | COLLOCATION,
    )
    add("Rounding errors alone change y or p", partial(SHOOT, tol=1e-18, integrator=integrator), {"tol": 1e-8})
add("`max_nodes` = ", partial(WAVY, max_nodes=20), {"max_nodes": 5000}, {"tol": 0.1})
add("`max_steps` = ", partial(WAVY, max_steps=4), {"max_steps": 5000}, {"tol": 0.1})
add("and a finer mesh would exceed", partial(WAVY, max_steps=4, max_nodes=5000), {"max_steps": 5000}, {"tol": 0.1})
add(
    "with the most steps allowed",
    partial(WAVY, integrator="rk4", max_steps=16, max_nodes=None),
    {"tol": 1e-2},
    {"max_steps": 5000},
    {"t": np.linspace(0, 1, 101), "y": np.ones((1, 101))},
    {"max_steps": 64} | COLLOCATION,
)
add("or raise `bc_tol`", partial(SHOOT, bc=lambda a, b: 1e12 * (b**2 - 2), bc_tol=1e-9, tol=1e-8), {"bc_tol": 1e-2})
add(
    "Shooting failed with",
    partial(SHOOT, fun=lambda t, y: -1e6 * (y**3 - 1), y=2 * np.ones((1, 5)), integrator="rk4", max_steps=64),
    COLLOCATION,
)
add(
    "needs no rates there", partial(SHOOT, fun=lambda t, y: jnp.sin(t) / t, integrator="rk4", max_steps=16), COLLOCATION
)
add(
    "for lifted=False",
    partial(
        nx.shoot,
        lambda t, y: [y[1], 1600 * y[0]],
        lambda a, b: [a[0] - 1, b[0]],
        [0, 1],
        np.zeros((2, 2)),
        lifted=False,
        max_steps=512,
    ),
    COLLOCATION,
)

# The command line

CUBIC, SOLVE = "lambda x, a=8.0: x**3 - a, 1.0", partial(command, "solve")
case("Raise --max-steps", partial(SOLVE, CUBIC, max_steps=1), {"max_steps": 50})
case("--max-steps must be", partial(SOLVE, CUBIC, max_steps=-1), {"max_steps": 50})
case(
    "Leave --tol out or raise it.",
    partial(SOLVE, "lambda x: 1e12 * (x**2 - 2), 1.0", tol=1e-9),
    {"tol": None},
    {"tol": 0.01},
)
case(
    "minimum at infinity. Start elsewhere.",
    partial(SOLVE, model="lambda x: 1 + jnp.exp(-x) * x**2, 5.0", minimize=True),
    {"model": "lambda x: 1 + jnp.exp(-x) * x**2, 0.5"},
    slow=True,
)
case("--least-squares to fit them", partial(SOLVE, "lambda x: [x - 1, x - 3], 0.0"), {"least_squares": True})
case(
    "--method and --lifted do not apply",
    partial(SOLVE, "lambda x: x @ x, np.ones(2)", lifted=True, method="dogleg"),
    {"lifted": None, "method": None},
)
case(
    "Use a direct solver, or declare stages",
    partial(
        SOLVE,
        "lambda x: jnp.roll(x, 1) - np.eye(3000)[0], np.zeros(3000)",
        solver="Auto('products')",
        method="line-search",
    ),
    {"solver": "sparse-lu"},
    slow=True,
)
case(
    "Raise `max_steps`",  # of the model's own call
    partial(SOLVE, model="lambda x: x, nx.solve(lambda x: x**3 - 8, 1.0, max_steps=1).x"),
    {"model": "lambda x: x, nx.solve(lambda x: x**3 - 8, 1.0, max_steps=50).x"},
)
CAPTURES = "import scipy.sparse as sp\nA = sp.eye_array(2).tocsr()\ndef build(): return lambda x: A @ x - 1, np.ones(2)"
DECLARES = CAPTURES.partition("def")[0] + (
    "def build(): p = nx.Program(); p.output(lambda x, A: A @ x - 1, p.input('x', 2), A); return p, np.ones(2)"
)
case("an argument of the function or of the stage", partial(SOLVE, model=CAPTURES), {"model": DECLARES})
MODEL = "def build(n, flag=False, size=1.0): return lambda x: x - 1, 0.0"
case("=VALUE", partial(SOLVE, MODEL), {"set": "n=1"})
case("--set takes NAME=VALUE", partial(SOLVE, MODEL, set="n"), {"set": "n=1"})
for setting, phrase, valid in (("flag=x", "takes true or false", "flag=true"), ("size=x", "takes a number", "size=2")):
    case(phrase, partial(SOLVE, MODEL.replace("n, ", ""), set=setting), {"set": valid})
FOLLOW = partial(command, "follow", parameter="a")
case("reached --max-points", partial(FOLLOW, CUBIC, span=(1, 2), max_points=3), {"max_points": 99})
case("unless --start is given", partial(FOLLOW, CUBIC, span=(-np.inf, 2)), {"start": 1})
case("so give --span", partial(FOLLOW, "lambda x, a: x**3 - a, 1.0"), {"span": (1, 2)})
case(
    "Raise --effort",
    partial(command, "color", scattered(150, 0.12), method="newsam-ramsdell", effort=0),
    {"effort": 1},
    {"method": "segments"},
    slow=True,
)


# Texts that name an option and have no case, by the reason.
EXEMPT = {
    "they give no advice": [
        "`steps` of {}",
        "Auto() solves the",
        "Auto() factors the",
        "Auto() chose",
        "finished on the reduced system",
    ],
    "they say what to install": ["PETSc() needs", "--plot needs"],
    "they need PETSc": ["if so, raise `rtol`"],
    "they need SuiteSparse": ["Try CG().", "not definite, as Cholesky needs", "Try Auto() or an iterative solver"],
    "a border is planned only if it fits": ["Try GMRES()."],
}


# Every argument of a public function, class or method that has a default, and the solvers and methods.
OPTIONS = {name for signature in SIGNATURES.values() for name in re.findall(r"(\w+)=", signature)}
CLASSES = [name for name in SIGNATURES if dataclasses.is_dataclass(NAMES.get(name))]


def named_options(message):
    """Return what a message names: options in backticks or before `=`, flags, solvers and compression methods."""
    names = {*re.findall(r"`(\w+)[`=]", message), *re.findall(r"\b(\w+)=", message)} & OPTIONS
    flags = {flag.replace("-", "_") for flag in re.findall(r"(?<!\S)--([a-z-]+)", message)}
    classes = set(re.findall(rf"\b({'|'.join(CLASSES)})\(", message))
    return names | flags | classes | set(re.findall(r'(method) (?:by )?"[^"]+".', message))


def failure_of(call):
    """Return the message of a call that fails or warns, or of a branch that may lack points. Otherwise return ""."""
    try:
        result = call()
    except (nx.NewtonxError, nx.NewtonxWarning) as error:
        return str(error)
    is_sound = getattr(result, "success", True) and getattr(result, "checked_for_branch_points", True)
    return "" if is_sound else result.message


@pytest.mark.parametrize(
    "case", [pytest.param(case, id=case.phrase, marks=[pytest.mark.slow] * case.is_slow) for case in CASES]
)
def test_each_remedy_cures(case, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    if case.gigabytes:
        monkeypatch.setenv("NEWTONX_MEMORY_GB", str(case.gigabytes))
    message = failure_of(case.call)
    assert case.phrase in message
    calls = [partial(case.call, **remedy) if isinstance(remedy, dict) else remedy for remedy in case.remedies]
    assert [failure for failure in map(failure_of, calls) if failure] == []
    given = repr([getattr(call, "keywords", ()) for call in (case.call, *calls)])
    assert named_options(message) <= set(re.findall(r"\w+", given)), message
    if not calls:
        assert message.endswith("(set NEWTONX_MEMORY_GB to change it).")
        monkeypatch.delenv("NEWTONX_MEMORY_GB")
        assert failure_of(case.call) == ""


def _texts(node):
    """Yield the strings with several words below a node, but for docstrings, reprs and the help of commands."""
    match node:
        case ast.Expr(ast.Constant()) | ast.FunctionDef("__repr__" | "_parser"):
            return
        case ast.Constant(str(text)) if " " in text:
            yield text
        case ast.JoinedStr(parts):
            yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in parts)
            for part in parts:
                yield from _texts(part) if isinstance(part, ast.FormattedValue) else ()
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _texts(child)


def test_each_message_that_names_an_option_has_a_case():
    texts = [text for tree in TREES.values() for text in _texts(tree) if named_options(text)]
    exempt = [phrase for phrases in EXEMPT.values() for phrase in phrases]
    phrases = {*exempt, *(case.phrase for case in CASES)}
    assert [text for text in texts if not any(phrase in text for phrase in phrases)] == []
    assert [phrase for phrase in exempt if not any(phrase in text for text in texts)] == []
