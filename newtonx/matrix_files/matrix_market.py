"""Read Matrix Market files.

SciPy parses the numbers, but the text is checked first. SciPy stops silently at a character that it does not know, so
that 1.5D+03 and 1,5 are both misread, and it allocates whatever the header claims.
"""

import io
import itertools
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from newtonx.matrix_files.entries import SYMMETRIES, FormatError, assembled, require_room, require_square

_NUMBERS_IN = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_NUMBER = r"[+-]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[ed][+-]?+[0-9]++)?+|inf(?:inity)?+|nan)"
_INDEX = r"\+?+[0-9]{1,18}+"
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
_FILLED_LINE = re.compile(r"^ *\S.*", re.MULTILINE)


def is_matrix_market(text: str) -> bool:
    return bool(re.match(r"\s*%+\s*matrix ?market", text[:1000], re.IGNORECASE))


def refuse_missing_banner(text: str) -> None:
    """Raise if the text starts as the rest of a Matrix Market file does, with a comment or a line of numbers."""
    if found := re.match(rf"\s*(%|{_INDEX}(?:[ \t]+{_NUMBER}){{1,3}}[ \t]*$)", text, re.IGNORECASE | re.MULTILINE):
        message = f"the banner is missing: a Matrix Market file must start with a line such as {_EXAMPLE!r}"
        raise FormatError(message, _line(text, found.start(1)))


def parse_matrix_market(text: str) -> sp.csr_array:
    """Return the matrix in the text of a Matrix Market file, or raise `FormatError`."""
    text = text.lower().replace("\t", " ").replace("\xa0", " ") + "\n"
    banner_start = text.index("%")
    is_sparse, numbers, symmetry = _banner(
        text[banner_start : text.index("\n", banner_start)], _line(text, banner_start)
    )
    text = re.sub(r"%.*", "", text)
    header = _FILLED_LINE.search(text)
    if header is None or not re.fullmatch(rf" *{_INDEX}(?: +{_INDEX}){{{1 + is_sparse}}} *", header[0]):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise FormatError(f"expected the numbers of {wanted}", _line(text, header.start() if header else len(text) - 1))
    height, width, *claimed = map(int, header[0].split())
    shape, header_line = (height, width), _line(text, header.start())
    require_square(shape, symmetry, header_line)
    triangle = height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = claimed[0] if is_sparse else height * width if symmetry == "general" else triangle

    def line_of(entry: int) -> int:
        return _line(text, next(itertools.islice(_FILLED_LINE.finditer(text, header.end()), entry, None)).start())

    body = _checked_body(text, header.end(), [_INDEX] * 2 * is_sparse + [_NUMBER] * numbers)
    found = body.count("\n")
    if found > count:
        raise FormatError(f"there are more entries than the {count:,} that line {header_line} declares", line_of(count))
    if found < count:
        message = f"the file ends after {found:,} of the {count:,} entries that line {header_line} declares"
        raise FormatError(message, _line(text, len(text.rstrip())))
    require_room(shape, count)
    if not count:
        return sp.csr_array(shape, dtype=np.complex128 if numbers == 2 else np.float64)
    kind = f"{('pattern', 'real', 'complex')[numbers]} general"
    if not is_sparse:
        values = _through_scipy(f"array {kind}\n{count} 1", body)[:, 0]
        places = np.triu_indices(height, symmetry == "skew-symmetric") if symmetry != "general" else None
        columns, rows = places or np.divmod(np.arange(count), height)
        matrix = assembled(shape, rows, columns, values, symmetry, line_of)
        matrix.eliminate_zeros()
        return matrix
    try:
        listed = _through_scipy(f"coordinate {kind}\n{height} {width} {count}", body)
    except (ValueError, OverflowError) as error:
        for entry, line in enumerate(body.splitlines()):
            row, column = map(int, line.split()[:2])
            if not (0 < row <= height and 0 < column <= width):
                message = (
                    f"the index ({row}, {column}) is outside this {height:,} x {width:,} matrix; indices start at 1"
                )
                raise FormatError(message, line_of(entry)) from None
        raise FormatError(str(error).rstrip(".")) from None
    return assembled(shape, listed.row, listed.col, listed.data if numbers else None, symmetry, line_of)


def _banner(banner: str, line: int) -> tuple[bool, int, str]:
    """Parse the banner. Return whether entries have indices, how many numbers each value has, and the symmetry."""
    words = banner.partition("market")[2].split()
    layout, field, symmetry = [*words[1:], "", "", ""][:3]
    is_known = len(words) == 4 and words[0] == "matrix" and field in _NUMBERS_IN and symmetry in SYMMETRIES
    if not is_known or layout not in ("coordinate", "array") or (layout, field) == ("array", "pattern"):
        raise FormatError(f"expected a banner such as {_EXAMPLE!r}, but found {banner.strip()[:80]!r}", line)
    return layout == "coordinate", _NUMBERS_IN[field], symmetry


def _checked_body(text: str, start: int, fields: list[str]) -> str:
    """Check that each entry's line matches the patterns `fields`, and return those lines as SciPy reads them."""
    valid = re.compile(rf"(?: *+(?:{' ++'.join(fields)} *+)?+\n)*+").match(text, start)
    assert valid is not None
    if valid.end() < len(text):
        found = text[valid.end() : text.index("\n", valid.end())].strip()
        raise FormatError(
            f"expected {len(fields)} numbers for an entry, but found {found[:60]!r}", _line(text, valid.end())
        )
    return re.sub(r"\n[ \n]+", "\n", text[start:].replace("d", "e").replace("+", "")).lstrip()


def _through_scipy(header: str, body: str) -> sp.coo_array:
    return scipy.io.mmread(io.BytesIO(f"%%MatrixMarket matrix {header}\n{body}".encode()), spmatrix=False)


def _line(text: str, position: int) -> int:
    """Return the number of the line that holds a position in the text, counted from 1."""
    return text.count("\n", 0, position) + 1
