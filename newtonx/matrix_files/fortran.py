"""Numbers in the fixed fields of a Fortran format."""

import re
from dataclasses import dataclass

import numpy as np

from newtonx.matrix_files.entries import FormatError

_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d\d?)P,?)?(?P<count>\d{0,4})\(?(?:(?P<inner_scale>[+-]?\d\d?)P,?)?(?:(?P<gap>\d{0,3})X,)?"
    r"(?P<kind>I|E[SN]?|[DFG])(?P<width>\d{1,3})(?:\.(?P<decimals>\d{1,3}))?(?:E\d)?\)?\)",
    re.ASCII,
)
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
# Fortran drops the letter from an exponent of three digits, and writes a blank for its plus sign at times.
_REAL = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[EDQ]([+-]?[0-9]{1,4})|([+-][0-9]{1,4}))?")
_NOT_FINITE = re.compile(r"[+-]?(?:NAN|INF|INFINITY)")

Line = tuple[int, str]  # its number, and its text in capitals


@dataclass(frozen=True)
class Format:
    count: int  # fields in a line
    width: int
    is_integer: bool
    decimals: int  # digits that lie behind the point, in a field that shows none
    scale: int  # the power of ten that a field with no exponent was multiplied by

    @classmethod
    def parse(cls, text: str, line: int) -> "Format":
        found = _FORMAT.fullmatch(text.replace(" ", ""))
        if found is None or not int(found["count"] or 1) or not int(found["width"]):
            raise FormatError(f"expected a format such as (16I5) or (1P,4D20.12), but found {text[:40]!r}", line)
        width = int(found["width"]) + (0 if found["gap"] is None else int(found["gap"] or 1))
        scale, is_integer = int(found["scale"] or found["inner_scale"] or 0), found["kind"] == "I"
        return cls(int(found["count"] or 1), width, is_integer, 0 if is_integer else int(found["decimals"] or 0), scale)

    def lines_for(self, count: int) -> int:
        return -(-count // self.count)

    def read(self, lines: list[Line], count: int, what: str) -> np.ndarray:
        """Fields after the last one that is wanted are passed over."""
        numbers: list[float] = []
        for number, text in lines:
            wanted = min(self.count, count - len(numbers))
            # Some writers miscount their own widths, so blanks decide where they separate the right number of fields.
            words = text.split()
            row = list(map(self._number, words)) if len(words) == wanted else [None]
            if None in row:
                fields = [text[start : start + self.width] for start in range(0, wanted * self.width, self.width)]
                row = [self._number(field.replace(" ", "")) for field in fields]
                if None in row:
                    found = fields[row.index(None)].strip()
                    raise FormatError(f"expected {wanted} {what}, but field {row.index(None) + 1} is {found!r}", number)
            numbers += row  # type: ignore[arg-type]
        return np.array(numbers, dtype=np.int64 if self.is_integer else np.float64)

    def _number(self, field: str) -> float | None:
        if self.is_integer:
            return int(field) if _INTEGER.fullmatch(field) else None
        if (found := _REAL.fullmatch(field)) is None:
            return float(field) if _NOT_FINITE.fullmatch(field) else None
        digits, exponent = found[1], found[2] or found[3]
        power = (int(exponent) if exponent else -self.scale) - (0 if "." in digits else self.decimals)
        return float(f"{digits}e{power}")
