"""Errors about a Jacobian's entries, in the user's own names."""

import numpy as np

from newtonx._support.naming import Segment, capitalized
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.errors import NonFiniteError, PatternError


def missing_entry(
    label: str, result: Segment, block: DerivativeBlock, row: int, column: int, remedy: str
) -> PatternError:
    """Return the error for an entry that the Jacobian has and its pattern lacks."""
    return PatternError(
        f"The sparsity pattern of {label} lacks an entry in row {row}, column {column}: "
        f"{result.element(row)} depends on {block.argument.element(column)}. {remedy}"
    )


def not_symmetric(label: str, block: DerivativeBlock, row: int) -> PatternError:
    """Return the error for a symmetric method on a Jacobian that is not symmetric."""
    return PatternError(
        f'Method "{block.seeded.compression.method}" needs a symmetric Jacobian, but that of {label} with respect to '
        f"{block.argument.name} is not symmetric at this point: row {row} comes out wrong. Replace that "
        'compression method by "auto".'
    )


def non_finite_entry(
    label: str, result: Segment, block: DerivativeBlock, entries: np.ndarray, entry: int, where: str, remedy: str
) -> NonFiniteError:
    """Return the error for a derivative that is NaN or infinite, with the names of its row and column."""
    row = int(block.pattern.rows[entry])
    # An infinite derivative makes NaN of the others in its row, so it is the one to name.
    infinite = np.flatnonzero(np.isinf(entries[entry : block.pattern.starts[row + 1]]))
    entry += int(infinite[0]) if len(infinite) else 0
    return NonFiniteError(
        f"{capitalized(label)} has a non-finite derivative in row {row}{where}: that of {result.element(row)} with "
        f"respect to {block.argument.element(int(block.pattern.columns[entry]))} is {entries[entry]}. {remedy}"
    )
