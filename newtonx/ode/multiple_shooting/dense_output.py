"""The dense output of shooting: by a part of a step, or after pickling by a polynomial on each step."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from newtonx.errors import NewtonxError
from newtonx.ode.multiple_shooting.path import Path
from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.outcome import step_before

_DEGREES = (8, 16, 32)  # the first exceeds the degree of a Dormand-Prince step on a linear problem, which is 6
_NEGLIGIBLE = 1e-13  # of a state's largest value: a few hundred rounding errors


@dataclass(frozen=True, eq=False)
class IntegratedOutput:
    """A path, with the programs that integrate from its states, or else what pickling left in their place.

    That is the coefficients of a polynomial on each step, or the error that computing them raised.
    """

    path: Path
    source: Programs | np.ndarray | NewtonxError

    @classmethod
    def restored(cls, path: dict[str, Any], source: np.ndarray | NewtonxError) -> "IntegratedOutput":
        return cls(Path(**path), source)

    @cached_property
    def mesh(self) -> np.ndarray:
        return self.path.in_order()[0]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the states. On the mesh they are the path's own."""
        steps, states = step_before(self.mesh, times), self.path.in_order()[1]
        shares = ((times - self.mesh[steps]) / (self.mesh[steps + 1] - self.mesh[steps]))[:, None]
        result = np.where(shares == 1, states[steps + 1], states[steps])
        if (inside := (shares[:, 0] != 0) & (shares[:, 0] != 1)).any():
            if isinstance(self.source, Programs):
                result[inside] = self.path.integrated(self.source, times[inside])
            else:
                coefficients = self._coefficients()[:, steps[inside]]
                result[inside] = chebyshev.chebval(2 * shares[inside] - 1, coefficients, tensor=False)
        return result

    def derivative(self, times: np.ndarray) -> np.ndarray:
        steps = step_before(self.mesh, times)
        lengths = (self.mesh[steps + 1] - self.mesh[steps])[:, None]
        slopes = chebyshev.chebder(self._coefficients()[:, steps])
        return 2 * chebyshev.chebval(2 * (times - self.mesh[steps])[:, None] / lengths - 1, slopes, False) / lengths

    def rates_at_nodes(self, states: np.ndarray) -> np.ndarray:
        assert isinstance(self.source, Programs)
        return self.source.rates(states, np.append(self.path.times[0], self.mesh[-1]), self.path.rest)

    def stored(self) -> dict[str, object]:
        try:
            return {"path": vars(self.path), "source": self._coefficients()}
        except NewtonxError as error:  # the path of a failure may leave the domain of `fun`
            return {"path": vars(self.path), "source": error}

    def _coefficients(self) -> np.ndarray:
        """Interpolate at the Chebyshev points of each step, and return (degree + 1, steps, states).

        The degree rises until the last two coefficients are negligible.
        """
        if isinstance(self.source, NewtonxError):
            raise self.source
        if not isinstance(self.source, Programs):
            return self.source
        times, states = self.path.in_order()
        for degree in _DEGREES:
            points = chebyshev.chebpts2(degree + 1)
            with np.errstate(all="ignore"):
                inner = self.path.integrated(self.source, times[:-1] + (points[1:-1, None] + 1) / 2 * np.diff(times))
                values = np.concatenate([states[None, :-1], inner, states[None, 1:]])
                coefficients = np.tensordot(np.linalg.inv(chebyshev.chebvander(points, degree)), values, 1)
            if np.all(np.abs(coefficients[-2:]) <= _NEGLIGIBLE * np.abs(states).max(axis=0)):
                break
        return coefficients
