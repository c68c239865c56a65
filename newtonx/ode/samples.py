"""The dense output as a polynomial on each step, which needs no function and so can be pickled."""

import numpy as np
from numpy.polynomial import chebyshev

from newtonx.ode.path import Path
from newtonx.ode.programs import Programs

_DEGREES = (8, 16, 32)  # the first exceeds the degree of a Dormand-Prince step on a linear problem, which is 6
_NEGLIGIBLE = 1e-13  # of a state's largest value: a few hundred rounding errors


def chebyshev_coefficients(path: Path, programs: Programs) -> np.ndarray:
    """Interpolate the dense output at the Chebyshev points of each step, and return (degree + 1, steps, states).

    The degree rises until the last two coefficients are negligible.
    """
    times, states = path.in_order()
    for degree in _DEGREES:
        points = chebyshev.chebpts2(degree + 1)
        inner = path.integrated(programs, times[:-1] + (points[1:-1, None] + 1) / 2 * np.diff(times))
        values = np.concatenate([states[None, :-1], inner, states[None, 1:]])
        coefficients = np.tensordot(np.linalg.inv(chebyshev.chebvander(points, degree)), values, 1)
        if np.all(np.abs(coefficients[-2:]) <= _NEGLIGIBLE * np.abs(states).max(axis=0)):
            break
    return coefficients


def chebyshev_states(path: Path, coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Evaluate the polynomials at these times. On the mesh the result is the path's own state."""
    (times, states), (step, segment) = path.in_order(), path.step_at(at)
    before = segment * path.steps + step
    share = ((at - times[before]) / (times[before + 1] - times[before]))[..., None]
    inside = chebyshev.chebval(2 * share - 1, coefficients[:, before], tensor=False)
    return np.where(share == 0, states[before], np.where(share == 1, states[before + 1], inside))
