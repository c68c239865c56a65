"""Assemble the entries that a file lists into a whole matrix, and check its symmetry."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import require_memory
from newtonx._support.validation import MAX_INDEX
from newtonx.errors import TooLargeError

SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_MIRRORS: dict[str, np.ufunc] = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_SYMMETRY_RTOL = 1e-12  # a heuristic: an entry and its transpose may have been computed separately


class FormatError(Exception):
    """A fault in a file, to which the reader adds the file's name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class AsymmetryError(FormatError):
    """A file lists both triangles, and they do not have the symmetry that it claims."""


def require_room(shape: tuple[int, ...], entries: int) -> None:
    """Raise `TooLargeError` if a matrix of this size exceeds 32-bit indices or the memory limit."""
    what = f"A {shape[0]:,} x {shape[1]:,} matrix with {entries:,} entries"
    if max(*shape, entries) > MAX_INDEX:
        raise TooLargeError(f"{what} is over the limit of {MAX_INDEX:,} rows, columns or entries.")
    require_memory(16.0 * sum(shape) + 48.0 * entries, what, "Check the file's header.")


def require_square(shape: tuple[int, int], symmetry: str, line: int) -> None:
    if symmetry != "general" and shape[0] != shape[1]:
        raise FormatError(f"a {symmetry} matrix must be square, but this one is {shape[0]:,} x {shape[1]:,}", line)


def assembled(
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray | None,
    symmetry: str,
    line_of: Callable[[int], int],
) -> sp.csr_array:
    """Return the CSR matrix of the listed entries, mirroring a triangle as `symmetry` says.

    Duplicates add up, except in a pattern, which has no `values`. `line_of` gives an entry's line in the file.
    """
    data = np.ones(len(rows)) if values is None else values
    if symmetry != "general":
        mirror = _MIRRORS[symmetry]
        if values is not None and symmetry != "symmetric":
            for entry in np.flatnonzero((rows == columns) & ~_agree(data, mirror(data)))[:1]:
                allowed = "real numbers" if symmetry == "hermitian" else "zeros"
                raise FormatError(f"a {symmetry} matrix has only {allowed} on its diagonal", line_of(int(entry)))
        if (rows < columns).any():
            kept = ~_mirrored_duplicates(rows, columns, values, symmetry, line_of)
            rows, columns, data = rows[kept], columns[kept], data[kept]
        is_off = rows != columns
        data = np.concatenate([data, mirror(data[is_off])])
        rows, columns = np.concatenate([rows, columns[is_off]]), np.concatenate([columns, rows[is_off]])
    matrix = sp.csr_array((data, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
    if values is None:
        matrix.data = np.sign(matrix.data) + (matrix.data == 0)
    return matrix


def _mirrored_duplicates(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray | None, symmetry: str, line_of: Callable[[int], int]
) -> np.ndarray:
    """Mark the entries above the diagonal that are listed below it too, and check that the two agree.

    Some published files are marked symmetric but list both triangles, and mirroring would count those twice.
    """
    low, high = np.minimum(rows, columns).astype(np.int64), np.maximum(rows, columns).astype(np.int64)
    pairs, pair_of = np.unique(low << 32 | high, return_inverse=True)
    sides = rows > columns, rows < columns
    is_paired = np.logical_and(*(np.bincount(pair_of[side], minlength=len(pairs)) for side in sides))[pair_of]

    def refuse(entry: int, fault: str, kind: type[FormatError] = FormatError) -> FormatError:
        own, image = (f"({i[entry] + 1}, {j[entry] + 1})" for i, j in ((rows, columns), (columns, rows)))
        return kind(fault.format(own, image), line_of(int(entry)))

    # Among entries that are mostly listed once, a pair may as well be two terms of a sum.
    if 0 < np.count_nonzero(is_paired) < np.count_nonzero(rows != columns) / 2:
        raise refuse(np.flatnonzero(is_paired)[-1], "{} is listed as well as {}, in a file that holds one triangle")
    if values is not None:
        sums = np.zeros((2, len(pairs)), values.dtype)
        with np.errstate(all="ignore"):
            for total, side in zip(sums, sides, strict=True):
                np.add.at(total, pair_of[side], values[side])
        differing = np.flatnonzero(is_paired & ~_agree(_MIRRORS[symmetry](sums[0]), sums[1])[pair_of])
        if len(differing):
            entry = differing[pair_of[differing] == pair_of[differing[0]]][-1]
            own, image = sums[:, pair_of[entry]][:: -1 if sides[1][entry] else 1]
            raise refuse(
                entry, f"{{}} is {own} but {{}} is {image}, in a matrix that is marked {symmetry}", AsymmetryError
            )
    return is_paired & sides[1]


def _agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where two arrays are equal up to rounding. NaN equals NaN."""
    with np.errstate(all="ignore"):
        return np.isclose(first, second, rtol=_SYMMETRY_RTOL, atol=0.0, equal_nan=True)
