"""The test of convergence for a root, which gives the same verdict in any units.

A point is a root if its residual is within the tolerance and x is settled: each unknown's Newton correction is small
beside that unknown. Rounding errors can keep x from settling, as they do for an unknown whose true value is zero. The
point is then a root if no correction improves it and each equation's residual is no more than its own noise.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW, max_norm, norm
from newtonx.nonlinear import noise
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.scatter import is_only_scatter

# The thresholds of this module are heuristics unless a derivation is given. Looser ones save steps, and risk taking a
# near miss for a root.
ROOT_TOLERANCE = 1e-10  # the residual that a solve goes on to if `tol` is left out, where rounding allows
FULL_ACCURACY = 16 * EPSILON  # of an implicit stage, whose error would pass for that of the outer Newton step
# A residual this small beside the equation's terms is one Newton step from rounding level, so the factors at hand do.
NEARLY_SOLVED = 1e-8
CORRECTION_RTOL = 1e-4  # a correction serves as an estimate of the error, for which a few digits do

_TIGHTEST, _LOOSEST = 1e-10, 1e-2  # limits on the relative accuracy in x that `tol` asks for
_MOST_CORRECTIONS = 4  # simplified Newton corrections in one test; each costs an evaluation and a solve
_STAGNANT = 0.9  # a correction that leaves this share of the residual has gained nothing
_LINEAR_RATE = 0.05  # a Newton step leaves 1/4 of the residual at a double root, and 1/e at most at any multiple root
_MAX_DRIFT = 1e-7  # relative to the terms at the start; it lets an undetermined x grow a millionfold and more
SUPERLINEAR = 1e-4  # a correction this small beside the last step, itself small, needs no further proof
_STEEP_FALL, _MOST_DESCENTS = 1e-3, 26  # at 12 digits a step, so many reach the bottom of the range of floats
_TERMS_MARGIN = 10.0  # by which an estimate of |J| |x| may be too small
_FEW_RESIDUALS = 8  # so few residuals may all round to zero by chance, and then say nothing of the error
CRUDE = 1e-3  # noise that moves an unknown by this share of its typical size is too coarse to pass for rounding


@dataclass(frozen=True)
class Tolerance:
    """The tolerances that a solve must meet.

    Attributes:
        residual: The bound on the largest absolute residual.
        accuracy: The bound on each unknown's relative Newton correction.
        is_strict: Whether a root that is exact to rounding fails if it misses `residual`.
    """

    residual: float
    accuracy: float
    is_strict: bool

    @property
    def is_loose(self) -> bool:
        """Whether the user has asked for less than the usual accuracy."""
        return self.accuracy > _TIGHTEST

    @classmethod
    def of(cls, tol: float | None, default: float = ROOT_TOLERANCE) -> "Tolerance":
        """Interpret a user's `tol`. A loose one loosens the accuracy in x too, so that it stops early."""
        if tol is None:
            return cls(default, _TIGHTEST, False)
        return cls(tol, min(max(tol, _TIGHTEST), _LOOSEST), True)


@dataclass(frozen=True)
class Verdict:
    """The reason why a solve ends, its final point, and the estimate of the relative error in x there."""

    status: Status
    point: Point | None = None  # None stands for the best iterate
    error: float = math.inf
    detail: str = ""  # a sentence for the message
    unknown: int | None = None  # the one that `detail` speaks of, as "{unknown}"


class LocalModel(Protocol):
    """A linear model near a point, as the convergence test needs it.

    Its derivatives may be those of the iterate before.
    """

    @property
    def typical_x(self) -> np.ndarray:
        """The largest magnitude that each unknown has had."""

    @property
    def is_singular(self) -> bool:
        """Whether the corrections so far had to be regularised, and so say nothing of the error."""

    @property
    def has_contracted(self) -> bool:
        """Whether steps with these very derivatives have converged fast, which shows the root to be regular."""

    @property
    def scatter(self) -> np.ndarray | None:
        """The rounding errors that were measured at earlier iterates, if they outweigh some equation's terms."""

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point after a step, or None if it is the same point or outside the domain."""

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        """Return the Newton correction -J^-1 residual, or None if there is none."""

    def refreshed(self, point: Point) -> "LocalModel":
        """Return the model with the derivatives of this point."""

    def term_sizes(self, point: Point) -> np.ndarray:
        """Return |J| |x|, which measures each equation's terms."""

    def relative_residual(self, point: Point) -> np.ndarray:
        """Return each residual over the size that its equation's terms have at `typical_x`."""


def relative_change(step: Any, x: Any) -> Any:
    """Return |step| / |x| for each unknown. Like the next function it uses only operators, so JAX can compile it."""
    return abs(step) / (abs(x) + UNDERFLOW)


def tends_to_zero(step: Any, x: Any, typical_x: Any) -> Any:
    """Tell which unknowns have all but vanished and are still shrinking, as they do on the way to a root at zero."""
    return (abs(x) <= NEARLY_SOLVED * typical_x) & (abs(x + step) < 0.99 * abs(x))


def relative_error(correction: np.ndarray, x: np.ndarray) -> float:
    """Return the largest relative correction. An unknown that is zero to within its correction has none."""
    changes = relative_change(correction, x)
    return max(max_norm(changes[changes < 0.1]), EPSILON / 2)


class ConvergenceTest:
    """Decides whether the iterates of one solve have reached a root."""

    def __init__(self, tolerance: Tolerance, start: Point) -> None:
        self._tolerance, self._start = tolerance, start
        self._recent, self._closest = [start], start

    def record(self, point: Point) -> None:
        """Note an iterate, from which the rate of convergence is judged."""
        self._recent = [*self._recent[-2:], point]
        self._closest = point if 0 < point.norm < self._closest.norm else self._closest

    def exempt(self, start: Point, equations: np.ndarray) -> None:
        """Name the equations that are zero because a bound holds their unknowns, and so have not decayed to zero."""
        self._start = replace(start, residual=np.where(equations, 0.0, start.residual))

    def examine(
        self, model: LocalModel, point: Point, *, is_stalled: bool = False, may_descend: bool = True
    ) -> Verdict | None:
        """Return a verdict on a point, or None if the method should go on.

        A point that is nearly a root is first improved by simplified Newton corrections, which need no new factors, so
        the verdict may be on another point. `is_stalled` says that the method can do no more, and allows dearer tests.
        """
        if not point.residual.any():
            return self._at_root(model, point, np.zeros_like(point.x))
        if not (is_stalled or self._may_be_root(model, point)):
            return None
        first, correction, is_stagnant = point, model.correction(point.residual), True
        for _ in range(_MOST_CORRECTIONS):
            if correction is None:
                break
            if self._is_settled(model, point, correction):
                return self._at_root(model, point, correction)
            if self._passes(point) and _is_only_scatter(model, point, correction):
                return self._at_root(model, point, correction)
            if max_norm(model.relative_residual(point)) > NEARLY_SOLVED and (model.is_singular or not is_stalled):
                break
            trial = model.evaluate(point, correction)
            following = model.correction(trial.residual) if trial else None
            is_stagnant = trial is None or not self._improves(model, point, correction, trial, following)
            if trial is None or is_stagnant:
                break
            point, correction = trial, following
        else:
            if correction is not None and self._is_settled(model, point, correction):
                return self._at_root(model, point, correction)
            # Rounding errors can shrink by chance several times in a row.
            is_tiny = max_norm(model.relative_residual(point)) <= noise.FLOOR <= self._tolerance.accuracy
            is_stagnant = is_tiny and bool(_within_rounding(model, point, False).all())
        is_stalled = is_stalled and not _is_crude(model, point.x - first.x)  # or else the model is of another point
        if not (is_stalled or max_norm(model.relative_residual(point)) <= NEARLY_SOLVED):
            return None
        if verdict := self._with_zeros(model, point, correction):
            return verdict
        if may_descend and (lower := _with_traces_resolved(model, point, correction)):
            return self.examine(*lower, is_stalled=is_stalled, may_descend=False)
        if not (is_stagnant or is_stalled):
            return None
        verdict = self._at_noise(model, point, correction, is_stalled)
        if verdict is None and is_stalled and correction is not None:
            # The last digit of an exact unknown can flip for ever, and stir up the rounding errors of other equations.
            is_exact = relative_change(correction, point.x) <= FULL_ACCURACY
            if is_exact.any() and (trial := model.evaluate(point, np.where(is_exact, 0.0, correction))):
                rest = model.correction(trial.residual)
                return self._at_noise(model, trial, None if rest is None else np.where(is_exact, 0.0, rest), is_stalled)
        return verdict

    def _at_noise(
        self, model: LocalModel, point: Point, correction: np.ndarray | None, is_stalled: bool
    ) -> Verdict | None:
        """Return a verdict if the residual is only noise. It is a failure if a strict `tol` is missed."""
        if not self._is_noise(model, point, correction, is_stalled):
            return None
        is_enough = self._passes(point) or not self._tolerance.is_strict
        return self._at_root(model, point, correction, Status.CONVERGED if is_enough else Status.ROUNDING_FLOOR)

    def _may_be_root(self, model: LocalModel, point: Point) -> bool:
        """Tell whether the residual is small enough to be worth a correction.

        Since |F| <= |J| |dx|, some unknown's relative correction is at least the largest relative residual.
        """
        relative = max_norm(model.relative_residual(point))
        if self._passes(point):
            return relative <= max(_TERMS_MARGIN * self._tolerance.accuracy, NEARLY_SOLVED)
        return relative <= noise.FLOOR

    def _passes(self, point: Point) -> bool:
        return point.max_norm <= self._tolerance.residual

    def _is_settled(self, model: LocalModel, point: Point, correction: np.ndarray) -> bool:
        """Tell whether the residual and the correction are within tolerance, and the correction can be trusted."""
        if not self._passes(point):
            return False
        error = max_norm(relative_change(correction, point.x))
        if not (error <= self._tolerance.accuracy and self._slow_convergence_error(model) <= self._tolerance.accuracy):
            return False
        before, last = self._latest_changes()
        is_superlinear = error < SUPERLINEAR * last and last <= min(before / 10, CRUDE)
        if (is_superlinear or model.has_contracted) and not model.is_singular:
            return True
        # The correction is small at a pole too, and so is one from old factors after a leap onto a plateau.
        if self._tolerance.is_loose:
            return noise.grows_beyond_correction(model.evaluate, point, correction)
        # A multiple root, or one of many, is not told from a near miss until the residual is at rounding level.
        return not model.is_singular and noise.is_linear_beyond_correction(
            model.evaluate, point, correction, model.term_sizes(point)
        )

    def _improves(
        self, model: LocalModel, point: Point, correction: np.ndarray, trial: Point, following: np.ndarray | None
    ) -> bool:
        """Tell whether a correction reduced the residual, or else halved the `following` correction."""
        before, after = (norm(model.relative_residual(p)) for p in (point, trial))
        if after <= _STAGNANT * before or (not self._passes(point) and trial.max_norm <= _STAGNANT * point.max_norm):
            return after <= 4 * before
        # In an ill-conditioned system x still improves after the residual has reached rounding level.
        sizes = [math.inf if c is None else norm(relative_change(c, model.typical_x)) for c in (correction, following)]
        if after <= 4 * before and sizes[1] <= sizes[0] / 2:
            return True
        # The progress of a tiny unknown shows only beside itself.
        pairs = (correction, point), (following, trial)
        own = [math.inf if c is None else max_norm(relative_change(c, p.x)) for c, p in pairs]
        return after <= 4 * before and own[1] <= _STEEP_FALL * min(own[0], 1.0)

    def _with_zeros(self, model: LocalModel, point: Point, correction: np.ndarray | None) -> Verdict | None:
        """Test the point with its vanishing unknowns set to zero, since they would never settle beside themselves."""
        step = -point.x / 2 if correction is None else correction
        vanishing = tends_to_zero(step, point.x, model.typical_x)
        if not vanishing.any():
            return None
        trial = model.evaluate(point, np.where(vanishing, -point.x, 0.0))
        if trial is not None:
            is_root = bool(_within_rounding(model, trial, False).all())
        else:  # F may have only a limit at zero, as x log x has
            trial = model.evaluate(point, np.where(vanishing, -(1 - 2.0**-40) * point.x, 0.0))
            is_root = trial is not None and noise.falls_or_is_rounding(model.evaluate, point, trial)
        if trial is None or not is_root or (self._tolerance.is_strict and not self._passes(trial)):
            return None
        rest = None if correction is None else np.where(vanishing, 0.0, correction)
        return self._at_root(model, trial, rest) if _is_determined(model, trial, rest) else None

    def _is_noise(self, model: LocalModel, point: Point, correction: np.ndarray | None, is_stalled: bool) -> bool:
        """Tell whether every residual is explained by rounding, by the scatter of F, or by its resolution."""
        explained = _within_rounding(model, point, is_stalled)
        if not explained.all():
            explained |= noise.within_scatter(model.evaluate, point)
        if explained.all() or (not self._passes(point) and _is_only_scatter(model, point, correction)):
            return _is_determined(model, point, correction)
        if correction is None or (_is_crude(model, correction) and not self._passes(point)):
            return False
        explained |= noise.below_resolution(model.evaluate, point, correction)
        if not (explained.all() or model.is_singular):
            explained |= noise.within_scatter_of_corrections(model.evaluate, point, correction)
        return bool(explained.all())

    def _at_root(
        self, model: LocalModel, point: Point, correction: np.ndarray | None, status: Status = Status.CONVERGED
    ) -> Verdict | None:
        """Return the verdict with an error estimate, or None if the point lies on an asymptote or has drifted."""
        if noise.is_on_asymptote(model.evaluate, self._start, point, model.typical_x):
            return None
        error = math.inf if correction is None else relative_error(correction, point.x)
        is_rounding = error > noise.FLOOR and max_norm(model.relative_residual(point)) <= noise.LAST_DIGITS
        if (is_rounding or np.count_nonzero(point.residual) < _FEW_RESIDUALS) and point.x.any():
            error = max(error, _error_from_rounding(model, point))
        if correction is None or model.is_singular:
            return None if self._has_drifted(model, point) else Verdict(status, point)
        return Verdict(status, point, max(error, self._slow_convergence_error(model, point.x != 0)))

    def _has_drifted(self, model: LocalModel, point: Point) -> bool:
        """Tell whether x has drifted along a null vector of J until rounding errors swamp what was to be solved."""
        at_start = np.abs(self._start.residual) + model.term_sizes(self._start)
        here, closest = (
            max_norm((np.maximum(np.abs(p.residual), EPSILON * model.term_sizes(p)) / at_start)[at_start > 0])
            for p in (point, self._closest)
        )
        return here > max(_MAX_DRIFT, self._tolerance.accuracy) or here > 100 * closest > 0

    def _slow_convergence_error(self, model: LocalModel, counted: np.ndarray | bool = True) -> float:
        """Sum the steps still to come, if they shrink only geometrically. At a singular root the correction is less."""
        if len(self._recent) < 3:
            return 0.0
        before, after = (norm(model.relative_residual(point)) for point in self._recent[1:])
        if 0 < after < _LINEAR_RATE * before:
            return 0.0
        earlier, last = self._latest_changes(counted)
        is_geometric = 0.3 * earlier < last < 0.99 * earlier and last < (0.1 if after else CRUDE)
        if is_geometric:
            return last**2 / (earlier - last)
        # Slow steps that turn erratic and end on an exact zero have reached the noise around a multiple root.
        return last if not after and earlier / 10 < last < CRUDE else 0.0

    def _latest_changes(self, counted: np.ndarray | bool = True) -> list[float]:
        """Return the largest relative change of an unknown in each of the last two steps, or else zeros."""
        if len(self._recent) < 3:
            return [0.0, 0.0]
        weights = counted * relative_change(1.0, self._recent[-1].x)
        return [max_norm(weights * (b.x - a.x)) for a, b in itertools.pairwise(self._recent)]


def _error_from_rounding(model: LocalModel, point: Point) -> float:
    """Return the relative change in x that rounding errors in F cause, from a few random ones.

    The residual is one sample of them too, but a biased one: the iteration stops where it happens to be small.
    """
    random, terms, error = np.random.default_rng(0), model.term_sizes(point), 0.0
    for _ in range(noise.PROBES):
        moved = model.correction(EPSILON * random.choice([-0.5, 0.5], len(terms)) * terms)
        error = math.inf if moved is None else max(error, relative_error(moved, point.x))
        if not noise.FLOOR < error < math.inf:  # only a large error needs to be known well
            break
    return error


def _with_traces_resolved(
    model: LocalModel, point: Point, correction: np.ndarray | None
) -> tuple[LocalModel, Point] | None:
    """Take Newton steps while unknowns that have all but vanished fall by orders of magnitude, towards tiny values.

    Each step leaves them as the rounding error of what they were, and old derivatives hold their old values. No merit
    function sees this progress. Return the last model and point, or None if there was no such fall.
    """
    resolved = None
    for _ in range(_MOST_DESCENTS):
        if correction is None or model.is_singular:
            break
        vanishing = tends_to_zero(correction, point.x, model.typical_x)
        fall = _STEEP_FALL if resolved else 0.5  # old derivatives show only a part of it
        if not np.any(np.abs(point.x + correction)[vanishing] < fall * np.abs(point.x)[vanishing]):
            break
        if resolved is not None:
            trial = model.evaluate(point, correction)
            if trial is None or max_norm(model.relative_residual(trial)) > NEARLY_SOLVED:
                break
            point = trial
        model = model.refreshed(point)
        correction, resolved = model.correction(point.residual), (model, point)
    return resolved


def _is_only_scatter(model: LocalModel, point: Point, correction: np.ndarray | None) -> bool:
    """Tell whether the residual is nothing but the rounding errors which all the equations share."""
    if model.scatter is None or correction is None or model.is_singular:
        return False
    return is_only_scatter(model.evaluate, point, correction, model.scatter)


def _within_rounding(model: LocalModel, point: Point, is_stalled: bool) -> np.ndarray:
    """Tell which residuals are rounding error. At a stall, the model is that of this very point."""
    explained = noise.within_terms(model.evaluate, point, model.term_sizes(point), are_own=is_stalled)
    # That each equation has a root close by says little if they are dependent, since they may contradict one another.
    return explained if model.is_singular else noise.within_rounding(model.evaluate, point, explained)


def _is_crude(model: LocalModel, correction: np.ndarray) -> bool:
    """Tell whether a correction moves some unknown by more than `CRUDE` times its typical size."""
    return max_norm(relative_change(correction, model.typical_x)) > CRUDE


def _is_determined(model: LocalModel, point: Point, correction: np.ndarray | None) -> bool:
    """Tell whether a residual at rounding level says anything of x.

    An unknown that is itself rounding error can take a large correction that leaves the residual where it is. If the
    residual grows instead, the equations amplify rounding errors until x is meaningless.
    """
    if correction is None or not _is_crude(model, correction):
        return True
    trial, level = model.evaluate(point, correction), noise.FAR * max_norm(model.relative_residual(point))
    return trial is not None and max_norm(model.relative_residual(trial)) <= max(level, NEARLY_SOLVED)
