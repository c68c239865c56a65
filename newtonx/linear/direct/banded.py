"""LU with partial pivoting for banded blocks: one of them, or one for each step of a repeated stage.

Row i is stored from column i - lower onwards, with `lower` spare places on the right for what row swaps bring in, and
there are `lower` zero rows below the last. Every loop then has a fixed length. The tridiagonal case has kernels
of its own in the same storage, whose recurrences stay in registers, which halves their time.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx._support.numba_kernels import compiled, compiled_with_fma
from newtonx._support.workspace import empty, in_halves
from newtonx.linear.direct.kernel import Kernel, SolveReport, ZeroPivotError, permutation_sign, product_sign
from newtonx.linear.matrices.layout import Pattern, read_only

_NO_ORDER = np.empty(0, np.uint32)
# A heuristic. No order makes a longer row part of a narrow band, and SciPy's search is quadratic in it.
_MAX_REORDERED_DEGREE = 200
_MAX_UNREORDERED_WORK = 8  # a heuristic: a band with so few updates a row has little to gain from reordering
_MEMORY_CHECK_ABOVE = 10_000  # numbers; 80 kB is taken to fit without asking the system


class ZeroPivotAtStepError(ZeroPivotError):
    """A zero pivot arose in the matrix of this step."""

    def __init__(self, step: int) -> None:
        self.step = step


@dataclass(frozen=True)
class BandedFactors:
    """The banded LU factors of one matrix, or of one for each step."""

    bands: np.ndarray  # steps x rows x width: multipliers, the reciprocal of the pivot, then the row of U
    swaps: np.ndarray
    lower: int
    row_order: np.ndarray  # both orders are empty when the pattern was not reordered
    column_order: np.ndarray
    # If a sweep equilibrated its steps, the powers of two for their rows and for their columns.
    exponents: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0), np.int64))

    @classmethod
    def of_identity(cls) -> "BandedFactors":
        """Return factors with no steps, which stand for an identity."""
        return cls(np.empty((0, 0, 1)), np.empty((0, 0), np.uint16), 0, _NO_ORDER, _NO_ORDER)

    @property
    def nonzeros(self) -> int:
        return self.bands.size

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, int, np.ndarray, np.ndarray]:
        """The first arguments of `solve_step`."""
        return self.bands, self.swaps, self.lower, self.row_order, self.column_order

    @property
    def determinant_sign(self) -> int:
        """The product of the signs of all the steps."""
        steps, size = self.swaps.shape
        pivots = product_sign(self.bands[:, :size, self.lower], np.count_nonzero(self.swaps))
        return pivots * permutation_sign(self.row_order, self.column_order) ** steps

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve with the factors of the first step."""
        if self.lower == 1 and self.bands.shape[2] == 4 and not transpose and not len(self.row_order):
            for vector in range(len(rhs)):  # which spares the compilation of all the general loops
                substitute_tridiagonal(self.bands[0], self.swaps[0], np.ascontiguousarray(rhs[vector]), x[vector])
            return
        work = work_vector(self.bands, rhs.shape[1])
        for vector in range(len(rhs)):
            solve_step(*self.arrays, 0, transpose, np.ascontiguousarray(rhs[vector]), x[vector], work)


class BandedKernel(Kernel):
    """Banded LU for one pattern, after reordering its rows and columns if orders are given."""

    def __init__(self, pattern: Pattern, row_order: np.ndarray = _NO_ORDER, column_order: np.ndarray = _NO_ORDER):
        self._size = pattern.shape[0]
        self._orders = row_order.astype(np.uint32), column_order.astype(np.uint32)
        rows, columns = pattern.rows.astype(np.int64), pattern.columns
        if len(row_order):
            rows, columns = np.argsort(row_order)[rows], np.argsort(column_order)[columns]
        offsets = columns - rows
        self.lower, self.upper = -int(offsets.min(initial=0)), int(offsets.max(initial=0))
        self.width = 2 * self.lower + self.upper + 1
        self.work_per_row = (self.lower + 1) * (self.lower + self.upper + 1)
        # No slots mean that the entries are read in place.
        slots = rows[:0] if pattern.is_tridiagonal and not len(row_order) else rows * self.width + offsets + self.lower
        self._slots = slots.astype(np.uint64)

    @classmethod
    def narrowest(cls, pattern: Pattern, matching: np.ndarray) -> "BandedKernel":
        """Return the kernel in the given order, or in reverse Cuthill-McKee order if that is much narrower."""
        given = cls(pattern)
        if given.work_per_row <= _MAX_UNREORDERED_WORK:
            return given
        matched = pattern.matrix()[matching]
        graph = (matched + matched.T).tocsr()
        if np.diff(graph.indptr).max() > _MAX_REORDERED_DEGREE:
            return given
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        reordered = cls(pattern, matching[order], order)
        # A heuristic: the saving must repay permuting the vectors in every solve.
        return reordered if reordered.work_per_row < 0.7 * given.work_per_row else given

    @property
    def description(self) -> str:
        names = {(0, 0): "diagonal solve", (1, 1): "tridiagonal LU"}
        name = names.get((self.lower, self.upper), f"banded LU ({self.lower} below, {self.upper} above)")
        return f"{name} after reordering" if len(self._orders[0]) else name

    @property
    def cost(self) -> cost.FactorCost:
        return cost.banded_lu(self._size, self.lower, self.upper)

    def factor(self, data: np.ndarray) -> BandedFactors:
        """Factor one matrix, or one for each row of `data`."""
        data = read_only(data if data.ndim == 2 else data[None])
        shape = (len(data), self._size + self.lower, self.width)
        if (size := math.prod(shape)) > _MEMORY_CHECK_ABOVE:
            what = f"Banded factors for {shape[0]:,} steps of {self._size:,} unknowns"
            require_memory(8.0 * size, what, "Use fewer steps or a smaller state.")
        bands, swaps = empty(shape), np.empty((len(data), self._size), np.uint16)
        if len(data) == 1 and not len(self._slots):
            if not factor_tridiagonal(data[0], bands[0], swaps[0]):
                raise ZeroPivotAtStepError(0)
            return BandedFactors(bands, swaps, self.lower, *self._orders)
        for failed_step in in_halves(
            lambda start, stop: _factor_steps(data, self._slots, self.lower, bands, swaps, start, stop), len(data), size
        ):
            if failed_step >= 0:
                raise ZeroPivotAtStepError(failed_step)
        return BandedFactors(bands, swaps, self.lower, *self._orders)


def work_vector(bands: np.ndarray, size: int) -> np.ndarray:
    """Return the workspace that `solve_step` needs."""
    return np.zeros(size + bands.shape[2])


@compiled
def _factor_steps(
    data: np.ndarray, slots: np.ndarray, lower: int, bands: np.ndarray, swaps: np.ndarray, start: int, stop: int
) -> int:
    """Factor the steps from `start` to `stop`. Return the first that has a zero pivot, or -1."""
    for step in range(start, stop):
        if len(slots):
            band = bands[step].reshape(-1)
            band[:] = 0.0
            for entry in range(len(slots)):
                band[slots[entry]] = data[step, entry]
            succeeded = _factor(band, swaps[step], lower, bands.shape[2])
        else:
            succeeded = factor_tridiagonal(data[step], bands[step], swaps[step])
        if not succeeded:
            return step
    return -1


@compiled
def _factor(band: np.ndarray, swaps: np.ndarray, lower: int, width: int) -> bool:
    """Factor one band in place, with partial pivoting. Return False at a zero pivot."""
    down = width - 1  # from an entry to the one below it
    for column in range(len(swaps)):
        pivot = column * width + lower
        best, largest = 0, abs(band[np.uint64(pivot)])
        for i in range(1, lower + 1):
            if abs(band[np.uint64(pivot + i * down)]) > largest:
                best, largest = i, abs(band[np.uint64(pivot + i * down)])
        if largest == 0.0:
            return False
        swaps[column] = best
        if best:
            for j in range(width - lower):
                here, there = np.uint64(pivot + j), np.uint64(pivot + best * down + j)
                band[here], band[there] = band[there], band[here]
        head = band[np.uint64(pivot)]
        band[np.uint64(pivot)] = 1.0 / head
        for i in range(1, lower + 1):
            below = pivot + i * down
            multiplier = band[np.uint64(below)] / head
            band[np.uint64(below)] = multiplier
            for j in range(1, width - lower):
                band[np.uint64(below + j)] -= multiplier * band[np.uint64(pivot + j)]
    return True


@compiled
def solve_step(
    bands: np.ndarray,
    swaps: np.ndarray,
    lower: int,
    row_order: np.ndarray,
    column_order: np.ndarray,
    step: int,
    transpose: bool,
    rhs: np.ndarray,
    x: np.ndarray,
    work: np.ndarray,
) -> None:
    """Solve with the factors of one step. `work` comes from `work_vector`."""
    size, width = len(rhs), bands.shape[2]
    if lower == 1 and width == 4 and not transpose and not len(row_order):
        substitute_tridiagonal(bands[step], swaps[step], rhs, x)
        return
    read_order, write_order = (column_order, row_order) if transpose else (row_order, column_order)
    for i in range(size):
        work[i] = rhs[read_order[i]] if len(read_order) else rhs[i]
    work[size:] = 0.0
    band = bands[step].reshape(-1)
    if transpose:
        _substitute_transposed(band, swaps[step], work, lower, width)
    else:
        _substitute(band, swaps[step], work, lower, width)
    for i in range(size):
        x[write_order[i] if len(write_order) else i] = work[i]


@compiled
def _substitute(band: np.ndarray, swaps: np.ndarray, x: np.ndarray, lower: int, width: int) -> None:
    """Overwrite `x` with A^-1 x, by forward and back substitution."""
    size = len(swaps)
    for column in range(size):
        if swaps[column]:
            other = np.uint64(column + swaps[column])
            x[column], x[other] = x[other], x[column]
        value = x[column]
        for i in range(1, lower + 1):
            x[np.uint64(column + i)] -= band[np.uint64(column * width + lower + i * (width - 1))] * value
    for row in range(size - 1, -1, -1):
        pivot = row * width + lower
        value = x[np.uint64(row)]
        for j in range(width - lower - 1, 0, -1):  # the newest value last, which keeps the dependency chain short
            value -= band[np.uint64(pivot + j)] * x[np.uint64(row + j)]
        x[np.uint64(row)] = value * band[np.uint64(pivot)]


@compiled
def _substitute_transposed(band: np.ndarray, swaps: np.ndarray, x: np.ndarray, lower: int, width: int) -> None:
    """Overwrite `x` with A^-T x, by forward and back substitution."""
    size = len(swaps)
    for row in range(size):
        pivot = row * width + lower
        value = x[row] * band[np.uint64(pivot)]
        x[row] = value
        for j in range(1, width - lower):
            x[np.uint64(row + j)] -= band[np.uint64(pivot + j)] * value
    for column in range(size - 1, -1, -1):
        value = x[column]
        for i in range(1, lower + 1):
            value -= band[np.uint64(column * width + lower + i * (width - 1))] * x[np.uint64(column + i)]
        other = column + swaps[column]
        x[column] = x[other]
        x[other] = value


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
