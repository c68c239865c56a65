"""Check the blocks of a JAX function against AD's own products, since an entry that a pattern lacks corrupts others.

One probe is scaled by the sizes of the unknowns, so that their units do not matter. Another is not, and so sees an
unknown that only happens to be tiny.
"""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment, capitalized
from newtonx.compression import compress
from newtonx.compression.result import probe
from newtonx.cost import XLA_CALL
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.faults import missing_entry, not_symmetric
from newtonx.derivatives.local import LocalBlock
from newtonx.derivatives.product_check import (
    CLEAR_MISMATCH,
    GROSS_MISMATCH,
    INEXACT,
    NOISE_FACTORS,
    Discrepancy,
    Reference,
    matrix_discrepancy,
    relative_mismatch,
)
from newtonx.derivatives.scales import column_maxima, nearby_point, positive_or_one, term_sizes, unknown_sizes
from newtonx.derivatives.seeded import of_one_argument
from newtonx.errors import AccuracyError, NewtonxWarning
from newtonx.tracing import TracedFunction
from newtonx.tracing.compilation import jit
from newtonx.tracing.jaxprs import primitive_names

MOST_UNCOMPRESSED = 2500  # passes, as for the largest function that `trace` leaves dense
_MOST_NEARBY_PASSES = 100  # a heuristic that bounds the cost of the check, since each is a call from Python
_SUSPICIOUS = 1e-11  # a mismatch that the rounding of a long sum does not explain; a heuristic
_POINT_JITTER = 1e-12  # a relative change of the point that renews its rounding errors, but changes no derivative

# Measured, in the unit of `newtonx.cost`, for a function whose products are compiled without optimisation.
_COMPILATION_WORK = 2e7  # products with this much work in all take as long as compiling another
_MOST_UNOPTIMIZED = 1e7  # with more work in one call, the ten or so products of the checks repay the optimisation


class PatternCheck:
    """The checks of one stage. Each takes the arguments of one call, and the blocks at that point."""

    def __init__(self, traced: TracedFunction, result: Segment) -> None:
        self._traced, self._result = traced, result

    def at(self, arguments: Sequence[Any], matrices: Mapping[DerivativeBlock, sp.csr_array]) -> list[DerivativeBlock]:
        """Check the blocks at this point, and return those to compute again with more passes.

        A local block is then coloured as a whole, and any other gets a pass for each column or row. Any other fault is
        raised or warned of.

        Compression assumes that a product is linear in its seed. That of an iterative solve is not, since it stops when
        the largest columns have converged; and recovery by substitution loses small entries beside large ones.
        """
        to_repeat = []
        for block, matrix in matrices.items():
            found = self._check_block(block, arguments, matrix)
            if found is not None and block.assumes_symmetry and found.mismatch > CLEAR_MISMATCH:
                raise not_symmetric(self._traced.label, block, found.row)
            if found is None or found.mismatch <= INEXACT:
                continue
            is_small = block.pattern.shape[block.has_forward_mode] <= MOST_UNCOMPRESSED
            if block.is_local or (is_small and not block.is_uncompressed):
                to_repeat.append(block)
                continue
            if block.is_iterative:  # the product may be at fault, if its probe spans many orders of magnitude
                found = self._products(block).discrepancy(arguments, matrix, is_lenient=True)
            # With a pass for each, these are JAX's own columns, and only the tolerance of a solve limits them.
            if found is not None and found.mismatch > (GROSS_MISMATCH if block.is_uncompressed else INEXACT):
                self._report(block, found)
        return to_repeat

    def near(self, arguments: Sequence[Any], matrices: Mapping[DerivativeBlock, sp.csr_array]) -> None:
        """Look for entries that detected patterns lack at a generic point, once for each function.

        At a first point such as 0 many an entry vanishes. A given pattern is left out, as it need not hold there.
        """
        blocks = [
            block
            for block in matrices
            if block.is_detected
            and block.pattern.nnz < np.prod(block.pattern.shape)
            and block.seeded.passes <= _MOST_NEARBY_PASSES
        ]

        def check() -> None:
            """Compute and check the blocks at a generic point near the arguments."""
            # At a point that nobody asked for, a callback might raise and a loop might not end.
            if any(name == "while" or "callback" in name for name in primitive_names(self._traced.jaxpr)):
                return
            sizes = {b.position: self._products(b).sizes(arguments, matrix) for b, matrix in matrices.items()}
            point = [
                nearby_point(item, sizes.get(place, positive_or_one(np.abs(item))), place)
                if item.dtype.kind == "f"
                else item
                for place, item in enumerate(map(np.asarray, arguments))
            ]
            for block in blocks:
                with np.errstate(all="ignore"):
                    matrix = self._products(block).jacobian(point, block)
                if np.isfinite(matrix.data).all():
                    self._check_block(block, point, matrix)

        if blocks:
            self._traced.once(("nearby", *(block.seeded for block in blocks)), check)

    def _check_block(
        self, block: DerivativeBlock, arguments: Sequence[Any], matrix: sp.csr_array
    ) -> Discrepancy | None:
        """Return the block's worst discrepancy from AD's products, if any. Raise `PatternError` for a missing entry."""
        found = self._products(block).discrepancy(arguments, matrix)
        if found is not None and found.column is not None:
            remedy = (
                "The pattern was detected, so this is a fault in newtonx; please report it."
                if block.is_detected
                else "Add the entry, or leave out `pattern` to have it detected."
            )
            raise missing_entry(self._traced.label, self._result, block, found.row, found.column, remedy)
        return found

    def _report(self, block: DerivativeBlock, found: Discrepancy) -> None:
        """Warn once of a mismatch that is no missing entry, or raise if it is gross and compression may be at fault."""
        line = self._result if block.has_forward_mode else block.argument
        is_direct = block.seeded.compression._recovery.is_direct
        message = (
            f"{capitalized(self._traced.label)} has a Jacobian with respect to {block.argument.name} that differs from "
            f"JAX's own product by {found.mismatch:.1g} of the terms for {line.element(found.row)}. "
        ) + (
            "A solve in it may be singular or unconverged, or a custom rule may not be linear in its tangent. Tighten "
            "the tolerance, scale the system, or declare it as an implicit stage."
            if is_direct
            else 'Substitution loses small entries beside large ones. Replace the compression method by "auto".'
        )
        if found.mismatch > GROSS_MISMATCH and (block.mixes_solves or not is_direct):
            raise AccuracyError(message)
        if self._traced.is_first_time("inexact"):
            warnings.warn(message, NewtonxWarning, stacklevel=2)

    def _products(self, block: DerivativeBlock) -> "_AdProducts":
        key = "products", block.position, block.has_forward_mode
        return self._traced.once(key, lambda: _AdProducts(self._traced, block.position, block.has_forward_mode))


class _AdProducts:
    """AD's products with the Jacobian by one argument: forward ones, or else reverse ones."""

    def __init__(self, traced: TracedFunction, position: int, forward: bool) -> None:
        self._position, self._forward, self._constants = position, forward, traced.constants
        self._work = traced.work.total + XLA_CALL
        self._products = {
            mode: jit(functools.partial(_product, traced, position, mode), optimize=self._work > _MOST_UNOPTIMIZED)
            for mode in (True, False)
        }

    def discrepancy(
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

        findings = []
        for v in (vector, *(vector * positive_or_one(each) for each in weights)):
            points = (_jittered(arguments, self._position, seed) for seed in range(len(NOISE_FACTORS)))
            nearby = (self._apply(self._forward, point, v) for point in points)
            found = matrix_discrepancy(matrix, Reference(product, v), _SUSPICIOUS, nearby)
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

    def product(at: jax.Array, v: jax.Array) -> jax.Array:
        point = [*arguments[: block.position], at, *arguments[block.position + 1 :]]
        return _product(traced, block.position, forward, traced.constants, point, v)[1]

    def mismatch(v: jax.Array) -> jax.Array:
        """Return the worst row's mismatch for one probe. The noise is from a second product, at a jittered point."""
        factor = NOISE_FACTORS[0]
        reference, again = jax.vmap(product)(points, jnp.stack([v, factor * v]))
        parts = entries * v[crossings]
        claimed, terms = (jax.ops.segment_sum(part, lines, len(reference)) for part in (parts, jnp.abs(parts)))
        return jnp.nan_to_num(relative_mismatch(claimed, reference, terms, jnp.abs(again / factor - reference))).max()

    points = jnp.stack([arguments[block.position], _jittered(arguments, block.position, 0)[block.position]])
    by_probe = jax.vmap(mismatch)(probes)
    return by_probe.min() if block.is_iterative else by_probe.max()  # an iterative product may itself be inexact


def _jittered(arguments: Sequence[Any], position: int, seed: int) -> list[Any]:
    """Perturb the argument at `position` in its last digits. The others stay, as they may be counts or indices."""
    factors = 1 + _POINT_JITTER * np.random.default_rng(seed + 1).uniform(-1, 1, arguments[position].shape)
    return [item * factors if place == position else item for place, item in enumerate(arguments)]


def _product(
    traced: TracedFunction, position: int, forward: bool, constants: Any, arguments: Sequence[Any], vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the function's value, and J v or v^T J."""
    point, function = arguments[position], of_one_argument(traced, constants, arguments, position)
    if forward:
        return jax.jvp(function, (point,), (vector.reshape(point.shape),))
    value, pull_back = jax.vjp(function, point)
    return value, pull_back(vector)[0].reshape(-1)
