"""The derivatives at a point, made only when they are asked for. Under MPI, each rank asks for its own share."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from newtonx.linear.matrices.layout import DeferredValues
from newtonx.program.stages.base import Stage
from newtonx.program.stages.repeated import RepeatedStage
from newtonx.program.variables import Values
from newtonx.tracing import double_precision


class DeferredDerivatives(DeferredValues):
    """A mapping from each Jacobian block to its entries, which differentiates a stage on first use."""

    def __init__(self, stages: Sequence[Stage], values: Values) -> None:
        with double_precision():
            self._stage_of: dict[Hashable, Stage] = {
                block: stage for stage in stages for block in stage.derivative_blocks if block.pattern.nnz
            }
        self._values = values
        self._whole: dict[Hashable, np.ndarray] = {}

    def some_steps(self, wanted: Mapping[Hashable, range]) -> dict[Hashable, np.ndarray]:
        """Return the entries of the wanted steps of each block. A repeated stage differentiates only their range."""
        found = {
            source: self._whole[source][steps.start : steps.stop]
            for source, steps in wanted.items()
            if source in self._whole
        }
        for stage in dict.fromkeys(self._stage_of[source] for source in wanted if source not in found):
            own = {source: steps for source, steps in wanted.items() if self._stage_of[source] is stage}
            first, stop = min(steps.start for steps in own.values()), max(steps.stop for steps in own.values())
            with double_precision():
                if isinstance(stage, RepeatedStage):
                    data = dict(stage.differentiate_steps(self._values, range(first, stop)))
                else:
                    data = dict(stage.differentiate(self._values))
            found |= {source: data[source][steps.start - first : steps.stop - first] for source, steps in own.items()}
        return found

    def __getitem__(self, source: Hashable) -> np.ndarray:
        if source not in self._whole:
            with double_precision():
                self._whole.update(self._stage_of[source].differentiate(self._values))
        return self._whole[source]

    def __contains__(self, source: object) -> bool:
        return source in self._stage_of

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._stage_of)

    def __len__(self) -> int:
        return len(self._stage_of)
