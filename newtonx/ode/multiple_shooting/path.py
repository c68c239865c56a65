"""States on a mesh, and new meshes for them."""

from dataclasses import dataclass, field

import numpy as np

from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.outcome import interpolated, step_before

# A heuristic share of each new mesh, so that no step grows long where an error happened to vanish.
_UNIFORM_SHARE = 0.15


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
