"""Compare the user's `jac` with differences where a solve ends, since the tests of convergence rest on it."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtonx._support.vectors import EPSILON, max_norm
from newtonx.api.models.given_jacobian import GivenJacobian
from newtonx.errors import NewtonxWarning
from newtonx.linear.ways.base import Product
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
_MARGIN = 10.0  # by which a mismatch must exceed the error of the differences


def check_jacobian(jac: GivenJacobian, tolerance: Tolerance, is_fit: bool, outcome: Outcome) -> None:
    """Amend the verdict if `jac` is wrong. Only a root that the function's own values confirm stays a success."""
    if outcome.point is None or outcome.status is Status.STOPPED:
        return
    state, rng = outcome.point.state, np.random.default_rng(0)
    x, count = state.x, min(len(state.x), _FIT_GROUPS if is_fit else _ROOT_GROUPS)
    is_free = True if jac.bounds is None else jac.bounds.lower < jac.bounds.upper
    probes = rng.uniform(0.5, 1, (3, len(x))) * rng.choice([-1, 1], (3, len(x))) * is_free
    # An unknown that has all but vanished says nothing of its size.
    sizes = np.maximum(np.abs(x), np.abs(jac.start) * (np.abs(x) < _RTOL * np.abs(jac.start)))
    groups = rng.permutation(len(x)) % count
    with np.errstate(all="ignore"), double_precision():
        try:
            comparison = _Slopes(jac, x, state.residual, jac.derivatives(state).products())
            terms = np.abs(comparison.product(probes * sizes, False)).max(axis=0) + np.abs(state.residual)
            directions = (probes[0] * np.where(sizes, sizes, 1.0) * (groups == group) for group in range(count))
            found = ((comparison.wrong_row(v, terms, is_fit), group) for group, v in enumerate(directions))
            row, group = next(((row, group) for row, group in found if row is not None), (None, 0))
        except NO_STEP:
            return  # the verdict names that failure, or else is of an exact root
        if row is None:
            return
        measured = np.fmax.reduce([np.abs(comparison.central(probe * x, _FIRST_LENGTH)) for probe in probes])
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

    def central(self, direction: np.ndarray, length: float) -> np.ndarray:
        return (self.one_sided(direction, length) + self.one_sided(direction, -length)) / 2

    def wrong_row(self, direction: np.ndarray, terms: np.ndarray, is_fit: bool) -> int | None:
        """Return an equation in which two differences agree with each other far better than with `jac`, or None."""
        claimed = self.product(direction[None], False)[0]
        first = self.central(direction, _FIRST_LENGTH)
        sizes = terms + np.abs(claimed) + np.nan_to_num(np.abs(first), posinf=0.0)
        weights = np.ones(len(terms)) if is_fit else reciprocal(sizes)
        allowed, rounding = _RTOL * max_norm(weights * claimed), EPSILON * max_norm(weights * terms)
        if np.all(weights * np.abs(first - claimed) <= allowed):
            return None
        shorter, has_settled, has_changed = np.full(len(terms), np.nan), False, False
        for length in _LENGTHS:
            ahead, behind = self.one_sided(direction, length), self.one_sided(direction, -length)
            slope = np.where(np.isfinite(ahead), np.where(np.isfinite(behind), (ahead + behind) / 2, ahead), behind)
            # At a kink, the slope of either side is right.
            errors = weights * np.fmin.reduce([np.abs(own - claimed) for own in (slope, ahead, behind)])
            spread, size, shorter = np.max(weights * np.abs(slope - shorter)), np.max(weights * np.abs(slope)), slope
            has_changed |= bool(size)
            if size and errors.max() <= allowed:
                return None
            is_measured = size or (length == _LENGTHS[-1] and not has_changed)
            if is_measured and errors.max() > _MARGIN * (spread + rounding / length):
                return int(np.argmax(errors))
            if has_settled and spread > size / 3:  # the function bends, and longer steps show nothing more
                return None
            has_settled |= bool(spread + rounding / length < size / 100)
        return None
