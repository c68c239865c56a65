"""Pickle a program as the list of its declarations, which are made again on loading and checked against the first."""

import contextvars
import copy
import functools
import pickle
import pkgutil
import sys
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp

from newtonx._support.pickles import NotPicklableError
from newtonx._support.reprs import function_name
from newtonx._support.thread_warnings import ignored_warnings
from newtonx.program.variables import Variable
from newtonx.tracing.digest import digest

Method = TypeVar("Method", bound=Callable[..., Any])

_CHANGED = (
    "Data that it read has changed since, such as a loop variable, an array changed in place, or a global that differs "
    "in this process. Give such data as an argument after the function, as in p.explicit(name, f, x, a.copy())."
)
_is_on_trial = contextvars.ContextVar("is_on_trial", default=False)  # a function may refer to its own program


class Declaration(NamedTuple):
    """One call of a program's method or, if `method` is a function, the call of it that returned the program."""

    method: str | Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Any = None

    @property
    def label(self) -> str:
        """What messages call it."""
        first = next(iter([*self.arguments, *self.options.values()]))
        if not isinstance(self.method, str):
            return f"the traced function {function_name(first)}"
        if self.method == "output":
            return f"the output {self.options.get('name') or function_name(first)!r}"
        return f"the {self.method if self.method in ('input', 'parameter') else 'stage'} {first!r}"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = tuple(_JaxName(item.__name__) if _is_in_jax_numpy(item) else item for item in self.arguments)
        return Declaration, (self.method, arguments, self.options, self.result)


class _JaxName(str):
    """The name of a function such as `jnp.subtract`, which `pickle` refuses. It loads as that function."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"jax.numpy:{self}",)


def _is_in_jax_numpy(value: Any) -> bool:
    return callable(value) and getattr(jnp, function_name(value), None) is value


def recorded(method: Method) -> Method:
    """Make a declaring method of `Program` record each call that succeeds."""

    @functools.wraps(method)
    def declare(self: "Replayable", *arguments: Any, **options: Any) -> Any:
        if self._aliases:
            arguments, options = _translated((arguments, options), self._aliases)
        count = len(self._declarations)
        result = method(self, *arguments, **options)
        self._declarations[count:] = [Declaration(method.__name__, _snapshot(arguments), _snapshot(options), result)]
        return result

    return cast(Method, declare)


class Replayable:
    """The part of `Program` that copies and pickles it."""

    def __init__(self) -> None:
        self._declarations: list[Declaration] = []
        self._aliases: dict[Variable, Variable] = {}  # from the variables that were unpickled with it to its own

    def __copy__(self) -> Self:
        """Return a program that can be extended on its own. Stages never change, so it shares them and their code."""
        _ = self._declarations  # completes a load that was put off
        other = object.__new__(type(self))
        vars(other).update({k: copy.copy(v) if type(v) in (list, dict) else v for k, v in vars(self).items()})
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = self.__copy__()
        vars(other).update(copy.deepcopy(_users_attributes(self), memo))
        return other

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the declarations with their digests. Whatever would fail on loading here raises now."""
        state: dict[str, Any] = {
            "declarations": list(self._declarations),
            "aliases": self._aliases,
            "digests": _digests(self),
        }
        if not _is_on_trial.get():
            _require_picklable(self._declarations, _calling_pickler(sys._getframe(1)))
            _replayed(type(self), **state)
        return state, _users_attributes(self)

    def __setstate__(self, states: tuple[dict[str, Any], dict[str, Any]]) -> None:
        """Declare the program again or, if that fails, at its first use.

        An object that holds both the program and its functions is not whole yet. And an error while a task is loaded
        would hang a `multiprocessing.Pool`, whereas one in the task reaches the caller.
        """
        state, attributes = states
        vars(self).update(attributes)
        try:
            vars(self).update(vars(_replayed(type(self), **state)))
        except NotPicklableError:
            vars(self)["_unloaded"] = state

    if not TYPE_CHECKING:  # a type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("__") and (state := vars(self).get("_unloaded")):
                vars(self).update(vars(_replayed(type(self), **state)))
                vars(self).pop("_unloaded", None)
            return object.__getattribute__(self, name)


def _snapshot(value: Any) -> Any:
    """Copy nested lists, tuples and dicts, which the user may change later. Arrays are shared, to save their memory."""
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    return type(value)(map(_snapshot, value)) if type(value) in (list, tuple) else value


def _empty_program(kind: type) -> Any:
    """Return a new `Program`, and not one of a user's subclass, which may declare in its own methods."""
    return kind.__mro__[kind.__mro__.index(Replayable) - 1]()


def _users_attributes(program: Replayable) -> dict[str, Any]:
    """Return the attributes that a user or a subclass has added to a program."""
    own = {*vars(empty := _empty_program(type(program))), *dir(empty)}
    return {name: value for name, value in vars(program).items() if name not in own}


def _replayed(kind: type, declarations: list[Declaration], aliases: dict[Variable, Variable], digests: Any) -> Any:
    """Make the declarations in a new program, and raise `NotPicklableError` unless they give the same digests."""
    program = _empty_program(kind)
    for declaration in declarations:
        method, arguments, options, result = declaration
        try:
            with ignored_warnings():  # they were given the first time
                if isinstance(method, str):
                    program._aliases.update(_pairs(result, getattr(program, method)(*arguments, **options)))
                else:
                    program = method(*arguments, **options)
        except Exception as error:
            raise NotPicklableError(
                f"The program cannot be copied, because declaring {declaration.label} again fails: {error} {_CHANGED}"
            ) from error
    if (found := _digests(program)) != digests:
        label = next((old[0] for old, new in zip(digests, found, strict=False) if old != new), "the function")
        raise NotPicklableError(
            f"The program cannot be copied, because {label} is no longer what was declared. {_CHANGED}"
        )
    program._aliases.update({old: program._aliases[own] for old, own in aliases.items() if own in program._aliases})
    return program


def _digests(program: Any) -> list[tuple[str, bytes]]:
    """Return a label and a digest for all that determines a program's values and derivatives."""
    arrays = [*program._parameters.items(), *program._constants.items()]
    return [
        *((f"the input {variable.name!r}", digest(variable.shape)) for variable in program._inputs),
        *((f"the value of {variable.name!r}", digest(array)) for variable, array in arrays),
        *(
            (stage.traced.label.partition(" (at ")[0], digest([stage.traced, [v.name for v in stage.arguments]]))
            for stage in (*program._stages, *program._outputs)
        ),
    ]


def _pairs(old: Any, new: Any) -> Iterator[tuple[Variable, Variable]]:
    """Yield each variable in the result of a declaration, such as its trajectory, with that of the same one again."""
    waiting, seen = [(old, new)], set()
    while waiting:
        for one, other in zip(*map(jax.tree.leaves, waiting.pop()), strict=False):
            if isinstance(one, Variable) and one not in seen:
                seen.add(one)
                yield one, other
                waiting += [(item, vars(other).get(name)) for name, item in vars(one).items()]


def _translated(value: Any, aliases: dict[Variable, Variable]) -> Any:
    """Return a pytree with its variables replaced by those that they stand for. Dicts keep their order."""
    if isinstance(value, Variable):
        return aliases.get(value, value)
    if type(value) is dict:
        return {key: _translated(item, aliases) for key, item in value.items()}
    items, node = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
    if any(item is value for item in items):
        return value
    translated = [_translated(item, aliases) for item in items]
    return (
        value if all(a is b for a, b in zip(items, translated, strict=True)) else jax.tree.unflatten(node, translated)
    )


def _calling_pickler(frame: types.FrameType) -> type[pickle.Pickler]:
    """Return the kind of pickler that runs in a frame. The protocol does not say, but cloudpickle's `dump` shows."""
    caller = frame.f_locals.get("self")
    return type(caller) if isinstance(caller, pickle.Pickler | pickle._Pickler) else pickle.Pickler  # type: ignore[return-value]


def _require_picklable(declarations: list[Declaration], kind: type[pickle.Pickler]) -> None:
    """Pickle each declaration on trial, since the pickler's own error would not name the stage."""
    try:
        pickler = kind(types.SimpleNamespace(write=lambda data: None))
    except TypeError:  # it needs other arguments, and will give its own error
        return
    token = _is_on_trial.set(True)
    try:
        for declaration in declarations:
            try:
                pickler.dump(declaration)
            except Exception as error:
                raise NotPicklableError(
                    f"The program cannot be pickled, because {declaration.label} cannot: {error}. Define its function "
                    "at the top level of a module, or use cloudpickle, which takes lambdas and closures, or build the "
                    "program in the process that needs it."
                ) from error
    finally:
        _is_on_trial.reset(token)
