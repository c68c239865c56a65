"""The policy of the default solver at run time: iterate for as long as factoring would take, and then factor.

The structure fixes a plan (`plans/planner.py`), but only the numbers tell whether an iteration converges. The rule
wastes at most the work of one factorisation on a matrix, and `Backoff` makes such waste rare. Work is counted by
`cost.py` and never timed, so that a run can be repeated.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from newtonx import cost
from newtonx.cost import FULL_ACCURACY, FactorCost
from newtonx.linear.kernels.choice import KernelChoice
from newtonx.linear.preconditioners.base import Inverse
from newtonx.linear.preconditioners.selection import DOMINANT_ILU, PLAIN_ILU, RUGE_STUBEN, Candidate
from newtonx.linear.storage.blocks import Pattern

# Heuristics.
_PATIENCE = 64  # after an iteration fails, other methods do this many times the wasted work before its next try
_MAX_STEPS = 10_000  # on a block whose factors would not fit in memory, or would take hours
_SWITCH_GAIN = 1.5  # multigrid must promise this much over a cheaper set-up, since its rate is a guess
_STALE_SLOWDOWN = 2.0  # an earlier matrix's hierarchy is rebuilt once it takes this many times its first steps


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
