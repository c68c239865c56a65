"""Warn of indices out of range, with or without the detection of a pattern."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

import newtonx.tracing.sparsity.rules  # noqa: F401  (fills the tables of rules)
from newtonx.errors import NewtonxWarning, TooLargeError
from newtonx.tracing.function import TracedFunction
from newtonx.tracing.precision import double_precision
from newtonx.tracing.sparsity.budget import DetectionAbandonedError, DetectionBudget, limited_by
from newtonx.tracing.sparsity.index_sets import IndexSets
from newtonx.tracing.sparsity.interpreter import Interpreter, unknown_inputs
from newtonx.tracing.sparsity.rules.out_of_bounds import IndexOperands

# The work of each search: a heuristic second, which follows a short body for 1,000 steps, and more for large arrays.
_LEAST_WORK, _EVALUATIONS = 1e9, 100


def check_indices(traced: TracedFunction) -> None:
    """Warn of each index out of range whose effect reaches the result, without detecting a pattern.

    Only what feeds an index is interpreted. The work is bounded, and an index beyond that bound goes unchecked.
    """
    warn_of_out_of_bounds(traced, traced.once("suspect indices", lambda: _suspect_sites(traced)), is_bounded=True)


def warn_of_out_of_bounds(traced: TracedFunction, sites: Iterable[str], *, is_bounded: bool) -> None:
    """Warn, once, of each of these source lines whose index is out of range and is not masked out afterwards."""
    for site in sites:
        message = traced.once(("index", site, is_bounded), lambda site=site: _effect(traced, site, is_bounded))  # type: ignore[misc]
        if message and traced.is_first_time(f"index at {site}"):
            warnings.warn(f"{traced.label} {message}\n  at {site}", NewtonxWarning, stacklevel=3)


def _suspect_sites(traced: TracedFunction) -> list[str]:
    """Return the source lines whose index may be out of range."""
    interpreter = Interpreter(inspected=IndexOperands())
    with (
        suppress(DetectionAbandonedError, TooLargeError),
        limited_by(_budget(traced)),
        double_precision(),
        np.errstate(all="ignore"),
    ):
        interpreter.run(traced.jaxpr, unknown_inputs(traced.jaxpr), [False])
    return list(interpreter.out_of_bounds)


def _effect(traced: TracedFunction, site: str, is_bounded: bool) -> str | None:
    """Return what an index out of range does at one source line, or None if that does not reach the result."""
    tracking = Interpreter(tracked_site=site, tracked_seed=IndexSets.identity(1))
    with (
        suppress(*((DetectionAbandonedError, TooLargeError) if is_bounded else ())),
        limited_by(_budget(traced) if is_bounded else None),
        double_precision(),
        np.errstate(all="ignore"),
    ):
        if tracking.run(traced.jaxpr, unknown_inputs(traced.jaxpr))[0].index_sets:
            return tracking.out_of_bounds[site]
    return None


def _budget(traced: TracedFunction) -> DetectionBudget:
    return DetectionBudget(_LEAST_WORK + _EVALUATIONS * traced.work.total)
