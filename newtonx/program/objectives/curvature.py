"""The Hessian of the Lagrangian, as the sum of each stage's own sparse Hessian."""

import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from newtonx.derivatives.curvature import WeightedHessian
from newtonx.linear.matrices.layout import Block, Pattern
from newtonx.program.stages.base import Columns, Stage
from newtonx.program.variables import Values
from newtonx.tracing import DetectionBudget


class StageHessian:
    """The Hessian of one stage's weighted function, split into a part for each pair of its arguments."""

    def __init__(self, stage: Stage, budget: DetectionBudget | None = None) -> None:
        self.stage = stage
        self._hessian = WeightedHessian(stage.traced, stage.varying_arguments, stage.stepping, budget)
        self.work = self._hessian.work
        pattern, offsets = self._hessian.pattern, self._hessian.axis.offsets
        numbered = pattern.matrix(np.arange(1, pattern.nnz + 1))
        spans = dict(zip(stage.varying_arguments, itertools.starmap(slice, itertools.pairwise(offsets)), strict=True))
        # By the positions of two arguments: a pattern, and where its entries lie among the stage's.
        self.parts: dict[tuple[int, int], tuple[Pattern, np.ndarray | slice]] = {}
        for (one, rows), (other, columns) in itertools.product(spans.items(), repeat=2):
            part: sp.csr_array = numbered[rows, columns] if len(spans) > 1 else numbered
            if part.nnz:
                self.parts[one, other] = Pattern(part), slice(None) if part.nnz == pattern.nnz else part.data - 1

    def blocks(self, columns: Columns) -> Iterator[Block]:
        """Yield each part as blocks, placed at the columns that its two arguments have in each step."""
        for (one, other), (pattern, _) in self.parts.items():
            for down, across in itertools.product(*(self.stage.argument_columns(p, columns) for p in (one, other))):
                steps = range(max(down.steps.start, across.steps.start), min(down.steps.stop, across.steps.stop))
                if steps:
                    corner = down.column_at(steps.start), across.column_at(steps.start)
                    yield Block(
                        pattern, (self, one, other), *corner, len(steps), down.stride, across.stride, steps.start
                    )

    def entries(self, values: Values, weights: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Return the entries of each part. `weights` multiply the stage's function, or minus its residual."""
        if not self.parts:
            return {}
        data = self._hessian(weights if self.stage.is_explicit else -weights, *self.stage.operands(values))
        return {(self, *pair): np.ascontiguousarray(data[:, places]) for pair, (_, places) in self.parts.items()}


def stage_hessian_entries(
    stage_hessians: Sequence[StageHessian | None], values: Values, weights: Sequence[np.ndarray]
) -> dict[Hashable, np.ndarray]:
    """Return the Hessian entries of the stages, with their `weights`, and of the output, with weight 1.

    None stands for a stage that reads no unknown.
    """
    pairs = zip(stage_hessians, [*weights, np.ones(1)], strict=True)
    return {key: data for own, part in pairs if own for key, data in own.entries(values, part).items()}
