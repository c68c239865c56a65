"""The Hessian of a weighted sum of a function's results, as the symmetric Jacobian of its gradient."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Axis, Segment, capitalized
from newtonx._support.vectors import EPSILON
from newtonx.cost import KernelWork
from newtonx.derivatives.blocks import BlockRequest, DerivativeBlock, prepare_blocks
from newtonx.derivatives.jacobian import BlockJacobian, Steps
from newtonx.derivatives.limits import differenced_entries
from newtonx.derivatives.pattern_check import MOST_UNCOMPRESSED
from newtonx.errors import TracingError
from newtonx.tracing import DetectionBudget, TracedFunction, find_modes, trace_function

_MOST_TWICE_DIFFERENCED = 50  # unknowns; a heuristic, since the calls grow with the square of their number


class WeightedHessian:
    """The sparse Hessian of w^T f with respect to several arguments, laid end to end along `axis`.

    Call it with the weights and the operands. With `steps`, the weights have a row for each, and so has the result.
    """

    def __init__(
        self,
        traced: TracedFunction,
        varying: Mapping[int, Segment],
        steps: Steps | None = None,
        budget: DetectionBudget | None = None,
    ) -> None:
        self.axis, self._positions, self._steps = Axis(varying.values()), list(varying), steps
        self._others = [position for position in range(len(traced.arguments)) if position not in varying]
        gradient, block = traced.once(("hessian", *varying), lambda: self._prepare(traced, budget))
        self.pattern = block.pattern
        self.work = block.work(
            KernelWork(gradient.work.arithmetic * (steps.count if steps else 1), gradient.work.dispatch)
        )
        count, rows = (steps.count, sum(position < steps.varying for position in self._others)) if steps else (1, 0)
        self._kernel = BlockJacobian(
            gradient,
            _GradientSegment("gradient", (self.axis.size,), axis=self.axis),
            [block],
            1.0,
            Steps(count, 2 + rows, self._arrange),
            functools.partial(self._differenced, traced, gradient),
        )

    def __call__(self, weights: np.ndarray, *operands: Any) -> np.ndarray:
        return self._kernel(weights, *operands)[0]

    def _arrange(self, weights: Any, *operands: Any) -> Sequence[Any]:
        """Turn the operands into the gradient's arguments: the joined point and the weights by step, then the rest."""
        steps = self._steps
        arguments = steps.arrange(*operands) if steps else operands
        count, varying = (steps.count, steps.varying) if steps else (1, 0)
        # Outside a kernel, JAX would compile each of these operations.
        xp: Any = jnp if any(isinstance(item, jax.core.Tracer) for item in arguments) else np
        parts = [
            arguments[p].reshape(count, -1) if p < varying else xp.tile(arguments[p].reshape(1, -1), (count, 1))
            for p in self._positions
        ]
        return [xp.concatenate(parts, axis=1), weights.reshape(count, -1), *(arguments[p] for p in self._others)]

    def _weighted(self, traced: TracedFunction, point: jax.Array, weights: jax.Array, *others: Any) -> jax.Array:
        """Return w^T f, with the varying arguments taken from the flat `point`."""
        arguments = dict(zip(self._others, others, strict=True))
        for position, part in zip(self._positions, jnp.split(point, self.axis.offsets[1:-1]), strict=True):
            arguments[position] = part.reshape(traced.arguments[position].shape)
        return weights @ traced(traced.constants, *(arguments[p] for p in sorted(arguments))).reshape(-1)

    def _differenced(
        self,
        traced: TracedFunction,
        gradient: TracedFunction,
        block: DerivativeBlock,
        arguments: Sequence[np.ndarray],
        entries: np.ndarray,
    ) -> np.ndarray | None:
        """Replace entries that are not finite by differences of the gradient, as `differenced_entries` does."""
        x, *others = arguments
        value = traced.once(("weighted", *self._positions), lambda: jax.jit(functools.partial(self._weighted, traced)))

        def slopes(point: np.ndarray) -> np.ndarray:
            """Return the gradient, itself from differences where AD makes it NaN."""
            by_ad = np.asarray(gradient.compiled(point, *others))
            if np.isfinite(by_ad).all():
                return by_ad
            row = sp.csr_array((by_ad, np.arange(len(x)), [0, len(x)]), shape=(1, len(x)))
            found = differenced_entries(
                lambda at: np.asarray(value(at, *others))[None], point, row, _MOST_TWICE_DIFFERENCED
            )
            return by_ad if found is None else found

        is_exact = np.isfinite(gradient.compiled(x, *others)).all()
        # A central difference keeps two thirds of the digits, or fewer where the terms of w^T f cancel.
        for precision in (EPSILON,) if is_exact else (EPSILON ** (2 / 3), EPSILON ** (1 / 2)):
            found = differenced_entries(slopes, x, block.pattern.matrix(entries), MOST_UNCOMPRESSED, precision)
            if found is None or np.isfinite(entries := found).all():
                break
        return found

    def _prepare(
        self, traced: TracedFunction, budget: DetectionBudget | None
    ) -> tuple[TracedFunction, DerivativeBlock]:
        """Trace the gradient of w^T f, and prepare its symmetric Jacobian."""
        if not find_modes(traced, self._positions).reverse:
            raise TracingError(
                f"{capitalized(traced.label)} has no reverse mode, which its Hessian needs. Replace any while_loop by "
                "a scan or an implicit stage."
            )

        signature = [jax.ShapeDtypeStruct((size,), np.float64) for size in (self.axis.size, math.prod(traced.shape))]
        signature += [traced.arguments[position] for position in self._others]
        # The function itself has had its warnings, and its rules are captured already.
        label = f"the gradient of {traced.label}"
        gradient = trace_function(
            jax.grad(functools.partial(self._weighted, traced)), signature, label, order=0, warn=False
        )
        request = BlockRequest(_GradientSegment("", (self.axis.size,), axis=self.axis), effort=0.0, is_symmetric=True)
        return gradient, prepare_blocks(gradient, {0: request}, warn=False, budget=budget)[0]


@dataclass(frozen=True)
class _GradientSegment(Segment):
    """The joined arguments, or their gradient. It names an element by the argument that it belongs to."""

    axis: Axis = field(default_factory=lambda: Axis([]))

    def element(self, position: int) -> str:
        return f"the {self.name} for {self.axis.element(position)}" if self.name else self.axis.element(position)
