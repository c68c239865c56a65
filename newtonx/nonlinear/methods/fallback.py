"""Several methods, tried in turn."""

import math
import zlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import max_norm
from newtonx.errors import AccuracyError, InputError, NewtonxError, SingularError, TooLargeError
from newtonx.nonlinear.context import SolveContext, Step
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.base import Method, NewtonMethod, ProgressMonitor, Stall
from newtonx.nonlinear.methods.continuation import Continuation
from newtonx.nonlinear.methods.dogleg import Dogleg
from newtonx.nonlinear.methods.levenberg_marquardt import LevenbergMarquardt
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.pseudo_transient import PseudoTransient
from newtonx.nonlinear.methods.watchdog import Watchdog
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

_SLOW_RATIO = 0.5  # a heuristic: a method is set aside if it does not halve the residual within its patience
_PERTURBATION = 0.1  # a heuristic: the relative change in x and in F that moves a start off a singular point
_KEPT_ENTRIES = 4_000_000  # of Jacobians held in case of failure; with their factors 64 MB, even if they are dense
_DEFAULT = (LineSearch(), Watchdog(), Dogleg(), LevenbergMarquardt(), Continuation(), PseudoTransient())

_Key = tuple[int, float]


@dataclass(frozen=True)
class Fallback(Method):
    """Try several methods in turn, each from the start, until it fails or is slow. This is the default method.

    A method whose step lengths are recovering is not slow. A later method skips the full Newton steps that it shares
    with the first, and counts as slow if it comes back to another's iterate. At the end the slow ones go on where they
    stopped, the most advanced first. If all fail from a start where the Jacobian is singular, they run once more from
    a point nearby.

    Args:
        methods: By default line search, watchdog, dogleg, Levenberg-Marquardt, continuation and pseudo-transient.

    Raises:
        InputError: If `methods` is not a non-empty list or tuple of methods.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: [x[0] ** 2, x[1]], [0, 1]).history[1].method
    'dogleg'
    """

    methods: Sequence[Method] = _DEFAULT

    name = "fallback"

    def __post_init__(self) -> None:
        methods = self.methods
        if not isinstance(methods, list | tuple) or not methods or not all(isinstance(m, Method) for m in methods):
            raise InputError(f"methods must be a list of methods, such as [LineSearch(), Dogleg()], not {methods!r}.")
        object.__setattr__(self, "methods", tuple(methods))

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        return (step for step in self._run(context, start) if isinstance(step, Step))

    def _run(
        self, context: SolveContext, start: Point, progress: ProgressMonitor | None = None
    ) -> Iterator[Step | Stall]:
        """Run the methods from the start, and again from nearby if it is singular.

        Raise the first one's error if it never moved, or if its linear solver failed.
        """
        visited = _Visited(context, start)
        first = yield from self._in_turn(context, visited, "x0", [])
        if isinstance(first.failure, SingularError) and first.has_not_moved:
            visited.restore_model(start)
            if nearby := _perturbed(context, start):
                events = ["every method failed from a singular start"]
                first = yield from self._in_turn(context, _Visited(context, nearby), "near x0", events)
        if first.failure is not None and (first.has_not_moved or isinstance(first.failure, AccuracyError)):
            raise first.failure

    def _in_turn(
        self, context: SolveContext, visited: "_Visited", start_name: str, events: list[str]
    ) -> Generator[Step | Stall, None, "_MethodRun"]:
        """Run every method from one start, each watched on its own. Return the first one's run."""
        runs = [_MethodRun(method, context, visited) for method in self._flattened()]
        try:
            yield from self._take_turns(list(runs), visited, start_name, events)
        finally:  # the runs form reference cycles, which would keep their factors until a garbage collection
            visited.forget_runs()
            for run in runs:
                run.steps.close()
        return runs[0]

    @staticmethod
    def _take_turns(
        waiting: list["_MethodRun"], visited: "_Visited", start_name: str, events: list[str]
    ) -> Iterator[Step | Stall]:
        """Yield the steps of each run until it is slow, and then resume the slow ones, the best first."""
        slow: list[_MethodRun] = []
        while waiting or slow:
            run = waiting.pop(0) if waiting else min(slow, key=lambda run: run.level)
            is_resumed = run in slow
            slow = [other for other in slow if other is not run]
            may_wait, ending = not is_resumed and bool(waiting or slow), "stalled"
            try:
                for step in run.steps:
                    if isinstance(step, Stall):
                        yield step
                        continue
                    if (visitor := visited.add(step.point, run)) is run:  # it is going in a circle
                        yield run.progress.stall()
                        break
                    if visitor is None:
                        if events:
                            origin = "resumed" if is_resumed else f"restarted from {start_name}"
                            step = replace(step, notes=(f"{origin}, after {', '.join(events)}", *step.notes))
                            events = []
                        yield step
                    if may_wait and (visitor or run.is_slow):
                        slow.append(run)
                        ending = "came back to an earlier iterate" if visitor else "was slow"
                        break
            except (*NO_STEP, TooLargeError) as error:
                run.failure = error
                ending = "met a singular Jacobian" if isinstance(error, SingularError) else "failed"
            events.append(f"{run.method.name} {ending}")

    def _flattened(self) -> list[Method]:
        """Return the methods, with each nested `Fallback` replaced by its own."""
        return [part for m in self.methods for part in (m._flattened() if isinstance(m, Fallback) else [m])]


class _Visited:
    """The iterates that the methods have reached from one start, with the models that later methods will need.

    Most methods take Newton's full step while it succeeds, so their paths begin alike. The shared steps are the full
    ones, each to a lower merit, with which the first method began.

    Attributes:
        branch: The point where the shared steps end.
        level: Its merit, as a share of the start's.
        typical: The typical sizes of the unknowns along the shared steps.
        runs: The number of runs that have begun.
    """

    def __init__(self, context: SolveContext, start: Point) -> None:
        self._context, self.start, self.branch = context, start, start
        self.level, self.typical, self.runs = 1.0, context.magnitudes(start), 0
        self._shared: set[_Key] = set()
        self._visitors: dict[_Key, _MethodRun] = {}
        self._models: dict[_Key, LinearModel] = {}

    @property
    def shared_steps(self) -> int:
        return len(self._shared)

    def add(self, point: Point, run: "_MethodRun") -> "_MethodRun | None":
        """Record an iterate of a run, and return the run that was last there, if any."""
        key = _key(point)
        visitor, self._visitors[key] = self._visitors.get(key), run
        return visitor

    def forget_runs(self) -> None:
        self._visitors.clear()

    def extend_shared_steps(self, progress: ProgressMonitor) -> None:
        """Move the branch on to the best point of the first run."""
        self.branch, self.level = progress.best, progress.lowest[-1]
        self._shared.add(_key(self.branch))
        np.copyto(self.typical, progress.typical)

    def is_shared(self, point: Point) -> bool:
        return _key(point) in self._shared

    def keep_model(self) -> None:
        """Hold the latest model if it is of the start or the branch. Until a method has failed it must be small."""
        model = self._context.latest_model
        has_room = (len(self._models) + 1) * len(self.typical) ** 2 <= _KEPT_ENTRIES
        if model and model.point in (self.start, self.branch) and (has_room or self.runs > 1):
            self._models[_key(model.point)] = model

    def restore_model(self, point: Point) -> bool:
        """Make the model of a point the context's latest, and tell whether it was held."""
        if model := self._models.get(_key(point)):
            self._context.latest_model, model.point, model.weights = model, point, None
        return model is not None


def _key(point: Point) -> _Key:
    """Return a checksum of x with the residual's norm, which identify a point without holding its vectors."""
    return zlib.crc32(np.ascontiguousarray(point.x).data), point.norm


class _MethodRun:
    """One method's run, which can be suspended and resumed. It skips the steps that it shares with the first run."""

    def __init__(self, method: Method, context: SolveContext, visited: _Visited) -> None:
        self.method, self._context, self._visited = method, context, visited
        self.failure: NewtonxError | None = None
        self.steps = self._steps()  # a loop over them goes on where the last one stopped
        self.progress: ProgressMonitor  # from when it begins
        self._start_level, self._skipped = 1.0, 0

    @property
    def level(self) -> float:
        """The lowest merit so far, as a share of that of the common start."""
        return self._start_level * self.progress.lowest[-1]

    @property
    def has_not_moved(self) -> bool:
        return len(self.progress.lowest) == 1

    @property
    def is_slow(self) -> bool:
        return self.progress.is_slower_than(_SLOW_RATIO) or self.progress.is_crawling()

    def _steps(self) -> Generator[Step | Stall, None, None]:
        """Yield the method's steps from where its path leaves the shared ones."""
        self._visited.runs += 1
        for step in self._as_first() if self._visited.runs == 1 else self._as_later():
            if self._skipped and isinstance(step, Step):
                note, self._skipped = f"skipped {counted(self._skipped, 'step')} already taken", 0
                step = replace(step, notes=(note, *step.notes))
            yield step

    def _as_first(self) -> Iterator[Step | Stall]:
        """Yield the steps from the start, and record those that later methods may share."""
        is_sharing = isinstance(self.method, NewtonMethod)
        for step in self._from(self._visited.start):
            is_full = isinstance(step, Step) and math.isclose(step.length, 1)
            if is_sharing := is_sharing and is_full and step.point is self.progress.best:
                self._visited.extend_shared_steps(self.progress)
            yield step

    def _as_later(self) -> Iterator[Step | Stall]:
        """Pass along the shared steps for as long as the method follows them, and yield the rest.

        It goes straight to the branch if it is sure to follow them, or if finding out would repeat their Jacobians.
        """
        visited = self._visited
        if not self.method._takes_full_steps:
            steps = self._from(visited.start)
            for step in steps:
                if isinstance(step, Stall) or not visited.is_shared(step.point):
                    yield step
                    yield from steps
                    return
                if not visited.restore_model(step.point):
                    break
                self._skipped += 1
        self._start_level, self._skipped = visited.level, visited.shared_steps
        yield from self._from(visited.branch, visited.typical)

    def _from(self, start: Point, typical: np.ndarray | None = None) -> Iterator[Step | Stall]:
        """Yield the method's steps from a point, with the model there that an earlier run has left."""
        self.progress = ProgressMonitor(self._context, start, self.method._patience())
        if typical is not None:
            np.copyto(self.progress.typical, typical)
        self._visited.keep_model()
        self._visited.restore_model(start)
        for step in self.method._run(self._context, start, self.progress):
            self._visited.keep_model()
            yield step


def _perturbed(context: SolveContext, start: Point) -> Point | None:
    """Return a random point near the start. Unknowns that are zero move as far as changes the residual a little."""
    context.typical = context.magnitudes(start)
    draws = np.random.default_rng(0).uniform(0.5, 1.0, len(start.x))
    weights = context.relative_weights(context.model(start))
    low, high = -100.0, 100.0  # powers of ten
    while high - low > 0.5 and not start.x.all():
        middle = (low + high) / 2
        trial = context.evaluate(start, 10**middle * draws * (start.x == 0))
        is_near = trial is not None and max_norm(weights * (trial.residual - start.residual)) <= _PERTURBATION
        low, high = (middle, high) if is_near else (low, middle)
    step = draws * np.where(start.x, _PERTURBATION * start.x, 10**low)
    return context.move(start, step) or context.move(start, -step)
