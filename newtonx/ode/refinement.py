"""Solve the shooting equations on finer meshes until the error estimate passes."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from newtonx.arrays import largest
from newtonx.naming import counted
from newtonx.nonlinear import Fallback, LineSearch, Status
from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN
from newtonx.ode.path import Path, graded_times
from newtonx.ode.programs import Programs
from newtonx.program import Solution, solve

_FINER = 4  # after Newton's method has failed
_MOST_FAILURES = 3
_MOST_GROWTH = 8
_MOST_REGRADINGS = 2
_AIM = 0.3  # of `tol`
# Continuity conditions are scaled arbitrarily beside the boundary conditions, which the natural merit ignores.
_METHOD = Fallback([LineSearch(merit="natural"), *Fallback().methods[:4]])


class Refinement:
    def __init__(self, programs: Programs, has_unknown: bool, tol: float, max_steps: int, options: dict[str, Any]):
        self._programs, self._has_unknown, self._tol, self._max_steps = programs, has_unknown, tol, max_steps
        self._options: dict[str, Any] = {"method": _METHOD, "max_steps": 300} | options
        self.newton_steps = 0
        self.error = math.inf
        self.failure = ""

    def run(self, path: Path) -> Path:
        """The solution or, if `failure` is set, the nearest thing to it."""
        failures = regradings = 0
        amplification = 1.0  # of the steps' errors in the solution's
        while True:
            self.error = math.inf
            solved, outcome = self._solve(path)
            errors = solved.step_errors(self._programs) if _has_converged(outcome) else None
            if errors is None:
                failures += 1
                if failures == _MOST_FAILURES or _FINER * path.steps > self._max_steps:
                    self.failure = (
                        f"Shooting failed with {counted(path.steps, 'step')} between nodes. The problem may have no "
                        "solution; otherwise give more nodes, a better guess, or integrator='radau' if it is stiff. "
                        + outcome.message
                    )
                    return solved
                path = self._moved(path, np.ones_like(path.times[1:]), _FINER * path.steps, is_solved=False)
                continue
            local = solved.relative(errors)
            if local.max() <= self._tol or solved.steps >= self._max_steps:
                corrected = self._corrected(solved, errors)
                if self.error <= self._tol:
                    return corrected
                amplification = max(min(self.error / (local.sum() or 1e-300), 1e6), 1e-3)
            density = np.minimum(local, 1.0) ** (1 / (self._programs.order + 1))
            steps = self._steps_needed(solved.steps, density, amplification)
            regradings = regradings + 1 if steps == solved.steps else 0
            if regradings > _MOST_REGRADINGS:
                steps, regradings = 2 * steps, 0
            if steps > self._max_steps:
                self.failure = (
                    f"The error estimate is {self.error:.1e}, above tol = {self._tol:g}, with the most steps allowed "
                    f"between nodes, {solved.steps:,}. Raise `max_steps` or `tol`, add nodes, or use an integrator of "
                    "higher order, or 'radau' if the problem is stiff."
                )
                return solved
            path = self._moved(solved, density, steps, is_solved=True)

    def _steps_needed(self, steps: int, density: np.ndarray, amplification: float) -> int:
        """A power of two times `steps`, so that few sizes are ever compiled."""
        order = self._programs.order
        constant = amplification * np.sum(density.sum(axis=0) ** (order + 1))
        wanted = min((constant / (_AIM * self._tol)) ** (1 / order), _MOST_GROWTH * steps, self._max_steps)
        while steps < wanted and 2 * steps <= self._max_steps:
            steps *= 2
        return steps

    def _moved(self, path: Path, density: np.ndarray, steps: int, *, is_solved: bool) -> Path:
        times = graded_times(path.times, density, steps)
        if is_solved:
            with contextlib.suppress(*OUTSIDE_DOMAIN):
                return Path(times, path.integrated(self._programs, times), path.rest)
        return Path(times, path.interpolated(times), path.rest)

    def _corrected(self, path: Path, errors: np.ndarray) -> Path:
        """Solve again with each step's error added. The change estimates the error before that correction."""
        corrected, outcome = self._solve(path, errors)
        if _has_converged(outcome):
            changes = [(corrected.states, path.states), *zip(corrected.rest, path.rest, strict=True)]
            self.error = max(largest((new - old) / (1 + np.abs(new))) for new, old in changes)
        return corrected

    def _solve(self, path: Path, errors: np.ndarray | None = None) -> tuple[Path, Solution]:
        segments = path.times.shape[1]
        program = self._programs.shooting(segments, path.steps)
        parameters = {"t": path.times[:-1], "h": np.diff(path.times, axis=0)}
        parameters |= self._programs.parameters(path.rest, unknown_too=False)
        tol = 0.01 * self._tol / (segments * path.steps)  # the residuals of the steps add up
        if errors is not None:
            parameters["correction"], tol = errors, min(tol, max(0.01 * largest(errors), 1e-15))
        start = {"y": path.states[0], "p": path.rest[0]} if self._has_unknown else path.states[0]
        options: dict[str, Any] = self._options | {"tol": tol, "parameters": parameters, "throw": False}
        if options["lifted"]:
            options["guess"] = {"steps.trajectory": path.states[1:]}
        outcome = solve(program, start, **options)
        self.newton_steps += max(len(outcome.history) - 1, 0)
        if not outcome.values:
            return path, outcome
        values = outcome.values
        states = np.concatenate([values["y"][None], values["steps.trajectory"]])
        rest = [values["p"], *path.rest[1:]] if self._has_unknown else path.rest
        return dataclasses.replace(path, states=states, rest=rest), outcome


def _has_converged(outcome: Solution) -> bool:
    return outcome.status in (Status.CONVERGED, Status.ROUNDING_FLOOR)
