"""Check a derivative of a solution against differences of solutions for changed data.

AD leaves out the movement of a jump in the rates, however that jump is computed. Solving again does not.
"""

import math
from dataclasses import replace

import numpy as np

from newtonx.ode.collocation.linearized import VariedData
from newtonx.ode.collocation.scheme import PiecewisePolynomial
from newtonx.ode.collocation.solver import collocate_from
from newtonx.ode.outcome import DenseOutput, ShootingOptions, ShootingOutcome

# Heuristics.
AGREEMENT, LEAST_TOL = 10.0, 1e-10  # times `tol`, for two results that each meet it; what rounding errors allow
_RTOL_LIMITS = 1e-6, 1e-2  # of a central difference
_STEPS = 6  # each a tenth of the one before


class DifferenceCheck:
    """The derivative `tangent` of a solution, with that of p, for a `change` of the data that at most doubles it.

    `rounding` is the relative error of the solution that the precision of those data causes.
    """

    def __init__(
        self,
        outcome: ShootingOutcome,
        options: ShootingOptions,
        varied: VariedData,
        change: np.ndarray,
        tangent: tuple[PiecewisePolynomial, np.ndarray],
        rounding: float,
    ) -> None:
        assert isinstance(outcome.output, PiecewisePolynomial)
        self._outcome, self._options = outcome, options
        self._varied, self._change, self._tangent = varied, change, tangent
        self._start = outcome.output.on(tangent[0].mesh)
        self._rounding = rounding
        self._rtol = float(np.clip(AGREEMENT * max(options.tol, rounding ** (2 / 3)), *_RTOL_LIMITS))
        self._solved: dict[tuple[int, float], ShootingOutcome] = {}

    def passes(self, times: np.ndarray) -> bool | None:
        """Tell whether the differences tend to the derivative at these times, or return None if they do not settle."""
        claimed, outcome = _rows(*self._tangent, times), self._outcome
        peaks = np.append(np.abs(self._tangent[0].values).max(axis=(0, 1)), np.abs(self._tangent[1]))
        allowed, previous = self._rtol * peaks + AGREEMENT * outcome.error * outcome.scales, np.nan
        for step in math.sqrt(self._rtol) / 10.0 ** np.arange(_STEPS):
            # A step to one side may leave the domain, or pass a fold.
            quotients = (self._quotient(sides, step, times) for sides in ((-1, 1), (0, 1), (-1, 0)))
            if (found := next(filter(None, quotients), None)) is None:
                continue
            mismatch = found[0] - claimed
            is_off = np.abs(mismatch) > allowed + found[1]
            if not is_off.any():
                return True
            if (is_off & (np.abs(mismatch - previous) < np.abs(mismatch) / 10)).any():
                # At a kink in the data, the slope of either side is right.
                sided = filter(None, (self._quotient(sides, step, times) for sides in ((0, 1), (-1, 0))))
                allowed = allowed + np.abs(mismatch).max(axis=0) / 100
                return any((np.abs(slope - claimed) <= allowed + error).all() for slope, error in sided)
            previous = mismatch
        return None

    def _quotient(self, sides: tuple[int, int], step: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the difference quotient between two multiples of a step, and its error, or None if it says nothing."""
        (first, last), length = (self._solution(side, step) for side in sides), (sides[1] - sides[0]) * step
        if not (relative := (first.error + last.error + self._rounding) / length) <= math.sqrt(self._rtol):
            return None
        error = 2 * relative * np.maximum(first.scales, last.scales)  # `tol` is relative to 1 + |y|
        return (_rows(last.output, last.p, times) - _rows(first.output, first.p, times)) / length, error

    def _solution(self, side: int, step: float) -> ShootingOutcome:
        """Solve for the data after `side` steps, if possible so well that a difference has the error `tol`."""
        if (side, step) not in self._solved:
            shift, (slope, p_slope), options = side * step, self._tangent, self._options
            problem, p = self._varied.changed_problem(shift * self._change), self._outcome.p + shift * p_slope
            start = PiecewisePolynomial(slope.mesh, self._start.values + shift * slope.values)
            tight = replace(options, tol=min(max(options.tol * step, LEAST_TOL), options.tol))
            outcome = collocate_from(problem, start, p, tight)
            self._solved[side, step] = (
                collocate_from(problem, start, p, options) if outcome.error > options.tol else outcome
            )
        return self._solved[side, step]


def _rows(output: DenseOutput, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the states and then p, in a row for each time."""
    return np.hstack([output(times), np.tile(p, (len(times), 1))])
