"""The Jacobian blocks of a black box, from one call for each pass, or two for central differences."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from newtonx.arrays import first_non_finite
from newtonx.compression.result import probe
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.confirmation import examine
from newtonx.derivatives.faults import missing_entry, non_finite_entry, not_symmetric
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.errors import InputError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError
from newtonx.naming import Segment, capitalized
from newtonx.tracing import TracedFunction

_EPSILON = float(np.finfo(float).eps)
# Relative steps that balance truncation against rounding. The complex step subtracts nothing, so it can be tiny.
_STEPS = {"forward": _EPSILON ** (1 / 2), "central": _EPSILON ** (1 / 3), "complex-step": 1e-30}
_SUSPICIOUS, _DISAGREEMENT = 1e-6, 1e-3  # mismatches, relative to the terms of a row
_NEARBY = 0.01
# A forward step is more often too short, and a central one too long.
_SECOND_STEP = {"forward": 64.0, "central": 1 / 8}
_UNSTEADY = 0.01
_MOST_SHRINKINGS = 3
_FEWEST_SPACINGS = 16


class DifferenceJacobian:
    """The counterpart of `BlockJacobian`."""

    def __init__(self, box: BlackBox, result: Segment, blocks: Sequence[DerivativeBlock], sign: float = 1.0) -> None:
        self.blocks = [block for block in blocks if block.pattern.nnz]
        self._box, self._result, self._sign = box, result, sign
        self._unconfirmed = list(blocks)

    def __call__(self, *operands: np.ndarray, value: np.ndarray | None = None) -> list[np.ndarray]:
        """Forward differences need the `value` at the point itself. If it is not given or known, it costs a call."""
        if value is None and self._box.derivative == "forward" and self.blocks:
            known = self._box.known_value(operands)
            value = self._box.at(operands) if known is None else known
        self.confirm(operands)
        return [self._sign * self._entries(block, operands, value)[None] for block in self.blocks]

    def express(self, operands: Sequence[Any]) -> Any:
        return self._box()

    def confirm(self, operands: Sequence[np.ndarray], data: Any = None) -> None:
        """Test each pattern once. Nearby is better than at the point itself, where many an entry happens to be zero."""
        if not self._unconfirmed:
            return
        nearby = list(operands)
        for block in self._unconfirmed:
            x = operands[block.position]
            nearby[block.position] = x + _NEARBY * _sizes(x) * np.abs(probe(x.size)).reshape(x.shape) / 2
        for block in list(self._unconfirmed):
            for point in (nearby, operands):
                with contextlib.suppress(NonFiniteError):
                    self._examine(block, point, operands)
                    self._unconfirmed.remove(block)
                    break

    def _examine(self, block: DerivativeBlock, point: Sequence[np.ndarray], operands: Sequence[np.ndarray]) -> None:
        box = self._box
        try:
            value = box.at(point).reshape(-1)
        except Exception as error:
            if point is operands or isinstance(error, NewtonxError):
                raise
            raise NonFiniteError from error  # the function may refuse a point that nobody asked for
        if first_non_finite(value) is not None:
            raise NonFiniteError
        steps = self._confirming_steps(block, point)
        entries = self._entries(block, point, value, is_verified=False) if block.pattern.nnz else np.empty(0)
        matrix = block.pattern.matrix(entries * steps[block.pattern.columns])
        # Rounding in f, which a forward difference magnifies by the ratio of the two steps.
        noise = np.abs(value) + abs(block.pattern.matrix(entries)) @ np.abs(_sizes(point[block.position])).reshape(-1)
        noise *= _EPSILON * (1e3 if box.derivative == "forward" else 10)
        found = examine(lambda v: self._difference(block, point, steps * v, "central"), matrix, _SUSPICIOUS, noise)
        if found is not None and found.column is not None:
            raise missing_entry(box.label, self._result, block, found.row, found.column, "Add the entry.")
        if found is not None and found.mismatch >= _DISAGREEMENT:
            if block.assumes_symmetry:
                raise not_symmetric(box.label, block, found.row)
            self._doubt(found.row, "that a central difference contradicts")
        elif box.derivative != "complex-step":
            steps = self._steps(operands[block.position], box.derivative)
            nearby_terms = abs(block.pattern.matrix(entries)) @ np.abs(steps)
            if (row := self._unsteady_row(block, operands, steps, box.derivative, nearby_terms)) is not None:
                self._doubt(row, "that changes with the step")

    def _confirming_steps(self, block: DerivativeBlock, point: Sequence[np.ndarray]) -> np.ndarray:
        """The complex step is exact at any scale, so the central difference that judges it must first be steady."""
        steps = self._steps(point[block.position], "central")
        if self._box.derivative == "complex-step":
            for _ in range(_MOST_SHRINKINGS):
                if self._unsteady_row(block, point, steps, "central", 0.0) is None:
                    break
                steps = steps / 100
        return steps

    def _unsteady_row(
        self, block: DerivativeBlock, point: Sequence[np.ndarray], steps: np.ndarray, kind: str, terms: Any
    ) -> int | None:
        """Where a second step length gives another slope. A slope of zero is judged beside the `terms` of its row."""
        move, factor = steps * np.abs(probe(len(steps))) / 2, _SECOND_STEP[kind]
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the function may refuse such a point
            value = self._box.at(point) if kind == "forward" else None
            first, second = (self._difference(block, point, f * move, kind, value) / f for f in (1, factor))
            return next(map(int, np.flatnonzero(abs(first - second) > _UNSTEADY * (abs(first) + terms))), None)
        return None

    def _doubt(self, row: int, reason: str) -> None:
        box, symptom = self._box, f"has a derivative in {self._result.element(row)} {reason}"
        if box.derivative == "complex-step":
            raise box.not_analytic(symptom)
        message = f"{capitalized(box.label)} {symptom}, so it is noisy, not smooth or badly scaled here. Set `step`."
        warnings.warn(message, NewtonxWarning, stacklevel=2)

    def _entries(
        self, block: DerivativeBlock, operands: Sequence[np.ndarray], value: Any, is_verified: bool = True
    ) -> np.ndarray:
        """The passes determine J H for the diagonal H of the steps, or H J H where symmetry has to be kept."""
        box, compression, pattern = self._box, block.seeded.compression, block.pattern
        steps, seeds = self._steps(operands[block.position], box.derivative), compression._forward
        weights = steps if block.assumes_symmetry else np.ones(pattern.shape[0])

        def product(seed: np.ndarray) -> np.ndarray:
            return weights * self._difference(block, operands, steps * seed, box.derivative, value)

        products = np.concatenate([product(seeds.column(index)) for index in range(seeds.passes)])
        with np.errstate(all="ignore"):
            scaled = compression._recovery.entries(products[None])[0]
            entries = scaled / weights[pattern.rows] / steps[pattern.columns]
        if (entry := first_non_finite(entries)) is not None:
            remedy = "A difference stepped outside the function's domain. Move the point, or set a smaller `step`."
            raise non_finite_entry(box.label, self._result, block, entries, entry, "", remedy)
        if is_verified and compression._checks_forward:
            try:
                compression._verify(pattern.matrix(scaled), product(probe(len(steps))), "row", _DISAGREEMENT)
            except PatternError as error:
                raise PatternError(f"In the Jacobian of {box.label}: {str(error).partition(' If ')[0]}") from None
        return entries

    def _steps(self, x: np.ndarray, derivative: str) -> np.ndarray:
        """They lead away from zero, and x + step is exact."""
        is_confirming_complex = derivative != self._box.derivative == "complex-step"
        given, sizes = None if is_confirming_complex else self._box.step, _sizes(x)
        steps = _STEPS[derivative] * sizes if given is None else np.sign(sizes) * given
        if derivative != "complex-step":
            if given is not None and (is_lost := given < _FEWEST_SPACINGS * np.spacing(np.abs(x))).any():
                raise InputError(
                    f"The `step` of {self._box.label} is lost in rounding at the value {x[is_lost][0]:.6g}. Make it "
                    "about 1e-6 of the size of each element, or leave it out."
                )
            steps = (x + steps) - x
        return steps.reshape(-1)

    def _difference(
        self, block: DerivativeBlock, operands: Sequence[np.ndarray], move: np.ndarray, kind: str, value: Any = None
    ) -> np.ndarray:
        def moved(change: np.ndarray) -> np.ndarray:
            arguments = list(operands)
            arguments[block.position] = operands[block.position] + change.reshape(block.argument.shape)
            return self._box.at(arguments).reshape(-1)

        with np.errstate(all="ignore"):
            if kind == "complex-step":
                return moved(1j * move).imag
            return moved(move) - value.reshape(-1) if kind == "forward" else (moved(move) - moved(-move)) / 2


Jacobian = BlockJacobian | DifferenceJacobian


def jacobian_of(
    function: TracedFunction | BlackBox, result: Segment, blocks: Sequence[DerivativeBlock], sign: float = 1.0
) -> Jacobian:
    if isinstance(function, BlackBox):
        return DifferenceJacobian(function, result, blocks, sign)
    return BlockJacobian(function, result, blocks, sign)


def _sizes(x: np.ndarray) -> np.ndarray:
    """The size of each element, at least one, with its sign."""
    return np.where(x < 0, -1.0, 1.0) * np.maximum(np.abs(x), 1.0)
