"""Read Harwell-Boeing and Rutherford-Boeing files: a header, then the columns in fixed Fortran fields."""

import re
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx.matrix_files.entries import AsymmetryError, FormatError, assembled, require_room, require_square
from newtonx.matrix_files.fortran import Format, Line, split_formats
from newtonx.matrix_files.matrix_market import refuse_missing_banner

_TYPE_LINE = re.compile(r"\s*([RCIPQ])([URSZH])([AE])((?:\s+[0-9]{1,18}){3,4})\s*")
_SYMMETRIES = {"U": "general", "R": "general", "S": "symmetric", "Z": "skew-symmetric", "H": "hermitian"}


def parse_harwell_boeing(text: str) -> sp.csr_array:
    """Return the matrix in the text of a Harwell-Boeing or Rutherford-Boeing file, or raise `FormatError`."""
    every_line = list(enumerate(text.upper().split("\n"), 1))
    lines = [line for line in every_line if line[1].strip()]
    # The type is on the third line, or on the second that is not blank if the title is.
    place, found = next(
        ((i, m) for i in (2, 1) if i < len(lines) and (m := _TYPE_LINE.fullmatch(lines[i][1]))), (0, None)
    )
    if found is None:
        refuse_missing_banner(text)
        message = "this is not a Matrix Market file, which starts with %%MatrixMarket, nor a Harwell-Boeing file, "
        raise FormatError(
            message + "whose third line holds a type such as RUA and the sizes", lines[:3][-1][0] if lines else 1
        )
    field, symmetry, header_line = found[1], _SYMMETRIES[found[2]], lines[place][0]
    if found[3] == "E":
        raise FormatError("this file lists finite elements, and only assembled matrices can be read", header_line)
    height, width, count = map(int, found[4].split()[:3])
    require_square((height, width), symmetry, header_line)
    numbers = {"P": 0, "Q": 0, "C": 2}.get(field, 1)
    blocks = _SectionReader(every_line, lines, place, 3 if numbers else 2)
    starts, start_line = blocks.read(width + 1, "column pointers")
    is_sound = np.concatenate([starts[:1] == 1, np.diff(starts) >= 0]) & (starts <= count + 1)
    is_sound[-1] &= starts[-1] == count + 1
    for column in np.flatnonzero(~is_sound)[:1]:
        message = f"column pointers must rise from 1 to {count + 1:,}, but number {column + 1:,} is {starts[column]}"
        raise FormatError(message, start_line(int(column)))
    rows, row_line = blocks.read(count, "row indices")
    for entry in np.flatnonzero((rows < 1) | (rows > height))[:1]:
        raise FormatError(f"the row index {rows[entry]} is outside 1 to {height:,}", row_line(int(entry)))
    require_room((height, width), count)
    values = blocks.read(numbers * count, "values")[0].astype(np.float64) if numbers else None
    if values is not None and numbers == 2:
        values = values.view(np.complex128)
    entries = (height, width), rows - 1, entry_rows(starts - 1), values
    try:
        return assembled(*entries, symmetry, row_line)
    except AsymmetryError:  # the collection's own YOUNG3C is marked symmetric, lists every entry, and is not symmetric
        return assembled(*entries, "general", row_line)


class _SectionReader:
    """A reader of the pointers, indices and values in turn, by their formats.

    It does not use the header's counts of lines for these sections, which are often wrong.
    """

    def __init__(self, every_line: list[Line], lines: list[Line], type_place: int, count: int) -> None:
        """Parse `count` formats. `lines` are those that are not blank, and the type is at `type_place` among them."""
        number, text = lines[min(type_place + 1, len(lines) - 1)]
        given = split_formats(text[:200])[:count]
        self._formats = [Format.parse(item, number) for item in given]
        if len(given) < count or not all(item.is_integer for item in self._formats[:2]):
            raise FormatError(f"expected {count} formats, of which the first two are for integers", number)
        self._every_line, self._lines, self._type_place, self._next = every_line, lines, type_place, type_place + 2
        self._is_cut_short, self._lines_after = bool(every_line[-1][1].strip()), 0
        if self._next < len(lines) and re.match(r"\s*[FM][A-Z ]{2}", lines[self._next][1]):
            self._next += 1  # it describes the right-hand sides, which follow the matrix
            counts = re.findall("[0-9]{1,18}", lines[type_place - 1][1])
            self._lines_after = int(counts[4]) if len(counts) > 4 else 0

    def read(self, count: int, what: str) -> tuple[np.ndarray, Callable[[int], int]]:
        """Return the next section's numbers, and a function that gives the line of each."""
        form = self._formats.pop(0)
        needed = form.lines_for(count)
        own = (not form.is_integer and self._with_blank_lines(form, count)) or self._lines[self._next :][:needed]
        self._next += needed
        # Without a final line break, only its width shows whether the last number is whole.
        is_last = self._is_cut_short and own and own[-1] == self._lines[-1]
        if len(own) < needed or (is_last and len(own[-1][1]) < form.locate(count - 1)[1].stop):
            raise FormatError(f"the file ends before all {count:,} {what} are listed", self._lines[-1][0])
        return form.read(own, count, what), lambda index: own[form.locate(index)[0]][0]

    def _with_blank_lines(self, form: Format, count: int) -> list[Line]:
        """Return the lines of the values if some of them hold only blank fields, and otherwise an empty list.

        An editor may add blank lines too, so they count only where nothing else gives the right number of lines.
        """
        needed, previous = form.lines_for(count), self._lines[self._next - 1][0]
        own = self._every_line[previous : previous + needed]
        filled = sum(bool(text.strip()) for _, text in own)
        if len(own) < needed or filled == needed or len(self._lines) - self._next - filled != self._lines_after:
            return []
        is_single_spaced = previous - self._lines[self._type_place][0] == self._next - 1 - self._type_place
        # Empty lines at the very end are those of a file that was cut short.
        is_whole = self._lines_after or own[-1][1].strip() or len(own[-1][1]) >= form.locate(count - 1)[1].stop
        return own if is_single_spaced and is_whole else []
