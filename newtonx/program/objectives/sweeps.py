"""Carry tangents forward and adjoints backward, one stage at a time, so that only one stage's tape is ever held.

This is algorithm S-2 of Embaye (2014) and its form for several vectors, IIP. With M the stage's block for its own
unknowns y, and h its function or the negative of its residual, a stage relates its tangents by M dy = dh.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import Axis
from newtonx._support.remedies import instead_of_solver_advice
from newtonx._support.vectors import first_non_finite
from newtonx.errors import NonFiniteError
from newtonx.linear import Auto
from newtonx.linear.matrices.block_products import BlockProduct
from newtonx.linear.matrices.layout import Block, BlockLayout, StageSpan, as_slice
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import Factorization, factorize
from newtonx.program.stages.base import Columns, Stage
from newtonx.program.stages.repeated import ExplicitRepeat, scan_of
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import Modes, cached_property, find_modes


class StageSweep:
    """The compiled tangent and adjoint products of one stage.

    Tangents and adjoints are rows that span all columns of the extended Jacobian.
    """

    def __init__(self, stage: Stage, columns: Columns) -> None:
        self.stage, self._columns = stage, columns
        start = columns.get(stage.unknowns, 0)
        self.own = range(start, start + stage.unknowns.size * (stage.unknowns in columns))
        operands = list(enumerate(stage.operand_variables))
        self._varying = tuple(place for place, v in operands if v._varies and v is not stage.unknowns)
        self._read = [variable for place, variable in operands if place in self._varying]

    @cached_property
    def modes(self) -> Modes:
        """The modes of AD that JAX has for the stage: none for a black box, or for one that reads no unknown."""
        if self.stage.is_black_box or not self._varying:
            return Modes(False, lambda: False)
        positions = list(self.stage.varying_arguments)
        return self.stage.traced.once(("modes", *positions), lambda: find_modes(self.stage.traced, positions))

    def pushforward(self, values: Values, tangents: np.ndarray) -> np.ndarray:
        """Return dh for each row of `tangents`. An explicit repeated stage also solves with M, and so returns dy."""
        own = [tangents[:, self._span(v)].reshape(len(tangents), *v.shape) for v in self._read]
        change = self._compiled("push", self._push)(self.stage.traced.constants, self.stage.operands(values), own)
        return np.asarray(change).reshape(len(tangents), -1)

    def pullback(self, values: Values, weights: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        """Add the products of `weights` with the derivative of h to `adjoints`, and return the weights.

        An explicit repeated stage solves with its M on the way, and returns the weights after that solve.
        """
        stage = self.stage
        kernel = self._compiled("pull", self._pull_steps if isinstance(stage, ExplicitRepeat) else self._pull)
        shaped = weights.reshape(len(weights), *stage.equations.shape)
        solved, parts = kernel(stage.traced.constants, stage.operands(values), shaped)
        for variable, part in zip(self._read, parts, strict=True):
            adjoints[:, self._span(variable)] += np.asarray(part).reshape(len(weights), -1)
        return weights if solved is None else np.asarray(solved).reshape(weights.shape)

    @cached_property
    def blocks(self) -> tuple[BlockLayout, list[Block]]:
        """The layout of M on its own, and the other blocks of the stage's rows."""
        stage, size, shift = self.stage, len(self.own), self.own.start
        blocks = [block for block in stage.place(0, self._columns) if block.nnz]
        own = tuple(dataclasses.replace(b, column=b.column - shift) for b in blocks if b.column in self.own)
        span = StageSpan(stage.variable.name, range(size), range(size), stage.steps, stage.is_explicit)
        title = f"The Jacobian of {stage.traced.label} with respect to its own variable"
        layout = BlockLayout(title, Axis([stage.equations]), Axis([segment_of(stage.unknowns)]), own, (span,))
        return layout, [block for block in blocks if block.column not in self.own]

    def _span(self, variable: Variable) -> slice:
        return slice(self._columns[variable], self._columns[variable] + variable.size)

    def _compiled(self, name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
        key = name, self.stage.kind, self.stage.steps, self.stage._varying, self._varying
        return self.stage.traced.once(key, lambda: jax.jit(jax.vmap(kernel, (None, None, 0))))

    def _function(self, constants: Any, operands: Sequence[Any]) -> tuple[Callable[..., jax.Array], list[Any]]:
        """Return h as a function of the operands that vary, and the values of those."""
        stage = self.stage

        def h(*varying: Any) -> jax.Array:
            """Evaluate h with these values in place of the operands that vary."""
            given = dict(zip(self._varying, varying, strict=True))
            arguments = [given.get(place, operand) for place, operand in enumerate(operands)]
            if isinstance(stage, ExplicitRepeat):
                rows, shared = arguments[2 : 1 + stage._varying], arguments[1 + stage._varying :]
                return scan_of(stage.traced, stage.steps)(arguments[0], rows, shared)
            return -stage.defect(constants, arguments, 0.0)

        return h, [operands[place] for place in self._varying]

    def _push(self, constants: Any, operands: Sequence[Any], tangents: list[Any]) -> jax.Array:
        return jax.jvp(*self._function(constants, operands), tangents)[1]

    def _pull(self, constants: Any, operands: Sequence[Any], weights: jax.Array) -> tuple[None, Any]:
        h, point = self._function(constants, operands)
        return None, jax.vjp(h, *point)[1](weights)

    def _pull_steps(self, constants: Any, operands: Sequence[Any], adjoints: jax.Array) -> tuple[jax.Array, Any]:
        """Sweep adjoints back through the steps. The stored states are checkpoints, so the tape is one step's."""
        stage = self.stage
        assert isinstance(stage, ExplicitRepeat)
        arguments, count = stage._arrange(*operands), stage._varying
        # Operand p is argument p - 1, except that the initial state is the first of the old states.
        positions = [0, *(place - 1 for place in self._varying if place)]

        def step(carry: Any, rows: Any) -> Any:
            """Pull back through one step. The carry is the adjoint of the state, and those of the shared arguments."""
            given, weights = [*rows[0], *arguments[count:]], carry[0] + rows[1]

            def advance(varying: dict[int, Any]) -> jax.Array:
                return stage.traced(constants, *(varying.get(p, value) for p, value in enumerate(given)))

            (bars,) = jax.vjp(advance, {p: given[p] for p in positions})[1](weights)
            totals = {p: total + bars[p] for p, total in carry[1].items()}
            return (bars[0], totals), (weights, {p: bars[p] for p in positions if 0 < p < count})

        start = jnp.zeros_like(adjoints[0]), {p: jnp.zeros_like(arguments[p]) for p in positions if p >= count}
        (first, shared), (weights, rows) = jax.lax.scan(step, start, (arguments[:count], adjoints), reverse=True)
        return weights, [(rows | shared)[place - 1] if place else first for place in self._varying]


class Sweeps:
    """The sweeps at one point. A stage for which JAX lacks the mode that is needed uses its sparse blocks instead."""

    def __init__(self, stages: Sequence[StageSweep], output: StageSweep, values: Values, columns: int) -> None:
        self._stages, self._output, self._values, self._width = stages, output, values, columns
        self._inputs = stages[0].own.start if stages else columns
        self._entries: dict[StageSweep, dict[Any, np.ndarray]] = {}
        self._factors: dict[StageSweep, Factorization] = {}

    def gradient(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the gradient, and each stage's weights: the derivatives of the objective with respect to its h."""
        adjoints = np.zeros((1, self._width))
        self._pull(self._output, np.ones((1, 1)), adjoints)
        gradient, weights = self.backward(adjoints)
        return gradient[0], [part[0] for part in weights]

    def forward(self, directions: np.ndarray) -> np.ndarray:
        """Extend directions in the inputs to tangents over all the columns."""
        tangents = np.zeros((len(directions), self._width))
        tangents[:, : self._inputs] = directions
        for sweep in self._stages:
            change = sweep.pushforward(self._values, tangents) if sweep.modes.forward else None
            by_ad = change is not None and first_non_finite(change) is None
            if change is None or not by_ad:  # the blocks name the derivative at fault, or replace it by a difference
                change = np.zeros((len(tangents), len(sweep.own)))
                self._others(sweep).subtract(tangents, change, False)
            tangents[:, as_slice(sweep.own)] = self._solved(sweep, change, False, by_ad)
        return tangents

    def backward(self, adjoints: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the adjoints of the inputs, and each stage's weights. It overwrites `adjoints`."""
        weights = []
        for sweep in reversed(self._stages):
            own = self._solved(sweep, adjoints[:, as_slice(sweep.own)], True, sweep.modes.reverse)
            weights.append(self._pull(sweep, own, adjoints))
        return adjoints[:, : self._inputs], weights[::-1]

    def _pull(self, sweep: StageSweep, weights: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        """Pull `weights` back through one stage: by AD, or by its sparse blocks if AD is missing or not finite."""
        if sweep.modes.reverse:
            before = [(span, adjoints[:, span].copy()) for span in map(sweep._span, sweep._read)]
            solved = sweep.pullback(self._values, weights, adjoints)
            if all(first_non_finite(adjoints[:, span]) is None for span, _ in before):
                return solved
            # The blocks name the derivative at fault or, if only reverse mode made it NaN, do without it.
            for span, old in before:
                adjoints[:, span] = old
            if isinstance(sweep.stage, ExplicitRepeat):
                weights = self._solved(sweep, weights, True, False)
        signed = weights if sweep is not self._output else -weights
        self._others(sweep).subtract(np.ascontiguousarray(signed), adjoints, True)
        if first_non_finite(adjoints) is not None:
            raise NonFiniteError(f"The gradient overflows in {sweep.stage.traced.label}. Rescale the problem.")
        return weights

    @instead_of_solver_advice()
    def _solved(self, sweep: StageSweep, vectors: np.ndarray, transpose: bool, by_ad: bool) -> np.ndarray:
        """Solve with the stage's M or its transpose, unless M is the identity or AD has solved with it already."""
        stage = sweep.stage
        if stage.is_explicit and (by_ad or stage.steps == 1):
            return vectors
        if sweep not in self._factors:
            entries = self._entries.get(sweep) or dict(stage.differentiate(self._values, stage.jacobians[:1]))
            self._factors[sweep] = factorize(Auto(), BlockMatrix(sweep.blocks[0], entries))
        return self._factors[sweep].solve(np.ascontiguousarray(vectors), transpose).x

    def _others(self, sweep: StageSweep) -> BlockProduct:
        if sweep not in self._entries:
            self._entries[sweep] = dict(sweep.stage.differentiate(self._values))
        return BlockProduct(sweep.blocks[1], self._entries[sweep])
