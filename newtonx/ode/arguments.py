"""Check the arguments of `shoot`, and turn them into a problem and a guess."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import real_array, sparse_matrix
from newtonx.errors import InputError
from newtonx.ode.mass import MassMatrix
from newtonx.ode.outcome import Guess
from newtonx.ode.problem import BoundaryValueProblem, real_matrix
from newtonx.ode.result import ShootingSolution
from newtonx.tracing.trees import is_traced, tree_of


def declared_problem(
    functions: dict[str, Any], t: Any, y: Any, p: Any, args: Any, *, singular_term: Any, mass: Any, breakpoints: Any
) -> tuple[BoundaryValueProblem, Guess]:
    """Return the problem of these `functions`, by their names in `shoot`, and its guess, which may be traced."""
    if not callable(functions["fun"]) or not callable(functions["bc"]):
        raise InputError("fun and bc must be functions: fun(t, y) and bc(ya, yb).")
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, not {function!r:.60}.")
    if not isinstance(args, tuple | list):
        raise InputError(f"args must be a tuple of numbers or arrays, not {type(args).__name__}.")
    fixed = {"S": singular_term, "mass": mass, "breakpoints": breakpoints}
    needs_nodes = isinstance(y, ShootingSolution) or any(value is not None for value in fixed.values())
    for name, value in (fixed | {"t": t if needs_nodes else None}).items():
        if is_traced(value):
            raise InputError(
                f"{name} must be known numbers here, but jit, vmap or grad is tracing it. Make it with NumPy, and put "
                "what varies in `args`."
            )
    # Until the solve, even nodes stand in for traced ones.
    nodes = checked_nodes(np.indices(jnp.shape(jnp.asarray(t))).sum(axis=0) if is_traced(t) else t)
    guess, is_complex = _checked_guess(nodes, y, p)
    guess = guess._replace(times=jnp.asarray(t, float)) if is_traced(t) else guess
    trees = [tree_of(item, f"args[{index}]", declared="floats") for index, item in enumerate(args)]
    leaves = [
        _checked(part, leaf.name, finite=False)  # the functions may mask a NaN
        for tree, item in zip(trees, args, strict=True)
        for leaf, part in zip(tree.leaves, tree.parts(item), strict=True)
    ]
    states = guess.states.shape[1]
    problem = BoundaryValueProblem(
        **functions,
        nodes=nodes,
        states=states,
        unknown=len(guess.p),
        is_complex=is_complex,
        trees=trees,
        leaves=leaves,
        singular_term=None if singular_term is None else _square(singular_term, "S", states, is_complex).toarray(),
        mass=None if mass is None else MassMatrix(_square(mass, "mass", states, is_complex)),
        breakpoints=_checked_breakpoints(breakpoints, nodes),
    )
    if problem.interior and not len(problem.breakpoints):
        raise InputError("interior needs `breakpoints`, the times at which its conditions hold.")
    return problem, guess


def checked_nodes(t: Any) -> np.ndarray:
    """Return `t` as a strictly monotone vector, or raise `InputError`."""
    nodes = _checked(t, "t")
    if nodes.ndim != 1 or len(nodes) < 2 or not _is_monotone(nodes):
        raise InputError("t must be a vector of at least two nodes, strictly increasing or strictly decreasing.")
    return nodes


def _checked_breakpoints(breakpoints: Any, nodes: np.ndarray) -> np.ndarray:
    if breakpoints is None:
        return np.empty(0)
    times = np.atleast_1d(real_array(breakpoints, "breakpoints"))
    if times.ndim != 1 or not _is_monotone(np.concatenate([nodes[:1], times, nodes[-1:]])):
        raise InputError(
            f"breakpoints must be distinct times between {nodes[0]:g} and {nodes[-1]:g}, in the same order as t."
        )
    return times


def _is_monotone(times: np.ndarray) -> bool:
    return bool((np.diff(times) * np.sign(times[-1] - times[0]) > 0).all())


def _checked_guess(nodes: np.ndarray, y: Any, p: Any) -> tuple[Guess, bool]:
    """Return the guess in real numbers, and whether the problem is complex."""
    earlier = None
    if isinstance(y, ShootingSolution):
        if np.array_equal(y.t[[0, -1]], nodes[[0, -1]]):
            earlier = y._output
        y, p = y(np.clip(nodes, y.t.min(), y.t.max())), y.p if p is None else p
    is_complex = _is_complex(y, p)
    states = _checked(y, "y", is_complex)
    if states.ndim != 2 + is_complex or states.shape[1] != len(nodes) or not len(states):
        shape = states.shape[: states.ndim - is_complex]
        raise InputError(f"y must have shape (states, {len(nodes)}), a column for each node, not {shape}.")
    unknown = np.empty(0) if p is None else _checked(p, "p", is_complex)
    if p is not None and (unknown.ndim > 1 + is_complex or not unknown.size):
        shape = unknown.shape[: unknown.ndim - is_complex]
        raise InputError(f"p must be a vector of unknown parameters, but it has shape {shape}.")
    states = states.swapaxes(0, 1).reshape(len(nodes), -1)
    if earlier is not None and earlier(nodes[:1]).shape[1] != states.shape[1]:  # a real solution, and a complex p
        earlier = None
    return Guess(nodes, states, unknown.reshape(-1), earlier), is_complex


def _is_complex(*values: Any) -> bool:
    return any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values))


def _checked(value: Any, name: str, is_complex: bool = False, *, finite: bool = True) -> Any:
    """Return a real array, with a last axis for the two parts if it `is_complex`. Only known numbers are checked."""
    if is_traced(value):
        array = jnp.asarray(value)
        return (jnp.stack([array.real, array.imag], axis=-1) if is_complex else array).astype(float)
    if not is_complex:
        return real_array(value, name, finite=finite)
    return np.stack([real_array(part(value), name) for part in (np.real, np.imag)], axis=-1)


def _square(matrix: Any, name: str, states: int, is_complex: bool) -> sp.csr_array:
    """Return a matrix, or the diagonal matrix of a vector, as it acts on the real states."""
    size = states // (1 + is_complex)
    if not sp.issparse(matrix) and np.ndim(matrix) == 1:
        matrix = sp.diags_array(np.asarray(matrix) * 1.0)
    if np.shape(matrix) != (size, size):
        raise InputError(f"{name} must have shape ({size}, {size}), but it has shape {np.shape(matrix)}.")
    if is_complex:
        matrix = sp.coo_array(matrix)
        unit = real_matrix(np.array([[1j]]))
        matrix = sp.kron(matrix.real, sp.eye_array(2), format="csr") + sp.kron(matrix.imag, sp.csr_array(unit))
    checked = sparse_matrix(matrix, name)
    real_array(checked.data, f"{name}.data", copy=False)
    return checked
