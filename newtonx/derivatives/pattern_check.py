"""Decide where the blocks of a JAX function are checked, and what follows from a mismatch."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment, capitalized
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.faults import missing_entry, not_symmetric
from newtonx.derivatives.product_check import CLEAR_MISMATCH, GROSS_MISMATCH, INEXACT, Discrepancy, ProductCheck
from newtonx.derivatives.scales import nearby_point, positive_or_one
from newtonx.errors import AccuracyError, NewtonxWarning
from newtonx.tracing import TracedFunction
from newtonx.tracing.jaxprs import primitive_names

MOST_UNCOMPRESSED = 2500  # passes, as for the largest function that `trace` leaves dense
_MOST_NEARBY_PASSES = 100  # a heuristic that bounds the cost of the check, since each is a call from Python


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
                found = self._product_check(block)(arguments, matrix, is_lenient=True)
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
            sizes = {b.position: self._product_check(b).sizes(arguments, matrix) for b, matrix in matrices.items()}
            point = [
                nearby_point(item, sizes.get(place, positive_or_one(np.abs(item))), place)
                if item.dtype.kind == "f"
                else item
                for place, item in enumerate(map(np.asarray, arguments))
            ]
            for block in blocks:
                with np.errstate(all="ignore"):
                    matrix = self._product_check(block).jacobian(point, block)
                if np.isfinite(matrix.data).all():
                    self._check_block(block, point, matrix)

        if blocks:
            self._traced.once(("nearby", *(block.seeded for block in blocks)), check)

    def _check_block(
        self, block: DerivativeBlock, arguments: Sequence[Any], matrix: sp.csr_array
    ) -> Discrepancy | None:
        """Return the block's worst discrepancy from AD's products, if any. Raise `PatternError` for a missing entry."""
        found = self._product_check(block)(arguments, matrix)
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

    def _product_check(self, block: DerivativeBlock) -> ProductCheck:
        key = "product check", block.position, block.has_forward_mode
        return self._traced.once(key, lambda: ProductCheck(self._traced, block.position, block.has_forward_mode))
