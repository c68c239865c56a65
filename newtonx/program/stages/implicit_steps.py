"""Take all the steps of an implicit repeated stage in one compiled loop, with Newton's method inside each.

XLA has no sparse factorisation, so this serves states that are tridiagonal or fall into small independent clusters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.linear.blocks import Pattern
from newtonx.nonlinear.line_search import SUFFICIENT_DECREASE
from newtonx.nonlinear.stage_newton import ROUNDING, Progress, has_converged
from newtonx.tracing import TracedFunction

_LARGEST_CLUSTER = 100
_MOST_PADDING = 4  # clusters are padded to one size, which may multiply the unknowns by this much
_MOST_ITERATIONS = 40
_SHORTEST_STEP = 2.0**-20

# (index maps, entries of the matrix, right-hand side) -> solution
Solve = Callable[[Any, jax.Array, jax.Array], jax.Array]


def compiled_stepper(traced: TracedFunction, jacobian: BlockJacobian, steps: int) -> Callable[..., Any] | None:
    """A function of (initial, per_step, shared) that returns the states, and how many of them it has solved."""
    block = jacobian.blocks[0]
    kernel = _tridiagonal(block.pattern) or _clustered(block.pattern)
    if kernel is None:
        return None
    solve, maps = kernel
    shape = block.argument.shape

    def run(fixed: Any, initial: jax.Array, per_step: Any, shared: Any) -> tuple[jax.Array, Any]:
        constants, seeds, maps, rows, columns = fixed

        def step(carry: Any, own: Any) -> tuple[Any, jax.Array]:
            old, done, is_healthy = carry
            others = (old.reshape(shape), *own, *shared)

            def residual(z: jax.Array) -> jax.Array:
                return traced(constants, z.reshape(shape), *others).reshape(-1)

            def linearize(z: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array]:
                entries = jacobian.at_one_point(block, constants, seeds, (z.reshape(shape), *others))
                terms = jnp.abs(entries) * jnp.maximum(jnp.abs(z), jnp.abs(old))[columns]
                return solve(maps, entries, -r), jax.ops.segment_sum(terms, rows, len(z), indices_are_sorted=True)

            new, is_healthy = _newton(residual, linearize, old, is_healthy)
            return (new, done + is_healthy, is_healthy), new.reshape(shape)

        (_, done, _), states = jax.lax.scan(step, (initial.reshape(-1), 0, True), per_step, length=steps)
        return states, done

    compiled = jax.jit(run)
    fixed = jax.device_put((traced.constants, block.seeded.arrays, maps, block.pattern.rows, block.pattern.columns))

    def stepper(*operands: Any) -> tuple[np.ndarray, int]:
        states, done = compiled(fixed, *operands)
        return np.asarray(states), int(done)

    return stepper


def _newton(residual: Any, linearize: Any, guess: jax.Array, is_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    def iterate(state: Any) -> Any:
        z, r, before, count, _ = state
        step, terms = linearize(z, r)

        def merit(values: jax.Array) -> jax.Array:
            return jnp.linalg.norm(jnp.maximum(jnp.abs(values) - ROUNDING * terms, 0.0))

        def is_too_long(trial: Any) -> jax.Array:
            length, values = trial
            return ~(merit(values) <= (1 - SUFFICIENT_DECREASE * length) * merit(r)) & (length > _SHORTEST_STEP)

        def halve(trial: Any) -> Any:
            return trial[0] / 2, residual(z + trial[0] / 2 * step)

        length, new_r = jax.lax.while_loop(is_too_long, halve, (jnp.float64(1.0), residual(z + step)))
        z = z + length * step
        after = Progress(jnp.abs(step).max(), jnp.abs(new_r).max(), (jnp.abs(new_r) / (terms + 1e-290)).max())
        converged = has_converged(before, after, jnp.abs(z).max()) | ~new_r.any()
        # A maximum in XLA may skip NaN.
        return z, new_r, after, count + 1, converged & jnp.isfinite(z).all() & jnp.isfinite(new_r).all()

    r = residual(guess)
    start = (guess, r, Progress(jnp.inf, jnp.abs(r).max(), jnp.inf), 0, ~r.any())
    z, *_, converged = jax.lax.while_loop(lambda s: is_wanted & ~s[4] & (s[3] < _MOST_ITERATIONS), iterate, start)
    return z, converged & is_wanted


def _tridiagonal(pattern: Pattern) -> tuple[Solve, Any] | None:
    size, offsets = pattern.shape[0], pattern.columns - pattern.rows
    if pattern.is_diagonal:
        return lambda _, entries, rhs: rhs / entries, None
    if size < 3 or np.abs(offsets).max() > 1:
        return None
    sources = np.full((3, size), pattern.nnz)
    sources[offsets + 1, pattern.rows] = np.arange(pattern.nnz)

    def solve(sources: jax.Array, entries: jax.Array, rhs: jax.Array) -> jax.Array:
        lower, diagonal, upper = jnp.append(entries, 0.0)[sources]
        return jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, rhs[:, None])[:, 0]

    return solve, sources


def _clustered(pattern: Pattern) -> tuple[Solve, Any] | None:
    """A batch of small dense solves, each padded with an identity."""
    size, matrix = pattern.shape[0], pattern.matrix()
    count, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    row_cluster, column_cluster = labels[:size], labels[size:]
    sizes = np.bincount(row_cluster)
    width = int(sizes.max())
    if width > _LARGEST_CLUSTER or count * width > _MOST_PADDING * size:
        return None
    row_place, column_place = _places(row_cluster, sizes), _places(column_cluster, sizes)
    zero, one = pattern.nnz, pattern.nnz + 1
    sources = np.full((count, width, width), zero)
    sources[:, np.arange(width), np.arange(width)] = np.where(np.arange(width) < sizes[:, None], zero, one)
    sources[row_cluster[pattern.rows], row_place[pattern.rows], column_place[pattern.columns]] = np.arange(pattern.nnz)
    rhs_sources = np.full((count, width, 1), size)
    rhs_sources[row_cluster, row_place, 0] = np.arange(size)

    def solve(maps: Any, entries: jax.Array, rhs: jax.Array) -> jax.Array:
        sources, rhs_sources, results = maps
        matrices = jnp.append(entries, jnp.array([0.0, 1.0]))[sources]
        return jnp.linalg.solve(matrices, jnp.append(rhs, 0.0)[rhs_sources]).reshape(-1)[results]

    return solve, (sources, rhs_sources, column_cluster * width + column_place)


def _places(cluster: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The rank of each element within its cluster."""
    order = np.argsort(cluster, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places
