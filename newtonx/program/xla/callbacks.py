"""Sparse linear solves from inside compiled JAX code.

The host side uses NumPy alone, so it needs none of the care that `host_solves.py` takes against deadlock.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.solvers.base import LinearSolver, analyze, factorize
from newtonx.linear.storage.blocks import BlockLayout
from newtonx.linear.storage.matrix import BlockMatrix


def to_words(array: jax.Array) -> jax.Array:
    """Reinterpret each float64 as two uint32.

    Outside double precision, as on a callback's thread, JAX rounds float64 to float32, but leaves integers alone.
    """
    return jax.lax.bitcast_convert_type(array, jnp.uint32)


def from_words(words: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(words, jnp.float64)


class HostSolver:
    """A linear solver that compiled code calls back on the host.

    Call it with the entries of each of `sources`, and a right-hand side. A failure gives NaN.
    """

    def __init__(self, solver: LinearSolver, layout: BlockLayout, sources: Sequence[Hashable]) -> None:
        analyze(solver, layout)  # a structural fault is raised now, with its names
        self._solver, self._layout, self._sources = solver, layout, sources

    def __call__(self, entries: Sequence[jax.Array], rhs: jax.Array, transpose: bool) -> jax.Array:
        words = to_words(rhs)
        solve = functools.partial(self._solve, transpose)
        like = jax.ShapeDtypeStruct(words.shape, words.dtype)
        return from_words(jax.pure_callback(solve, like, words, *map(to_words, entries), vmap_method="expand_dims"))

    def _solve(self, transpose: bool, *words: Any) -> np.ndarray:
        """Solve a batch of systems on the host.

        Each `vmap` adds an axis in front. Right-hand sides that share a matrix share its factors.
        """
        rhs, *entries = (np.ascontiguousarray(part).view(np.float64)[..., 0] for part in words)
        matrices = np.broadcast_shapes((1,) * (rhs.ndim - 1), *(part.shape[:-2] for part in entries))
        batch = np.broadcast_shapes(matrices, rhs.shape[:-1])
        rhs, x = np.broadcast_to(rhs, (*batch, rhs.shape[-1])), np.full((*batch, rhs.shape[-1]), np.nan)
        entries = [np.broadcast_to(part, (*matrices, *part.shape[-2:])) for part in entries]
        for index in np.ndindex(matrices):
            values = {source: part[index] for source, part in zip(self._sources, entries, strict=True)}
            shared = tuple(i if length > 1 else slice(None) for i, length in zip(index, matrices, strict=True))
            vectors = rhs[shared].reshape(-1, rhs.shape[-1])
            solutions, usable = np.full(vectors.shape, np.nan), np.isfinite(vectors).all(axis=1)
            if usable.any() and all(np.isfinite(part).all() for part in values.values()):
                try:
                    factorization = factorize(self._solver, BlockMatrix(self._layout, values))
                    solutions[usable] = factorization.solve(vectors[usable], transpose).x
                except (SingularError, AccuracyError):
                    continue
            x[shared] = solutions.reshape(x[shared].shape)
        return x[..., None].view(np.uint32)
