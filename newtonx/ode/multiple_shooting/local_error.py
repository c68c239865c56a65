"""The error of each step of an integrator, with a bound that also holds where the rates are not smooth."""

from typing import NamedTuple

import numpy as np

from newtonx.errors import NonFiniteError
from newtonx.ode.multiple_shooting.path import Path
from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.singularities import LEAST_ROUGHNESS, singular_integrals

# For a jump or a kink anywhere in a step of any of the integrators, the error at the step's end is at most 3.2 times
# the sum of the three discrepancies. Inside the step it is at most `error` plus 5.9 times that sum.
_SAFETY = 6.0
ROUNDING = 8 * np.finfo(float).eps  # of the state: what the rounding errors of four quarter steps add up to
# The start and the length of the parts in which a step is repeated.
_PARTS = np.array([(0, 4), (0, 3), (0, 2), (2, 2), (0, 1), (1, 1), (2, 1), (3, 1)]) / 4
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
# The rates are sampled just inside the step's ends, since Radau allows them to be undefined at the first node.
_SAMPLES = np.array([2.0**-40, 0.25, 0.5, 0.75, 1 - 2.0**-40])
_NOISE = 1e-3  # a heuristic: a state whose typical step has this relative uncertainty holds only rounding errors
_LINEAR = 1e-3  # a heuristic: a relative change in a state to which a step responds about linearly


class LocalErrors(NamedTuple):
    """The estimated error of each step, and its uncertainty.

    Both are shaped like the states that the steps start from.
    """

    error: np.ndarray  # the exact step minus the integrator's, by Richardson extrapolation
    uncertainty: np.ndarray  # a bound on what `error` misses

    @property
    def roughness(self) -> np.ndarray:
        """The uncertainty where it exceeds the error, so that the integrator has not shown its order; otherwise 0."""
        return np.where(self.uncertainty > np.abs(self.error), self.uncertainty, 0.0)

    def is_noise(self, peaks: np.ndarray) -> np.ndarray:
        """Tell whether each state holds only rounding errors, given its largest value."""
        return (self.uncertainty > _NOISE * peaks).mean(axis=(0, 1)) > 0.5


def local_errors(programs: Programs, y: np.ndarray, times: np.ndarray, rest: list[np.ndarray]) -> LocalErrors:
    """Estimate the errors of the steps from each row of `times` to the next, which start at the states `y`.

    Each step is repeated in halves and in quarters. Extrapolation from those is right only for smooth rates, so it is
    tested in three ways. For smooth rates, each discrepancy is of higher order than the error.
    """
    shape, order = y.shape, programs.order
    t, h, y = times[:-1].reshape(-1), np.diff(times, axis=0).reshape(-1), y.reshape(-1, shape[-1])

    starts, lengths = _PARTS.T[..., None]
    ends = programs.integrate(y, t + starts * h, lengths * h, rest, restarts=np.flatnonzero(starts == 0).tolist())
    whole, three_quarters, halves, states = ends[0], ends[1], ends[3], np.concatenate([y[None], ends[4:]])
    remainder = (states[4] - halves) / (2**order - 1)
    error = states[4] - whole + remainder

    # Halving the step must divide its error by 2^order.
    convergence = states[4] - halves - (halves - whole) / 2**order
    # The error of a part of the step must follow the same law, as `Path.integrated` assumes.
    interior = three_quarters - states[3] + 0.75 ** (order + 1) * error - 0.75 * remainder
    # The change must be the integral of the rates. This samples both ends, which Euler and Radau do not.
    sampled = (t + _SAMPLES[:, None] * h).reshape(-1)
    rates = programs.rates(states.reshape(-1, shape[-1]), sampled, rest)
    for time in sampled[np.isnan(rates).any(axis=1)][:1]:
        raise NonFiniteError(f"fun is not finite at t = {time:.6g}.")
    quadrature = states[4] - y + remainder - h[:, None] * np.einsum("i,ijk->jk", _BOOLE, rates.reshape(states.shape))

    sizes = np.abs(states).max(axis=0)
    noise = ROUNDING * sizes
    if programs.is_implicit:
        # Stiff rates magnify errors that the step damps, so this discrepancy is passed through the step.
        relative = np.divide(np.abs(quadrature), sizes, out=np.zeros_like(sizes), where=sizes > 0)
        share = _LINEAR / np.maximum(relative.max(axis=1, keepdims=True), _LINEAR)
        response = programs.advance(y + share * quadrature, t, h, rest) - whole
        quadrature = _above_noise(noise, response) / share
    discrepancies = np.abs(convergence) + np.abs(interior) + np.abs(quadrature)
    return LocalErrors(error.reshape(shape), _SAFETY * _above_noise(noise, discrepancies).reshape(shape))


def with_singularities(programs: Programs, path: Path, local: LocalErrors, tol: float) -> LocalErrors:
    """Add the effect of unbounded rates to the uncertainty of each rough step."""
    weights = 1 / (tol * path.step_sizes())
    is_rough = (local.roughness * weights).max(axis=2) > LEAST_ROUGHNESS
    if not is_rough.any():
        return local
    ends = np.stack([path.times[:-1][is_rough], path.times[1:][is_rough]], axis=1)
    uncertainty = local.uncertainty.copy()
    uncertainty[is_rough] += singular_integrals(
        lambda _, times: programs.rates(path.interpolated(times), times, path.rest), ends, weights[is_rough]
    )
    return local._replace(uncertainty=uncertainty)


def sampled_fractions(programs: Programs) -> np.ndarray:
    """Return the eighths of a step, and every other fraction of it at which `local_errors` evaluates the rates."""
    fractions = [start + length * np.array(programs.abscissae) for start, length in _PARTS]
    return np.unique(np.concatenate([np.linspace(0, 1, 9), *fractions]).round(14))


def _above_noise(noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the amount by which each magnitude exceeds the noise, or 0."""
    return np.maximum(np.abs(values) - noise, 0.0)
