"""Short descriptions of values and reports, for a REPL and a notebook."""

import dataclasses
import html
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

# Matters of taste, which keep a description to a line or two.
_MAX_ELEMENTS, _MAX_ITEMS, _MAX_DEPTH, _MAX_CHARACTERS = 6, 4, 3, 240


class Report(str):
    """Text of several lines, which a REPL and a notebook show as `print` does."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def described(kind: str, *parts: object) -> str:
    """Return `<kind: part, part>`, without the parts that are empty or None."""
    return f"<{kind}: {', '.join(str(part) for part in parts if part)}>"


def shortened(text: str, most: int = _MAX_CHARACTERS) -> str:
    """Return text on one line, with at most `most` characters."""
    line = " ".join(text.split())
    return line if len(line) <= most else f"{line[: most - 3]}..."


def brief(value: Any, depth: int = _MAX_DEPTH) -> str:
    """Describe an array, or a pytree of them, on one line whose length does not grow with its size."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= _MAX_ELEMENTS:
            return shortened(np.array2string(np.asarray(value), separator=", ", threshold=_MAX_ELEMENTS)).replace(
                " ,", ","
            )
        ends = [np.array2string(np.asarray(value.flat[index]), precision=4) for index in (0, 1, -1)]
        return "[{}, {}, ..., {}] of shape {}".format(*ends, value.shape)
    name = type(value).__name__
    if isinstance(value, Mapping):
        return _joined("{", ((f"{key!r}: ", item) for key, item in value.items()), "}", depth)
    if dataclasses.is_dataclass(value) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        return _joined(f"{name}(", ((f"{key}=", getattr(value, key, None)) for key in names), ")", depth)
    if isinstance(value, tuple | list):
        opening, closing = "[]" if isinstance(value, list) else "()"
        return _joined(opening, (("", item) for item in value), closing, depth)
    return function_name(value) if callable(value) else shortened(repr(value))


def function_name(function: Any) -> str:
    """Return the name of a function, or else of its type, with no address and none of its data."""
    return getattr(function, "__name__", None) or f"<{type(function).__name__}>"


def linear_solve_parts(iterations: int | None, relative_residual: float | None, notes: tuple[str, ...]) -> list[str]:
    """Describe how a linear system was solved."""
    how = f"{iterations:,} iteration{'s' * (iterations != 1)}" if iterations else "direct"
    residual = "" if relative_residual is None else f"relative residual {relative_residual:.1e}"
    return [how, residual, shortened("; ".join(notes))]


def _joined(opening: str, items: Iterable[tuple[str, Any]], closing: str, depth: int) -> str:
    """Describe the first few items of a container, each after its prefix."""
    first = list(itertools.islice(items, _MAX_ITEMS + 1))
    parts = [prefix + brief(item, depth - 1) for prefix, item in first[: _MAX_ITEMS if depth else 0]]
    return opening + shortened(", ".join(parts + ["..."] * (len(first) > len(parts)))) + closing
