"""Find seeds for a sparsity pattern, and recover a matrix from its products with those seeds."""

from newtonx._support.pickles import publish_classes
from newtonx.compression.methods import METHODS, compress
from newtonx.compression.result import Compression

__all__ = ["METHODS", "Compression", "compress"]

publish_classes(globals(), __all__, "newtonx")
