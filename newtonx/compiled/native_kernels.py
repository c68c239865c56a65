"""Linear solves inside XLA. It has no sparse factorisation, so these serve tridiagonal blocks and small clusters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.linear.matrices.layout import Pattern

_LARGEST_CLUSTER = 100  # unknowns; a heuristic that weighs a dense solve's cubic work against a call to the host
_MOST_PADDING = 4  # a heuristic: the most by which padding the clusters to one size may multiply the unknowns

# (index maps, entries of the matrix, right-hand side) -> solution
Solve = Callable[[Any, jax.Array, jax.Array], jax.Array]


def native_kernel(pattern: Pattern) -> tuple[Solve, Any] | None:
    """Return a solve inside XLA with its index maps, or None if none suits the pattern."""
    return _tridiagonal(pattern) or _clustered(pattern)


def _tridiagonal(pattern: Pattern) -> tuple[Solve, Any] | None:
    """Return a solve and its index maps for a diagonal or tridiagonal pattern, or None for any other."""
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
    """Return a batch of dense solves, one for each connected component, or None if those are too large.

    Each is padded with an identity to the size of the largest.
    """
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
    """Return the rank of each element within its cluster."""
    order = np.argsort(cluster, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places
