"""The termination test for a root, which gives the same verdict in any units.

Let dx = -J^-1 F(x) be the simplified Newton correction, with the factors at hand, and let e(v) = max |v_i| / |x_i|. A
point with |F| <= tol is a root if any of these holds. The later ones are tried only if the earlier ones fail.

1. Contraction. e(dx) <= rtol, and e(dx) <= theta e(s_k) <= theta^2 e(s_k-1) for the last two steps, with theta = 1/10.
   If there are no such steps, one evaluation must show that F follows its linear model beyond the correction.
2. Rounding. |F| <= 16 eps |J| |x|, and F grows nearby. This serves where some unknown is zero, or J is ill-conditioned.
3. Zeros. The same holds once the unknowns that tend to zero are set to zero.
4. Noise. No correction improves x, and each |F_i| is within the measured noise of its equation.

For 2 to 4 the residual need pass only a `tol` that the user gave. No test runs more than a fixed number of corrections,
Jacobians or evaluations. The predicates use only operators, so that the compiled loop shares them.

Reference: Deuflhard, Newton Methods for Nonlinear Problems, 2004, section 2.1.1.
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
from newtonx.nonlinear.singular_roots import is_on_asymptote

ROOT_TOLERANCE = 1e-10  # the residual that a solve goes on to if `tol` is left out, where rounding allows
_TIGHTEST, _LOOSEST = 1e-10, 1e-2  # the range of rtol, which otherwise follows `tol`
FULL_ACCURACY = 16 * EPSILON  # the rtol of an implicit stage, whose error would pass for that of the outer step
CONTRACTION = 0.1  # theta. Near a multiple root or a near miss, each step leaves at least 1/4 of the last correction
NEARLY_SOLVED = 1e-8  # sqrt(eps): a relative residual that is one Newton step from rounding level

# Heuristics.
LOCAL = 1e-3  # a relative step within which the Jacobian at hand is taken to hold
CORRECTION_RTOL = 1e-2  # of an iterative solve for a correction
_MOST_CORRECTIONS = 6  # with one Jacobian; each costs an evaluation and a solve
_MOST_JACOBIANS = 27  # at 12 digits each, so many follow an unknown to the bottom of the range of floats
_STEEP_FALL = 1e-3  # of such an unknown in one step; towards a multiple root at zero it only halves
_OVERSHOOT = 16.0  # the multiple of the correction at which F is compared with its linear model
_MOST_DRIFT = 1e-7  # rounding errors beside the terms at the start; it lets an undetermined x grow a millionfold
_FEW = 8  # so few residuals may all round to zero by chance, and then say nothing of the error
_MOST_SAMPLES = 3  # of the effect of rounding errors on an ill-conditioned root


@dataclass(frozen=True)
class Tolerance:
    """The tolerances that a solve must meet.

    Attributes:
        residual: The bound on the largest absolute residual.
        accuracy: rtol, the bound on each unknown's relative Newton correction.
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
    iterations: int = 0  # of the linear solver, in the test
    is_isolated: bool = True  # false for a root that is one of a family


class LocalModel(Protocol):
    """A linear model near a point, as the termination test needs it. Its Jacobian may be that of an earlier iterate."""

    @property
    def typical_x(self) -> np.ndarray:
        """The largest magnitude that each unknown has had."""

    @property
    def is_singular(self) -> bool:
        """Whether the corrections so far had to be regularised, and so say nothing of the error."""

    @property
    def is_factored(self) -> bool:
        """Whether a correction is only a substitution."""

    @property
    def has_contracted(self) -> bool:
        """Whether chord steps with this very Jacobian have converged fast, which shows the root to be regular."""

    @property
    def noise(self) -> np.ndarray | None:
        """The noise that was measured at earlier iterates, if it outweighs the rounding of some equation's terms."""

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point after a step, or None if it is the same point or outside the domain."""

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        """Return -J^-1 residual, or None if there is none."""

    def refreshed(self, point: Point) -> "LocalModel":
        """Return the model with the Jacobian of this point."""

    def term_sizes(self, point: Point) -> np.ndarray:
        """Return |J| |x|, which measures each equation's terms."""

    def relative_residual(self, point: Point) -> np.ndarray:
        """Return each residual over the size that its equation's terms have at `typical_x`."""


def relative_change(step: Any, x: Any) -> Any:
    """Return |step| / |x| for each unknown."""
    return abs(step) / (abs(x) + UNDERFLOW)


def has_contracted(correction: Any, last: Any, before: Any, fall: Any) -> Any:
    """Tell whether e(dx) <= theta e(s_k) <= theta^2 e(s_k-1), which are given, and F has fallen to `fall` of its start.

    The last step must be local. Beside a large offset in x every leap is, so F must have fallen far too.
    """
    return (correction < CONTRACTION * last) & (last <= CONTRACTION * before) & (last <= LOCAL) & (fall <= LOCAL**2)


def tends_to_zero(step: Any, x: Any, typical_x: Any) -> Any:
    """Tell which unknowns have all but vanished and are still shrinking, as they do on the way to a root at zero."""
    return (abs(x) <= NEARLY_SOLVED * typical_x) & (abs(x + step) < 0.99 * abs(x))


def relative_error(correction: np.ndarray, x: np.ndarray, most: float = 0.1) -> float:
    """Return the largest relative correction below `most`. An unknown that has a larger one counts as zero."""
    changes = relative_change(correction, x)
    return max(max_norm(changes[changes < most]), EPSILON / 2)


class RootTest:
    """Decides whether the iterates of one solve have reached a root."""

    def __init__(self, tolerance: Tolerance, start: Point) -> None:
        self._tolerance, self._start = tolerance, start
        self._recent, self._closest = [start], start
        self._held: np.ndarray | bool = False

    def record(self, point: Point) -> None:
        """Note an iterate, from which the rate of convergence is judged."""
        self._recent = [*self._recent[-2:], point]
        self._closest = point if 0 < point.norm < self._closest.norm else self._closest

    def exempt(self, equations: np.ndarray) -> None:
        """Name the equations that are zero because a bound holds their unknowns, and so have not decayed to zero."""
        self._held = equations

    def examine(self, model: LocalModel, point: Point, *, is_stalled: bool = False) -> Verdict | None:
        """Return a verdict, or None if the method should go on. `is_stalled` says that the method can do no more.

        A point that is nearly a root is improved by corrections, so the verdict may be on another point.
        """
        if not point.residual.any():
            return self._verdict(model, point, np.zeros_like(point.x))
        if not (is_stalled or self._may_be_root(model, point)):
            return None
        path, refreshed_at = list(self._recent) if self._recent[-1] is point else [point], None
        for _ in range(_MOST_JACOBIANS):
            verdict, correction, is_stagnant = self._correct(model, path, is_stalled)
            point = path[-1]
            if verdict or not (is_stalled or _size(model, point) <= NEARLY_SOLVED):
                return verdict
            if verdict := self._with_zeros(model, point, correction):
                return verdict
            # An unknown on its way to a tiny value is left as the rounding error of what it was, and an old Jacobian
            # holds that old value. No merit function sees this progress, so it is followed here.
            explained = _within_terms(model, point)
            if explained.all() or not _falls(model, point, correction, refreshed_at):
                may_be_noise = is_stagnant or is_stalled
                return self._at_noise(model, point, correction, explained, is_stalled) if may_be_noise else None
            model, refreshed_at = model.refreshed(point), point
        return None

    def _may_be_root(self, model: LocalModel, point: Point) -> bool:
        """Tell whether the residual is worth a correction. As |F| <= |J| |dx|, e(dx) is at least its relative size."""
        limit = max(10 * self._tolerance.accuracy, NEARLY_SOLVED) if self._passes(point) else noise.FLOOR
        return _size(model, point) <= limit

    def _passes(self, point: Point) -> bool:
        return point.max_norm <= self._tolerance.residual

    def _is_enough(self, point: Point) -> bool:
        return self._passes(point) or not self._tolerance.is_strict

    def _correct(
        self, model: LocalModel, path: list[Point], is_stalled: bool
    ) -> tuple[Verdict | None, np.ndarray | None, bool]:
        """Extend the path by corrections until test 1 or 2 passes, or they stop improving x.

        Return any verdict, the correction at the end of the path, and whether rounding errors may have stopped them.
        """
        point, correction = path[-1], None
        for count in range(_MOST_CORRECTIONS + 1):
            is_tiny = _size(model, point) <= noise.MARGIN * noise.LAST_DIGITS and self._is_enough(point)
            # An iteration would only solve for rounding errors. The last step, scaled as F was, predicts its result.
            rate = _rate(model, path[-2], point) if is_tiny and not model.is_factored and len(path) > 1 else 1.0
            is_predicted = rate < CONTRACTION
            if is_predicted and (verdict := self._at_rounding(model, point, rate * (point.x - path[-2].x))):
                return verdict, None, False
            earlier, correction = correction, model.correction(point.residual)
            if earlier is not None and not self._has_improved(model, path, earlier, correction):
                path.pop()
                return None, earlier, True
            if correction is None:
                return None, None, True
            if verdict := self._at_contraction(model, path, correction):
                return verdict, correction, False
            if is_tiny and not is_predicted and (verdict := self._at_rounding(model, point, correction)):
                return verdict, correction, False
            if is_tiny and (verdict := self._with_zeros(model, point, correction)):
                return verdict, correction, False
            is_far = _size(model, point) > NEARLY_SOLVED and (model.is_singular or not is_stalled)
            if is_far or count == _MOST_CORRECTIONS:
                break
            if (trial := model.evaluate(point, correction)) is None:
                return None, correction, True
            path.append(point := trial)
        return None, correction, is_tiny  # rounding errors can shrink by chance several times in a row

    def _has_improved(
        self, model: LocalModel, path: list[Point], correction: np.ndarray, following: np.ndarray | None
    ) -> bool:
        """Tell whether the last correction has reduced the residual or the `following` correction."""
        before, after = path[-2:]
        if (rate := _rate(model, before, after)) > noise.GROWTH:
            return False
        if rate <= 0.9 or (not self._passes(before) and after.max_norm <= 0.9 * before.max_norm):
            return True
        if following is None:
            return False
        # An ill-conditioned x still improves when F is at rounding level, and a tiny unknown does so beside itself.
        sizes = [norm(relative_change(step, model.typical_x)) for step in (correction, following)]
        own = [relative_change(step, p.x) for step, p in ((correction, before), (following, after))]
        has_fallen = tends_to_zero(correction, before.x, model.typical_x)
        has_fallen &= np.abs(after.x) < _STEEP_FALL * np.abs(before.x)
        is_settling = max_norm(own[1]) <= _STEEP_FALL * min(max_norm(own[0]), 1.0)
        return sizes[1] <= sizes[0] / 2 or is_settling or bool(has_fallen.any())

    def _at_contraction(self, model: LocalModel, path: list[Point], correction: np.ndarray) -> Verdict | None:
        """Apply test 1."""
        point, error = path[-1], max_norm(relative_change(correction, path[-1].x))
        if not (self._passes(point) and max(error, self._remaining_steps(model)) <= self._tolerance.accuracy):
            return None
        (before, last), fall = _latest_steps(path), _rate(model, self._start, point)
        is_regular = not model.is_singular and (model.has_contracted or has_contracted(error, last, before, fall))
        if not (is_regular or self._follows_model(model, point, correction)):
            return None
        return self._verdict(model, point, correction, is_regular=is_regular and model.is_factored)

    def _follows_model(self, model: LocalModel, point: Point, correction: np.ndarray) -> bool:
        """Tell whether F changes sign beyond the correction as predicted. For a loose `tol` it need only grow.

        A correction is also small at a pole, after a leap onto a plateau, and beside a large offset in x.
        """
        if self._tolerance.is_loose:  # which lets a multiple root end early
            sizes = np.copysign(noise.random_direction(point.x, 0), correction)
            beyond = _OVERSHOOT * correction + NEARLY_SOLVED * sizes
            return bool(noise.reaches(model.evaluate, point, noise.GROWTH * np.abs(point.residual), [beyond]).all())
        if model.is_singular:
            return False
        is_rounding = _within_terms(model, point)
        for length in () if is_rounding.all() else (_OVERSHOOT, -_OVERSHOOT):
            if trial := model.evaluate(point, length * correction):
                return bool(np.all(is_rounding | noise.follows_model(point.residual, trial.residual, length)))
        return bool(is_rounding.all())

    def _at_rounding(self, model: LocalModel, point: Point, correction: np.ndarray) -> Verdict | None:
        """Apply test 2, where the correction changes no equation by more than rtol of its terms.

        If noise is known to outweigh the terms of some equations, it takes their place.
        """
        if model.noise is None:
            terms, is_root = model.term_sizes(point), _is_rounding(model, point)
        else:
            level = noise.within_noise(
                model.evaluate, point, correction, point.residual == 0, model.noise, is_stalled=False
            )
            terms, is_root = (point.x, False) if level is None else (level / EPSILON, True)
        if not is_root:
            return None
        if max_norm(relative_change(correction, point.x)) <= self._tolerance.accuracy:  # which bounds the effect
            return self._verdict(model, point, correction)
        effect = _effect(model, point, correction, terms)
        return self._verdict(model, point, correction, effect) if effect <= self._tolerance.accuracy else None

    def _with_zeros(self, model: LocalModel, point: Point, correction: np.ndarray | None) -> Verdict | None:
        """Apply test 3. An unknown that tends to zero would never settle beside itself."""
        vanishing = tends_to_zero(-point.x / 2 if correction is None else correction, point.x, model.typical_x)
        if not vanishing.any():
            return None
        if trial := model.evaluate(point, np.where(vanishing, -point.x, 0.0)):
            is_root = _is_rounding(model, trial)
        elif trial := model.evaluate(point, np.where(vanishing, -(1 - noise.FLOOR) * point.x, 0.0)):
            # F has only a limit at zero, as x log x has, so it must fall with x.
            has_fallen = noise.FAR * np.abs(trial.residual) <= np.abs(point.residual)
            is_root = bool(np.all(has_fallen | _within_terms(model, trial)))
        if trial is None or not (is_root and self._is_enough(trial)):
            return None
        rest = None if correction is None else np.where(vanishing, 0.0, correction)
        return self._verdict(model, trial, rest) if _is_determined(model, trial, rest) else None

    def _at_noise(
        self, model: LocalModel, point: Point, correction: np.ndarray | None, explained: np.ndarray, is_stalled: bool
    ) -> Verdict | None:
        """Apply test 4 to the equations that test 2 has not `explained`. It fails if a strict `tol` is missed."""
        if explained.any() and not explained.all() and not model.is_singular:
            # A correction for the rounding errors of some equations can stir up those of the others for ever.
            step = model.correction(point.residual * ~explained)
            if step is not None and (trial := model.evaluate(point, step)) and _is_rounding(model, trial):
                point, explained, correction = trial, np.ones_like(explained), model.correction(trial.residual)
        terms = model.term_sizes(point)
        if not explained.all():
            # Only a regular J shows a root nearby: dependent equations may each have one, and contradict one another.
            is_usable = not model.is_singular and (self._passes(point) or _is_local(model, correction))
            spacing = correction if is_usable else None
            level = noise.within_noise(model.evaluate, point, spacing, explained, model.noise, is_stalled=is_stalled)
            if level is None:
                return None
            terms = np.maximum(terms, level / EPSILON)
        if not _is_determined(model, point, correction):
            return None
        verdict = self._verdict(model, point, correction, _effect(model, point, correction, terms))
        return verdict if verdict is None or self._is_enough(point) else replace(verdict, status=Status.ROUNDING_FLOOR)

    def _verdict(
        self,
        model: LocalModel,
        point: Point,
        correction: np.ndarray | None,
        effect: float | None = None,
        *,
        is_regular: bool = False,
    ) -> Verdict | None:
        """Return a success with an estimate of its error, or None if the point lies on an asymptote or has drifted.

        An unknown whose relative correction is 1e8 times its `effect` on the equations is under 1e-8 of their terms,
        and counts as zero. A root that `is_regular`, by its contraction and its factors, is on no asymptote.
        """
        most = 0.1 if effect is None else min(effect / NEARLY_SOLVED, 0.1)
        error = math.inf if correction is None else relative_error(correction, point.x, most)
        # The residual is a biased sample of the rounding errors, since the iteration stops where it is small.
        if point.x.any() and (np.count_nonzero(point.residual) < _FEW or (effect or 0.0) > _TIGHTEST):
            error = max(error, _error_from_rounding(model, point))
        if not is_regular:
            is_zero = (np.abs(point.residual) <= UNDERFLOW) & ~np.asarray(self._held)
            if point is not self._start and not model.is_singular:  # a step with a regular J rules out a flat start
                is_zero &= np.abs(self._start.residual) > UNDERFLOW
            if is_on_asymptote(model.evaluate, self._start, point, model.typical_x, is_zero):
                return None
        if correction is None or model.is_singular:
            return None if self._has_drifted(model, point) else Verdict(Status.CONVERGED, point)
        return Verdict(Status.CONVERGED, point, max(error, self._remaining_steps(model, point.x != 0)))

    def _has_drifted(self, model: LocalModel, point: Point) -> bool:
        """Tell whether x has drifted along a null vector of J until rounding errors swamp what was to be solved."""
        at_start = np.abs(self._start.residual) + model.term_sizes(self._start)
        here, closest = (
            max_norm((np.maximum(np.abs(p.residual), EPSILON * model.term_sizes(p)) / at_start)[at_start > 0])
            for p in (point, self._closest)
        )
        return here > max(_MOST_DRIFT, self._tolerance.accuracy) or here > 100 * closest > 0

    def _remaining_steps(self, model: LocalModel, counted: np.ndarray | bool = True) -> float:
        """Return e(s_k) q / (1 - q) if the steps shrink only at a rate q, as at a multiple root. There dx is less."""
        if len(self._recent) < 3 or 0 < (rate := _rate(model, *self._recent[1:])) < CONTRACTION / 2:
            return 0.0
        before, last = _latest_steps(self._recent, counted)
        if 0.3 * before < last < 0.99 * before and last < (0.1 if rate else LOCAL):
            return last**2 / (before - last)
        # Slow steps that turn erratic and end on an exact zero have reached the noise around a multiple root.
        return last if not rate and CONTRACTION * before < last < LOCAL else 0.0


def _size(model: LocalModel, point: Point) -> float:
    return max_norm(model.relative_residual(point))


def _rate(model: LocalModel, before: Point, after: Point) -> float:
    """Return the ratio of two points' relative residuals."""
    return norm(model.relative_residual(after)) / (norm(model.relative_residual(before)) + UNDERFLOW)


def _latest_steps(path: list[Point], counted: np.ndarray | bool = True) -> list[float]:
    """Return e(s_k-1) and e(s_k) over the unknowns that are `counted`, or zeros if there are no two steps."""
    if len(path) < 3:
        return [0.0, 0.0]
    weights = counted * relative_change(1.0, path[-1].x)
    return [max_norm(weights * (b.x - a.x)) for a, b in itertools.pairwise(path[-3:])]


def _is_local(model: LocalModel, step: np.ndarray | None) -> bool:
    return step is not None and max_norm(relative_change(step, model.typical_x)) <= LOCAL


def _within_terms(model: LocalModel, point: Point) -> np.ndarray:
    return noise.within_terms(model.evaluate, point, model.term_sizes(point))


def _is_rounding(model: LocalModel, point: Point) -> bool:
    """Tell whether every residual is within the last digits of its terms. F is evaluated only if all may be."""
    return bool(
        noise.is_last_digits(point.residual, model.term_sizes(point)).all() and _within_terms(model, point).all()
    )


def _effect(model: LocalModel, point: Point, correction: np.ndarray | None, terms: np.ndarray) -> float:
    """Estimate max |J| |dx| / terms, from the change in F by the correction with random signs."""
    trial = None if correction is None else model.evaluate(point, noise.random_direction(correction, 0))
    change = np.zeros(len(terms)) if trial is None else np.abs(trial.residual - point.residual)
    return max(max_norm((change / terms)[terms > UNDERFLOW]), EPSILON)


def _is_determined(model: LocalModel, point: Point, correction: np.ndarray | None) -> bool:
    """Tell whether a residual at rounding level says anything of x.

    An unknown that is itself rounding error can take a large correction that leaves the residual where it is. If the
    residual grows instead, the equations amplify rounding errors until x is meaningless.
    """
    if correction is None:
        return True
    step = np.where(relative_change(correction, point.x) <= FULL_ACCURACY, 0.0, correction)  # those only add noise
    if _is_local(model, step):
        return True
    trial = model.evaluate(point, step)
    return trial is not None and _size(model, trial) <= max(_size(model, point) / LOCAL, NEARLY_SOLVED)


def _falls(model: LocalModel, point: Point, correction: np.ndarray | None, refreshed_at: Point | None) -> bool:
    """Tell whether an unknown that has all but vanished is still falling by orders of magnitude.

    With a new Jacobian it must have fallen steeply from where that was taken. An old one shows only a part of the fall.
    """
    x = point.x
    if correction is None or model.is_singular:
        return False
    is_falling = tends_to_zero(correction, x, model.typical_x) & (np.abs(x + correction) < np.abs(x) / 2)
    if refreshed_at is not None:
        is_falling = tends_to_zero(x - refreshed_at.x, refreshed_at.x, model.typical_x)
        is_falling &= np.abs(x) < _STEEP_FALL * np.abs(refreshed_at.x)
    return bool(is_falling.any())


def _error_from_rounding(model: LocalModel, point: Point) -> float:
    """Return the relative change in x by random rounding errors in F. Only a large one is sampled again."""
    terms, error = model.term_sizes(point), 0.0
    for seed in range(_MOST_SAMPLES):
        # About eps / 2 of the terms, and uneven, since even errors would be consistent with dependent equations.
        moved = model.correction(2 / 3 * EPSILON * noise.random_direction(terms, seed))
        error = math.inf if moved is None else max(error, relative_error(moved, point.x))
        if not _TIGHTEST < error < math.inf:
            break
    return error
