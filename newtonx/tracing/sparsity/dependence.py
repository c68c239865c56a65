"""Find which elements of a function's result depend on which elements of its arguments.

The jaxpr that is analysed is that of the derivative, not of the function. Custom rules and `stop_gradient` are then
followed exactly as JAX follows them, and the seeds only ever pass through linear primitives.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy import sparse

import newtonx.tracing.sparsity.rules  # noqa: F401  (fills the tables of rules)
from newtonx.errors import NewtonxWarning, TooLargeError
from newtonx.tracing import jaxprs
from newtonx.tracing.failures import differentiation_failure
from newtonx.tracing.function import TracedFunction
from newtonx.tracing.jaxprs import Jaxpr
from newtonx.tracing.precision import double_precision
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.budget import DetectionAbandonedError, DetectionBudget, limited_by
from newtonx.tracing.sparsity.index_check import warn_of_out_of_bounds
from newtonx.tracing.sparsity.index_sets import IndexSets, concatenate, split
from newtonx.tracing.sparsity.interpreter import Interpreter, dense_sets, unknown_inputs

# JAX traces these as stand-ins for the tangent of a `custom_vjp`, but can only transpose them.
REVERSE_ONLY = {"custom_lin", "call_hi_primitive_linearized"}


@dataclass(frozen=True, eq=False)
class Modes:
    """The AD modes that JAX has for a function."""

    forward: bool
    _try_reverse: Callable[[], bool] = field(repr=False)
    is_iterative: bool = field(default=False, kw_only=True)  # whether a product runs an iterative linear solve

    @cached_property
    def reverse(self) -> bool:
        """Whether reverse mode works. The first use may cost a trace."""
        return self._try_reverse()


@dataclass(frozen=True, eq=False)
class Dependence(Modes):
    """The pattern of each block of a function's Jacobian, valid at every point, and the AD modes that can fill it."""

    patterns: tuple[sparse.csr_array, ...]


def find_modes(traced: TracedFunction, wrt: Sequence[int]) -> Modes:
    """Find the AD modes alone, for a function whose pattern is known and may be too dense to detect."""
    varied = sorted(wrt)
    with double_precision():
        derivative, forward = _trace_derivative(traced, varied)
    try_reverse = partial(_has_reverse_mode, traced, varied, forward)
    return Modes(forward, try_reverse, is_iterative=jaxprs.solves_iteratively(derivative))


def find_dependence(
    traced: TracedFunction, wrt: Sequence[int], *, warn: bool = True, budget: DetectionBudget | None = None
) -> Dependence:
    """Detect the Jacobian's pattern with respect to the arguments numbered `wrt`. The others may have any value.

    Under a `budget` it raises `DetectionAbandonedError`, and never `TooLargeError`. Tracing the derivative is not
    counted: every way to a step needs it, and it is done once.
    """
    wrt = tuple(wrt)
    varied = sorted({place for place in wrt if np.issubdtype(traced.arguments[place].dtype, np.floating)})
    height = math.prod(traced.shape)
    widths = [math.prod(traced.arguments[place].shape) for place in varied]
    interpreter = Interpreter()
    with double_precision(), np.errstate(all="ignore"):
        derivative, forward = _trace_derivative(traced, varied)
        seeded, read = (widths, [height]) if forward else ([height], widths)
        try:
            with limited_by(budget, (sum(read), sum(seeded))):
                whole = _seeded_pattern(interpreter, derivative, seeded, read)
            if warn:
                warn_of_out_of_bounds(traced, interpreter.out_of_bounds, is_bounded=budget is not None)
        except TooLargeError as error:
            if budget is not None:
                raise DetectionAbandonedError(is_dense=True) from None
            raise TooLargeError(f"In {traced.label}, {error}") from None
    if warn and interpreter.unknown_primitives:
        warnings.warn(
            f"{traced.label} uses {', '.join(map(repr, sorted(interpreter.unknown_primitives)))}, for which newtonx "
            "has no sparsity rule, so all of its results are taken to depend on all of its inputs. The Jacobian is "
            "right but may be needlessly dense; a stage of its own confines that to one block.",
            NewtonxWarning,
            stacklevel=2,
        )

    whole = whole if forward else whole.T.tocsr()
    whole.sum_duplicates()
    blocks = {place: boolean.empty(height, math.prod(traced.arguments[place].shape)) for place in wrt}
    for place, width, end in zip(varied, widths, np.cumsum(widths, dtype=np.intp), strict=True):
        blocks[place] = whole if len(varied) == 1 else whole[:, end - width : end]
    patterns = tuple(blocks[place] for place in wrt)
    try_reverse = partial(_has_reverse_mode, traced, varied, forward)
    return Dependence(forward, try_reverse, patterns, is_iterative=jaxprs.solves_iteratively(derivative))


def _trace_derivative(traced: TracedFunction, varied: list[int]) -> tuple[Jaxpr, bool]:
    """Return the jaxpr of the JVP or, failing that, of the VJP, and whether it is the former."""
    return traced.once(("derivative", *varied), lambda: _trace_either_mode(traced, varied))


def _trace_either_mode(traced: TracedFunction, varied: list[int]) -> tuple[Jaxpr, bool]:
    forward_error = None
    try:
        jaxpr = _trace_jvp(traced, varied)
        if not REVERSE_ONLY & jaxprs.primitive_names(jaxpr):
            return jaxpr, True
    except Exception as error:
        forward_error = error
    try:
        return _trace_vjp(traced, varied), False
    except Exception as error:
        raise differentiation_failure(traced.label, forward_error, error) from (forward_error or error)


def _has_reverse_mode(traced: TracedFunction, varied: list[int], forward: bool) -> bool:
    """Return whether the VJP can be traced."""
    if not forward:  # the VJP has been traced already
        return True
    try:
        with double_precision():
            _trace_vjp(traced, varied)
    except Exception:
        return False
    return True


def _restricted(traced: TracedFunction, varied: list[int], arguments: Sequence[Any]) -> Callable[..., jax.Array]:
    return jaxprs.restricted(partial(traced, traced.constants), varied, arguments)


def _trace_jvp(traced: TracedFunction, varied: list[int]) -> Jaxpr:
    """Return the jaxpr of (arguments, tangents) -> (result, its tangent)."""

    def jvp(arguments: Sequence[Any], tangents: list[Any]) -> Any:
        return jax.jvp(_restricted(traced, varied, arguments), [arguments[place] for place in varied], tangents)

    return jax.make_jaxpr(jvp)(traced.arguments, [traced.arguments[place] for place in varied])


def _trace_vjp(traced: TracedFunction, varied: list[int]) -> Jaxpr:
    """Return the jaxpr of (arguments, cotangent) -> (result, the cotangents of the varied arguments)."""

    def vjp(arguments: Sequence[Any], cotangent: Any) -> Any:
        result, pull_back = jax.vjp(_restricted(traced, varied, arguments), *(arguments[place] for place in varied))
        return result, pull_back(cotangent)

    return jax.make_jaxpr(vjp)(traced.arguments, jax.ShapeDtypeStruct(traced.shape, np.float64))


def _seeded_pattern(interpreter: Interpreter, jaxpr: Jaxpr, seeded: list[int], read: list[int]) -> sparse.csr_array:
    """Return how a jaxpr's last outputs, of sizes `read`, depend on its last inputs, of sizes `seeded`."""
    inputs = unknown_inputs(jaxpr)
    for place, sets in enumerate(split(IndexSets.identity(sum(seeded)), seeded), len(inputs) - len(seeded)):
        inputs[place] = inputs[place].with_sets(sets)
    if mutating := jaxprs.mutating_primitives(jaxpr):
        interpreter.unknown_primitives.update(mutating)
        return dense_sets(inputs, sum(read)).matrix(sum(read), sum(seeded))
    # The function's own result is analysed too, since an index out of range may lie only on its path.
    derivatives = interpreter.run(jaxpr, inputs)[1:]
    return concatenate([value.index_sets for value in derivatives], read).matrix(sum(read), sum(seeded))
