"""Several methods, tried in turn."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.errors import AccuracyError, InputError, NewtonxError, SingularError, TooLargeError
from newtonx.nonlinear.context import SolveContext, Step
from newtonx.nonlinear.methods.base import Method, ProgressMonitor, Stall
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
_DEFAULT = (LineSearch(), Watchdog(), Dogleg(), LevenbergMarquardt(), Continuation(), PseudoTransient())


@dataclass(frozen=True)
class Fallback(Method):
    """Try several methods in turn, each from the start, until it fails or is slow. This is the default method.

    At the end the slow ones go on where they stopped, the most advanced first. If all fail from a start where the
    Jacobian is singular, they run once more from a point nearby.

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
        first = yield from self._in_turn(context, start, "x0", [])
        if isinstance(first.failure, SingularError) and first.has_not_moved and (nearby := _perturbed(context, start)):
            first = yield from self._in_turn(context, nearby, "near x0", ["every method failed from a singular start"])
        if first.failure is not None and (first.has_not_moved or isinstance(first.failure, AccuracyError)):
            raise first.failure

    def _in_turn(
        self, context: SolveContext, start: Point, start_name: str, events: list[str]
    ) -> Generator[Step | Stall, None, "_MethodRun"]:
        """Run every method from one start, each watched on its own. Return the first one's run."""
        waiting = [_MethodRun(method, context, start) for method in self._flattened()]
        first = waiting[0]
        slow: list[_MethodRun] = []
        while waiting or slow:
            run = waiting.pop(0) if waiting else min(slow, key=lambda run: run.progress.lowest[-1])
            is_resumed = run in slow
            slow = [other for other in slow if other is not run]
            try:
                for step in run.steps:
                    if isinstance(step, Stall):
                        yield step
                        continue
                    if events:
                        origin = "resumed" if is_resumed else f"restarted from {start_name}"
                        step, events = replace(step, notes=(f"{origin}, after {', '.join(events)}", *step.notes)), []
                    yield step
                    if not is_resumed and (waiting or slow) and run.progress.is_slower_than(_SLOW_RATIO):
                        slow.append(run)
                        break
            except (*NO_STEP, TooLargeError) as error:
                run.failure = error
                run.ending = "met a singular Jacobian" if isinstance(error, SingularError) else "failed"
            events.append(f"{run.method.name} {'was slow' if run in slow else run.ending}")
        return first

    def _flattened(self) -> list[Method]:
        """Return the methods, with each nested `Fallback` replaced by its own."""
        return [part for m in self.methods for part in (m._flattened() if isinstance(m, Fallback) else [m])]


class _MethodRun:
    """One method's run, which can be suspended and resumed, with the reason why it ended."""

    def __init__(self, method: Method, context: SolveContext, start: Point) -> None:
        self.method, self.progress = method, ProgressMonitor(context, start, method._patience())
        self.failure: NewtonxError | None = None
        self.ending = "stalled"
        self.steps = method._run(context, start, self.progress)  # a loop over them goes on where the last one stopped

    @property
    def has_not_moved(self) -> bool:
        return len(self.progress.lowest) == 1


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
