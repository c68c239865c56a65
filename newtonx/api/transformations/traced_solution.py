"""The result of a solve under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from newtonx.errors import InputError
from newtonx.nonlinear import Status

STATUSES = (*Status, Status.ROUNDING_FLOOR)  # compiled code holds a status as its place here
OUT_OF_RANGE = len(Status)  # the place for a solution that the caller's precision cannot hold


class Details(NamedTuple):
    """The parts of a result that cost an evaluation, and so are computed only if they are read."""

    residual: Any
    values: dict[str, Any]
    value: Any


@jax.tree_util.register_pytree_node_class
class TracedSolution:
    """A pytree with the numbers of a `Solution` as JAX arrays. After a failure they and their derivatives are NaN."""

    def __init__(self, x: Any, code: Any, error: Callable[[], Any], details: Callable[[], Details]) -> None:
        self.x, self._code, self._error, self._details = x, code, error, details

    @property
    def success(self) -> Any:
        return self._code == STATUSES.index(Status.CONVERGED)

    @property
    def error(self) -> Any:
        return self._error()

    @property
    def residual(self) -> Any:
        return self._details().residual

    @property
    def values(self) -> dict[str, Any]:
        return self._details().values

    @property
    def value(self) -> Any:
        """The objective of a minimisation."""
        if (value := self._details().value) is None:
            raise AttributeError("Only the result of `minimize` has a value.")
        return value

    @property
    def status(self) -> Any:
        """The `Status`, or an array of them for a batch. It is known once the result has left the transformation."""
        try:
            codes = np.asarray(self._code)
        except jax.errors.TracerArrayConversionError:
            raise InputError(
                "The status is not known under jit or vmap. Use `success` there, or return the whole result."
            ) from None
        return np.array(STATUSES, object)[codes]

    @property
    def message(self) -> str:
        statuses = np.ravel(np.array(self.status, object)).tolist()
        counts = ", ".join(f"{status}: {statuses.count(status):,}" for status in dict.fromkeys(statuses))
        advice = "" if np.all(self.success) else " The same solve outside the transformation says why it fails."
        if np.any(np.asarray(self._code) == OUT_OF_RANGE):
            advice = " A solution is too large or too small for float32. Change its units, or set jax_enable_x64."
        return f"{counts.capitalize()}.{advice}"

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("history", "covariance", "standard_errors"):
            raise _NotTracedError(f"`{name}` is not kept under jit, vmap or grad. Solve outside them to get it.")
        raise AttributeError(name)

    def __repr__(self) -> str:
        is_known = isinstance(self._code, jax.Array | np.ndarray) and not isinstance(self._code, jax.core.Tracer)
        return f"<Solution. {self.message}>" if is_known else "<Solution, traced>"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.x, self._code, self.error, self._details()), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "TracedSolution":
        return cls(parts[0], parts[1], lambda: parts[2], lambda: parts[3])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).tree_unflatten, (None, self.tree_flatten()[0])


class _NotTracedError(InputError, AttributeError):
    """A traced result lacks an attribute. It is an `AttributeError` too, so that `hasattr` works."""
