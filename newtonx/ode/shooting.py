"""`shoot`, the entry point for boundary-value problems."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from newtonx._support import ranks
from newtonx._support.naming import counted, listed
from newtonx._support.validation import one_of, positive_number, whole_number
from newtonx.errors import ConvergenceError, InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.base import checked_solver
from newtonx.ode.arguments import declared_problem
from newtonx.ode.collocation.equations import prepared_problem
from newtonx.ode.failures import ONLY_COLLOCATION
from newtonx.ode.integrators import checked_integrator
from newtonx.ode.methods import by_default, with_integrator
from newtonx.ode.outcome import ShootingOptions
from newtonx.ode.result import ShootingSolution
from newtonx.ode.traced import has_tracers, traced_solution
from newtonx.tracing.trees import is_traced


def shoot(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    t: Any,
    y: Any,
    p: Any = None,
    tol: float = 1e-8,
    *,
    args: Sequence[Any] = (),
    integrator: Any = None,
    lifted: bool = True,
    max_steps: int = 16384,
    linear_solver: LinearSolver | None = None,
    progress: bool = False,
    throw: bool = True,
    S: Any = None,
    mass: Any = None,
    breakpoints: Any = None,
    interior: Callable[..., Any] | None = None,
    fun_jac: Callable[..., Any] | None = None,
    bc_jac: Callable[..., Any] | None = None,
    derivative: str = "ad",
    max_nodes: int | None = None,
    bc_tol: float | None = None,
    verbose: int = 0,
) -> ShootingSolution:
    """Solve y' = fun(t, y, p) with bc(y(a), y(b), p) = 0. Both are JAX functions, and `fun` sees one state.

    The default method is Gauss collocation on an adaptive mesh, which needs no option for a stiff problem. It works
    under `jit`, `vmap` and `grad`, with derivatives by `args` and by whatever the functions close over.

    Args:
        fun: The rates. It takes `p` only if there is one, and then `args`.
        bc: One residual for each state and each unknown parameter. It takes the same further arguments.
        t: The nodes, in order from a to b.
        y: The guess, as (states, nodes), or an earlier result, which also supplies `p` and the mesh. If it is complex,
            so are the states and `p`.
        p: The guess for the unknown parameters.
        tol: The bound on the estimated error in y, at every t, and in p: absolute below 1, relative above.
        args: Known numbers, arrays or pytrees of them.
        integrator: `DormandPrince`, `RK4`, `Euler` or `Radau`, or its name, to shoot from each node to the next.
        lifted: False for classical shooting, in which the states between nodes are not unknowns.
        max_steps: The most steps between two nodes.
        linear_solver: One of `newtonx.linear`.
        progress: Whether to print each mesh, or each Newton step of shooting, to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the result, or returns the result.
        S: The matrix of a singular term S y / (t - a), which is added to the rates. `bc` must imply S y(a) = 0.
        mass: The constant matrix M of M y' = fun, or its diagonal. If it is singular the system must have index 1, and
            `bc` needs a residual only for each differential equation.
        breakpoints: The times at which `fun` jumps or `interior` applies.
        interior: Further conditions, as a function of the states just before and just after the breakpoints, each as
            (states, breakpoints), and then as for `bc`. They replace some of those of `bc`. If there is one more for
            each state and breakpoint, they replace continuity too.
        fun_jac: The derivative of `fun` by y, or if there is a `p` the pair of those by y and p, in place of JAX's own.
        bc_jac: The derivatives of `bc` by y(a), y(b) and any p.
        derivative: "central" to allow NumPy functions, as `fun_jac` and `bc_jac` also do. A function that JAX cannot
            trace is then called as `solve_bvp` calls it, and is differenced unless its Jacobian is given.
        max_nodes: The most points of the mesh. For collocation it is 100,000 by default, or fewer for many states.
        bc_tol: A bound on the residuals of `bc`, which are otherwise judged by their effect on y and p.
        verbose: 1 to print the outcome, and 2 to print the progress too.

    Returns:
        A `ShootingSolution`, which can be called for the states at any times.

    Raises:
        InputError: If an argument is invalid, or `fun` or `bc` returns the wrong number of values.
        TracingError: If JAX cannot trace `fun` or `bc`.
        ConvergenceError: If no solution within `tol` is found, and `throw` is true.

    Reference: Ascher, Christiansen and Russell, Collocation software for boundary-value ODEs, 1981; Albersmeyer and
    Diehl, The lifted Newton method and its application in optimization, 2010.

    >>> import numpy as np, newtonx as nx
    >>> result = nx.shoot(lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], [0, np.pi / 2], np.zeros((2, 2)))
    >>> print(result(np.pi / 6).round(6))
    [0.5      0.866025]
    """
    functions = {"fun": fun, "bc": bc, "interior": interior, "fun_jac": fun_jac, "bc_jac": bc_jac}
    problem, guess = declared_problem(functions, t, y, p, args, singular_term=S, mass=mass, breakpoints=breakpoints)
    if verbose not in (0, 1, 2):
        raise InputError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
    verbose, progress = (verbose, progress) if ranks.is_reporting_rank() else (0, False)
    stream = sys.stdout if verbose == 2 else sys.stderr
    options = ShootingOptions(
        tol=positive_number(tol, "tol"),
        max_steps=whole_number(max_steps, "max_steps", 1),
        max_nodes=None if max_nodes is None else whole_number(max_nodes, "max_nodes", 2),
        bc_tol=None if bc_tol is None else positive_number(bc_tol, "bc_tol"),
        solver=None if linear_solver is None else checked_solver(linear_solver, "linear_solver"),
        report=(lambda line: print(line.rstrip(), file=stream, flush=True)) if progress or verbose == 2 else None,
    )
    allows_numpy = one_of(derivative, "derivative", ("ad", "central")) == "central" or bool(fun_jac or bc_jac)
    is_collocation = integrator is None and bool(lifted)
    further = {"S": S, "mass": mass, "breakpoints": breakpoints}
    if not is_collocation and (given := [f"`{name}`" for name, value in further.items() if value is not None]):
        raise InputError(f"Only collocation takes {listed(given)}, so leave out `integrator` and `lifted`.")

    if is_given_traced := is_traced([guess.times, guess.states, guess.p, *problem.leaves]):
        problem = replace(problem, fun_jac=None, bc_jac=None)  # derivatives by the data must be JAX's anyway
    if is_collocation:
        prepared = prepared_problem(problem, guess, allows_numpy and not is_given_traced)
        if (by_jax := prepared.by_jax_alone()) and has_tracers(by_jax, guess):
            return traced_solution(by_jax, guess, options)  # type: ignore[return-value]
        result = by_default(prepared, guess, options)
    elif is_given_traced:
        raise InputError(ONLY_COLLOCATION)
    else:
        named = checked_integrator("DormandPrince" if integrator is None else integrator)
        result = with_integrator(named, problem, guess, options, bool(lifted))
    if verbose:
        meshes = counted(result.niter, "mesh", "meshes")
        print(f"{result.message} The solve took {meshes}, and the result has {counted(len(result.mesh), 'point')}.")
    if throw and not result.success:
        raise ConvergenceError(result.message, result)
    return result
