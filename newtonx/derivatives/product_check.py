"""Test a Jacobian against random products, since an entry that its pattern lacks corrupts others silently.

Each row is judged by its own terms and its own rounding errors. One probe is weighted by the sizes of the unknowns, so
that the outcome does not depend on their units. Another is not, and so sees an unknown that only happens to be tiny.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx.compression import compress
from newtonx.compression.result import probe
from newtonx.cost import XLA_CALL
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.local import LocalBlock
from newtonx.derivatives.scales import column_maxima, positive_or_one, term_sizes, unknown_sizes
from newtonx.derivatives.seeded import of_one_argument
from newtonx.tracing import TracedFunction
from newtonx.tracing.compilation import jit

# Mismatches, relative to the terms of a row. Each is a heuristic margin above the error that it names.
_SUSPICIOUS = 1e-11  # more than the rounding of a long sum explains
CLEAR_MISMATCH = 1e-8  # more than a chain of substitutions explains
INEXACT = 1e-6  # more than arithmetic in float32 explains
GROSS_MISMATCH = 1e-3  # more than the usual tolerance of an iterative solve explains

# Rounding errors are measured by how the mismatch varies when the probe or the point changes by these fractions. The
# first changes the roundings of float32 too, and the second is too small to change a derivative.
_PROBE_JITTER, _POINT_JITTER = 1e-5, 1e-12
_NOISE_SAMPLES = 4  # a heuristic: each costs a product
_NOISE_MARGIN = 100  # a heuristic, since so few samples may all be small
_LEAST_ENTRY = 1e-14  # about 45 eps, beside the terms of its row; a smaller entry is taken for a rounding error
# XLA flushes any result below 2e-308 to zero, also one that a later factor would have enlarged.
_UNDERFLOW = 1e-250  # is added to the terms of each row, which allows for such factors up to 1e46
_MOST_SUSPECTS = 4  # rows to search for a missing entry; a heuristic, since each search is a bisection

# Measured, in the unit of `newtonx.cost`, for a function whose products are compiled without optimisation.
_COMPILATION_WORK = 2e7  # products with this much work in all take as long as compiling another
_MOST_UNOPTIMIZED = 1e7  # with more work in one call, the ten or so products of the checks repay the optimisation

Product = Callable[[np.ndarray], np.ndarray]


class Discrepancy(NamedTuple):
    """A row that disagrees with its product. `column` is an entry that the pattern lacks, if that is the reason."""

    row: int
    column: int | None
    mismatch: float  # beyond the noise, relative to the row's terms


class CheckSchedule:
    """A count of Jacobians that picks the 1st, 2nd, 8th, 32nd and so on, so that checks cost a vanishing share."""

    def __init__(self) -> None:
        self.calls, self._next = 0, 1

    def count_call(self) -> bool:
        """Return whether a check is due. It stays due until one has `passed`."""
        self.calls += 1
        return self.calls >= self._next

    def passed(self) -> None:
        self._next = 2 if self.calls == 1 else 4 * self.calls


def compare_product(
    product: Product,
    matrix: sp.csr_array,
    vector: np.ndarray,
    limit: float,
    noise: np.ndarray | None = None,
    jittered: Callable[[int], np.ndarray] | None = None,
) -> Discrepancy | None:
    """Compare `matrix @ vector` with `product(vector)`, and return the worst row if any differs by more than `limit`.

    `noise` bounds the error in each row of a product. By default it is measured, also by `jittered(seed)`, which is the
    product at a point that differs only in its last digits.
    """
    expected = product(vector)
    with np.errstate(all="ignore"):
        residual, terms = expected - matrix @ vector, abs(matrix) @ np.abs(vector) + np.abs(expected) + _UNDERFLOW
        # Zero times an infinite derivative of something unused is NaN too, so only an infinity is evidence.
        relative = np.where(np.isinf(expected), 1.0, np.nan_to_num(np.abs(residual) / terms))
        suspects = np.flatnonzero(relative > limit)
        if not len(suspects):
            return None
        if noise is None:
            probes = (jitter(vector, _PROBE_JITTER, seed) for seed in range(_NOISE_SAMPLES))
            noise = _spread([product(other) - matrix @ other for other in probes], residual)
        clear = np.nan_to_num((np.abs(residual) - _NOISE_MARGIN * noise) / terms)
        worst = [suspects[np.argsort(-size[suspects], kind="stable")[:_MOST_SUSPECTS]] for size in (clear, relative)]
        for row in dict.fromkeys(np.concatenate(worst).tolist()):
            least = _LEAST_ENTRY * np.nan_to_num(terms[row], posinf=0)
            if (column := _missing_column(product, matrix, vector, row, noise[row], least)) is not None:
                return Discrepancy(row, column, float(relative[row]))
        if jittered is not None and clear.max() > limit:
            clear -= _NOISE_MARGIN * np.nan_to_num(
                _spread(list(map(jittered, range(_NOISE_SAMPLES))), expected) / terms
            )
    return Discrepancy(int(np.argmax(clear)), None, float(clear.max()))


def jitter(array: Any, fraction: float, seed: int) -> Any:
    """Change each element by a random part of `fraction` of itself."""
    return array * (1 + fraction * np.random.default_rng(seed + 1).uniform(-1, 1, array.shape))


def _spread(samples: list[np.ndarray], centre: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(np.array(samples) - centre), posinf=0).max(axis=0)


def _missing_column(
    product: Product, matrix: sp.csr_array, vector: np.ndarray, row: int, noise: float, least: float
) -> int | None:
    """Return the column of an entry that the pattern lacks in `row`, or None.

    With the row's own entries left out of the probe, its product is zero unless it has another, which bisection finds.
    """
    outside = np.setdiff1d(np.arange(len(vector)), matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]])

    def size(columns: np.ndarray, factor: float = 1.0) -> float:
        part = np.zeros(len(vector))
        part[columns] = factor * vector[columns]
        return float(np.nan_to_num(abs(product(part)[row]), nan=np.inf, posinf=np.inf))

    if not len(outside) or size(outside) <= noise:
        return None
    while len(outside) > 1:
        outside = max(np.array_split(outside, 2), key=size)
    # An entry is the same for a slightly longer probe, and a rounding error is not.
    entry = size(outside)
    return int(outside[0]) if entry > least and np.isclose(entry, size(outside, 1 + _PROBE_JITTER), 0.01, 0) else None


class ProductCheck:
    """A check of one argument's block against AD's products: forward ones, or else reverse ones."""

    def __init__(self, traced: TracedFunction, position: int, forward: bool) -> None:
        self._position, self._forward, self._constants = position, forward, traced.constants
        self._work = traced.work.total + XLA_CALL
        self._products = {
            mode: jit(functools.partial(_product, traced, position, mode), optimize=self._work > _MOST_UNOPTIMIZED)
            for mode in (True, False)
        }

    def __call__(
        self, arguments: Sequence[Any], jacobian: sp.csr_array, *, is_lenient: bool = False
    ) -> Discrepancy | None:
        """Return the worst discrepancy of the probes, or if it `is_lenient` the least. A missing entry comes first."""
        matrix = jacobian if self._forward else jacobian.T.tocsr()
        x, vector = np.ravel(arguments[self._position]), probe(matrix.shape[1])
        value, plain = map(np.asarray, self._products[self._forward](self._constants, arguments, vector))
        with np.errstate(all="ignore"):
            sizes = unknown_sizes(jacobian, x, value)
            weights = [sizes if self._forward else 1 / term_sizes(jacobian, sizes, value)]
            if is_lenient:  # an iterative solve is most exact where all the columns contribute alike
                weights.append(1 / column_maxima(matrix, np.abs(matrix.data)))

        def product(v: np.ndarray) -> np.ndarray:
            return plain if v is vector else self._apply(self._forward, arguments, v)

        def jittered(v: np.ndarray, seed: int) -> np.ndarray:
            return self._apply(self._forward, _jittered(arguments, self._position, seed), v)

        findings = []
        for v in (vector, *(vector * positive_or_one(each) for each in weights)):
            found = compare_product(product, matrix, v, _SUSPICIOUS, jittered=functools.partial(jittered, v))
            if found is not None and found.column is not None:
                return found if self._forward else Discrepancy(found.column, found.row, found.mismatch)
            findings.append(found)
        return (min if is_lenient else max)(findings, key=lambda found: found.mismatch if found else 0.0)

    def sizes(self, arguments: Sequence[Any], jacobian: sp.csr_array) -> np.ndarray:
        """Return the size of each element of the argument."""
        seed = np.zeros(jacobian.shape[self._forward])
        value = np.asarray(self._products[self._forward](self._constants, arguments, seed)[0])
        return unknown_sizes(jacobian, np.ravel(arguments[self._position]), value)

    def jacobian(self, arguments: Sequence[Any], block: DerivativeBlock) -> sp.csr_array:
        """Return the block at another point, if possible by kernels that are compiled already."""
        seeded, pattern = block.seeded, block.pattern
        is_cheap = self._forward and int(np.diff(pattern.starts).max(initial=0)) * self._work <= _COMPILATION_WORK
        if isinstance(seeded, LocalBlock) and (seeded.is_compiled or not is_cheap):
            return pattern.matrix(seeded.at(arguments))
        if is_cheap and (block.is_local or seeded.reverse_passes):  # the check itself needs only forward products
            compression = compress(pattern.matrix(), "columns", effort=0)
        else:
            compression = seeded.compression
        sides = (True, compression._forward), (False, compression._reverse)
        products = [self._apply(mode, arguments, seeds.column(i)) for mode, seeds in sides for i in range(seeds.passes)]
        return block.pattern.matrix(compression._recovery.entries(np.concatenate([np.empty(0), *products])[None])[0])

    def _apply(self, forward: bool, arguments: Sequence[Any], vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._products[forward](self._constants, arguments, vector)[1])


def traced_mismatch(
    traced: TracedFunction, block: DerivativeBlock, arguments: Sequence[Any], entries: jax.Array
) -> jax.Array:
    """Return a block's largest relative mismatch with AD's products, in traceable form. It cannot say where."""
    forward, pattern = block.has_forward_mode, block.pattern
    lines, crossings = (pattern.rows, pattern.columns) if forward else (pattern.columns, pattern.rows)
    x, vector = jnp.abs(arguments[block.position]).reshape(-1), probe(pattern.shape[forward])
    value = jnp.abs(traced(traced.constants, *arguments)).reshape(-1)
    weights = 1 / (jax.ops.segment_sum(jnp.abs(entries) * x[pattern.columns], pattern.rows, len(value)) + value)
    if forward:  # as in `unknown_sizes`
        shares = jnp.nan_to_num(jnp.abs(entries) * weights[pattern.rows], posinf=0)
        weights = jnp.where(x > 0, x, 1 / jax.ops.segment_max(shares, pattern.columns, len(x)))
    probes = jnp.stack([vector, vector * jnp.where((weights > 0) & jnp.isfinite(weights), weights, 1)])

    def compare(at: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the difference between the two products with `v`, and the size of their terms."""
        point = [*arguments[: block.position], at, *arguments[block.position + 1 :]]
        expected, terms = (
            _product(traced, block.position, forward, traced.constants, point, v)[1],
            entries * v[crossings],
        )
        total, size = (jax.ops.segment_sum(part, lines, len(expected)) for part in (terms, jnp.abs(terms)))
        return total - expected, size + jnp.abs(expected) + _UNDERFLOW

    moved = _jittered(arguments, block.position, 0)[block.position]
    both = jnp.stack([probes, jitter(probes, _PROBE_JITTER, 0)])
    (residual, again), (terms, _) = jax.vmap(jax.vmap(compare, (None, 0)))(
        jnp.stack([arguments[block.position], moved]), both
    )
    by_probe = jnp.nan_to_num((jnp.abs(residual) - _NOISE_MARGIN * jnp.abs(residual - again)) / terms).max(axis=1)
    return by_probe.min() if block.is_iterative else by_probe.max()  # an iterative product may itself be inexact


def _jittered(arguments: Sequence[Any], position: int, seed: int) -> list[Any]:
    """Perturb the argument at `position` in its last digits. The others stay, as they may be counts or indices."""
    return [jitter(item, _POINT_JITTER, seed) if place == position else item for place, item in enumerate(arguments)]


def _product(
    traced: TracedFunction, position: int, forward: bool, constants: Any, arguments: Sequence[Any], vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the function's value, and J v or v^T J."""
    point, function = arguments[position], of_one_argument(traced, constants, arguments, position)
    if forward:
        return jax.jvp(function, (point,), (vector.reshape(point.shape),))
    value, pull_back = jax.vjp(function, point)
    return value, pull_back(vector)[0].reshape(-1)
