"""Differentiate a function that gathers, works on each element or edge, and scatters, by each element's own inputs.

The derivative is cut at its gathers and scatters. The parts between the cuts are block diagonal, so they take as many
passes as one element has inputs. The Jacobian is the product of those parts and of constant sparse matrices.
"""

from newtonx.derivatives.local.block import LocalBlock
from newtonx.derivatives.local.chain import Chain, find_chain

__all__ = ["Chain", "LocalBlock", "find_chain"]
