"""The block bidiagonal system of a repeated stage, solved step by step in either direction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx._support.numba_kernels import compiled
from newtonx.linear.blocks.plan import Factors, product_cost
from newtonx.linear.direct.banded import (
    BandedFactors,
    BandedKernel,
    ZeroPivotAtStepError,
    solve_dominant,
    solve_step,
    work_vector,
)
from newtonx.linear.direct.kernel import Kernel, KernelFactors, SolveReport, ZeroPivotError, sign_of
from newtonx.linear.direct.singularity import SingularBlockError
from newtonx.linear.matrices.block_products import IDENTITY, form_of, subtract_product
from newtonx.linear.matrices.layout import Block, Pattern, Values, as_slice, read_only
from newtonx.linear.orderings.equilibration import Equilibration, factor_equilibrated


@dataclass(frozen=True)
class Sweep:
    """The plan for block forward or back substitution through the steps of a repeated stage."""

    unknowns: str
    rows: range
    columns: range
    pivot: Block  # on the diagonal, once a step
    link: Block | None  # between neighbouring steps
    kernel: Kernel | None  # None when the pivot is an identity
    uses_static_pivots = may_iterate = False

    @property
    def backward(self) -> bool:
        """Whether each step reads the next one, so that the matrix is block upper bidiagonal."""
        return self.link is not None and self.link.row == self.rows.start

    def describe(self) -> list[str]:
        method = self.kernel.description if self.kernel else "substitution"
        direction = "backward" if self.backward else "forward"
        return [f"{self.unknowns}: {direction} sweep of {self.pivot.count:,} steps, {method} in each, {self.cost()}"]

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        size, steps, kernel = self.pivot.pattern.shape[0], self.pivot.count, self.kernel
        links = product_cost([self.link] if self.link else []) + cost.COMPILED_SWEEP_STEP * steps
        if kernel is None:
            return links + cost.FactorCost(solve=cost.diagonal_solve(size * steps).solve)
        if isinstance(kernel, BandedKernel):
            return links + cost.banded_lu(size, kernel.lower, kernel.upper, steps)
        return links + (kernel.cost + cost.SWEEP_STEP) * steps

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> "SweepFactors":
        return SweepFactors(self, values, equilibrate)

    def factor_pivots(self, data: np.ndarray, equilibrate: bool = False) -> BandedFactors | list[KernelFactors]:
        """Factor the diagonal block of every step, or raise `SingularBlockError` for a singular one."""
        try:
            if self.kernel is None:
                return BandedFactors.of_identity()
            if isinstance(self.kernel, BandedKernel):
                return self._factor_banded(self.kernel, data) if equilibrate else self.kernel.factor(data)
            scaled = partial(factor_equilibrated, self.kernel.factor_afresh, self.pivot.pattern)
            return self._factor_each(scaled if equilibrate else self.kernel.factor, data)
        except ZeroPivotAtStepError as error:
            size = self.pivot.pattern.shape[0]
            places = error.step * size + np.arange(size)
            matrix = self.pivot.pattern.matrix(data[error.step])
            raise SingularBlockError(matrix, self.rows.start + places, self.columns.start + places) from None

    def _factor_banded(self, kernel: BandedKernel, data: np.ndarray) -> BandedFactors:
        """Equilibrate all steps at once, as the blocks of one block diagonal matrix, and factor them."""
        pattern, count = self.pivot.pattern, len(data)
        size = pattern.shape[0]
        columns = (size * np.arange(count)[:, None] + pattern.columns).reshape(-1)
        starts = np.append(pattern.nnz * np.arange(count)[:, None] + pattern.starts[:-1], data.size)
        steps = Pattern(sp.csr_array((data.reshape(-1), columns, starts), shape=(count * size,) * 2))
        scaling = Equilibration.of(steps, data.reshape(-1))
        factors = kernel.factor(scaling.scaled(steps, data.reshape(-1)).reshape(data.shape))
        return replace(factors, exponents=np.stack([scaling.rows, scaling.columns]).reshape(2, count, size))

    def _factor_each(self, factor: Callable[[np.ndarray], KernelFactors], data: np.ndarray) -> list[KernelFactors]:
        """Factor the steps one by one, sharing factors between equal neighbours.

        Steps that fit no narrow band cost far more to factor than a Python loop does.
        """
        repeats = np.concatenate([[False], (data[1:] == data[:-1]).all(axis=1)])
        factors: list[KernelFactors] = []
        for step, numbers in enumerate(data):
            try:
                factors.append(factors[-1] if repeats[step] else factor(numbers))
            except ZeroPivotError:
                raise ZeroPivotAtStepError(step) from None
            if step == 0:
                what = f"The factors of {len(data):,} steps of {self.unknowns}"
                require_memory(
                    12.0 * factors[0].nonzeros * np.sum(~repeats), what, "Use fewer steps or a smaller state."
                )
        return factors


class SweepFactors:
    """The factors of every step. Tridiagonal steps are factored only if a solve needs it."""

    def __init__(self, plan: Sweep, values: Values, equilibrate: bool) -> None:
        self._plan, self._data = plan, plan.pivot.data(values)
        # Dominant tridiagonal steps are solved in less time than stored factors take to read from memory.
        may_defer = isinstance(plan.kernel, BandedKernel) and plan.pivot.pattern.is_tridiagonal
        self._pivots = None if may_defer and not equilibrate else plan.factor_pivots(self._data, equilibrate)
        if plan.link is None:
            self._link = (IDENTITY, *plan.pivot.pattern.unsigned, read_only(np.empty((0, 0))))
        else:
            self._link = (form_of(plan.link), *plan.link.pattern.unsigned, plan.link.data(values))

    @property
    def nonzeros(self) -> int:
        """The numbers stored, counting shared factors once."""
        if self._pivots is None:
            return self._data.size
        if isinstance(self._pivots, BandedFactors):
            return self._pivots.nonzeros
        return sum({id(factors): factors.nonzeros for factors in self._pivots}.values())

    @property
    def determinant_sign(self) -> int:
        if self._pivots is None:
            self._pivots = self._plan.factor_pivots(self._data)
        return math.prod(map(sign_of, self._pivots)) if isinstance(self._pivots, list) else sign_of(self._pivots)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Substitute through the steps, in the order that the direction and `transpose` call for."""
        plan = self._plan
        read, written = (plan.columns, plan.rows) if transpose else (plan.rows, plan.columns)
        shape = (len(x), plan.pivot.count, plan.pivot.pattern.shape[0])
        rhs, x = rhs[:, as_slice(read)].reshape(shape), x[:, as_slice(written)].reshape(shape)
        descending = plan.backward != transpose
        if self._pivots is None:
            pairs = zip(rhs, x, strict=True)
            if not transpose and all(_sweep_dominant(self._data, self._link, descending, *pair) for pair in pairs):
                return
            self._pivots = plan.factor_pivots(self._data)
        pivots = self._pivots
        if isinstance(pivots, BandedFactors):
            work = work_vector(pivots.bands, shape[2])
            for vector in range(len(x)):
                _sweep(
                    (*pivots.arrays, pivots.exponents), self._link, descending, transpose, rhs[vector], x[vector], work
                )
            return
        for step in reversed(range(shape[1])) if descending else range(shape[1]):
            for vector in range(len(x)):
                _subtract_neighbour(self._link, step, descending, transpose, rhs[vector], x[vector])
            pivots[step].solve(rhs[:, step], x[:, step], transpose, report)


@compiled
def _sweep(
    pivots: tuple, link: tuple, descending: bool, transpose: bool, rhs: np.ndarray, x: np.ndarray, work: np.ndarray
) -> None:
    """Substitute through banded or identity steps for one right-hand side, which is overwritten."""
    bands, swaps, lower, row_order, column_order, exponents = pivots
    for turn in range(len(x)):
        step = len(x) - 1 - turn if descending else turn
        _subtract_neighbour(link, step, descending, transpose, rhs, x)
        if len(bands):
            if len(exponents):
                _scale_by_powers_of_two(rhs[step], exponents[int(transpose), step])
            solve_step(bands, swaps, lower, row_order, column_order, step, transpose, rhs[step], x[step], work)
            if len(exponents):
                _scale_by_powers_of_two(x[step], exponents[1 - int(transpose), step])
        else:  # an identity, for which the call would cost more than a small state does
            for i in range(x.shape[1]):
                x[step, i] = rhs[step, i]


@compiled
def _scale_by_powers_of_two(vector: np.ndarray, exponents: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = math.ldexp(vector[i], exponents[i])


@compiled
def _sweep_dominant(data: np.ndarray, link: tuple, descending: bool, rhs: np.ndarray, x: np.ndarray) -> bool:
    """Solve diagonally dominant tridiagonal steps with no stored factors. Return False at a step that is not.

    `rhs` is left unchanged, so that the general sweep can then start afresh.
    """
    form, starts, columns, numbers = link
    own, work = np.empty(x.shape[1]), np.empty(x.shape[1])
    for turn in range(len(x)):
        step = len(x) - 1 - turn if descending else turn
        given, neighbour = rhs[step], step + 1 if descending else step - 1
        is_linked = 0 <= min(step, neighbour) < len(numbers)
        if is_linked and form == IDENTITY:
            solved = x[neighbour]
            for i in range(len(own)):
                own[i] = given[i] - solved[i]
        else:
            for i in range(len(own)):
                own[i] = given[i]
        if is_linked and form != IDENTITY:
            linking = numbers[min(step, neighbour)]
            subtract_product(form, starts, columns, linking, np.bool_(False), x[neighbour], own, own[:0], np.int64(0))
        if not solve_dominant(data[step], own, x[step], work):
            return False
    return True


@compiled
def _subtract_neighbour(
    link: tuple, step: int, descending: bool, transpose: bool, rhs: np.ndarray, x: np.ndarray
) -> None:
    """Move the step solved just before this one to the right-hand side. Link i joins steps i and i + 1."""
    form, starts, columns, data = link
    neighbour = step + 1 if descending else step - 1
    if 0 <= min(step, neighbour) < len(data):
        numbers = data[min(step, neighbour)]
        subtract_product(form, starts, columns, numbers, transpose, x[neighbour], rhs[step], rhs[step][:0], np.int64(0))
