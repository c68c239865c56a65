"""The root of a program as a JAX function of its parameters."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.validation import whole_number
from newtonx.api.options import checked_scale, checked_tolerance, is_reduced
from newtonx.errors import InputError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.linear.ways.base import Way
from newtonx.nonlinear.trials import OUTSIDE_DOMAIN
from newtonx.program.program import Program
from newtonx.program.variables import Variable
from newtonx.program.xla.callbacks import from_words, to_words
from newtonx.program.xla.implicit_root import TracedSystem
from newtonx.tracing import InDoublePrecision, double_precision, outside_any_trace


def implicit_function(
    program: Program,
    x0: Any,
    *,
    tol: float | None = None,
    scale: Any = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 200,
) -> Callable[..., Any]:
    """Make the root of a program a JAX function of its parameters.

    The function works under `jit` and `vmap`, and has derivatives of any order in both modes, by the implicit function
    theorem. It computes in float64, and returns float32 if that is JAX's default. Its loop is compiled, so it is
    simpler than that of `solve`: a line search, and full steps if that fails.

    Reference: Blondel and others, Efficient and modular implicit differentiation, 2022.

    Args:
        program: A square `Program`, with every stage in JAX.
        x0: The default start: an array, or a dict by input.
        tol: The bound on the largest absolute residual, as for `solve`.
        scale: The typical size of each equation, or of all.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most Newton steps in one solve.

    Returns:
        `root(parameters, x0=None)`, which maps a dict of parameters to the root, shaped like the inputs. Where the
        solve fails, the root and all its derivatives are NaN; `solve` with the same parameters says why.

    Raises:
        InputError: If `program` is no square `Program` or holds a black box, if the solver has `system="reduced"`, or
            if another argument is invalid.
        SingularError: If the Jacobian is singular by its pattern.

    Example:
        >>> import jax, newtonx as nx
        >>> p = nx.Program()
        >>> p.output(lambda x, a: x**2 - a, p.input("x"), p.parameter("a", 1.0))
        >>> root = nx.implicit_function(p, 1.0)
        >>> print(jax.grad(lambda a: root({"a": a}))(4.0).round(6))
        0.25
    """
    if not isinstance(program, Program):
        raise InputError(f"implicit_function needs a Program with parameters, not {type(program).__name__}.")
    tolerance, max_steps = checked_tolerance(tol), whole_number(max_steps, "max_steps", 0)
    solver = solver_or_default(linear_solver, "linear_solver")
    if is_reduced(solver):
        raise InputError('Derivatives need the extended system, so leave out system="reduced".')
    if isinstance(solver, Auto) and solver.preconditioner is not None:
        raise InputError("The loop is compiled, so it cannot call your preconditioner. Give it to a Krylov solver.")
    system = program._system
    system.require_square()
    system.require_traceable("implicit_function")
    unknowns, default_start, sizes = system.unknowns, system.unknowns.flatten(x0), checked_scale(scale, system)
    with outside_any_trace(), double_precision():
        choice = system.function.selector.static_choice(solver)
        traced = TracedSystem(system.graph, Auto() if isinstance(solver, Auto) else solver, choice)
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            if choice.exact is Way.SPARSE:  # this checks the patterns, which compiled code cannot do
                system.linearize(default_start, system.data(None), None)
            else:
                system.function.check_indices()
    compiled: dict[tuple[tuple[Variable, ...], bool], Callable[..., jax.Array]] = {}

    def build(varied: tuple[Variable, ...], has_start: bool) -> Callable[..., jax.Array]:
        """Compile the flat root as a function of the parameters `varied`, and of a start if it `has_start`."""

        def data(values: Sequence[Any]) -> Any:
            return system.data(None) | {v: value.astype(jnp.float64) for v, value in zip(varied, values, strict=True)}

        def find(*arguments: Any) -> jax.Array:
            start = arguments[-1].astype(jnp.float64) if has_start else jnp.asarray(default_start)
            return to_words(traced.root(start, data(arguments[: len(varied)]), tolerance, sizes, max_steps))

        def attach(words: jax.Array, like: jax.Array, *values: Any) -> jax.Array:
            return traced.differentiable(from_words(words), data, values).astype(like.dtype)

        finder, attacher = InDoublePrecision(find), InDoublePrecision(attach)

        def flat_root(values: Sequence[Any], start: Sequence[Any]) -> jax.Array:
            words = finder(*jax.lax.stop_gradient([*values, *start]))
            return attacher(words, jnp.zeros(()), *values)

        return jax.jit(flat_root)

    def root(parameters: Mapping[str, Any] | None = None, x0: Any = None) -> Any:
        """Return the root for these parameters, shaped like the inputs. `x0` replaces the default start."""
        given = system.named_parameters(parameters)
        varied = tuple(variable for variable in system.parameters.values() if variable in given)
        start = []
        if x0 is not None:
            parts = [_traced_array(value, variable) for variable, value in unknowns.by_variable(x0).items()]
            start = [jnp.concatenate([part.reshape(-1) for part in parts])]
        key = varied, bool(start)
        if key not in compiled:
            compiled[key] = build(*key)
        flat: Any = compiled[key]([_traced_array(given[variable], variable) for variable in varied], start)
        return unknowns.shaped(flat)

    return root


def _traced_array(value: Any, variable: Variable) -> jax.Array:
    """Check and broadcast a value for `variable`, as `real_array` does, but let it be traced or NaN."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{variable.name!r} must be an array of real numbers, not {value!r:.60}.") from error
    if np.issubdtype(array.dtype, np.complexfloating):
        raise InputError(f"{variable.name!r} is complex, and newtonx works in real numbers.")
    if array.size == 1 == variable.size:
        array = array.reshape(variable.shape)
    if array.ndim and array.shape != variable.shape:
        raise InputError(f"{variable.name!r} must have shape {variable.shape}, but it has shape {array.shape}.")
    return jnp.broadcast_to(array.astype(float), variable.shape)
