"""Several methods, tried in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from newtonx.errors import AccuracyError, InputError, NewtonxError, NonFiniteError, SingularError, TooLargeError
from newtonx.nonlinear.methods.base import Method, Progress
from newtonx.nonlinear.methods.continuation import Continuation
from newtonx.nonlinear.methods.dogleg import Dogleg
from newtonx.nonlinear.methods.levenberg_marquardt import LevenbergMarquardt
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.pseudo_transient import PseudoTransient
from newtonx.nonlinear.methods.watchdog import Watchdog
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import Search, Step

_SLOW = 0.5  # a method is set aside if it does not halve the residual within its patience
_DEFAULT = (LineSearch(), Watchdog(), Dogleg(), LevenbergMarquardt(), Continuation(), PseudoTransient())


@dataclass(frozen=True)
class Fallback(Method):
    """The default. Each method runs from the start until it fails or is slow, and then the next one does.

    At the end the slow ones go on where they stopped, the most advanced first.

    Args:
        methods: By default line search, watchdog, dogleg, Levenberg-Marquardt, continuation and pseudo-transient.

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

    def _run(self, search: Search, start: Point) -> Iterator[Step]:
        return self._steps(search, start)  # each method is watched on its own

    def _steps(self, search: Search, start: Point) -> Iterator[Step]:
        waiting = [_Run(method, search, start) for method in self.methods]
        first = waiting[0]
        slow: list[_Run] = []
        news: list[str] = []
        while waiting or slow:
            run = waiting.pop(0) if waiting else min(slow, key=lambda run: run.progress.lowest[-1])
            is_resumed = run in slow
            slow = [other for other in slow if other is not run]
            for step in run.steps():
                if news:
                    origin = "resumed" if is_resumed else "restarted from x0"
                    step, news = replace(step, notes=(f"{origin}, after {', '.join(news)}", *step.notes)), []
                yield step
                if not is_resumed and (waiting or slow) and run.progress.is_slower_than(_SLOW):
                    slow.append(run)
                    break
            news.append(f"{run.method.name} {'was slow' if run in slow else run.ending}")
        if first.failure is not None and (len(first.progress.lowest) == 1 or isinstance(first.failure, AccuracyError)):
            raise first.failure


class _Run:
    def __init__(self, method: Method, search: Search, start: Point) -> None:
        self.method, self.progress = method, Progress(start, method._patience())
        self.failure: NewtonxError | None = None
        self.ending = "stalled"
        self._steps = method._run(search, start)

    def steps(self) -> Iterator[Step]:
        """They go on from where an earlier call stopped."""
        try:
            while step := next(self._steps, None):
                self.progress.record(step.point)
                yield step
        except (SingularError, NonFiniteError, AccuracyError, TooLargeError) as error:
            self.failure = error
            self.ending = "met a singular Jacobian" if isinstance(error, SingularError) else "failed"
