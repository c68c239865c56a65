"""Declare a plain function of a pytree as a program with one output and no stages."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import Segment
from newtonx.errors import InputError, TracingError
from newtonx.program.program import Program
from newtonx.tracing import jaxprs
from newtonx.tracing.function import fresh_jaxpr
from newtonx.tracing.trees import Tree, TreeLeaf, tree_of
from newtonx.tracing.user_data import call_with_data


@dataclass(frozen=True)
class PlainFunction:
    """A fresh trace of `f(x, *args)`, as a function of the leaves of x.

    Attributes:
        name: The name of the Python function.
        tree: The structure of x.
        jaxpr: The trace, with one result. Its constants hold `args` and whatever else the function captured.
        results: The names of the leaves of the result, if that is a pytree.
        free: The values of further arguments of the trace, which follow the leaves and become its first parameters.
    """

    name: str
    tree: Tree
    jaxpr: jaxprs.Jaxpr
    results: tuple[Segment, ...]
    free: tuple[np.ndarray, ...] = ()

    def program(self, function: Callable[..., Any] | None = None, values: Sequence[Any] = ()) -> Program:
        """Declare the trace as the output, or else a `function` that also takes parameters like `values`."""
        p = Program()
        inputs = [p.input(leaf.name, leaf.shape) for leaf in self.tree.leaves]
        parameters = [p._hidden_parameter(_stand_in(value)) for value in values]

        def output(*arguments: Any) -> Any:
            return function(*arguments) if function else jaxprs.as_function(self.jaxpr)(*arguments)[0]

        output.__name__, p._warns = self.name, False  # the trace has had its warnings
        p.output(output, *inputs, *parameters)
        p._warns = True
        return self.named(p)

    def named(self, p: Program) -> Program:
        """Give a program of this function the structure of its argument, and the names of its results."""
        p._tree = None if self.tree == TreeLeaf("x", self.tree.leaves[0].shape) else self.tree
        p._outputs[0].result = replace(p._outputs[0].result, parts=self.results)  # type: ignore[call-arg]
        p._declarations.clear()  # their functions hold the trace, whose arrays and tracers a cache must not keep
        vars(p).pop("_system", None)
        return p


def checked_args(args: Any) -> tuple[Any, ...]:
    """Return the further arguments of a function. As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def trace_plain(f: Any, x0: Any, args: Any, *, warn: bool = True, free: tuple[np.ndarray, ...] = ()) -> PlainFunction:
    """Trace `f(x, *free, *args)` afresh, with x and `free` as the variables.

    A tuple of arrays of one shape is given as one array, unless the function refuses it.
    """
    if not callable(f):
        raise InputError(f"Give a Program or a function to solve, not {type(f).__name__}.")
    args, stacked = checked_args(args), _unknowns(x0, stacks=True)
    if isinstance(x0, Mapping):
        _require_one_argument(f, (*free, *args))
    try:
        return _trace(f, stacked, args, warn, free)
    except TracingError as error:
        is_named = isinstance(x0, tuple) and hasattr(x0, "_fields")
        if (other := _unknowns(tuple(x0) if is_named else x0, stacks=is_named)) != stacked:
            with contextlib.suppress(TracingError):
                return _trace(f, other, args, warn, free)
        raise error


def _unknowns(x0: Any, stacks: bool) -> Tree:
    """Return the structure of the unknowns, whose names are those of a dict's keys or else start with x."""
    try:
        tree = tree_of(x0, "x", stacks=stacks, bare_keys=True)
    except InputError as error:
        raise InputError(f"x0{str(error)[1:]}" if str(error).startswith("x ") else str(error)) from None
    if not tree.leaves:
        raise InputError(f"x0 holds no unknowns: {x0!r:.60}.")
    return tree


def _trace(
    f: Callable[..., Any], tree: Tree, args: tuple[Any, ...], warn: bool, free: tuple[np.ndarray, ...]
) -> PlainFunction:
    name, results, count = getattr(f, "__name__", ""), list[Segment](), len(tree.leaves)

    def of_leaves(*leaves: jax.Array) -> Any:
        """Call the function, and return its result as real arrays."""
        result = call_with_data(f, [tree.build(leaves[:count]), *leaves[count:]], args, drops_masked=True)
        if _is_real(result):
            return result
        own = tree_of(result, "F", bare_keys=True)
        results[:] = (Segment(leaf.name, leaf.shape) for leaf in own.leaves)
        parts = [jnp.asarray(part) for part in own.parts(result)]
        return parts[0] if len(parts) == 1 else parts

    signature = [jax.ShapeDtypeStruct(leaf.shape, np.float64) for leaf in tree.leaves]
    signature += [jax.ShapeDtypeStruct(value.shape, np.float64) for value in free]
    label = f"the output ({name})" if name.isidentifier() else "the output"
    jaxpr = fresh_jaxpr(of_leaves, signature, label, warn=warn)
    return PlainFunction(name, tree, jaxpr, tuple(results), free)


def _is_real(result: Any) -> bool:
    """Tell whether a result needs no taking apart: it is nested lists of real arrays, or no pytree at all."""
    if type(result) in (list, tuple):
        return all(item is not None and _is_real(item) for item in result)
    is_leaf = result is None or (jax.tree_util.all_leaves([result]) and not isinstance(result, Mapping))
    return is_leaf and not isinstance(result, complex) and getattr(getattr(result, "dtype", None), "kind", "") != "c"


def _require_one_argument(f: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        with contextlib.suppress(ValueError):  # it has no signature to read
            inspect.signature(f).bind({}, *args)
    except TypeError:
        raise InputError(
            "x0 is a dict, so the function must take one argument, a dict with the same names, and then any `args`."
        ) from None


def _stand_in(value: Any) -> np.ndarray:
    """Return the default of a parameter: its value, or if that is traced, ones that take no memory."""
    if not isinstance(value, jax.core.Tracer):
        return value
    dtype = np.dtype(value.dtype)
    shape = (*value.shape, 2) if dtype.kind == "c" else value.shape
    return np.broadcast_to(np.ones((), dtype if dtype.kind in "biu" else float), shape)
