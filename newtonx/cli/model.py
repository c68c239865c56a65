"""Load a user's model file and call its `build`."""

import ast
import contextlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from newtonx._support.naming import listed
from newtonx.api.trace import Stages, as_program
from newtonx.errors import InputError, NewtonxError
from newtonx.program import Program
from newtonx.tracing import double_precision

_WORDS = {"true": True, "false": False, "none": None}
_FLAGS = {"1": True, "0": False, "yes": True, "no": False, "true": True, "false": False}


def load_model(path: Path, settings: Sequence[str], *, finds_stages: bool = True) -> tuple[Program, Any]:
    """Run a model file, and return the program and the start that its `build` gives for the `--set` options.

    It runs in double precision, so that the JAX arrays that it makes keep their digits. A plain function is split into
    stages if `finds_stages` is true or it is an objective.
    """
    model = build_model(path, settings)
    with double_precision(), _model_errors(path):
        program = as_program(*model)
        if program is not model[0] and (finds_stages or program._system.is_objective):
            program = as_program(model[0], model[1], stages=Stages.WORTHWHILE)
        return program, model[1]


def build_model(path: Path, settings: Sequence[str]) -> tuple[Any, Any]:
    """Run a model file, and return the program or the plain function that its `build` gives, with the start."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}.")
    with double_precision(), _model_errors(path):
        build = getattr(_import(path), "build", None)
        if not callable(build):
            raise InputError(f"{path} must define build(**options), returning (program, x0).")
        model = build(**_options(build, settings, path))
        if not isinstance(model, tuple | list) or len(model) != 2:
            raise InputError(f"build() in {path} must return (program, x0), not {type(model).__name__}.")
        return model[0], model[1]


def _import(path: Path) -> types.ModuleType:
    """Execute a model file, and return it as the module `newtonx_model`."""
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script, so that it finds its neighbours
    module = sys.modules["newtonx_model"] = types.ModuleType("newtonx_model")
    module.__file__ = str(path)
    # Compiled from the source each time: cached bytecode misses an edit made within the same second.
    exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    return module


@contextlib.contextmanager
def _model_errors(path: Path) -> Iterator[None]:
    """Turn a failure in the model into a one-line `InputError` with its place, and send its prints to stderr."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if isinstance(error, NewtonxError) and not lines:
            raise
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        kind = "" if isinstance(error, NewtonxError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


def _options(build: Callable[..., Any], settings: Sequence[str], path: Path) -> dict[str, Any]:
    """Parse the NAME=VALUE settings into keyword arguments, and check them against the signature of `build`."""
    declared = inspect.signature(build).parameters.values()
    defaults = {p.name: p.default for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared)
    options = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not name:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        if name not in defaults and not takes_any:
            raise InputError(f"build() in {path} has no option {name!r}. It has {listed(list(defaults)) or 'none'}.")
        options[name] = _value(name, text, defaults.get(name))
    if missing := [name for name in defaults if defaults[name] is inspect.Parameter.empty and name not in options]:
        raise InputError(f"build() in {path} needs {listed([f'--set {name}=VALUE' for name in missing])}.")
    return options


def _value(name: str, text: str, default: Any) -> Any:
    """Parse a setting as a Python literal, or else keep its text. The option's default settles what is ambiguous."""
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in _FLAGS:
            raise InputError(f"--set {name} takes true or false, not {text!r}.")
        return _FLAGS[text.lower()]
    try:
        value = _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        value = text
    if isinstance(default, int | float) and not isinstance(value, int | float | None):
        raise InputError(f"--set {name} takes a number, not {text!r}.")
    return int(value) if isinstance(default, int) and isinstance(value, float) and value.is_integer() else value
