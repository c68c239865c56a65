"""The root of a program as a JAX function of its parameters."""

from collections.abc import Callable, Mapping
from typing import Any

from newtonx.api.functions.plain import checked_args
from newtonx.api.model import Model, flat_start, model_of, traced_array
from newtonx.api.options import is_reduced
from newtonx.api.run import stages_for
from newtonx.api.solve import root_task
from newtonx.errors import InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.program.program import Program


def implicit_function(
    program: Program | Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    tol: float | None = None,
    scale: Any = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 200,
) -> Callable[..., Any]:
    """Make the root of a program a JAX function of its parameters, or that of a plain function one of its arguments.

    It is the `x` of `solve` under a transformation: it works under `jit` and `vmap`, and has derivatives of any order
    in both modes, by the implicit function theorem. It computes in float64, and returns JAX's default type.

    Reference: Blondel and others, Efficient and modular implicit differentiation, 2022.

    Args:
        program: A square `Program`, with every stage in JAX, or a JAX function `f(x, *args)`.
        x0: The default start: an array, a dict by input, or any pytree for a plain function.
        args: The default arguments of a plain function.
        tol: The bound on the largest absolute residual, as for `solve`.
        scale: The typical size of each equation, or of all.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most Newton steps in one solve.

    Returns:
        `root(parameters, x0=None)`, which maps a dict of parameters to the root, shaped like the inputs. For a plain
        function it is `root(*args, x0=None)`. Where the solve fails, the root and all its derivatives are NaN; `solve`
        with the same parameters says why.

    Raises:
        InputError: If `program` is not square or holds a black box, if the solver has `system="reduced"`, or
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
    solver, default_start, default_args = solver_or_default(linear_solver, "linear_solver"), x0, checked_args(args)
    if is_reduced(solver):
        raise InputError('Derivatives need the extended system, so leave out system="reduced".')
    if not isinstance(program, Program):
        if not callable(program):
            raise InputError(f"implicit_function needs a Program or a function, not {type(program).__name__}.")

        def of_arguments(*given: Any, x0: Any = None) -> Any:
            start = default_start if x0 is None else x0
            model = model_of(program, start, given or default_args, None, stages_for(solver))
            return root_task(model.system, solver, tol, scale, max_steps).traced(model).x

        return of_arguments
    model = model_of(program, x0, args, None, stages_for(solver))
    system = model.system
    system.require_traceable("implicit_function")
    task = root_task(system, solver, tol, scale, max_steps)
    task.check(model)

    def root(parameters: Mapping[str, Any] | None = None, x0: Any = None) -> Any:
        """Return the root for these parameters, shaped like the inputs. `x0` replaces the default start."""
        start = model.start if x0 is None else flat_start(system, x0, always_traced=True)
        return task.traced(Model(system, system.data(parameters, traced_array), start)).x

    return root
