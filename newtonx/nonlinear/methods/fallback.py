"""Several methods, tried in turn."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.errors import AccuracyError, InputError, SingularError
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import Step
from newtonx.nonlinear.methods.base import Method, MethodRun
from newtonx.nonlinear.methods.continuation import Continuation
from newtonx.nonlinear.methods.dogleg import Dogleg
from newtonx.nonlinear.methods.levenberg_marquardt import LevenbergMarquardt
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.pseudo_transient import PseudoTransient
from newtonx.nonlinear.methods.watchdog import Watchdog
from newtonx.nonlinear.problem import Point

_PERTURBATION = 0.1  # a heuristic: the relative change in x and in F that moves a start off a singular point
_DEFAULT = (LineSearch(), Watchdog(), Dogleg(), LevenbergMarquardt(), Continuation(), PseudoTransient())


@dataclass(frozen=True)
class Fallback(Method):
    """Try several methods in turn, each from the start, until it fails or is slow. This is the default method.

    A method is slow if it does not halve the residual in 15 or more steps, or if its steps have collapsed. One whose
    step lengths are recovering is not slow. At the end the slow ones go on where they stopped, the most advanced first.
    If the default's line search collapses, as it does where coefficients vary by orders of magnitude, one with the
    natural merit comes next. If all fail from a start where the Jacobian is singular, they run once more from a point
    nearby.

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
        return (step for run in self._runs(context, start) for step in iter(run.advance, None))

    def _runs(self, context: SolveContext, start: Point) -> Iterator[MethodRun]:
        """Yield the runs from the start, and again from nearby if it is singular.

        Raise the first one's error if it never moved, or if its linear solver failed.
        """
        first = yield from self._in_turn(context, start, "x0", [])
        if isinstance(first.failure, SingularError) and first.steps == 0 and (nearby := _perturbed(context, start)):
            first = yield from self._in_turn(context, nearby, "near x0", ["every method failed from a singular start"])
        if first.failure is not None and (first.steps == 0 or isinstance(first.failure, AccuracyError)):
            raise first.failure

    def _in_turn(
        self, context: SolveContext, start: Point, start_name: str, events: list[str]
    ) -> Generator[MethodRun, None, MethodRun]:
        """Yield each method's run from one start, and then the slow ones again, the best first. Return the first."""
        waiting, runs, slow = self._flattened(), list[MethodRun](), list[MethodRun]()
        while waiting or slow:
            if waiting:
                runs.append(run := MethodRun(waiting.pop(0), context, start))
                run.gives_way, origin = bool(waiting or slow), f"restarted from {start_name}"
            else:
                slow.remove(run := min(slow, key=lambda run: run.lowest[-1]))
                run.gives_way, origin = False, "resumed"
            run.notes = (f"{origin}, after {', '.join(events)}",) * bool(events)
            yield run
            slow += [run] * (not run.has_stalled)
            if self.methods == _DEFAULT and runs == [run] and run.has_collapsed():
                waiting.insert(0, LineSearch(merit="natural"))
            events = [*(events if run.notes else ()), f"{run.method.name} {_ending(run)}"]  # those not yet reported
        return runs[0]

    def _flattened(self) -> list[Method]:
        """Return the methods, with each nested `Fallback` replaced by its own."""
        return [part for m in self.methods for part in (m._flattened() if isinstance(m, Fallback) else [m])]


def _ending(run: MethodRun) -> str:
    if run.failure is None:
        return "stalled" if run.has_stalled else "was slow"
    return "met a singular Jacobian" if isinstance(run.failure, SingularError) else "failed"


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
