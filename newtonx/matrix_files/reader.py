"""Open a matrix file, and tell its format from its content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import require_memory
from newtonx.errors import InputError, NewtonxError, TooLargeError
from newtonx.matrix_files.entries import FormatError, require_room
from newtonx.matrix_files.harwell_boeing import parse_harwell_boeing
from newtonx.matrix_files.matrix_market import is_matrix_market, parse_matrix_market

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK_BYTES = 1 << 24  # read between checks of the memory limit, since a compressed file's size is not known
_COPIES = 6  # an estimate of how many copies of a file's text parsing holds at once


def read_matrix(path: str | os.PathLike[str]) -> sp.csr_array:
    """Read a Matrix Market, Harwell-Boeing, Rutherford-Boeing or `.npz` file.

    Args:
        path: The file, which may be compressed by gzip, bzip2 or xz. Its content decides the format, not its name.

    Returns:
        A CSR array of float64, or of complex128 if the file is complex. A stored triangle is mirrored, a pattern gets
        ones, and stored zeros are kept.

    Raises:
        InputError: The file cannot be read or is malformed. The message gives its name and, where known, the line.
        TooLargeError: The matrix would not fit in memory.

    Reference: Duff, Grimes and Lewis, Sparse matrix test problems, 1989.

    >>> import pathlib, tempfile, newtonx as nx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "a.mtx")
    ...     _ = path.write_text("%%MatrixMarket matrix coordinate real symmetric\\n2 2 1\\n2 1 3.5\\n")
    ...     print(nx.read_matrix(path).toarray())
    [[0.  3.5]
     [3.5 0. ]]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_matrix needs the path of a file, not {type(path).__name__}.")
    try:
        content = _content(Path(path))
        if content.startswith(b"PK\x03\x04"):
            return _parse_npz(content)
        text = _text(content)
        return parse_matrix_market(text) if is_matrix_market(text) else parse_harwell_boeing(text)
    except FormatError as error:
        place = f"{path}, line {error.line}" if error.line else str(path)
        raise InputError(f"{place}: {error}.") from None
    except MemoryError as error:
        raise TooLargeError(
            f"{path}: {error if isinstance(error, NewtonxError) else 'it does not fit in memory.'}"
        ) from None


def _content(path: Path) -> bytes:
    """Return a file's bytes, decompressed if need be, within the memory limit."""
    try:
        with path.open("rb") as raw:
            start = raw.peek(8)
            opener = next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), None)
            stream, content = opener(raw) if opener else raw, bytearray()  # type: ignore[operator]
            while piece := stream.read(_CHUNK_BYTES):
                content += piece
                require_memory(_COPIES * len(content), "Reading it", "Convert it to .npz on a larger machine.")
            return bytes(content)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, NewtonxError):
            raise
        raise FormatError(f"it cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _text(content: bytes) -> str:
    """Decode a file and normalise its line breaks.

    Only comments and titles hold anything but ASCII, so a wrong guess at a code page changes no number.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _parse_npz(content: bytes) -> sp.csr_array:
    """Return the matrix in an archive from `scipy.sparse.save_npz`, or in one that holds a single dense matrix."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            matrix = archive[archive.files[0]] if len(archive.files) == 1 else sp.load_npz(io.BytesIO(content))
        if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
            raise ValueError(f"it holds {matrix.dtype} of shape {matrix.shape}")
        require_room(matrix.shape, matrix.size)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # native code would follow a bad index out of its array
        result = sp.csr_array(matrix.astype(np.complex128 if matrix.dtype.kind == "c" else np.float64))
    except (MemoryError, NewtonxError):
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise FormatError(f"this is not a matrix as scipy.sparse.save_npz writes it ({error})") from None
    result.sum_duplicates()
    return result
