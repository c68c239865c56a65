"""Test a pattern against a random product, since an entry that it lacks corrupts its neighbours silently."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from newtonx.arrays import largest
from newtonx.derivatives.seeded import of_one_argument
from newtonx.tracing import TracedFunction

_MISMATCH = 1e-11  # relative to the terms of a row
_ROUNDING = 1e-14  # what a pattern may leave out because it cancels, relative to the largest product
_MOST_SUSPECTS = 4
_QUICK_COMPILATION = {"xla_backend_optimization_level": 0}  # each product runs about once


class Confirmation:
    """Looks for missing entries in the block of one argument, by forward products or else by reverse ones."""

    def __init__(self, traced: TracedFunction, position: int, forward: bool) -> None:
        self._forward = forward
        self._product = jax.jit(
            functools.partial(_product, traced, position, forward), compiler_options=_QUICK_COMPILATION
        )
        self._constants = traced.constants

    def missing_entry(self, arguments: Sequence[Any], jacobian: sp.csr_array) -> tuple[int, int] | None:
        """A row and column where the true Jacobian is not zero but `jacobian` stores nothing, if one is found."""
        matrix = jacobian if self._forward else jacobian.T.tocsr()
        rng = np.random.default_rng(0)
        probe = rng.uniform(1, 2, matrix.shape[1]) * rng.choice([-1.0, 1.0], matrix.shape[1])

        def product(vector: np.ndarray) -> np.ndarray:
            return np.asarray(self._product(self._constants, arguments, vector))

        expected = product(probe)
        with np.errstate(all="ignore"):
            mismatch = np.abs(matrix @ probe - expected)
            relative = np.nan_to_num(mismatch / (abs(matrix) @ np.abs(probe) + np.abs(expected)))
        # Zero times an infinite derivative of something unused is NaN too, so only an infinity is evidence.
        relative[np.isinf(expected)] = 1.0
        suspects = np.flatnonzero(relative > _MISMATCH)
        if not len(suspects):
            return None
        worst = [suspects[np.argsort(-size[suspects], kind="stable")[:_MOST_SUSPECTS]] for size in (relative, mismatch)]
        noise = _ROUNDING * largest(expected[np.isfinite(expected)])
        for line in dict.fromkeys(np.concatenate(worst).tolist()):
            # An inexact inner solve causes mismatches too. But with the line's own entries left out of the probe, its
            # product is exactly zero unless it has another entry, which bisection then finds.
            outside = np.setdiff1d(np.arange(len(probe)), matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]])

            def size(crossings: np.ndarray, line: int = line) -> float:
                vector = np.zeros(len(probe))
                vector[crossings] = probe[crossings]
                return float(np.nan_to_num(abs(product(vector)[line]), nan=np.inf))

            if len(outside) and size(outside) > noise:
                while len(outside) > 1:
                    outside = max(np.array_split(outside, 2), key=size)
                return (line, int(outside[0])) if self._forward else (int(outside[0]), line)
        return None


def _product(
    traced: TracedFunction, position: int, forward: bool, constants: Any, arguments: Sequence[Any], vector: jax.Array
) -> jax.Array:
    point, function = arguments[position], of_one_argument(traced, constants, arguments, position)
    if forward:
        return jax.jvp(function, (point,), (vector.reshape(point.shape),))[1]
    return jax.vjp(function, point)[1](vector)[0].reshape(-1)
