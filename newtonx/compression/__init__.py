"""From a sparsity pattern to seeds, and from products with those seeds back to the matrix."""

from newtonx.compression.methods import METHODS, compress
from newtonx.compression.result import Compression

__all__ = ["METHODS", "Compression", "compress"]
