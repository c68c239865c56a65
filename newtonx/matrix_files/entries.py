"""From the entries that a file lists to the whole matrix."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from newtonx.errors import TooLargeError
from newtonx.memory import require_memory

SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_LARGEST_INDEX = np.iinfo(np.int32).max


class FormatError(Exception):
    """A fault in a file, to which the reader adds the file's name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def require_room(shape: tuple[int, ...], entries: int) -> None:
    what = f"A {shape[0]:,} x {shape[1]:,} matrix with {entries:,} entries"
    if max(*shape, entries) > _LARGEST_INDEX:
        raise TooLargeError(f"{what} is over the limit of {_LARGEST_INDEX:,} rows, columns or entries.")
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
    """Duplicates add up, unless there are no `values`. `line_of` finds an entry in the file."""
    data = np.ones(len(rows)) if values is None else values
    if symmetry != "general" and not _holds_both_triangles(rows, columns, shape[0], line_of):
        is_off = rows != columns
        if symmetry == "skew-symmetric" and values is not None:
            for entry in np.flatnonzero(~is_off & (data != 0))[:1]:
                raise FormatError("a skew-symmetric matrix has only zeros on its diagonal", line_of(int(entry)))
        mirrored = {"skew-symmetric": np.negative, "hermitian": np.conjugate}.get(symmetry, np.positive)(data[is_off])
        data = np.concatenate([data, mirrored])
        rows, columns = np.concatenate([rows, columns[is_off]]), np.concatenate([columns, rows[is_off]])
    matrix = sp.csr_array((data, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
    if values is None:
        matrix.data = np.sign(matrix.data) + (matrix.data == 0)
    return matrix


def _holds_both_triangles(rows: np.ndarray, columns: np.ndarray, size: int, line_of: Callable[[int], int]) -> bool:
    """Some published files are marked symmetric but list every entry, and mirroring would count those twice."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    if not (rows < columns).any():
        return False
    paired = np.flatnonzero((rows != columns) & np.isin(rows * size + columns, columns * size + rows))
    if 0 < len(paired) < np.count_nonzero(rows != columns) / 2:
        row, column = rows[paired[-1]] + 1, columns[paired[-1]] + 1
        message = f"({row}, {column}) is listed as well as ({column}, {row}), in a file that holds one triangle"
        raise FormatError(message, line_of(int(paired[-1])))
    return bool(len(paired))
