"""The policy of the default solver at run time: iterate for as long as factoring would take, and then factor.

The structure fixes a plan (`blocks/planner.py`), but only the numbers tell whether an iteration converges. The rule
wastes at most the work of one factorisation on a matrix, and `Backoff` makes such waste rare. Work is counted by
`cost.py` and never timed, so that a run can be repeated.

For the whole Jacobian, `WaySelector` weighs products against the dense and the sparse way. The dense way's cost is
known at once. The sparse way's is a lower bound at first, and is tightened only when the choice depends on it: by
detecting the patterns, and then by analysing them. Within the sparse way, `BlockPolicy` weighs a preconditioned
iteration on each large block against its factors, and orders the block only when the choice depends on that.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from newtonx import cost
from newtonx._support.memory import memory_limit
from newtonx._support.naming import Axis
from newtonx.cost import FULL_ACCURACY, FactorCost, KernelWork
from newtonx.errors import InputError, SingularError, TooLargeError
from newtonx.linear.direct.kernel_choice import KernelChoice
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.jacobians.matrix_free_solver import Allowance
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.matrices.augmented import damped_layout
from newtonx.linear.matrices.layout import BlockLayout, Pattern
from newtonx.linear.matrices.reduced import stage_analysis
from newtonx.linear.preconditioners.base import Inverse
from newtonx.linear.preconditioners.custom import FixedOperator
from newtonx.linear.preconditioners.selection import DOMINANT_ILU, PLAIN_ILU, RUGE_STUBEN, Candidate
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import LinearSolver, analyze
from newtonx.linear.solvers.dense_lu import DenseLU
from newtonx.linear.solvers.direct import DirectAnalysis

# Heuristics.
_PATIENCE = 64  # after an iteration fails, other methods do this many times the wasted work before its next try
_MAX_STEPS = 10_000  # on a block whose factors would not fit in memory, or would take hours
_SWITCH_GAIN = 1.5  # multigrid must promise this much over a cheaper set-up, since its rate is a guess
_STALE_SLOWDOWN = 2.0  # an earlier matrix's hierarchy is rebuilt once it takes this many times its first steps
_DETECTION_GROWTH = 4  # of the budget, from one attempt at detection to the next
_MOST_DETECTIONS = 3


class Backoff:
    """Exponential back-off for an iteration that has failed.

    Attributes:
        wait: The work that other methods must still do before the next try. Callers subtract theirs.
    """

    def __init__(self) -> None:
        self.wait, self._failures = 0.0, 0

    def fail(self, wasted: float) -> None:
        """Note a failure after so much work. Each one makes the wait four times as long."""
        self.wait, self._failures = _PATIENCE * 4**self._failures * wasted, min(self._failures + 1, 20)


# The whole Jacobian


class Differentiable(Protocol):
    """A function whose Jacobian is wanted at many points, as the choice of way sees it."""

    title: str  # what messages call the Jacobian
    rows: Axis
    columns: Axis
    stage_size: int  # the further unknowns of the extended system
    work: KernelWork  # of one pass of AD
    prefers_blocks: bool  # whether products should come from the sparse blocks, if those can be had

    def detect(self, budget: float | None) -> BlockLayout | None:
        """Return the layout of the extended Jacobian, or None if its patterns cannot be detected within the budget."""

    @property
    def is_dense(self) -> bool:
        """Whether detection has stopped on a pattern that was turning dense."""

    def block_work(self) -> float:
        """Return the work of the entries of all the blocks at one point, once the patterns are known."""


class StaticChoice(NamedTuple):
    """The ways that compiled code takes: up to so many products, and then the exact way if there is one."""

    products: int
    exact: Way | None


class WaySelector:
    """The choice of way for one function. It remembers what it has learnt, so a failed attempt is seldom repeated."""

    def __init__(self, function: Differentiable, *, prefers_sparse: bool = False) -> None:
        self.function, self.shape = function, (function.rows.size, function.columns.size)
        self._prefers_sparse = prefers_sparse or bool(function.stage_size)
        self._choices: dict[Use, Way] = {}  # until something more is learnt
        self._layout: BlockLayout | None = None
        self._budget, self._attempts = cost.first_detection(function.work, self.shape[1]), 0
        self._work_without_patterns = 0.0
        self._solve_costs: dict[bool, float] = {}  # of the analysed sparse system, by whether it is a fit's
        self._backoffs = {use: Backoff() for use in Use}  # of products
        self.unavailable: set[Way] = set()  # the ways for which JAX lacks a mode, or memory does not suffice

    @cached_property
    def dense_layout(self) -> BlockLayout:
        """The names of the dense Jacobian's rows and columns, as a layout with no blocks."""
        return BlockLayout(self.function.title, self.function.rows, self.function.columns, ())

    @property
    def layout(self) -> BlockLayout | None:
        """The layout of the extended Jacobian, if its patterns can be detected within their budget."""
        if not self._attempts:
            self._detect()
        return self._layout

    @property
    def has_patterns(self) -> bool:
        return self._layout is not None

    @property
    def uses_blocks(self) -> bool:
        """Whether products and dense Jacobians come from the sparse blocks, and not from AD."""
        return self.function.prefers_blocks and self.layout is not None

    def first_way(self, solver: LinearSolver, use: Use) -> Way:
        """Return the way to try first. A solver that the user named leaves the sparse one only for want of patterns."""
        if not isinstance(solver, Auto):
            way = _matrix_free_way(solver, bool(self.function.stage_size))
            return way if way is not Way.SPARSE and self.layout is None else Way.SPARSE
        if solver.way is not None:
            return Way(solver.way)
        if self._work_without_patterns > 10 * _DETECTION_GROWTH * self._budget:
            self._detect()
        may_iterate = self._backoffs[use].wait <= 0 and Way.PRODUCTS not in self.unavailable
        if may_iterate and solver.preconditioner is not None:
            return Way.PRODUCTS
        if (known := self._choices.get(use)) is not None and known not in self.unavailable:
            return known
        is_promising = may_iterate and self._products_are_promising(use)
        way = self._choices[use] = Way.PRODUCTS if is_promising else self.exact_way(use) or Way.SPARSE
        return way

    def static_choice(self, solver: LinearSolver) -> StaticChoice:
        """Return the choice for compiled code, which cannot revise it. There the sparse way wins a tie."""
        way = self.first_way(solver, Use.STEP)
        if way is not Way.PRODUCTS or not isinstance(solver, Auto):
            return StaticChoice(0, Way.DENSE if way is Way.DENSE else Way.SPARSE)
        exact = self.exact_way(Use.STEP) if is_free_to_choose(solver) else None
        # XLA sets the memory of the dense way aside, for each member of a batch, even if it never comes to it.
        if exact is None or (exact is Way.DENSE and cost.DENSE_BYTES * math.prod(self.shape) > memory_limit() / 16):
            return StaticChoice(Allowance.MOST_PRODUCTS, None)
        return StaticChoice(math.ceil(min(self.affordable_products(Use.STEP), Allowance.MOST_PRODUCTS)), exact)

    def exact_way(self, use: Use) -> Way | None:
        """Return the cheaper of the dense and the sparse way, or None if neither is possible."""
        dense = self._dense(use) + self._dense_bias(use)
        while self._sparse(use) < dense and dense < math.inf and self._refine(use):
            pass
        if self._layout is None and dense == math.inf:
            while self._layout is None and self._detect():
                pass
            return None if self._layout is None else Way.SPARSE
        if self._layout is not None and self._sparse(use) <= dense:
            return Way.SPARSE if self._sparse(use) < math.inf else None
        return Way.DENSE

    def next_way(self, solver: LinearSolver, use: Use, failed: Way) -> Way | None:
        """Return the way that takes over from one that has failed, or None. A named way or solver is never changed."""
        if not is_free_to_choose(solver) or failed is Way.SPARSE:
            return None
        if failed is Way.PRODUCTS:
            return self.exact_way(use) or self._sparse_at_any_cost()
        return Way.SPARSE if self.layout is not None or Way.DENSE in self.unavailable else None

    def allowance(self, solver: LinearSolver, use: Use, limit: float) -> Allowance:
        """Return the allowance for the iterations at a new point. With no other way to turn to, it is `limit`."""
        affords = partial(self._affords, use) if is_free_to_choose(solver) else lambda work, _: work <= limit
        return Allowance(self._product(), self.shape[1], affords)

    def record(self, way: Way, use: Use, work: float = 0.0) -> None:
        """Note that a Jacobian was formed in this way, or for products, that they did so much work."""
        backoff, lacks_patterns = self._backoffs[use], self._attempts and self._layout is None
        if way is not Way.PRODUCTS and (backoff.wait > 0 or lacks_patterns):
            work = self._dense(use) if way is Way.DENSE else self._sparse(use)
            backoff.wait -= work
            self._choices.clear()
        if lacks_patterns:
            self._work_without_patterns += work

    def record_failure(self, use: Use, wasted: float) -> None:
        """Note that products have failed, after this much work."""
        self._backoffs[use].fail(wasted)
        self._choices.clear()

    def jacobian_work(self, way: Way) -> float:
        """Return the work of forming the Jacobian at a new point, in the dense or the sparse way."""
        if way is Way.DENSE and not self.uses_blocks:
            return cost.dense_jacobian(self.function.work, min(self.shape))
        return self._block_work if self._layout is not None else cost.dense_jacobian(self.function.work, 1)

    def dense_work(self) -> float:
        """Return the work of a step by a dense Jacobian, or infinity if it does not fit."""
        return self._dense(Use.FIT)

    def estimates(self, use: Use) -> dict[Way, float]:
        """Return the work of each way as far as it is known: of one product, and of a step in the others."""
        return {Way.PRODUCTS: self._product(), Way.DENSE: self._dense(use), Way.SPARSE: self._sparse(use)}

    def describe(self) -> list[str]:
        """Return the lines that `Program.summary()` shows: the way that the default takes first, and the estimates."""
        use = Use.ROOT if self.shape[0] == self.shape[1] else Use.FIT
        if self.layout is not None:
            self._refine(use)
        way, works = self.first_way(Auto(), use), self.estimates(use)
        line = f"Way: {way.title}"
        if way is Way.PRODUCTS and (exact := self.exact_way(use)):
            line += f", and {exact.title} if they cost more than that would"
        if use is Use.ROOT and (bare := self.first_way(Auto(), Use.STEP)) is not way:
            line += f"; for a single exact step, {bare.title}"
        if self._layout is None:
            works[Way.SPARSE] = math.nan
        if self.uses_blocks and use is not Use.FIT and works.get(Way.DENSE) == math.inf:
            del works[Way.DENSE]  # the sparse step includes it, as one of its plans
        names = {Way.PRODUCTS: "one product", Way.DENSE: "a dense step", Way.SPARSE: "a sparse step"}
        parts = [f"{names[way]} {cost.in_words(work)}" for way, work in works.items()]
        return [line, f"Estimated work: {', '.join(parts)}"]

    def affordable_products(self, use: Use) -> float:
        """Return how many products cost as much as the cheapest other way, as far as that is known."""
        return self._work_without_products(use) / (self._product() + cost.krylov_step(self.shape[1], 10))

    def affords_iterations(self, way: Way, use: Use, iterations: int) -> bool:
        """Tell whether so many steps of CG, with the products that this way has, cost less than a factorisation."""
        step = cost.krylov_step(self.shape[1], 0)
        if way is Way.PRODUCTS:
            return self._affords(use, iterations * (self._product() + step), 1.0)
        if way is Way.DENSE:
            return iterations * (cost.block_product(math.prod(self.shape), 0) + step) <= cost.dense_solve(*self.shape)
        if self.layout is None:
            return False
        work = iterations * (cost.block_product(self._entries, len(self.layout.stages)) + step)
        while work > self._sparse(use) - self._block_work:
            if not self._refine(use):
                return False
        return True

    def _sparse_at_any_cost(self) -> Way | None:
        """Detect the patterns with no budget, since no other way is left. Return None if they do not fit."""
        if Way.PRODUCTS in self.unavailable:  # the sparse way then says what JAX lacks
            return Way.SPARSE
        if self._layout is not None or Way.SPARSE in self.unavailable:
            return None
        try:
            self._layout = self.function.detect(None)
        except TooLargeError:
            self.unavailable.add(Way.SPARSE)
            return None
        return Way.SPARSE

    def _products_are_promising(self, use: Use) -> bool:
        """Tell whether the other ways cost more than the fewest products with which an iteration can converge."""
        count, iteration = cost.FEWEST_PRODUCTS[use], cost.krylov_step(self.shape[1], 10)
        # The first test spares the analysis of the stages, which the second needs.
        products = self._least_product, self._product
        return all(self._affords(use, count * (product() + iteration), 1.0) for product in products)

    def _dense_bias(self, use: Use) -> float:
        """Return what is added to the dense way's work, to decide between ways that cost about the same.

        The dense one spares detection. The extended system is the stabler, and a `Linearization` may be asked for it.
        """
        return cost.PYTHON_STEP * (1 if self._prefers_sparse or use is Use.STEP else -1)

    def _affords(self, use: Use, work: float, share: float) -> bool:
        """Tell whether `work` is less than this share of the cheapest other way, after refining that if need be."""
        while work > share * self._work_without_products(use):
            if not (self._sparse(use) < self._dense(use) + self._dense_bias(use) and self._refine(use)):
                return False
        return True

    def _work_without_products(self, use: Use) -> float:
        """Return the work that products could save: a lower bound, until the sparse way is analysed."""
        sparse, function = self._sparse(use), self.function
        if self._layout is not None and sparse < math.inf:
            if function.prefers_blocks:  # products need the blocks too
                sparse = sparse - self._block_work if function.stage_size else 0.0
            elif not function.stage_size and use is not Use.FIT:  # `Auto` can iterate on the assembled J as well
                sparse = self._block_work
        return min(sparse, self._dense(use))

    def _refine(self, use: Use) -> bool:
        """Tighten the bound on the sparse way's cost, by detection or else by analysis. Return False if it is final."""
        if self._layout is None:
            return self._detect()
        if (is_fit := use is Use.FIT) in self._solve_costs or not (is_fit or self.shape[0] == self.shape[1]):
            return False
        try:
            analysis = analyze(Auto(), damped_layout(self._layout) if is_fit else self._layout)
            assert isinstance(analysis, DirectAnalysis)
            self._solve_costs[is_fit] = analysis.cost.total if analysis.cost.memory <= memory_limit() else math.inf
        except TooLargeError:
            self._solve_costs[is_fit] = math.inf
        except (SingularError, InputError):  # the sparse way explains that best
            self._solve_costs[is_fit] = 0.0
        return True

    def _detect(self) -> bool:
        """Try to detect the patterns, each time with a larger budget. Return False if it is not worth a try."""
        if self._layout is not None or self.function.is_dense or self._attempts == _MOST_DETECTIONS:
            return False
        budget = self._budget * (_DETECTION_GROWTH if self._attempts else 1)
        self._layout = self.function.detect(budget)
        self._budget, self._attempts, self._work_without_patterns = budget, self._attempts + 1, 0.0
        self._choices.clear()
        return True

    def _least_product(self) -> float:
        if not self.uses_blocks:
            return cost.product(self.function.work)
        assert self._layout is not None
        return cost.block_product(self._entries, len(self._layout.stages))

    def _product(self) -> float:
        """Return the work of one product. Through the blocks, it includes the solves with the stages."""
        return self._least_product() + (self._stage_costs[1] if self.uses_blocks else 0.0)

    def _dense(self, use: Use) -> float:
        """Return the work of the dense way at one point, or infinity if it is not possible."""
        if Way.DENSE in self.unavailable or cost.DENSE_BYTES * math.prod(self.shape) > memory_limit():
            return math.inf
        if not self.uses_blocks:
            return self.jacobian_work(Way.DENSE) + cost.dense_solve(*self.shape)
        if use is not Use.FIT:  # it is among the plans of the sparse way
            return math.inf
        return (
            self._block_work + self._stage_costs[0] + min(self.shape) * self._product() + cost.dense_solve(*self.shape)
        )

    def _sparse(self, use: Use) -> float:
        """Return the work of the sparse way at one point, or a lower bound on it."""
        function, is_fit = self.function, use is Use.FIT
        size = max(self.shape) + function.stage_size
        if self._layout is None and self._attempts:
            return math.inf if function.is_dense or self._attempts == _MOST_DETECTIONS else self._budget
        entries = size if self._layout is None else self._entries
        if cost.SPARSE_BYTES * entries > memory_limit():
            return math.inf
        solve = self._solve_costs.get(is_fit, cost.least_sparse_solve(size, entries) * (2 if is_fit else 1))
        return self.jacobian_work(Way.SPARSE) + solve * (cost.FIT_FACTORIZATIONS if is_fit else 1)

    @cached_property
    def _entries(self) -> int:
        assert self._layout is not None
        return sum(block.nnz for block in self._layout.blocks)

    @cached_property
    def _block_work(self) -> float:
        return self.function.block_work()

    @cached_property
    def _stage_costs(self) -> tuple[float, float]:
        """The work of factoring the stages' own blocks, and of one solve with them."""
        assert self._layout is not None
        try:
            found = stage_analysis(self._layout).cost
        except SingularError:
            return math.inf, math.inf
        return found.factor, found.solve


def is_free_to_choose(solver: LinearSolver) -> bool:
    """Tell whether a solver leaves the way to us."""
    return isinstance(solver, Auto) and solver.way is None


def _matrix_free_way(solver: LinearSolver, has_stages: bool) -> Way:
    """Return the way in which a named solver can work without patterns, or the sparse one if there is none."""
    if isinstance(solver, DenseLU):
        return Way.DENSE
    is_on_j = isinstance(solver, KrylovSolver) and (solver.system == "reduced" or not has_stages)
    needs_no_entries = isinstance(getattr(solver, "preconditioner", 0), FixedOperator | None)
    return Way.PRODUCTS if is_on_j and needs_no_entries else Way.SPARSE


# One block of the extended Jacobian


@dataclass(eq=False)
class IterationEstimate:
    """The cost of iterating with one preconditioner on one pattern: from the model, and then from earlier matrices."""

    candidate: Candidate
    cost: FactorCost  # of its set-up, and of one step
    steps_per_digit: float
    hierarchy: Inverse | None = None  # of multigrid, from an earlier matrix
    backoff: Backoff = field(default_factory=Backoff)

    def expected(self, digits: float = FULL_ACCURACY) -> FactorCost:
        """Return the cost of one matrix and one solve. The matrices that will use a hierarchy share its set-up."""
        share = 1.0 if not self.candidate.is_multigrid else 1 / cost.EXPECTED_MATRICES if self.hierarchy is None else 0
        steps = max(self.steps_per_digit * digits, 1.0)
        return FactorCost(share * self.cost.factor, steps * self.cost.solve, self.cost.memory)

    def learn(self, inverse: Inverse, steps: int, digits: float) -> None:
        """Keep the rate of a successful iteration with a new preconditioner, and its hierarchy if it has one."""
        # The first digits can come far quicker or slower than the rest, so a short solve counts for less.
        self.steps_per_digit += (steps - self.steps_per_digit * min(digits, FULL_ACCURACY)) / FULL_ACCURACY
        self.hierarchy = inverse if self.candidate.is_multigrid else None


class BlockPolicy:
    """What is known of the cost of iterating on one block of a plan, and of factoring it.

    Attributes:
        direct: The kernel that would factor the block.
        latest: The iteration that solved the last matrix, or None.
        has_factored: Whether the last matrix was factored.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self.direct = pattern, KernelChoice(pattern)
        self.latest: IterationEstimate | None = None
        self.has_factored = False
        self._estimates: dict[Candidate, IterationEstimate] = {}

    def iteration_may_pay(self) -> bool:
        """Tell whether iterating on the easiest of matrices would cost less than factoring."""
        least = self.estimate(DOMINANT_ILU).expected().total
        direct = self.direct.known_cost(max(least, cost.LOADING))
        return direct is None or direct.total > least

    def expected_cost(self) -> FactorCost:
        """Return the cost of what served the last matrix. Before the first, assume a mesh that iteration suits."""
        if self.has_factored:
            return self.direct.kernel.cost
        if self.latest:
            return self.latest.expected()
        options = [self.estimate(PLAIN_ILU).expected(), self.estimate(RUGE_STUBEN).expected()]
        return min(filter(None, [*options, self.direct.known_cost(0.0)]), key=lambda each: each.total)

    def estimate(self, candidate: Candidate) -> IterationEstimate:
        if candidate not in self._estimates:
            own = cost.iteration(candidate.name, self._pattern.shape[0], self._pattern.nnz, self._row_length)
            steps = cost.steps_per_digit(candidate.name, 0.0 if candidate.is_local else self.direct.diameter)
            self._estimates[candidate] = IterationEstimate(candidate, own, steps)
        return self._estimates[candidate]

    @cached_property
    def _row_length(self) -> float:
        """The length of the row in which the average entry lies."""
        return float(np.square(np.diff(self._pattern.starts), dtype=float).sum()) / self._pattern.nnz


class BlockBudget:
    """The policy's choices for one matrix of a block: which preconditioner to use, for how long, and when to factor.

    Attributes:
        untried: The iterations that may still be used. The first is the one in use.
        solves: The right-hand sides that have been asked for.
        set_up: The work of building preconditioners.
        spent: The work of iterating.
    """

    def __init__(self, policy: BlockPolicy) -> None:
        self._policy = policy
        self.untried: list[IterationEstimate] = []
        self.solves, self.set_up, self.spent = 0, 0.0, 0.0
        self._direct: FactorCost | None = None  # of factoring, once it is known

    def offer(self, candidates: list[Candidate]) -> None:
        """Take the preconditioners that suit the matrix, but for those that have failed lately."""
        estimates, self.untried = list(map(self._policy.estimate, candidates)), []
        for estimate in estimates:
            if estimate.backoff.wait > 0:
                estimate.backoff.wait -= self._policy.expected_cost().total
            else:
                self.untried.append(estimate)
        if not self.untried and self._policy.direct.known_cost(math.inf) is None:
            self.untried = estimates

    def choose(self, digits: float, count: int, built: IterationEstimate | None) -> IterationEstimate | None:
        """Return the cheapest iteration for `count` solves to so many digits, or None if factoring is cheaper.

        The preconditioner of `built` is at hand. Cheaper set-ups that are passed over are not offered again.
        """
        least, place = math.inf, 0
        for position, estimate in enumerate(self.untried):
            expected = estimate.expected(digits)
            work = count * expected.solve + (0.0 if estimate is built else expected.factor)
            if (_SWITCH_GAIN if estimate.candidate.is_multigrid else 1.0) * work < least:
                least, place = work, position
        del self.untried[:place]
        if not self.untried:
            return None
        direct = self._direct = self._direct or self._policy.direct.known_cost(self.spent + least)
        # Each solve is a sign of more to come, so the earlier ones count against the factorisation too.
        return None if direct and direct.factor + self.solves * direct.solve < self.spent + least else self.untried[0]

    def step_limit(self, digits: float, *, is_stale: bool) -> float:
        """Return the steps after which the iteration in use should give way to another preconditioner."""
        estimate, *others = self.untried
        limit = _STALE_SLOWDOWN * estimate.steps_per_digit * digits + 3 if is_stale else _MAX_STEPS
        for other in others:
            limit = min(limit, (other.cost.factor + other.expected(digits).solve) / estimate.cost.solve)
        return limit

    def steps_left(self, steps: int) -> float:
        """Return the steps of the iteration in use that factoring would pay for, as far as is known after `steps`."""
        step = self.untried[0].cost.solve
        direct = self._direct = self._direct or self._policy.direct.known_cost(self.spent + steps * step)
        return (direct.factor + self.solves * direct.solve - self.spent) / step if direct else math.inf

    def fail(self) -> None:
        """Give up the iteration in use: for this matrix, and for a while."""
        estimate = self.untried.pop(0)
        estimate.hierarchy = None
        estimate.backoff.fail(self.set_up + self.spent)

    def sign_repays_factoring(self) -> bool:
        """Tell whether a caller that wants the sign of the determinant should get factors."""
        worth = cost.work_worth_sign(min((estimate.expected().total for estimate in self.untried), default=math.inf))
        direct = self._policy.direct.known_cost(worth)
        return direct is not None and direct.total <= worth
