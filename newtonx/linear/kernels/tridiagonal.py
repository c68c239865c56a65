"""The tridiagonal case of `banded`, in the same storage. Each recurrence stays in registers, which halves its time."""

import numpy as np

from newtonx._support.compiled import compiled_with_fma


@compiled_with_fma
def factor_tridiagonal(data: np.ndarray, band: np.ndarray, swaps: np.ndarray) -> bool:
    """Factor from the CSR entries of a pattern with three whole diagonals. Return False at a zero pivot."""
    size = len(swaps)
    diagonal, upper = data[0], data[1]
    band[0, 0] = 0.0
    for row in range(size):
        lower = data[3 * row + 2] if row < size - 1 else 0.0
        next_diag = data[3 * row + 3] if row < size - 1 else 0.0
        next_upper = data[3 * row + 4] if row < size - 2 else 0.0
        if abs(diagonal) >= abs(lower):
            if diagonal == 0.0:
                return False
            multiplier = lower / diagonal
            swaps[row], band[row, 1], band[row, 2], band[row, 3] = 0, 1.0 / diagonal, upper, 0.0
            diagonal, upper = next_diag - multiplier * upper, next_upper
        else:
            multiplier = diagonal / lower
            swaps[row], band[row, 1], band[row, 2], band[row, 3] = (
                row < size - 1,
                1.0 / lower,
                next_diag,
                next_upper,
            )
            diagonal, upper = upper - multiplier * next_diag, -multiplier * next_upper
        band[row + 1, 0] = multiplier
    return True


@compiled_with_fma
def substitute_tridiagonal(band: np.ndarray, swaps: np.ndarray, rhs: np.ndarray, x: np.ndarray) -> None:
    """Solve with the factors from `factor_tridiagonal`. `rhs` and `x` may be one array."""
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


@compiled_with_fma
def solve_dominant(data: np.ndarray, rhs: np.ndarray, x: np.ndarray, work: np.ndarray) -> bool:
    """Solve with no pivoting and no stored factors. Return False, with `x` spoilt, unless the rows are dominant.

    It eliminates from both ends at once, since the processor can overlap the two chains of divisions.
    """
    size = len(x)
    last, half = size - 1, (size - 1) // 2
    if size < 3:
        return False
    down, down_x = data[1] / data[0], rhs[0] / data[0]
    up, up_x = data[3 * last - 1] / data[3 * last], rhs[last] / data[3 * last]
    work[0], x[0], work[last], x[last] = down, down_x, up, up_x
    weak = not (abs(down) < 1 and abs(up) < 1)
    for turn in range(1, half):
        i, j = np.uint64(turn), np.uint64(last - turn)
        a, b = np.uint64(3 * turn - 1), np.uint64(3 * (last - turn) - 1)
        one, two = np.uint64(1), np.uint64(2)
        weak |= (abs(data[a + one]) < abs(data[a]) + abs(data[a + two])) | (
            abs(data[b + one]) < abs(data[b]) + abs(data[b + two])
        )
        top, bottom = data[a + one] - data[a] * down, data[b + one] - data[b + two] * up
        down, down_x = data[a + two] / top, (rhs[i] - data[a] * down_x) * (1.0 / top)
        up, up_x = data[b] / bottom, (rhs[j] - data[b + two] * up_x) * (1.0 / bottom)
        work[i], x[i], work[j], x[j] = down, down_x, up, up_x
    for row in range(half, last - half + 1):  # the one or two rows in the middle
        lower, diagonal, upper = data[3 * row - 1], data[3 * row], data[3 * row + 1]
        weak |= abs(diagonal) < abs(lower) + abs(upper)
        if row < last - half:
            pivot = diagonal - lower * down
            down, down_x = upper / pivot, (rhs[row] - lower * down_x) / pivot
        else:
            up_x = x[row] = (rhs[row] - lower * down_x - upper * up_x) / (diagonal - lower * down - upper * up)
    if size % 2 == 0:
        x[half] = down_x - down * up_x
    down_x = x[half]
    for turn in range(half - 1, -1, -1):
        i, j = np.uint64(turn), np.uint64(last - turn)
        down_x, up_x = x[i] - work[i] * down_x, x[j] - work[j] * up_x
        x[i], x[j] = down_x, up_x
    return not weak and abs(down_x) + abs(up_x) < np.inf
