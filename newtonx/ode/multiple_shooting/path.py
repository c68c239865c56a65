"""The states of shooting on a mesh, their dense output, and new meshes for them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from newtonx.errors import NewtonxError
from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.outcome import interpolated, step_before

# A heuristic share of each new mesh, so that no step grows long where an error happened to vanish.
_UNIFORM_SHARE = 0.15

# Of the polynomials that stand in for the steps after pickling.
_DEGREES = (8, 16, 32)  # the first exceeds the degree of a Dormand-Prince step on a linear problem, which is 6
_NEGLIGIBLE = 1e-13  # of a state's largest value: a few hundred rounding errors


@dataclass(frozen=True, eq=False)
class Path:
    """A discrete trajectory: the times and states of every step, and the parameters.

    Every segment has the same number of steps. Its first and last rows are the nodes at its ends.
    """

    times: np.ndarray  # (steps + 1, segments)
    states: np.ndarray  # (steps + 1, segments, states)
    rest: list[np.ndarray]  # what `fun` takes after y
    brackets: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # short steps that hold a jump or the like

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all the times and states, from the first to the last."""
        times = np.append(self.times[:-1].T, self.times[-1, -1])
        return times, np.concatenate([*self.states[:-1].swapaxes(0, 1), self.states[-1, -1:]])

    def interpolated(self, at: np.ndarray) -> np.ndarray:
        """Interpolate the states linearly at these times."""
        return interpolated(*self.in_order(), at)

    def integrated(self, programs: Programs, at: np.ndarray) -> np.ndarray:
        """Return the dense output: the states at these times, to the integrator's order.

        Each is a part of a step from the state before, plus its share of the correction to the whole step. The share
        grows as a step's error does, and makes the result continuous and equal to the states on the mesh.
        """
        (times, states), flat = self.in_order(), at.reshape(-1)
        before = step_before(times, flat)
        y, t, h, following = states[before], times[before], np.diff(times)[before], states[before + 1]
        part, whole = (programs.advance(y, t, length, self.rest) for length in (flat - t, h))
        share = ((flat - t) / h)[:, None] ** (programs.order + 1)
        return np.where(share == 1, following, part + share * (following - whole)).reshape(*at.shape, -1)

    def step_at(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step and the segment that hold each time."""
        segments, steps = np.divmod(step_before(self.in_order()[0], at), self.steps)
        return steps, segments

    def step_sizes(self) -> np.ndarray:
        """Return the error scale within each step: 1 plus the larger size of each state at the step's ends."""
        return 1 + np.maximum(np.abs(self.states[:-1]), np.abs(self.states[1:]))


def even_times(nodes: np.ndarray, steps: int) -> np.ndarray:
    """Return a uniform mesh with `steps` steps between neighbouring nodes."""
    return np.linspace(nodes[:-1], nodes[1:], steps + 1)


def graded_times(times: np.ndarray, density: np.ndarray, steps: int) -> np.ndarray:
    """Return a mesh of `steps` steps a segment that about equidistributes `density`, given for each present step."""
    lengths = np.abs(np.diff(times, axis=0))
    shares = _UNIFORM_SHARE * lengths / lengths.sum(axis=0) + density / np.maximum(density.sum(axis=0), 1e-300)
    reached = np.concatenate([np.zeros_like(shares[:1]), np.cumsum(shares, axis=0)])
    # All the segments are laid end to end, with gaps, so that one interpolation serves them.
    offsets = 2.0 * np.arange(times.shape[1])
    wanted = np.linspace(0, 1, steps + 1)[:, None] + offsets
    graded = np.interp(wanted, (reached / reached[-1] + offsets).T.reshape(-1), times.T.reshape(-1))
    graded[0], graded[-1] = times[0], times[-1]
    return graded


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
