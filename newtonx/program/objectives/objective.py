"""What is prepared once for a program with a scalar output, and its derivatives at a point."""

from collections.abc import Callable

import numpy as np

from newtonx._support.naming import counted
from newtonx.compression import Compression, compress
from newtonx.errors import InputError, TracingError
from newtonx.linear.matrices.augmented import AdjointLayout
from newtonx.linear.matrices.block_products import BlockProduct
from newtonx.linear.matrices.extended_hessian import ExtendedHessian, hessian_layout
from newtonx.linear.matrices.layout import Block, BlockLayout
from newtonx.linear.matrices.reduced import reduced_jacobian
from newtonx.program.objectives.curvature import StageHessian, stage_hessian_entries
from newtonx.program.objectives.pattern import hessian_pattern
from newtonx.program.objectives.sweeps import StageSweep, Sweeps
from newtonx.program.system import Evaluation, System
from newtonx.tracing import DetectionBudget, cached_property, double_precision

Product = Callable[[np.ndarray], np.ndarray]  # H v for each row v


def objective_of(system: System, caller: str) -> "Objective":
    """Return the system's `Objective`, prepared on first use. Raise `InputError` unless the output is a scalar."""
    if system.equation_count != 1:
        shapes = ", ".join(str(output.variable.shape) for output in system.outputs)
        raise InputError(
            f"{caller} needs a scalar output, but this one has {counted(system.equation_count, 'element')}, of shape "
            f"{shapes}. Reduce it to one number, or use `solve` or `least_squares`."
        )
    if "objective" not in system.prepared:
        system.prepared.setdefault("objective", Objective(system))
    return system.prepared["objective"]


class Objective:
    """The gradient and the Hessian of a program's scalar output, with the kernels that all points share."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.width = system.graph.column_count
        *self._stages, self._output = (
            StageSweep(s, system.graph.first_columns) for s in (*system.stages, *system.outputs)
        )

    def gradient(self, evaluation: Evaluation) -> np.ndarray:
        with double_precision():
            return self._sweeps(evaluation).gradient()[0].copy()

    def explicit(self, evaluation: Evaluation) -> tuple[np.ndarray, Callable[[], ExtendedHessian]]:
        """Return the gradient, from the sparse Jacobians of the stages, and a function to form the extended Hessian."""
        jacobian = self.system.differentiate(evaluation)
        gradient, multipliers = reduced_jacobian(jacobian).gradient()

        def extended() -> ExtendedHessian:
            """Form the extended Hessian, weighting each stage by its Lagrange multipliers."""
            weights = [-multipliers[stage.rows.start : stage.rows.stop] for stage in jacobian.layout.stages]
            with double_precision():
                curvature = stage_hessian_entries(self._stage_hessians, evaluation.values, weights)
            return ExtendedHessian(self._layout, {**jacobian.values, **curvature})

        return gradient, extended

    def implicit(self, evaluation: Evaluation) -> Product:
        """Return the function v -> H v, by AD through each stage, whose Jacobian is never formed."""
        sweeps = self._sweeps(evaluation)
        with double_precision():
            curvature = BlockProduct(
                self._blocks, stage_hessian_entries(self._stage_hessians, evaluation.values, sweeps.gradient()[1])
            )

        def product(directions: np.ndarray) -> np.ndarray:
            """Sweep tangents forward, apply the Hessian of the Lagrangian, and sweep adjoints backward."""
            with double_precision():
                adjoints = np.zeros((len(directions), self.width))
                curvature.subtract(sweeps.forward(-directions), adjoints, False)
                return sweeps.backward(adjoints)[0]

        return product

    def detect(self, budget: DetectionBudget | None) -> BlockLayout:
        """Return the layout of the extended Hessian, or raise `DetectionAbandonedError`."""
        if "_stage_hessians" not in vars(self):
            vars(self).setdefault("_stage_hessians", self._prepare_hessians(budget))
        return self._layout.layout

    def curvature_work(self) -> float:
        """Return the work of the stages' Hessians at one point."""
        return sum(hessian.work for hessian in self._stage_hessians if hessian)

    @cached_property
    def compression(self) -> Compression | None:
        """A star colouring of the whole Hessian, or None if its pattern is dense or unknown."""
        try:
            with double_precision():
                pattern = hessian_pattern(self.system, self._stage_hessians)
        except TracingError:
            return None  # differences need no stage's Hessian
        return None if pattern is None else compress(pattern, "star", effort=0)

    def _sweeps(self, evaluation: Evaluation) -> Sweeps:
        return Sweeps(self._stages, self._output, evaluation.values, self.width)

    @cached_property
    def _stage_hessians(self) -> list[StageHessian | None]:
        return self._prepare_hessians(None)

    def _prepare_hessians(self, budget: DetectionBudget | None) -> list[StageHessian | None]:
        with double_precision():
            stages = (*self.system.stages, *self.system.outputs)
            return [StageHessian(stage, budget) if stage.varying_arguments else None for stage in stages]

    @cached_property
    def _blocks(self) -> list[Block]:
        return [block for own in self._stage_hessians if own for block in own.blocks(self.system.graph.first_columns)]

    @cached_property
    def _layout(self) -> AdjointLayout:
        return hessian_layout(self.system.layout, self._blocks)
