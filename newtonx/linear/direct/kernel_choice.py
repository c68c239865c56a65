"""Pick the direct kernel of least cost for a square block, from its pattern."""

from functools import cached_property

from newtonx import cost
from newtonx._support.memory import memory_limit
from newtonx.linear.direct.banded import BandedKernel
from newtonx.linear.direct.dense import DenseKernel
from newtonx.linear.direct.diagonal import DiagonalKernel
from newtonx.linear.direct.kernel import Kernel
from newtonx.linear.direct.sparse import SparseKernel
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.maximum_matching import perfect_matching


def choose_kernel(pattern: Pattern, repeated: bool = False) -> Kernel:
    """Return the kernel that suits a pattern. Raises `DeficientPatternError` if it is structurally singular."""
    if pattern.is_diagonal and not repeated:
        return DiagonalKernel(pattern.shape[0])
    return KernelChoice(pattern, repeated).kernel


class KernelChoice:
    """The choice among banded, dense and sparse LU. It orders the pattern only if a lower bound cannot decide.

    For a `repeated` block only the banded kernel sweeps all steps in compiled code, so the others pay for calls.

    Attributes:
        diameter: About the number of edges from one end of the pattern's graph to the other.
    """

    def __init__(self, pattern: Pattern, repeated: bool = False) -> None:
        size, self._pattern, self._repeated = pattern.shape[0], pattern, repeated
        self._matching = perfect_matching(pattern)
        banded = BandedKernel.narrowest(pattern, self._matching)
        # A band as wide as the matrix saves nothing, and has more loops to compile.
        options: list[Kernel] = (
            [banded, DenseKernel(pattern)] if repeated or banded.width < size else [DenseKernel(pattern)]
        )
        self._unordered = min(options, key=self._work)
        self.diameter = size / max(banded.lower, banded.upper, 1)
        ordering = cost.minimum_degree(size, pattern.nnz)
        without_fill = cost.sparse_lu(cost.Fill.at_least(size, pattern.nnz))
        self._least_sparse_work = ordering + without_fill.factor
        # Whether the cost is unknown until the pattern is ordered.
        self._needs_ordering = self._work(self._unordered) > without_fill.total + ordering / cost.EXPECTED_MATRICES

    @cached_property
    def kernel(self) -> Kernel:
        if not self._needs_ordering:
            return self._unordered
        return min(self._unordered, SparseKernel(self._pattern, self._matching), key=self._work)

    def known_cost(self, work: float) -> cost.FactorCost | None:
        """Return the kernel's cost, or None if its factors would not fit in memory.

        It is None too if the pattern is not ordered yet, and the ordering and the factors must take over `work`.
        """
        if self._needs_ordering and "kernel" not in vars(self) and self._least_sparse_work > work:
            return None
        known = self.kernel.cost
        return known if known.memory <= memory_limit() else None

    def _work(self, kernel: Kernel) -> float:
        """Return the work for one matrix, which if `repeated` is one step of many."""
        if not self._repeated:
            return kernel.cost.total
        if isinstance(kernel, BandedKernel):
            return kernel.cost.total - cost.banded_lu(0, 0, 0).total
        return kernel.cost.total + cost.SWEEP_STEP.total
