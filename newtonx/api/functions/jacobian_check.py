"""Compare the user's `jac` with differences where a solve ends, since the termination tests rest on it."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtonx._support.vectors import EPSILON, max_norm
from newtonx.api.functions.given_jacobian import GivenJacobian
from newtonx.compression.result import probe
from newtonx.derivatives.product_check import estimated_terms, relative_mismatch
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import NewtonxWarning
from newtonx.linear.jacobians.form import Product
from newtonx.nonlinear import Status
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import NO_STEP
from newtonx.nonlinear.driver import Outcome
from newtonx.nonlinear.termination import Tolerance, Verdict
from newtonx.tracing import double_precision

# Heuristics, which trade calls of the function against the chance of missing a wrong entry.
_RTOL = 1e-4  # lets a `jac` pass that is itself a forward difference, or is in single precision
_FIT_GROUPS, _ROOT_GROUPS = 32, 4  # of columns that are tested apart; a fit's answer depends on every entry
_FIRST_LENGTH = EPSILON ** (1 / 3)  # balances a central difference, relative to the size of the unknowns
_LENGTHS = np.geomspace(1e-14, 1e4, 22)  # their ratio is no whole number, so rounding errors cannot repeat
_MARGIN = 5.0  # by which the residual of a confirmed root may exceed the accuracy times its estimated terms


def check_jacobian(jac: GivenJacobian, tolerance: Tolerance, is_fit: bool, outcome: Outcome) -> None:
    """Amend the verdict if `jac` is wrong. Only a root that the function's own values confirm stays a success."""
    if outcome.point is None or outcome.status is Status.STOPPED:
        return
    state = outcome.point.state
    x, count = state.x, min(len(state.x), _FIT_GROUPS if is_fit else _ROOT_GROUPS)
    is_free = True if jac.bounds is None else jac.bounds.lower < jac.bounds.upper
    # An unknown that has all but vanished says nothing of its size.
    sizes = np.maximum(np.abs(x), np.abs(jac.start) * (np.abs(x) < _RTOL * np.abs(jac.start))) * is_free
    vector, groups = (
        probe(len(x)) * positive_or_one(sizes) * is_free,
        np.random.default_rng(0).permutation(len(x)) % count,
    )
    with np.errstate(all="ignore"), double_precision():
        try:
            slopes = _Slopes(jac, x, state.residual, jac.derivatives(state).products())
            terms = estimated_terms(lambda vectors: slopes.product(vectors, False), sizes) + np.abs(state.residual)
            found = ((slopes.wrong_row(vector * (groups == group), terms, is_fit), group) for group in range(count))
            row, group = next(((row, group) for row, group in found if row is not None), (None, 0))
        except NO_STEP:
            return  # the verdict names that failure, or else is of an exact root
        if row is None:
            return
        measured = estimated_terms(lambda vectors: np.nan_to_num([slopes.central(v) for v in vectors]), x * is_free)
    column = f" by {jac.columns.element(int(np.argmax(groups == group)))}" if count == len(x) else ""
    fault = f"`jac` disagrees with differences of the function, in the derivative of {jac.rows.element(row)}{column}."
    if outcome.status is Status.CONVERGED and np.all(np.abs(state.residual) <= _MARGIN * tolerance.accuracy * measured):
        message = f"{fault} The residual is negligible even so, but the error in x is not known."
        warnings.warn(message, NewtonxWarning, stacklevel=2)
        outcome.verdict = replace(outcome.verdict, error=np.inf)
        return
    detail = f'{fault} Correct it, or give derivative="central" instead.'.replace("{", "{{").replace("}", "}}")
    status = Status.STALLED if outcome.status is Status.CONVERGED else outcome.status
    outcome.verdict = Verdict(status, outcome.point, detail=detail)


class _Slopes(NamedTuple):
    """The directional derivatives at one point, by `jac` and by differences."""

    jac: GivenJacobian
    x: np.ndarray
    value: np.ndarray
    product: Product

    def one_sided(self, direction: np.ndarray, length: float) -> np.ndarray:
        try:
            return (self.jac.values(self.x + length * direction) - self.value) / length
        except Exception:  # nobody asked for this point
            return np.full(len(self.value), np.nan)

    def central(self, direction: np.ndarray) -> np.ndarray:
        return (self.one_sided(direction, _FIRST_LENGTH) + self.one_sided(direction, -_FIRST_LENGTH)) / 2

    def wrong_row(self, direction: np.ndarray, terms: np.ndarray, is_fit: bool) -> int | None:
        """Return an equation in which two differences agree with each other far better than with `jac`, or None.

        Mismatches are relative to the largest slope: the residuals of a fit share a unit, and the equations of a root
        are first divided by their terms. If the usual step shows one, steps from short to long are tried.
        """
        claimed, first = self.product(direction[None], False)[0], self.central(direction)
        weights = 1.0 if is_fit else reciprocal(terms + np.abs(claimed) + np.nan_to_num(np.abs(first), posinf=0.0))
        claimed = weights * claimed
        largest, rounding = max_norm(claimed), EPSILON * max_norm(weights * terms)
        if np.all(relative_mismatch(claimed, weights * first, largest) <= _RTOL):
            return None
        shorter, has_settled, has_changed = np.full(len(terms), np.nan), False, False
        for length in _LENGTHS:
            ahead, behind = weights * self.one_sided(direction, length), weights * self.one_sided(direction, -length)
            slope = np.where(np.isfinite(ahead), np.where(np.isfinite(behind), (ahead + behind) / 2, ahead), behind)
            spread, size, shorter = max_norm(slope - shorter), max_norm(slope), slope
            noise, has_changed = spread + rounding / length, has_changed or bool(size)
            sides = np.array([slope, ahead, behind])  # at a kink, the slope of either side is right
            raw, clear = (np.fmin.reduce(relative_mismatch(claimed, sides, largest, each)) for each in (0.0, noise))
            if size and raw.max() <= _RTOL:
                return None
            # A slope of zero may only mean that the step was lost in rounding.
            is_measured = size or (length == _LENGTHS[-1] and not has_changed)
            if is_measured and clear.max() > 0:
                return int(np.argmax(clear))
            if has_settled and spread > size / 3:  # the function bends, and longer steps show nothing more
                return None
            has_settled |= noise < size / 100
        return None
