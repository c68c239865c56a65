"""Capture custom derivative rules as jaxprs, together with the data that they read.

JAX keeps a rule as a Python function and traces it when a derivative is first needed. By then a loop variable may have
moved on, or an array been changed in place. So each rule is replaced by an object that keeps a copy of its trace, and
those traces are made when the function is declared.

This file relies on the parameters of JAX's `custom_jvp_call`, `custom_vjp_call`, `linear_call` and `custom_root`.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core, linear_util
from jax.interpreters import ad

from newtonx.tracing import jaxprs
from newtonx.tracing.jaxprs import Equation, Jaxpr

_ROOT_PRIMITIVES = ("CustomRoot", "_RootLinearMap")  # `custom_root` from JAX 0.12


@dataclass
class Recording:
    """The state that the rules of one function share."""

    snapshot: Callable[[Jaxpr, int], Jaxpr]  # copies a jaxpr, and captures its rules up to an order of derivative
    is_open: bool = True
    # Most rules differ with the operands that vary, so only differentiating their caller tells which trace is needed.
    # These are the orders, counted down from the highest, at which there is such a rule.
    orders_to_trace: set[int] = field(default_factory=set)


class CapturedRule:
    """The traces of one rule, by the signature of the call. An item of a signature is None for a symbolic zero."""

    def __init__(self, original: Any, recording: Recording, order: int) -> None:
        self.__wrapped__, self._recording, self.order = original, recording, order
        self._traces: dict[tuple[Any, ...], Any] = {}

    def contents(self) -> Any:
        """Return the jaxprs and plain values that determine the rule."""
        return [
            (signature, type(trace) if isinstance(trace, Exception) else self._contents_of(trace))
            for signature, trace in list(self._traces.items())
        ]

    def _contents_of(self, trace: Any) -> Any:
        return trace

    def _lookup(self, signature: tuple[Any, ...], trace: Callable[[], Any]) -> tuple[tuple[Any, ...], Any]:
        """Return the trace for a signature. After the declaration, one that was made for fewer zeros serves too."""
        if not self._recording.is_open:
            covering = [
                known
                for known, result in list(self._traces.items())
                if not isinstance(result, Exception) and _covers(known, signature)
            ]
            signature = self._choose(signature, covering) if covering else signature
        if signature not in self._traces:
            try:
                result = trace()
            except Exception as error:  # it matters only if the derivative is needed
                result = error
            self._traces.setdefault(signature, result)
        if isinstance(result := self._traces[signature], Exception):
            raise result
        return signature, result

    def _choose(self, signature: tuple[Any, ...], covering: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        return max(covering, key=lambda known: known.count(None))

    def _snapshot(self, body: Jaxpr, constants: Sequence[Any]) -> Jaxpr:
        return self._recording.snapshot(core.ClosedJaxpr(body, constants), self.order - 1)


class _Jvp(CapturedRule):
    """The rule of a `custom_jvp_call`, traced for each pattern of zero tangents."""

    def __call__(self, *zeros: bool) -> tuple[Jaxpr, Sequence[Any], Sequence[bool]]:
        def trace() -> tuple[Jaxpr, Sequence[bool]]:
            body, constants, zero_results = self.__wrapped__.call_wrapped(*zeros)
            return self._snapshot(body, constants), zero_results

        signature, (jaxpr, zero_results) = self._lookup(tuple(None if zero else True for zero in zeros), trace)
        kept = [not zero for zero, item in zip(zeros, signature, strict=True) if item]
        if not all(kept):
            jaxpr = _without_tangents(jaxpr, kept, len(zero_results))
        return *jaxprs.split_constants(jaxpr), zero_results


class _Vjp(CapturedRule):
    """The forward rule of a `custom_vjp_call`, and a backward rule for each of its traces."""

    def __init__(self, params: dict[str, Any], recording: Recording, order: int) -> None:
        super().__init__(params["fwd_jaxpr_thunk"], recording, order)
        self._params = params
        self._latest: Any = None  # as in JAX, the backward rule belongs to the latest call of the forward rule

    def __call__(self, *varies: bool) -> tuple[Jaxpr, Sequence[Any]]:
        def trace() -> tuple[Jaxpr, Any, CapturedRule]:
            jaxpr = self._snapshot(*self.__wrapped__.call_wrapped(*varies))
            backward = _Function(self._params["bwd"].call_wrapped, self._recording, self.order - 1)
            return jaxpr, self._params["out_trees"](), backward

        self._latest = latest = self._lookup(tuple(flag or None for flag in varies), trace)[1]
        return jaxprs.split_constants(latest[0])

    def out_trees(self) -> Any:
        return self._latest[1] if self._latest else self._params["out_trees"]()

    def backward(self, *arguments: Any) -> Any:
        return self._latest[2](*arguments)

    def _choose(self, signature: tuple[Any, ...], covering: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        # With one choice for all callers, the latest call is the same on every thread.
        return min(covering, key=lambda known: known.count(None))

    def _contents_of(self, trace: Any) -> Any:
        jaxpr, (_, _, forwarded_inputs), backward = trace
        return jaxpr, forwarded_inputs, backward.contents()


class _Transpose(CapturedRule):
    """The transpose rule of a `linear_call`."""

    def __call__(self) -> tuple[Jaxpr, Sequence[Any]]:
        def trace() -> tuple[Jaxpr, Sequence[Any]]:
            """Trace the rule, and copy its jaxpr and constants."""
            jaxpr, constants = self.__wrapped__()
            # Its constants are its leading inputs, so a jaxpr that returns them is a way to copy them.
            copies = self._recording.snapshot(jax.make_jaxpr(lambda: list(constants))(), 0)
            with jaxprs.outside_any_trace():
                return self._recording.snapshot(jaxpr, self.order - 1), jaxprs.as_function(copies)()

        return self._lookup((), trace)[1]

    def _contents_of(self, trace: Any) -> Any:
        return trace[0], list(trace[1])


class _Array(NamedTuple):
    """The type of one argument in the signature of a rule."""

    shape: tuple[int, ...]
    dtype: Any
    value: bytes | None = None  # of a known scalar, on which a rule may branch in Python, as those of Equinox do


class _Function(CapturedRule):
    """A rule that JAX calls on arrays and symbolic zeros. `order` is that of the rules which it calls."""

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments, _is_zero)
        types = [leaf.aval if _is_zero(leaf) else jax.typeof(leaf) for leaf in leaves]
        wanted = tuple(map(_signature_item, leaves, types))
        is_array = [isinstance(item, _Array) and item.value is None for item in wanted]

        def trace() -> tuple[Jaxpr, Any, list[Any]]:
            """Trace the rule. Return its jaxpr, the tree of its results, and its symbolic zeros."""
            layout: list[Any] = []

            def flat(*arrays: Any) -> list[Any]:
                """Call the rule on flat arrays, and record the layout of its results."""
                rest = iter(arrays)
                given = [next(rest) if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True)]
                results, result_tree = jax.tree.flatten(self.__wrapped__(*jax.tree.unflatten(tree, given)), _is_zero)
                layout[:] = result_tree, [result if _is_zero(result) else None for result in results]
                return [result for result in results if not _is_zero(result)]

            jaxpr = jax.make_jaxpr(flat)(*(t for t, flag in zip(types, is_array, strict=True) if flag))
            return self._recording.snapshot(jaxpr, self.order), layout[0], layout[1]

        signature, (jaxpr, result_tree, zeros) = self._lookup(wanted, trace)
        arrays = [
            jnp.zeros(item.shape, item.dtype) if _is_zero(leaf) else leaf
            for leaf, item in zip(leaves, signature, strict=True)
            if item and item.value is None
        ]
        results = iter(jaxprs.as_function(jaxpr)(*arrays))
        return result_tree.unflatten([next(results) if zero is None else zero for zero in zeros])

    def _contents_of(self, trace: Any) -> Any:
        return trace[0], [zero is None for zero in trace[2]]


def has_custom_rule(equation: Equation) -> bool:
    """Return whether a rule, and not the code inside the equation, gives its derivative."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def capture_rules(equation: Equation, recording: Recording, order: int) -> Equation:
    """Return the equation with its rules captured, for derivatives up to `order`. Higher ones are traced on use."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        jvp = _Jvp(params["jvp_jaxpr_fun"], recording, order)
        changed: dict[str, Any] = {"jvp_jaxpr_fun": _wrapped(jvp, params["jvp_jaxpr_fun"])}
        if order > 0 and not params["symbolic_zeros"]:  # it has only one trace, so its caller need not be traced
            with contextlib.suppress(Exception):  # it is raised again if the rule is needed
                jvp(*[False] * (len(equation.invars) - params["num_consts"]))
            return equation.replace(params=params | changed)
    elif name == "custom_vjp_call":
        vjp = _Vjp(params, recording, order)
        changed = {
            "fwd_jaxpr_thunk": _wrapped(vjp, params["fwd_jaxpr_thunk"]),
            "bwd": _wrapped(vjp.backward, params["bwd"]),
            "out_trees": vjp.out_trees,
        }
    elif name == "linear_call":
        changed = {"transpose_thunk": _Transpose(params["transpose_thunk"], recording, order)}
    elif type(params.get("_prim")).__name__ in _ROOT_PRIMITIVES:
        changed = {"_prim": _captured_root(params["_prim"], recording, order)}
    else:
        return equation
    if order > 0:
        recording.orders_to_trace.add(order)
    return equation.replace(params=params | changed)


def rule_contents(equation: Equation) -> dict[str, Any]:
    """Return the parameters of an equation, with the contents of its captured rules in place of their functions."""
    params = dict(equation.params)
    for name, value in equation.params.items():
        rule = value.f if isinstance(value, linear_util.WrappedFun) else value
        if isinstance(rule, CapturedRule):
            params[name] = rule.contents()
            if isinstance(rule, _Vjp):
                del params["bwd"], params["out_trees"]
        elif type(value).__name__ in _ROOT_PRIMITIVES and isinstance(value.f, CapturedRule):
            # Its other parameters follow from its functions.
            params[name] = [(key, part.contents()) for key, part in value.params.items() if callable(part)]
            params["flags"] = [part for part in value.params.values() if isinstance(part, bool)]
    return params


def trace_derivative(jaxpr: Jaxpr) -> Jaxpr | None:
    """Return the jaxpr of a derivative with respect to all the arguments for which JAX has one, if any."""
    types = jaxprs.input_types(jaxpr)
    inexact = [place for place, like in enumerate(types) if jnp.issubdtype(like.dtype, jnp.inexact)]
    trace = partial(_trace_derivative, jaxprs.as_function(jaxpr), types)
    if (whole := trace(inexact)) is not None or len(inexact) < 2:
        return whole
    return trace([place for place in inexact if trace([place]) is not None])


def _trace_derivative(function: Callable[..., list[Any]], types: Sequence[Any], varied: list[int]) -> Jaxpr | None:
    """Trace the VJP, which reaches every rule, or else the JVP. Return None if both fail."""

    def derivative(is_reverse: bool, *arguments: Any) -> Any:
        """Run the VJP or the JVP with respect to the `varied` arguments."""

        def inexact_results(*values: Any) -> list[Any]:
            results = jaxprs.restricted(function, varied, arguments)(*values)
            return [result for result in results if jnp.issubdtype(jax.typeof(result).dtype, jnp.inexact)]

        point = [arguments[place] for place in varied]
        if not is_reverse:
            return jax.jvp(inexact_results, point, point)
        results, pull_back = jax.vjp(inexact_results, *point)
        return results, pull_back(results)

    for is_reverse in (True, False):
        with contextlib.suppress(Exception):  # it is raised again, with its explanation, if the derivative is needed
            return jax.make_jaxpr(partial(derivative, is_reverse))(*types)
    return None


def _captured_root(root: Any, recording: Recording, order: int) -> Any:
    """Return a copy of a `custom_root` primitive whose Python functions are captured rules."""
    functions = {name: _Function(part, recording, order) for name, part in root.params.items() if callable(part)}
    captured = copy.copy(root)
    vars(captured).update(functions, params=root.params | functions)
    jax.eval_shape(captured.expand, *captured.in_avals)  # even the value of a root comes from a Python function
    return captured


def _without_tangents(rule: Jaxpr, kept: list[bool], results: int) -> Jaxpr:
    """Specialise a JVP rule to the tangents that are `kept`. Numerical zeros would make NaN of an infinite factor."""
    types = jaxprs.input_types(rule)
    count, function = len(types) - len(kept), jaxprs.as_function(rule)
    varied = [place for place, flag in enumerate(kept, count) if flag]

    def specialized(primals: list[Any], tangents: list[Any]) -> list[Any]:
        zeros = [jnp.zeros(like.shape, like.dtype) for like in types[count:]]
        linear = jaxprs.restricted(function, varied, [*primals, *zeros])
        return [*function(*primals, *zeros)[:results], *jax.jvp(linear, tangents, tangents)[1][results:]]

    return jax.make_jaxpr(specialized)(types[:count], [types[place] for place in varied])


def _signature_item(leaf: Any, like: Any) -> _Array | None:
    """Return the entry of a signature for one argument, which is None for a zero."""
    if _is_zero(leaf) or like.dtype == jax.dtypes.float0:
        return None
    is_known = not like.shape and isinstance(like.dtype, np.dtype) and not isinstance(leaf, jax.core.Tracer)
    return _Array(like.shape, like.dtype, np.asarray(leaf).tobytes() if is_known else None)


def _covers(known: tuple[Any, ...], wanted: tuple[Any, ...]) -> bool:
    """Return whether the trace for one signature can serve another."""
    return len(known) == len(wanted) and all(
        b is None or a == b or (isinstance(b, _Array) and a == b._replace(value=None))
        for a, b in zip(known, wanted, strict=True)
    )


def _is_zero(value: Any) -> bool:
    return isinstance(value, ad.Zero | SymbolicZero)


def _wrapped(function: Callable[..., Any], original: Any) -> Any:
    return linear_util.wrap_init(function, debug_info=original.debug_info)
