"""A small program as single kernels on one flat vector, since there each call costs more than its arithmetic.

Nothing here explains a failure. Whenever a result is not finite, the caller repeats the work stage by stage.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support import ranks
from newtonx._support.vectors import max_abs
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.derivatives.product_check import CheckSchedule
from newtonx.linear.matrices.layout import PackedValues, Packing
from newtonx.program.graph import StageGraph, flat_concatenate
from newtonx.program.variables import Values, Variable
from newtonx.tracing import cached_property, double_precision
from newtonx.tracing.compilation import jit

# Heuristics. Fusing saves the overhead of a call for each stage, and costs compilation and copies of the state.
_MOST_STAGES = 12  # each is compiled anew into the kernels, even if others have the same function
_MOST_ELEMENTS = 50_000  # in any one array
_MOST_ENTRIES = 200_000  # of the extended Jacobian


class FusedKernels:
    """The compiled evaluation and Jacobian of a whole program, each as one call.

    They work on a state: the inputs, the stages and then the parameters, flattened. Each returns None if its result is
    not finite.
    """

    def __init__(self, graph: StageGraph, parameters: Sequence[Variable], constants: Values) -> None:
        self._graph, self._parameters, self._constants = graph, parameters, constants
        self._stages, self._columns = (*graph.stages, *graph.outputs), graph.column_count
        self.size = self._columns + sum(variable.size for variable in parameters)
        self._residual_end = self.size + sum(output.variable.size for output in graph.outputs)
        self._unset_stages = np.full(self._columns - graph.unknowns.size, np.nan)
        self._evaluate, self._linearize = jit(self._traced_state_and_residual), jit(self._traced_linearize)
        self._defects = jit(lambda state: graph.traced_defects(state, self._data(state)))
        self._entries = jit(lambda state: flat_concatenate(graph.traced_entries(state, self._data(state))))
        self._schedule = CheckSchedule()

    @cached_property
    def is_small(self) -> bool:
        """Whether the program is all in JAX, and within the limits on its stages and arrays."""
        held: list[Any] = [
            *self._constants.values(),
            *(array for stage in self._stages for array in stage.traced.constants),
        ]
        sizes = [self.size, sum(array.size for array in held), *(stage.traced.widest for stage in self._stages)]
        can_trace = not any(stage.is_black_box for stage in self._stages)
        return can_trace and len(self._stages) <= _MOST_STAGES and max(sizes) <= _MOST_ELEMENTS

    @cached_property
    def can_evaluate(self) -> bool:
        """Whether the stages can be computed in one kernel, with no call back to the host."""
        with double_precision():
            return self.is_small and all(stage.stays_in_xla for stage in self._stages)

    @cached_property
    def can_differentiate(self) -> bool:
        """Whether the Jacobian can come from one kernel. A failed check of its entries turns this off."""
        return (
            self.is_small
            and ranks.rank_and_size()[1] == 1
            and sum(block.nnz for block in self._graph.layout.blocks) <= _MOST_ENTRIES
            and bool(self._packing.size)
            and not any(
                block.mixes_solves or (block.is_local and stage.steps == 1)
                for stage in self._stages
                for block in stage.derivative_blocks
            )
        )

    def state(self, x: np.ndarray, data: Values, near: np.ndarray | None = None) -> np.ndarray:
        """Join `x` and the parameters into a state.

        `x` may span the stages too. If not, they are those of `near`, or NaN, which asks for the declared guess.
        """
        stages = self._unset_stages[: self._columns - len(x)] if near is None else near[len(x) : self._columns]
        parameters = [data[variable] for variable in self._parameters]
        return np.concatenate([x, stages, *parameters], axis=None) if parameters or len(stages) else x

    def evaluate(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the state with its stages computed, and the residual."""
        result = _finite_result(self._evaluate, state)
        return None if result is None else (result[: self.size], result[self.size :])

    def defects(self, state: np.ndarray) -> np.ndarray | None:
        """Return the residuals of the stages, then the outputs."""
        return _finite_result(self._defects, state)

    def differentiate(self, state: np.ndarray) -> PackedValues | None:
        entries = _finite_result(self._entries, state)
        return None if entries is None else self._checked_entries(state, entries)

    def linearize(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, PackedValues] | None:
        """Return the results of `evaluate` and `differentiate`, from one call."""
        if (result := _finite_result(self._linearize, state)) is None:
            return None
        state, end = result[: self.size], self._residual_end
        entries = self._checked_entries(state, result[end:])
        return None if entries is None else (state, result[self.size : end], entries)

    def values(self, state: Any) -> Values:
        return self._graph.lifted_values(state, self._data(state))

    def _data(self, state: Any) -> Values:
        """Return the constants, and the parameters that end the state."""
        data, start = dict(self._constants), self._columns
        for variable in self._parameters:
            data[variable] = state[start : start + variable.size].reshape(variable.shape)
            start += variable.size
        return data

    @cached_property
    def _packing(self) -> Packing:
        kernels = [(stage, kernel) for stage in self._stages for kernel in stage.jacobians]
        return Packing({block: (stage.steps, block.pattern.nnz) for stage, k in kernels for block in k.blocks})

    def _checked_entries(self, state: np.ndarray, entries: np.ndarray) -> PackedValues | None:
        """Return the entries by block, after checking them if that is due. Return None if they prove inexact."""
        by_block = PackedValues(self._packing, entries)
        if self._schedule.count_call():
            values, call = self.values(state), self._schedule.calls
            with double_precision():
                for stage in self._stages:
                    for kernel in stage.jacobians:
                        assert isinstance(kernel, BlockJacobian)
                        if not kernel.check_entries(
                            stage.operands(values), [by_block[block] for block in kernel.blocks], call
                        ):
                            self.can_differentiate = False  # the stage has changed its passes
                            return None
            self._schedule.passed()
        return by_block

    def _traced_state_and_residual(self, state: jax.Array) -> jax.Array:
        graph = self._graph
        z, residual = graph.traced_evaluate(state[: graph.unknowns.size], self._data(state), self.values(state))
        return jnp.concatenate([z, state[self._columns :], residual])

    def _traced_linearize(self, state: jax.Array) -> jax.Array:
        # Without the barrier XLA would compute the stages again inside each derivative.
        evaluated = jax.lax.optimization_barrier(self._traced_state_and_residual(state))
        return flat_concatenate([evaluated, *self._graph.traced_entries(evaluated, self._data(evaluated))])


def _finite_result(kernel: Callable[[np.ndarray], Any], state: np.ndarray) -> np.ndarray | None:
    """Call a kernel in double precision, and return its result, or None if that is not finite."""
    with double_precision():
        array = kernel(state)
    try:
        result = np.frombuffer(array)  # half the time of `asarray`
    except BufferError:  # it is on another device
        result = np.asarray(array)
    return result if max_abs(result) < math.inf else None
