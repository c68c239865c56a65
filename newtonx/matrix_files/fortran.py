"""Parse Fortran formats, and read numbers from their fixed-width fields."""

import re
from dataclasses import dataclass

import numpy as np

from newtonx.matrix_files.entries import FormatError

_ITEM = re.compile(
    r"(?P<scale>[+-]?\d\d?)P|(?P<gap>\d{0,3})X|T(?P<direction>[LR]?)(?P<tab>\d{1,3})|(?P<blanks>B[NZ])|S[PS]?|[,:]"
    r"|(?P<count>\d{0,4})(?:(?P<group>\()|(?P<kind>I|E[SN]?|[DFG])(?P<width>\d{1,3})(?:\.(?P<decimals>\d{1,3}))?(?:E\d)?)",
    re.ASCII,
)
_MAX_ITEMS = 100_000  # in a format with its repeats written out; an arbitrary cap, so a damaged one cannot fill memory
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
# Fortran drops the letter from an exponent of three digits, and writes a blank for its plus sign at times.
_REAL = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[EDQ]([+-]?[0-9]{1,4})|([+-][0-9]{1,4}))?")
_NOT_FINITE = re.compile(r"[+-]?(?:NAN|INF|INFINITY)")

Line = tuple[int, str]  # its number, and its text in capitals


@dataclass(frozen=True)
class Field:
    """The columns of one number in a line, and the rules for reading it."""

    start: int
    stop: int
    is_integer: bool
    decimals: int  # digits that lie behind the point, in a field that shows none
    scale: int  # the power of ten that a field with no exponent was multiplied by
    blank: str  # what a blank after the first digit stands for: nothing, or a zero

    def number(self, text: str) -> float | None:
        """Return the value of a text without blanks, or None if it is no number. An empty real field is zero."""
        if self.is_integer:
            return int(text) if _INTEGER.fullmatch(text) else None
        if (found := _REAL.fullmatch(text or "0")) is None:
            return float(text) if _NOT_FINITE.fullmatch(text) else None
        digits, exponent = found[1], found[2] or found[3]
        power = (int(exponent) if exponent else -self.scale) - (0 if "." in digits else self.decimals)
        return float(f"{digits}e{power}")


@dataclass(frozen=True)
class Format:
    """A parsed format: the fields of the first line and of each later one, which restarts at the last group."""

    first: list[Field]
    later: list[Field]

    @classmethod
    def parse(cls, text: str, line: int) -> "Format":
        """Parse a format such as `(1P,4D20.12)`, or raise `FormatError` at `line`."""
        try:
            items, restart = _expanded(text.replace(" ", "")[1:-1])
            first, scale, blank = _fields(items, 0, "")
            later = _fields(items[restart:], scale, blank)[0]
            if not later or len({field.is_integer for field in first}) > 1:
                raise ValueError
        except ValueError:
            raise FormatError(
                f"expected a format such as (16I5) or (1P,4D20.12), but found {text[:40]!r}", line
            ) from None
        return cls(first, later)

    @property
    def is_integer(self) -> bool:
        return self.first[0].is_integer

    def locate(self, index: int) -> tuple[int, Field]:
        """Return the line, counted from 0, and the field of the number at `index`."""
        if index < len(self.first):
            return 0, self.first[index]
        line, place = divmod(index - len(self.first), len(self.later))
        return line + 1, self.later[place]

    def lines_for(self, count: int) -> int:
        """Return how many lines `count` numbers take."""
        return self.locate(count - 1)[0] + 1 if count else 0

    def read(self, lines: list[Line], count: int, what: str) -> np.ndarray:
        """Read `count` numbers from `lines`, ignoring any later fields. `what` names them in an error."""
        numbers: list[float] = []
        for number, text in lines:
            fields = (self.later if numbers else self.first)[: count - len(numbers)]
            row = _read_words(text, fields)
            if None in row:
                row = _read_columns(text, fields)
            if None in row:
                field = fields[place := row.index(None)]
                found = text[field.start : field.stop].strip()
                raise FormatError(f"expected {len(fields)} {what}, but field {place + 1} is {found!r}", number)
            numbers += row  # type: ignore[arg-type]
        return np.array(numbers, dtype=np.int64 if self.is_integer else np.float64)


def split_formats(text: str) -> list[str]:
    """Return the outermost parenthesised groups of a line."""
    formats, depth, start = [], 0, 0
    for place, character in enumerate(text):
        if character == "(":
            start, depth = start if depth else place, depth + 1
        elif character == ")" and depth and not (depth := depth - 1):
            formats.append(text[start : place + 1])
    return formats


def _read_words(text: str, fields: list[Field]) -> list[float | None]:
    """Read a line as blank-separated words, or return [None] if they do not correspond to the fields.

    This is tried first, because some writers miscount their own widths.
    """
    words = text.split()
    has_label = words and text.index(words[0]) + len(words[0]) <= fields[0].start  # in columns that are skipped
    if len(words) != len(fields) or has_label or fields[-1].blank:
        return [None]
    return [field.number(word) for field, word in zip(fields, words, strict=True)]


def _read_columns(text: str, fields: list[Field]) -> list[float | None]:
    """Read a line by the columns of its fields, with None for each field that holds no number."""
    parts = [text[field.start : field.stop].lstrip() for field in fields]
    # Two numbers in one field and none in another mean that the line is not laid out in these columns.
    is_misplaced = [not all(parts) and bool(re.search(r"[0-9.] +[0-9.+-]", part)) for part in parts]
    return [
        None if misplaced else field.number(part.replace(" ", field.blank))
        for field, part, misplaced in zip(fields, parts, is_misplaced, strict=True)
    ]


def _expanded(text: str) -> tuple[list[re.Match[str]], int]:
    """Return a format's items with repeats written out, and the index of its last outer group. Raises ValueError."""
    items: list[re.Match[str]] = []
    restart = position = 0
    while position < len(text):
        if (item := _ITEM.match(text, position)) is None:
            raise ValueError
        own, position, count = [item], item.end(), int(item["count"] or 1)
        if item["group"]:
            group = split_formats(text[position - 1 :])[0]
            own, restart, position = _expanded(group[1:-1])[0], len(items), position - 1 + len(group)
        if not count or len(items) + count * len(own) > _MAX_ITEMS:
            raise ValueError
        items += own * count
    return items, restart


def _fields(items: list[re.Match[str]], scale: int, blank: str) -> tuple[list[Field], int, str]:
    """Return the fields of one line, then the scale and the meaning of blanks, which carry over to the next line."""
    fields, column = [], 0
    for item in items:
        if item["kind"]:
            if not (width := int(item["width"])):
                raise ValueError
            fields.append(Field(column, column + width, item["kind"] == "I", int(item["decimals"] or 0), scale, blank))
            column += width
        elif item["gap"] is not None:
            column += int(item["gap"] or 1)
        elif item["tab"]:
            tab = int(item["tab"])
            column = max({"L": column - tab, "R": column + tab, "": tab - 1}[item["direction"]], 0)
        elif item["scale"]:
            scale = int(item["scale"])
        elif item["blanks"]:
            blank = "0" if item["blanks"] == "BZ" else ""
    return fields, scale, blank
