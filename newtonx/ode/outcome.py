"""What a method for boundary-value problems is given, and what it returns."""

import enum
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from newtonx.linear import LinearSolver

ROUNDING_AT_A_ZERO = 1e-13  # of a state's largest value: what the rounding errors of 1e5 steps add up to
# Heuristics, which choose only the first guess.
FEW_NODES = 8  # too few for lines between them to show the solution's shape
_BLOW_UP_RATIO = 100.0  # times a state's early size: more than t^3 grows after the first quarter of a segment


class ShootingStatus(enum.IntEnum):
    """Why a solve ended, in the numbers of SciPy's `solve_bvp`."""

    CONVERGED = 0
    MESH_LIMIT = 1
    SINGULAR = 2
    NOT_CONVERGED = 3


class Failure(NamedTuple):
    """A status, with its reason and remedy in sentences."""

    status: ShootingStatus
    reason: str
    shooting_may_help: bool = False


class DenseOutput(Protocol):
    """The states at any times of the interval."""

    @property
    def mesh(self) -> np.ndarray:
        """The ends of the steps, in the order of the nodes."""

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the states at a vector of times, as (times, states)."""

    def derivative(self, times: np.ndarray) -> np.ndarray:
        """Return the derivatives of those states."""

    def stored(self) -> dict[str, object]:
        """Return arrays from which the output can be made again without the user's functions."""


class Guess(NamedTuple):
    """The start of a solve: the states at the nodes, as (nodes, states), and p. It may be an `earlier` solution.

    The arrays are NumPy's by the time of the solve, and until then may be traced.
    """

    times: Any
    states: Any
    p: Any
    earlier: DenseOutput | None = None


@dataclass(frozen=True)
class ShootingOptions:
    """The checked options of `shoot`. `report` receives a line of text for each mesh."""

    tol: float
    max_steps: int
    max_nodes: int | None
    bc_tol: float | None
    solver: LinearSolver | None
    report: Callable[[str], None] | None


@dataclass(frozen=True)
class ShootingOutcome:
    """A solution in real numbers, or after a `failure` the best that was found.

    Collocation also gives the `scales` beside which `error` is measured: the largest for each state, and those of p.
    """

    output: DenseOutput
    p: np.ndarray
    error: float = math.inf
    failure: Failure | None = None
    newton_steps: int = 0
    meshes: int = 0
    scales: np.ndarray | float = 1.0


def step_before(mesh: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the index of the step that holds each time, for an increasing or a decreasing mesh."""
    if mesh[0] > mesh[-1]:
        mesh, times = -mesh, -times
    return np.searchsorted(mesh[1:-1], times, side="right")


def most_steps(mesh: np.ndarray, nodes: np.ndarray) -> int:
    """Return the largest number of steps between two neighbouring nodes."""
    return int(np.bincount(step_before(nodes, (mesh[:-1] + mesh[1:]) / 2)).max())


def interpolated(times: np.ndarray, states: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate the rows of `states` linearly."""
    before = step_before(times, at)
    share = ((at - times[before]) / (times[before + 1] - times[before]))[..., None]
    return states[before] + share * (states[before + 1] - states[before])


def integrated_guess(
    guess: Guess, times: np.ndarray, step: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """Integrate from each node but the last by `step(y, t, h)`. Return the states at the `times`, as (steps, segments).

    The result is None if some state far outgrows both its guess and its values in the first quarter of the steps.
    """
    run = [guess.states[:-1]]
    for now, following in itertools.pairwise(times):
        run.append(step(run[-1], now, following - now))
    sizes = np.abs(run)
    early = np.maximum(np.abs(guess.states).max(axis=0), sizes[: len(run) // 4 + 1].max(axis=(0, 1)))
    has_blown_up = np.any((sizes.max(axis=(0, 1)) > _BLOW_UP_RATIO * early) & (early > 0))
    return None if has_blown_up or not np.isfinite(sizes).all() else np.array(run)
