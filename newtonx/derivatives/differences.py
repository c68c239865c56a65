"""The Jacobian blocks of a black box, from one call for each pass, or two for central differences."""

import contextlib
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from newtonx._support.naming import Segment, capitalized
from newtonx._support.vectors import EPSILON, first_non_finite
from newtonx.compression.result import probe
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.faults import missing_entry, non_finite_entry, not_symmetric
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.derivatives.product_check import CheckSchedule, Discrepancy, Reference, matrix_discrepancy
from newtonx.derivatives.scales import NEARBY, natural_sizes, nearby_point
from newtonx.derivatives.step_sizes import RELATIVE_STEPS, ColumnDifferences, looks_unsuitable, suitable_sizes
from newtonx.errors import InputError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError
from newtonx.tracing import TracedFunction

# Mismatches with a central difference, relative to the terms of a row. Both are heuristics. The first, about a hundred
# times the least error of a forward difference, starts a search for a missing entry. The second is reported.
_SUSPICIOUS, _MISMATCH_RTOL = 1e-6, 1e-3
# Heuristic factors for a second step length: a forward step is more often too short, and a central one too long.
_SECOND_STEP = {"forward": 64.0, "central": 1 / 8}
_STEP_DEPENDENCE_RTOL = 0.01  # a heuristic: slopes from two step lengths that differ by more are unreliable
_MOST_SHRINKINGS = 3  # of the checking step, by 100 each; a heuristic that bounds the calls
# of floats that a user's step must span; a heuristic, since rounding x + step alters a shorter one
_FEWEST_SPACINGS = 16


class DifferenceJacobian:
    """The Jacobian blocks of a black box, by finite differences. It has the interface of `BlockJacobian`."""

    def __init__(self, box: BlackBox, result: Segment, blocks: Sequence[DerivativeBlock], sign: float = 1.0) -> None:
        self.blocks = [block for block in blocks if block.pattern.nnz]
        self._box, self._result, self._sign = box, result, sign
        self._all_blocks, self._checked = list(blocks), set[DerivativeBlock]()
        self._least_sizes: dict[DerivativeBlock, np.ndarray] = {}  # found at the first point
        self._colors: dict[DerivativeBlock, np.ndarray] = {}
        self._has_warned = False
        self._schedule, self._latest = CheckSchedule(), list[np.ndarray]()

    def __call__(
        self, *operands: np.ndarray, value: np.ndarray | None = None, recheck: bool = True
    ) -> list[np.ndarray]:
        """Return the entries of each block, as an array with one row.

        Forward differences need the `value` at the point itself. If it is not given or known, it costs a call.

        With `recheck`, the patterns are also tested at some later points, which costs further calls.
        """
        if value is None and self.blocks:
            value = self._box.known_value(operands)
            value = self._box.at(operands) if value is None and self._box.derivative == "forward" else value
        is_first = not self._checked
        self.check_patterns(operands)
        if recheck and self._has_moved(operands) and self._schedule.count_call():
            for block in [] if is_first else self._all_blocks:
                with contextlib.suppress(NonFiniteError):
                    self._check_block(block, operands, operands, is_first=False)
            self._schedule.passed()
        return [self._sign * self._entries(block, operands, value)[None] for block in self.blocks]

    def traced_entries(self, operands: Sequence[Any]) -> list[jax.Array]:
        """Raise `TracingError`, since a black box cannot be part of compiled code."""
        return [self._box()]

    def check_patterns(self, operands: Sequence[np.ndarray]) -> None:
        """Choose the steps and test each pattern, once.

        The test is made on both sides of the point, where entries show that vanish at the point itself.
        """
        blocks = [block for block in self._all_blocks if block not in self._checked]
        if not blocks:
            return
        value = self._box.at(operands).reshape(-1)
        ahead, behind = list(operands), list(operands)
        for block in blocks:
            x, sizes = operands[block.position], self._first_sizes(block, operands, value)
            ahead[block.position] = nearby_point(x, sizes, block.position)
            behind[block.position] = 2 * x - ahead[block.position]
        for block in blocks:
            for point in (ahead, behind, operands):
                if point is not operands or block not in self._checked:
                    with contextlib.suppress(NonFiniteError):
                        self._check_block(block, point, operands, is_first=block not in self._checked)
                        self._checked.add(block)

    def _has_moved(self, operands: Sequence[np.ndarray]) -> bool:
        """Return whether the point differs enough from the one before for a check to tell something new."""
        before, self._latest = self._latest, [np.array(operand) for operand in operands]
        return not before or not all(np.allclose(a, b, NEARBY, 0) for a, b in zip(operands, before, strict=True))

    def _first_sizes(self, block: DerivativeBlock, operands: Sequence[np.ndarray], value: np.ndarray) -> np.ndarray:
        """Find the sizes that suit the differences, and return those that suit a generic point nearby."""
        x, box = np.ravel(operands[block.position]), self._box
        sizes = first = np.maximum(np.abs(x), 1.0)
        if not block.pattern.nnz or first_non_finite(value) is not None:
            return sizes
        differences, kind = self._differences(block, operands), "forward" if box.derivative == "forward" else "central"
        sizes = suitable_sizes(differences, x, value, first, kind, np.ones(len(x), bool))
        self._least_sizes.setdefault(block, np.where(sizes == first, 1.0, sizes))
        with np.errstate(all="ignore"):
            jacobian = differences.matrix(differences.slopes(x, value, sizes, "forward"))
        # A linear function suits any step, but its other entries may show only within the size of its unknowns.
        return np.where((sizes == first) & (x == 0), np.minimum(sizes, natural_sizes(jacobian, x, value)), sizes)

    def _differences(self, block: DerivativeBlock, operands: Sequence[np.ndarray]) -> ColumnDifferences:
        """Return the differences of the function in the block's argument, over a column colouring of its pattern."""
        pattern = block.pattern.matrix()
        if block not in self._colors:
            self._colors[block] = ColumnDifferences.colors_of(pattern)
        return ColumnDifferences(
            partial(self._value_at, block, operands), pattern, self._colors[block], self._box.precision
        )

    def _check_block(
        self, block: DerivativeBlock, point: Sequence[np.ndarray], operands: Sequence[np.ndarray], *, is_first: bool
    ) -> None:
        """Test the pattern at `point` and, the first time, the step at the `operands`."""
        box = self._box
        try:
            value = box.at(point).reshape(-1)
            if first_non_finite(value) is not None:
                raise NonFiniteError
            entries, sizes = np.empty(0), self._sizes(block, point)
            if block.pattern.nnz:
                entries, sizes = self._with_suitable_steps(block, point, value)
                self._require_finite(block, entries)
            steps = self._check_steps(block, point, sizes)
            # Rounding in f, which a forward difference magnifies by the ratio of the two steps.
            noise = np.abs(value) + abs(block.pattern.matrix(entries)) @ sizes
            noise *= EPSILON**box.precision * (1e3**box.precision if box.derivative == "forward" else 10)
            suspicious, mismatch = _SUSPICIOUS**box.precision, _MISMATCH_RTOL**box.precision

            def compare(steps: np.ndarray) -> Discrepancy | None:
                """Compare the entries with one central difference in a random direction."""

                def product(v: np.ndarray) -> np.ndarray:
                    return self._change(block, point, steps * v, "central")[0]

                matrix = block.pattern.matrix(entries * steps[block.pattern.columns])
                return matrix_discrepancy(matrix, Reference(product, probe(len(steps)), noise), suspicious)

            found = compare(steps)
            if found and found.column is None and found.mismatch >= mismatch and box.derivative == "forward":
                found = compare(steps * _SECOND_STEP["central"])  # the longer central step may be the one at fault
        except Exception as error:
            if (point is operands and is_first) or isinstance(error, NewtonxError):
                raise
            raise NonFiniteError from error  # the function may refuse a point that nobody asked for
        if found is not None and found.column is not None:
            raise missing_entry(box.label, self._result, block, found.row, found.column, "Add the entry.")
        if found is not None and found.mismatch >= mismatch:
            if block.assumes_symmetry:
                raise not_symmetric(box.label, block, found.row)
            self._report_unreliable(found.row, "that a central difference contradicts")
        elif is_first and box.derivative != "complex-step":
            steps = self._steps(operands[block.position], self._sizes(block, operands), box.derivative)
            nearby_terms = abs(block.pattern.matrix(entries)) @ np.abs(steps)
            if (row := self._step_dependent_row(block, operands, steps, box.derivative, nearby_terms)) is not None:
                self._report_unreliable(row, "that changes with the step")

    def _check_steps(self, block: DerivativeBlock, point: Sequence[np.ndarray], sizes: np.ndarray) -> np.ndarray:
        """Return the steps of the central difference that checks a block.

        The complex step is exact at any scale, so for it they shrink until the slope no longer depends on them.
        """
        steps = self._steps(point[block.position], sizes, "central")
        if self._box.derivative == "complex-step":
            for _ in range(_MOST_SHRINKINGS):
                if self._step_dependent_row(block, point, steps, "central", 0.0) is None:
                    break
                steps = steps / 100**self._box.precision
        return steps

    def _step_dependent_row(
        self, block: DerivativeBlock, point: Sequence[np.ndarray], steps: np.ndarray, kind: str, terms: Any
    ) -> int | None:
        """Return a row whose slope changes with the step length, if any. A zero slope is judged beside `terms`."""
        move, factor = steps * np.abs(probe(len(steps))) / 2, _SECOND_STEP[kind] ** self._box.precision
        rtol = _STEP_DEPENDENCE_RTOL**self._box.precision
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the function may refuse such a point
            value = self._box.at(point) if kind == "forward" else None
            first, second = (self._change(block, point, f * move, kind, value)[0] / f for f in (1, factor))
            return next(map(int, np.flatnonzero(abs(first - second) > rtol * (abs(first) + terms))), None)
        return None

    def _report_unreliable(self, row: int, reason: str) -> None:
        """Warn once of an unreliable derivative. For the complex step, raise: the function is not analytic."""
        box, symptom = self._box, f"has a derivative in {self._result.element(row)} {reason}"
        if box.derivative == "complex-step":
            raise box.not_analytic(symptom)
        remedy = (
            "Set `step` where you gave `derivative`."
            if box.takes_step
            else "Compute in float64 throughout, or give `jac`."
        )
        message = f"{capitalized(box.label)} {symptom}, so it is noisy, not smooth or badly scaled here. {remedy}"
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, NewtonxWarning, stacklevel=2)

    def _entries(self, block: DerivativeBlock, operands: Sequence[np.ndarray], value: Any) -> np.ndarray:
        """Return a block's entries, checked by one more difference if its compression asks for that."""
        box, compression = self._box, block.seeded.compression
        entries, sizes = self._with_suitable_steps(block, operands, value)
        self._require_finite(block, entries)
        if compression._checks_forward:
            steps = self._steps(operands[block.position], sizes, box.derivative)
            weights = steps if block.assumes_symmetry else np.ones(block.pattern.shape[0])
            scaled = block.pattern.matrix(entries * weights[block.pattern.rows] * steps[block.pattern.columns])
            product = weights * self._change(block, operands, steps * probe(len(steps)), box.derivative, value)[0]
            try:
                compression._verify(scaled, product, "row", _MISMATCH_RTOL**box.precision)
            except PatternError as error:
                raise PatternError(f"In the Jacobian of {box.label}: {str(error).partition(' If ')[0]}") from None
        return entries

    def _with_suitable_steps(
        self, block: DerivativeBlock, operands: Sequence[np.ndarray], value: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries, and the sizes behind their steps: those of the first point, unless they look wrong."""
        box, x, sizes = self._box, np.ravel(operands[block.position]), self._sizes(block, operands)
        entries, centre = self._recovered(block, operands, value, sizes)
        if box.step is None and box.derivative != "complex-step":
            with np.errstate(all="ignore"):
                doubtful = looks_unsuitable(block.pattern.matrix(entries), x, centre, sizes, box.precision)
            if doubtful.any():
                centre = np.ravel(box.at(operands) if value is None else value)
                better = suitable_sizes(self._differences(block, operands), x, centre, sizes, box.derivative, doubtful)
                if np.any(better != sizes):
                    return self._recovered(block, operands, value, better)[0], better
        return entries, sizes

    def _recovered(
        self, block: DerivativeBlock, operands: Sequence[np.ndarray], value: Any, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries from one difference for each pass, and the function's value at or near the point.

        The passes determine J H for the diagonal H of the steps, or H J H where symmetry has to be kept.
        """
        box, compression, pattern = self._box, block.seeded.compression, block.pattern
        steps, seeds = self._steps(operands[block.position], sizes, box.derivative), compression._forward
        weights = steps if block.assumes_symmetry else np.ones(pattern.shape[0])
        pairs = [
            self._change(block, operands, steps * seeds.column(i), box.derivative, value) for i in range(seeds.passes)
        ]
        with np.errstate(all="ignore"):
            scaled = compression._recovery.entries(np.concatenate([weights * change for change, _ in pairs])[None])[0]
            return scaled / weights[pattern.rows] / steps[pattern.columns], pairs[0][1]

    def _require_finite(self, block: DerivativeBlock, entries: np.ndarray) -> None:
        if (entry := first_non_finite(entries)) is not None:
            option = "set a smaller `step` where you gave `derivative`" if self._box.takes_step else "give `bounds`"
            remedy = f"A difference stepped outside the function's domain. Move the point, or {option}."
            raise non_finite_entry(self._box.label, self._result, block, entries, entry, "", remedy)

    def _sizes(self, block: DerivativeBlock, operands: Sequence[np.ndarray]) -> np.ndarray:
        return np.maximum(np.abs(np.ravel(operands[block.position])), self._least_sizes.get(block, 1.0))

    def _steps(self, x: np.ndarray, sizes: np.ndarray, derivative: str) -> np.ndarray:
        """Return the difference step of each element. It leads away from zero, and x + step is exact."""
        is_checking_complex = derivative != self._box.derivative == "complex-step"
        given = None if is_checking_complex else self._box.step
        lengths = (
            RELATIVE_STEPS[derivative] ** self._box.precision * sizes.reshape(np.shape(x)) if given is None else given
        )
        steps = np.where(x < 0, -lengths, lengths)
        if derivative != "complex-step":
            if given is not None and (is_lost := given < _FEWEST_SPACINGS * np.spacing(np.abs(x))).any():
                raise InputError(
                    f"The `step` of {self._box.label} is lost in rounding at the value {x[is_lost][0]:.6g}. Make it "
                    "about 1e-6 of the size of each element, or leave it out."
                )
            steps = (x + steps) - x
        return steps.reshape(-1)

    def _change(
        self, block: DerivativeBlock, operands: Sequence[np.ndarray], move: np.ndarray, kind: str, value: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the change of the function over `move`, and its value at the point, to the order of the difference."""
        x = np.ravel(operands[block.position])
        with np.errstate(all="ignore"):
            ahead = self._value_at(block, operands, x + (1j * move if kind == "complex-step" else move))
            if kind == "complex-step":
                return ahead.imag, ahead.real
            if kind == "forward":
                return ahead - value.reshape(-1), value.reshape(-1)
            behind = self._value_at(block, operands, x - move)
            return (ahead - behind) / 2, (ahead + behind) / 2 if value is None else value.reshape(-1)

    def _value_at(self, block: DerivativeBlock, operands: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
        arguments = list(operands)
        arguments[block.position] = x.reshape(block.argument.shape)
        return self._box.at(arguments).reshape(-1)


Jacobian = BlockJacobian | DifferenceJacobian


def jacobian_of(
    function: TracedFunction | BlackBox, result: Segment, blocks: Sequence[DerivativeBlock], sign: float = 1.0
) -> Jacobian:
    """Return the kernel for `sign` times these blocks: differences for a black box, and AD otherwise."""
    if isinstance(function, BlackBox):
        return DifferenceJacobian(function, result, blocks, sign)
    return BlockJacobian(function, result, blocks, sign)
