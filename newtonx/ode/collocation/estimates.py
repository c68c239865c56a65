"""Estimate the errors of a collocation solution: of each step, to place the mesh, and of the whole, to accept it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.ode.collocation.newton import NOISE_MARGIN, DiscreteSolution
from newtonx.ode.collocation.scheme import HIGHEST_COEFFICIENTS, STAGES
from newtonx.ode.outcome import ROUNDING_AT_A_ZERO
from newtonx.ode.singularities import LEAST_ROUGHNESS, singular_integrals

# Heuristics.
_LOWER_COEFFICIENT = 0.03  # of the second highest, which stands in where the highest vanishes by symmetry
_ROUGH = 0.1  # of a step's error that its halves keep; a smooth one keeps 2^-STAGES
_LUCK = 1 / 2  # of that for a singularity, since a Gauss point of the whole step may have been close to it
_ROUGH_SAFETY = 4.0  # times the highest coefficient, for the error of a step that holds a jump or a kink
_ROUNDING_SAFETY = 3.0
_GAIN_BY_HALVING = 30.0  # at least; it is 2^(STAGES + 1) in the limit
_ABOVE_ROUNDING = 1e-13  # a share of the largest state; smaller errors are worth a sample of the rounding errors
_DEFECT_NOISE = 10.0  # the slope of a polynomial is this much noisier than its values, beyond their own margin
_WIDEST_GAP = 0.2  # between Gauss points, as a share of the step: the longest that a defect can go unseen
_MOST_SEPARATE_STATES = 64  # more are taken for the values of a field, whose tails need no digits of their own
_NO_DIGITS = 1e-3  # a relative effect of rounding errors from which the solution counts as undetermined
_INSIDE = 2.0**-40  # of a step, so that a jump at a mesh point is sampled on the step's own side
_BATCH_ELEMENTS = 2**19


class StepErrors:
    """The scale of each state on each step of a solution, and the step's error beside that.

    `tol` is relative to 1 + |y|. A state that stays below 1 is measured by its own largest value instead, unless that
    is lost in its rounding errors or is below its floor.
    """

    def __init__(self, solved: DiscreteSolution, tol: float, floors: np.ndarray, measures_rounding: bool) -> None:
        self.solved, equations = solved, solved.equations
        self.polynomial, self.tol = equations.polynomial(solved.z), tol
        by_fraction = np.concatenate([self.polynomial.values.swapaxes(0, 1), self.polynomial.ends[None]])
        self._highest, self._lowest = by_fraction.max(axis=0), by_fraction.min(axis=0)
        self.largest = np.maximum(self._highest, -self._lowest)
        self._peaks = self.largest.max(axis=0)
        self.rounding = EPSILON * self.largest
        if measures_rounding or tol * min(self._peaks.min(), 1.0) < _ABOVE_ROUNDING * max(self._peaks.max(), 1.0):
            self.rounding = np.ascontiguousarray(equations.split(solved.rounding)[0].swapaxes(0, 1)).max(axis=0)
        noise = np.maximum(NOISE_MARGIN * self.rounding.max(axis=0), floors[: equations.states])
        peaks = self._peaks if equations.states <= _MOST_SEPARATE_STATES else self._peaks.max()
        self._units = np.minimum(np.maximum(peaks, noise / tol), 1.0) + UNDERFLOW
        self.state_scales = np.maximum(self._peaks, self._units)
        coefficients = np.abs(HIGHEST_COEFFICIENTS @ self.polynomial.increments)
        highest = np.maximum(coefficients[:, 1], _LOWER_COEFFICIENT * coefficients[:, 0])
        self.absolute = np.maximum(highest - NOISE_MARGIN * self.rounding, 0.0)

    @cached_property
    def scales(self) -> np.ndarray:
        """The least scale within each step. Where a large state passes through zero, it allows for rounding."""
        noise = np.maximum(ROUNDING_AT_A_ZERO * self._peaks, NOISE_MARGIN * self.rounding)
        least = np.maximum(np.maximum(self._lowest, -self._highest), noise / self.tol)
        return self._units + np.minimum(least, self.largest)

    def rounding_at(self, times: np.ndarray) -> float:
        """Return the largest rounding error at these times, which get only the fixed allowance at a zero."""
        steps, fractions = self.polynomial.located(times)
        sizes = np.abs(self.polynomial.within(steps, fractions)[0].T)
        scales = self._units + np.maximum(sizes, ROUNDING_AT_A_ZERO / self.tol * self._peaks)
        return float((self.rounding[steps] / scales).max())

    def row_terms(self, changes: np.ndarray) -> np.ndarray:
        """Return how much each equation on each step changes if the states change by so much."""
        equations, problem = self.solved.equations, self.solved.equations.problem
        by_states = np.hstack([changes, np.zeros((equations.steps, equations.unknown))])
        by_rates = problem.rate.pattern.multiply(self._largest_entries, by_states)
        return problem.times_mass(changes, absolute=True) + np.abs(equations.lengths[:, 0]) * by_rates + UNDERFLOW

    @cached_property
    def _largest_entries(self) -> np.ndarray:
        """The largest size of each entry of the rates' Jacobian on each step."""
        assert self.solved.entries is not None
        entries = np.abs(self.solved.entries.rates).reshape(len(self.largest), STAGES, -1)
        return np.ascontiguousarray(entries.swapaxes(0, 1)).max(axis=0)

    @cached_property
    def coarse_scales(self) -> np.ndarray:
        """The scales for an error that halving will reduce. Near a zero they count on a part of that gain."""
        return np.minimum(self._units + self.largest, _GAIN_BY_HALVING * self.scales)

    @cached_property
    def relative(self) -> np.ndarray:
        """The error of each step, by the highest Legendre coefficient of its polynomial."""
        return (self.absolute / self.coarse_scales).max(axis=1)

    @cached_property
    def beside_peaks(self) -> np.ndarray:
        """The same beside the largest value of each state, which tells whether the shape of the solution is right."""
        return (self.absolute / self.state_scales).max(axis=1)


class CheckedError(NamedTuple):
    """The estimate of a solution's error, the part of it due to rounding, and the steps' own errors."""

    total: float
    rounding: float
    by_step: np.ndarray  # of the mesh that was halved; what its own coefficients could not show


def checked_error(coarse: StepErrors, fine: StepErrors, start: np.ndarray, samples: np.ndarray) -> CheckedError:
    """Estimate the error of the solution on the halved mesh, which Newton's method found from the coarse `start`.

    The change from the coarse solution is about that solution's error, and so far above the fine one's if the rates are
    smooth. Where they are not, both may miss the same thing. So the defect is sampled too, and the effect of each step
    that halving did not improve is added, with that of any singularity in it.
    """
    solved, equations, scales = fine.solved, fine.solved.equations, fine.scales
    assert solved.correction is not None
    weights = 1 / equations.joined(scales[:, None], 1 + np.abs(equations.split(solved.z)[1]))
    known = np.abs(solved.z - start) * equations.joined((scales / fine.coarse_scales)[:, None], 1.0)
    known += np.abs(solved.correction) + _ROUNDING_SAFETY * solved.rounding

    terms = fine.row_terms(scales)
    largest, is_singular = _largest_defects(fine, samples)
    defects = np.maximum(_WIDEST_GAP * largest - _DEFECT_NOISE * fine.row_terms(NOISE_MARGIN * fine.rounding), 0.0)
    own = np.maximum(_ROUGH_SAFETY * fine.absolute / scales, defects / terms).max(axis=1)
    if_smooth = _ROUGH * _ROUGH_SAFETY * (np.repeat(coarse.absolute, 2, axis=0) / scales).max(axis=1)
    is_rough = own > if_smooth
    # The measured rounding errors include those of t, which would hide a singularity in a very short step.
    noise = _DEFECT_NOISE * fine.row_terms(NOISE_MARGIN * EPSILON * fine.largest)
    seen = np.maximum(own, ((_WIDEST_GAP * largest - noise) / terms).max(axis=1))
    if len(steps := np.flatnonzero((is_singular | (seen > _LUCK * if_smooth)) & (seen > LEAST_ROUGHNESS * fine.tol))):
        hidden = np.maximum(_singular_defects(fine, steps, 1 / (fine.tol * terms[steps])) - noise[steps], 0.0)
        defects[steps] += hidden
        is_rough[steps] |= hidden.any(axis=1)
    own = np.maximum(own, (defects / terms).max(axis=1)) * is_rough
    if is_rough.any() and solved.factors is not None:
        unseen = np.maximum(defects, equations.problem.times_mass(_ROUGH_SAFETY * fine.absolute, absolute=True))
        forcing = np.zeros(equations.size)
        equations.split(forcing)[0][is_rough, 1:] = unseen[is_rough, None]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (equations.steps, 1, equations.states))
        probes = forcing, forcing * equations.joined(signs, 0.0)
        known += np.maximum(*(np.abs(solved.factors.solve(probe)) for probe in probes))
    total = max(float((known * weights).max()), float(own.max()))
    at_nodes = fine.rounding_at(equations.problem.stated.nodes)
    total, rounding = max(total, at_nodes), max(_ROUNDING_SAFETY * float((solved.rounding * weights).max()), at_nodes)
    if (in_valleys := _effect_in_valleys(fine)) > _NO_DIGITS:
        total, rounding = max(total, in_valleys, 1.0), max(rounding, in_valleys, 1.0)
    return CheckedError(total if total < np.inf else np.inf, rounding, own.reshape(-1, 2).max(axis=1))


def _effect_in_valleys(errors: StepErrors) -> float:
    """Return the relative effect of disturbing each state by the last digit of its largest values before and after.

    Where a mode decays and then grows again, as at a resonant turning point, rounding errors in the coefficients can
    decide the solution and make it tiny there. Relative errors in so tiny a solution would not show that.
    """
    solved, equations, sizes = errors.solved, errors.solved.equations, errors.largest
    sides = np.minimum(np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1])
    if solved.factors is None or not (sizes < sides / 2).any():
        return 0.0
    forcing = np.zeros(equations.size)
    equations.split(forcing)[0][:, 0] = EPSILON * sides * np.cos(np.arange(sides.size) ** 2).reshape(sides.shape)
    forcing[equations.condition_places] = 0.0
    return float((equations.peaks(solved.factors.solve(forcing))[: equations.states] / errors.state_scales).max())


def _largest_defects(errors: StepErrors, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest |h (M y' - f)| of each equation on each step, at the `samples` and just inside its ends.

    If the rates are not finite at an end itself, a defect near it can last only as long as its distance from there.
    The second result tells which steps have such an end.
    """
    polynomial, equations = errors.polynomial, errors.solved.equations
    problem, count, p = equations.problem, equations.steps, equations.split(errors.solved.z)[1]
    ends = np.concatenate([polynomial.values[:, 0], polynomial.ends])
    at_ends = problem.rate.values(problem.rate_points(np.append(equations.mesh[:-1], equations.mesh[1:]), ends, p))
    is_singular = ~np.isfinite(at_ends).all(axis=1).reshape(2, count)

    steps, fractions = polynomial.located(samples)
    steps = np.concatenate([steps, np.arange(count), np.arange(count)])
    ulps = 4 * np.spacing(np.maximum(np.abs(equations.mesh[:-1]), np.abs(equations.mesh[1:])))
    margins = np.maximum(_INSIDE, ulps / np.abs(polynomial.lengths))[steps]
    fractions = np.minimum(
        np.maximum(np.concatenate([fractions, np.zeros(count), np.ones(count)]), margins), 1 - margins
    )

    largest, batch = np.zeros(count * equations.states), max(_BATCH_ELEMENTS // equations.states, 1)
    for first in range(0, len(steps), batch):
        own, fraction = steps[first : first + batch], fractions[first : first + batch]
        defects = np.abs(_defects(errors, own, equations.mesh[own] + fraction * polynomial.lengths[own]))
        if is_singular.any():
            distances = np.where(is_singular[:, own], [fraction, 1 - fraction], 1.0).min(axis=0)
            defects *= np.minimum(distances / _WIDEST_GAP**2, 1.0)
        defects[~np.isfinite(defects)] = 0.0  # a state at the edge of the domain may be a rounding error outside it
        places = own + count * np.arange(equations.states)[:, None]
        np.maximum.at(largest, places.reshape(-1), defects.reshape(-1))
    return largest.reshape(-1, count).T, is_singular.any(axis=0)


def _singular_defects(errors: StepErrors, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the integral of the unbounded part of M y' - f over each of these steps."""
    mesh, lengths = errors.polynomial.mesh, errors.polynomial.lengths[steps, None]
    return singular_integrals(
        lambda own, times: _defects(errors, steps[own], times).T / lengths[own], mesh[steps[:, None] + [0, 1]], weights
    )


def _defects(errors: StepErrors, steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return h (M y' - f) at a time in each of these steps, as (states, points)."""
    polynomial, equations = errors.polynomial, errors.solved.equations
    problem, lengths, p = equations.problem, polynomial.lengths[steps], equations.split(errors.solved.z)[1]
    states, slopes = polynomial.within(steps, (times - equations.mesh[steps]) / lengths)
    rates = problem.rate.values(problem.rate_points(times, states.T, p))
    return problem.times_mass(slopes.T).T - lengths * np.ascontiguousarray(rates.T)
