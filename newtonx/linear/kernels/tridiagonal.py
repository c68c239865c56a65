"""The tridiagonal case of `banded`, in the same storage. Each recurrence stays in registers, which halves its time."""

import numpy as np

from newtonx.compiled import compiled


@compiled
def factor_tridiagonal(data: np.ndarray, band: np.ndarray, swaps: np.ndarray) -> bool:
    """Factor from the CSR entries of a pattern that has all three diagonals whole. False at a zero pivot."""
    size = len(swaps)
    head, beside = data[0], data[1]
    band[0, 0] = 0.0
    for row in range(size):
        below = data[3 * row + 2] if row < size - 1 else 0.0
        next_head = data[3 * row + 3] if row < size - 1 else 0.0
        next_beside = data[3 * row + 4] if row < size - 2 else 0.0
        if abs(head) >= abs(below):
            if head == 0.0:
                return False
            multiplier = below / head
            swaps[row], band[row, 1], band[row, 2], band[row, 3] = 0, 1.0 / head, beside, 0.0
            head, beside = next_head - multiplier * beside, next_beside
        else:
            multiplier = head / below
            swaps[row], band[row, 1], band[row, 2], band[row, 3] = row < size - 1, 1.0 / below, next_head, next_beside
            head, beside = beside - multiplier * next_head, -multiplier * next_beside
        band[row + 1, 0] = multiplier
    return True


@compiled
def substitute_tridiagonal(band: np.ndarray, swaps: np.ndarray, rhs: np.ndarray, x: np.ndarray) -> None:
    """`rhs` and `x` may be one array."""
    size = len(swaps)
    carried = rhs[0]
    for row in range(size - 1):
        following = rhs[row + 1]
        if swaps[row]:
            x[row], carried = following, carried - band[row + 1, 0] * following
        else:
            x[row], carried = carried, following - band[row + 1, 0] * carried
    x[size - 1] = carried
    first, second = 0.0, 0.0
    for turn in range(size):
        i = np.uint64(size - 1 - turn)
        reciprocal = band[i, 1]
        first, second = (x[i] - band[i, 3] * second) * reciprocal - band[i, 2] * reciprocal * first, first
        x[i] = first
