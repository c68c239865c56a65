"""Write results to files and to standard output."""

import argparse
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO, Any

from newtonx._support.remedies import without_sentences
from newtonx.errors import InputError

# Not `method`, `solver` or `rtol`, by which a message means the option of a stage or of a linear solver.
_FLAGS = "tol max_steps least_squares minimize span start max_points max_step time_limit effort"
_PYTHON_ONLY = "`(args|bounds|scale|preconditioner)`"


def check_destination(path: Path, flag: str, suffixes: Collection[str]) -> None:
    """Raise `InputError` unless `path` has one of the suffixes and can be written. Call it before the work is done."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} {path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{flag} {path} cannot be written, because there is no folder {path.parent}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{flag} {path} cannot be written: it is a folder, or its folder is read-only.")


def unused_path(suffix: str) -> Path:
    """Return a new file name for what there is to save, after a Ctrl-C with no --output given."""
    paths = (Path(f"interrupted{number or ''}{suffix}") for number in itertools.count())
    return next(path for path in paths if not path.exists())


def write_file(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Write a file atomically, so that an earlier one at `path` is replaced only by a complete new one."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror}.") from error
    finally:
        partial.unlink(missing_ok=True)


def with_flags(message: object, arguments: argparse.Namespace) -> str:
    """Return a message of the library with the command's flags for its options, and no advice that needs Python."""
    text = str(message)
    if hasattr(arguments, "model") and text.startswith(f"{arguments.model}, line"):  # it is about the model's own call
        return text
    for name in vars(arguments).keys() & _FLAGS.split():
        text = re.sub(rf"`{name}`|^{name}(?= must)", "--" + name.replace("_", "-"), text)
    return without_sentences(text, _PYTHON_ONLY)


def print_json(report: Any) -> None:
    print(json.dumps(_without_nan(report), indent=2, allow_nan=False))


def _without_nan(value: Any) -> Any:
    """Replace NaN and infinity by None throughout a report, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
