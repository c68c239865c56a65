"""States on a mesh, and new meshes for them."""

from dataclasses import dataclass

import numpy as np

from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN
from newtonx.ode.programs import Programs

_UNIFORM_SHARE = 0.15  # of a new mesh, so that no step grows long where an error only happened to vanish


@dataclass(frozen=True, eq=False)
class Path:
    """Every segment has the same number of steps. Its first and last rows are the nodes at its ends."""

    times: np.ndarray  # (steps + 1, segments)
    states: np.ndarray  # (steps + 1, segments, states)
    rest: list[np.ndarray]  # what `fun` takes after y

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([self.states[0], self.states[-1, -1:]])

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """All the times and states, from the first to the last."""
        times = np.append(self.times[:-1].T, self.times[-1, -1])
        return times, np.concatenate([*self.states[:-1].swapaxes(0, 1), self.states[-1, -1:]])

    def interpolated(self, at: np.ndarray) -> np.ndarray:
        """Straight lines between the states."""
        times, states = self.in_order()
        before = _step_before(times, at)
        share = ((at - times[before]) / (times[before + 1] - times[before]))[..., None]
        return states[before] + share * (states[before + 1] - states[before])

    def integrated(self, programs: Programs, at: np.ndarray) -> np.ndarray:
        """A part of a step from the state before each time, which is as accurate as the whole step."""
        (times, states), flat = self.in_order(), at.reshape(-1)
        before = _step_before(times, flat)
        result = programs.advance(states[before], times[before], flat - times[before], self.rest)
        return result.reshape(*at.shape, -1)

    def step_errors(self, programs: Programs) -> np.ndarray | None:
        """For a solved path, the exact steps minus its own, from two half steps. None if those cannot be taken."""
        t, h = self.times[:-1].reshape(-1), np.diff(self.times, axis=0).reshape(-1)
        y = self.states[:-1].reshape(len(t), -1)
        try:
            middle = programs.advance(y, t, h / 2, self.rest)
            halves = programs.advance(middle, t + h / 2, h / 2, self.rest).reshape(self.states[1:].shape)
        except OUTSIDE_DOMAIN:
            return None
        return (halves - self.states[1:]) / (1 - 0.5**programs.order)

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """The size of an error in each state after the first row: absolute below 1, and relative above."""
        return (np.abs(errors) / (1 + np.abs(self.states[1:]))).max(axis=2)


def even_times(nodes: np.ndarray, steps: int) -> np.ndarray:
    return np.linspace(nodes[:-1], nodes[1:], steps + 1)


def graded_times(times: np.ndarray, density: np.ndarray, steps: int) -> np.ndarray:
    """`steps` in each segment that share its `density`, which is given for each present step, about equally."""
    lengths = np.abs(np.diff(times, axis=0))
    shares = _UNIFORM_SHARE * lengths / lengths.sum(axis=0) + density / np.maximum(density.sum(axis=0), 1e-300)
    reached = np.concatenate([np.zeros_like(shares[:1]), np.cumsum(shares, axis=0)])
    # All the segments are laid end to end, with gaps, so that one interpolation serves them.
    offsets = 2.0 * np.arange(times.shape[1])
    wanted = np.linspace(0, 1, steps + 1)[:, None] + offsets
    graded = np.interp(wanted, (reached / reached[-1] + offsets).T.reshape(-1), times.T.reshape(-1))
    graded[0], graded[-1] = times[0], times[-1]
    return graded


def _step_before(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    sign = np.sign(times[-1] - times[0])
    return np.clip(np.searchsorted(sign * times, sign * at, side="right") - 1, 0, len(times) - 2)
