"""A function that can only be called: NumPy or compiled code, which JAX never sees."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from newtonx._support.naming import capitalized, counted
from newtonx._support.validation import as_array, masked_result
from newtonx.errors import InputError, NewtonxError, TracingError

DERIVATIVES = ("forward", "central", "complex-step")


def precision_of(dtype: np.dtype) -> float:
    """Return the share of float64's digits that a type has, p. Its rounding error is EPSILON ** p.

    Steps and tolerances of differences are powers of the rounding error, so each t for float64 becomes t ** p.
    """
    return min(1.0, np.finfo(dtype).nmant / np.finfo(float).nmant) if dtype.kind in "fc" else 1.0


class BlackBox:
    """A function that JAX cannot trace, behind the interface of a `TracedFunction`.

    The function gets copies, so it may write to its arguments.

    Attributes:
        precision: The `precision_of` its coarsest result so far.
        takes_step: Whether the call that declared it has the option `step`, which messages may then advise.
    """

    constants: tuple[jax.Array, ...] = ()

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Sequence[jax.ShapeDtypeStruct],
        shape: tuple[int, ...],
        label: str,
        derivative: str,
        step: np.ndarray | None = None,
        *,
        keeps_shape: bool = False,
    ) -> None:
        """Wrap a function. Any result of the right size will do, unless it `keeps_shape` for later stages."""
        self.arguments, self.shape, self.label = tuple(arguments), shape, label
        self.derivative, self.step = derivative, step
        self.widest, self.precision, self.takes_step = math.prod(shape), 1.0, True
        self._function, self._keeps_shape = function, keeps_shape
        self._latest: tuple[list[np.ndarray], np.ndarray] | None = None

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        return make()

    def __call__(self, *_: Any) -> jax.Array:
        raise TracingError(f"{capitalized(self.label)} is a black box, so it cannot be part of a JAX function.")

    def compiled(self, *arguments: np.ndarray) -> np.ndarray:
        """Call the function, and keep the value for the forward differences that usually follow."""
        value = self.at(arguments)
        self._latest = [np.array(argument) for argument in arguments], value
        return value

    def known_value(self, arguments: Sequence[np.ndarray]) -> np.ndarray | None:
        """Return the value that `compiled` kept, if it is for these arguments."""
        latest = self._latest
        return latest[1] if latest and all(map(np.array_equal, latest[0], arguments)) else None

    def at(self, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Call the function on copies of real or complex arguments, and return its checked result."""
        is_complex = any(map(np.iscomplexobj, arguments))
        try:
            with np.errstate(all="ignore"):  # the caller finds NaN, and names it
                result = self._function(*map(np.array, arguments))
        except TypeError as error:
            if not is_complex:
                raise
            raise self.not_analytic(f"refuses complex arguments ({error})") from error
        return self.checked(result, is_complex)

    def checked(self, result: Any, is_complex: bool = False, *, source: str = "") -> np.ndarray:
        """Check the type and size of a result and copy it, since compiled code often returns one buffer every time."""
        label = source or capitalized(self.label)
        try:
            array = as_array(result).copy()
        except ValueError:
            array = np.array(None)
        if isinstance(array, np.ma.MaskedArray):
            raise masked_result(label)
        if array.dtype.kind not in ("biufc" if is_complex else "biuf"):
            kind = "complex numbers" if array.dtype.kind == "c" else f"{result!r:.60}"
            raise InputError(f"{label} must return an array of real numbers, but it returned {kind}.")
        if array.size != self.widest:
            rows = counted(self.widest, "row")
            raise InputError(f"{label} returned {counted(array.size, 'number')}, but its pattern has {rows}.")
        if self._keeps_shape and array.shape != self.shape and array.size > 1:
            raise InputError(f"{label} returned shape {array.shape}, not {self.shape}. Declare that with `shape=`.")
        if is_complex and array.dtype.kind != "c":
            raise self.not_analytic("returns real numbers for complex arguments")
        if source and self.step is None and precision_of(array.dtype) < self.precision:
            raise InputError(f"{label} returned {array.dtype}, which is too coarse for the function's own results.")
        self.allow_for(array.dtype)
        return array.astype(np.complex128 if is_complex else np.float64, copy=False).reshape(self.shape)

    def allow_for(self, dtype: np.dtype) -> None:
        """Lower the `precision` to that of a result's type, or raise `InputError` if differences would be noise."""
        if dtype == np.float16 and self.step is None:
            raise InputError(
                f"{capitalized(self.label)} returns float16, which is too coarse to difference. Compute in float32 or "
                "float64."
            )
        self.precision = min(self.precision, precision_of(dtype))

    def not_analytic(self, symptom: str) -> NewtonxError:
        """Return the error for a function that does not support the complex step."""
        return InputError(
            f"{capitalized(self.label)} {symptom}. The complex step needs code that keeps imaginary parts, so no abs, "
            'norm, conjugate or real work array. Otherwise use derivative="central".'
        )
