"""Pseudo-transient continuation."""

from collections.abc import Iterator
from dataclasses import dataclass

from newtonx._support.validation import positive_number
from newtonx._support.vectors import max_norm, norm
from newtonx.errors import AccuracyError, InputError, SingularError
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import Step
from newtonx.nonlinear.linear_model import SumOfSquares
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point

# These thresholds are heuristics, which trade the number of time steps against fidelity to the dynamics.
_MOST_TRIALS = 20  # reductions of one time step
_MAX_GROWTH = 10.0  # of the residual in one step
_MAX_MODEL_ERROR, _GOOD_MODEL_ERROR = 1.0, 0.2  # of the linear model, relative to the residual


@dataclass(frozen=True)
class PseudoTransient(Method):
    """Follow dx/dt = sign F(x) towards its steady state, by implicit Euler steps that grow into Newton steps.

    It needs equation i to govern unknown i, as it does in a discretised time-dependent problem.

    Args:
        time_step: The first step. By default one that moves no unknown by more than about a tenth of its size.
        sign: 1 or -1. By default the one that makes the trace of the dynamics negative.

    Raises:
        InputError: If `time_step` is not a positive number, or `sign` is not 1, -1 or None.

    Reference: Kelley and Keyes, Convergence analysis of pseudo-transient continuation, 1998.

    >>> import jax.numpy as jnp, newtonx as nx
    >>> nx.solve(jnp.arctan, 20, method=nx.PseudoTransient()).success
    True
    """

    time_step: float | None = None
    sign: int | None = None

    name = "pseudo-transient"

    def __post_init__(self) -> None:
        if self.time_step is not None:
            positive_number(self.time_step, "time_step")
        if self.sign not in (None, 1, -1):
            raise InputError(f"sign must be 1, -1 or None, not {self.sign!r}.")

    def _patience(self) -> int:
        return 20

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield linearly implicit Euler steps, whose length grows by switched evolution relaxation."""
        sign = self.sign or (1 if context.model(start).trace() < 0 else -1)
        context.estimate_sizes(start)
        size = context.model(start).jacobian.input_count  # lifted stages have no rate
        rates = start.residual[-size:] / context.unknown_sizes(start)[:size]
        point, time_step = start, self.time_step or 0.1 / max(max_norm(rates), 1e-200)
        while True:
            model, failure = context.model(point), None
            for _ in range(_MOST_TRIALS):
                try:
                    step = model.shifted_step(-sign / time_step)
                except (SingularError, AccuracyError) as error:
                    if failure is not None:
                        raise
                    failure, time_step = error, time_step / 16
                    continue
                trial = context.move(point, step.x)
                merit = SumOfSquares(model, context.weights(model, trial))
                if trial and (rise := norm(merit.weights * trial.residual) / (merit.norm or 1e-300)) < _MAX_GROWTH:
                    remainder = trial.residual - point.residual - model.multiply(trial.x - point.x)
                    model_error = norm(merit.weights * remainder) / (merit.norm or 1e-300)
                    if model_error < _MAX_MODEL_ERROR:
                        break
                time_step /= 4
            else:
                return
            yield Step(trial, self.name, norm(step.x), 1.0, step.iterations, step.notes)
            # The step grows as the residual falls, and also while the model fits, so that a plateau is crossed.
            growth = 1 / max(rise, 1e-3) * (4 if model_error < _GOOD_MODEL_ERROR else 1)
            point, time_step = trial, min(time_step * growth, 1e200)
