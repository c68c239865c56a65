"""Read sparse matrices from the files in which collections publish them."""

from newtonx.matrix_files.reader import read_matrix

__all__ = ["read_matrix"]
