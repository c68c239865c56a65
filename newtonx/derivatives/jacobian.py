"""The compiled kernel that fills some Jacobian blocks of a function, at one point or at every step of a chain."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from newtonx.arrays import first_non_finite
from newtonx.compression import compress
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.confirmation import Confirmation
from newtonx.derivatives.seeded import BATCH_ELEMENTS, SeededBlock, of_one_argument
from newtonx.errors import NonFiniteError, PatternError
from newtonx.memory import require_memory
from newtonx.naming import Segment, capitalized
from newtonx.tracing import TracedFunction

_MOST_RETRY_WORK = 1e10  # elements that a second, forward-only attempt may pass through


@dataclass(frozen=True)
class Steps:
    """How a kernel's operands become the arguments of many calls."""

    count: int
    varying: int  # this many leading arguments have a row for each step
    arrange: Callable[..., Sequence[Any]]  # operands -> arguments; it runs inside the kernel


class BlockJacobian:
    """Call it, in double precision, to get each block's entries as an array with one row per step."""

    def __init__(
        self,
        traced: TracedFunction,
        result: Segment,
        blocks: Sequence[DerivativeBlock],
        sign: float = 1.0,
        steps: Steps | None = None,
    ) -> None:
        self.blocks = [block for block in blocks if block.pattern.nnz]
        self._traced, self._result, self._sign, self._steps = traced, result, sign, steps
        self._unconfirmed = {block: Confirmation(traced, block.position, block.has_forward_mode) for block in blocks}
        self._arrays = [block.seeded.arrays for block in self.blocks]
        self._kernel = jax.jit(self._all_steps)
        if steps:
            entries = steps.count * sum(block.pattern.nnz for block in blocks)
            what = f"The derivatives of {traced.label}, {entries:,} entries over {steps.count:,} steps,"
            require_memory(8.0 * entries, what, "Use fewer steps or a smaller state.")

    def __call__(self, *operands: Any) -> list[np.ndarray]:
        data = [np.asarray(entries) for entries in self._kernel(self._traced.constants, self._arrays, operands)]
        for block, entries in zip(self.blocks, data, strict=True):
            if (position := first_non_finite(entries)) is not None:
                if block.seeded.reverse_passes and self._forward_only:
                    return self._forward_only(*operands)
                raise self._non_finite(block, entries, position)
        if self._unconfirmed:
            self._confirm(operands, data)
        return data

    def at_one_point(self, constants: Any, arrays: Any, arguments: Sequence[Any]) -> list[jax.Array]:
        """The traceable core, for use inside another kernel."""
        return [
            block.seeded.entries(
                own,
                of_one_argument(self._traced, constants, arguments, block.position),
                arguments[block.position],
                self._sign,
            )
            for block, own in zip(self.blocks, arrays, strict=True)
        ]

    def _all_steps(self, constants: Any, arrays: Any, operands: Sequence[Any]) -> list[jax.Array]:
        steps = self._steps
        if steps is None:
            return [entries[None] for entries in self.at_one_point(constants, arrays, operands)]
        arguments = steps.arrange(*operands)
        varying, shared = arguments[: steps.varying], arguments[steps.varying :]

        def one_step(own: Sequence[Any]) -> list[jax.Array]:
            return self.at_one_point(constants, arrays, (*own, *shared))

        passes = max((block.seeded.passes for block in self.blocks), default=1)
        batch = max(1, BATCH_ELEMENTS // (passes * max(self._traced.widest, 1)))
        return jax.vmap(one_step)(varying) if batch >= steps.count else jax.lax.map(one_step, varying, batch_size=batch)

    @cached_property
    def _forward_only(self) -> "BlockJacobian | None":
        """Reverse mode turns the unused branch of a `where` into NaN, and forward mode does not."""
        passes = sum(int(np.diff(block.pattern.starts).max()) for block in self.blocks)
        work = float(passes) * self._traced.widest * (self._steps.count if self._steps else 1)
        if work > _MOST_RETRY_WORK or not all(block.has_forward_mode for block in self.blocks):
            return None
        blocks = [
            dataclasses.replace(
                block, seeded=SeededBlock(compress(block.pattern.matrix(), "columns"), self._traced.widest)
            )
            for block in self.blocks
        ]
        return BlockJacobian(self._traced, self._result, blocks, self._sign, self._steps)

    def _confirm(self, operands: Sequence[Any], data: list[np.ndarray]) -> None:
        arguments, step = operands, 0
        if self._steps:
            step, varying = self._steps.count - 1, self._steps.varying
            arguments = self._steps.arrange(*operands)
            arguments = [*(np.asarray(rows)[step] for rows in arguments[:varying]), *arguments[varying:]]
        entries = {block: numbers[step] for block, numbers in zip(self.blocks, data, strict=True)}
        for block, confirmation in list(self._unconfirmed.items()):
            jacobian = block.pattern.matrix(self._sign * entries.get(block, np.empty(0)))
            if missing := confirmation.missing_entry(arguments, jacobian):
                raise self._missing(block, *missing)
            # A detected pattern holds everywhere. A user's may lack an entry that only happens to be zero here.
            if block.is_detected:
                self._unconfirmed.pop(block, None)

    def _missing(self, block: DerivativeBlock, row: int, column: int) -> PatternError:
        remedy = (
            "The pattern was detected, so this is a fault in newtonx; please report it."
            if block.is_detected
            else "Add the entry, or leave out `pattern` to have it detected."
        )
        return PatternError(
            f"The sparsity pattern of {self._traced.label} lacks an entry in row {row}, column {column}: "
            f"{self._result.element(row)} depends on {block.argument.element(column)}. {remedy}"
        )

    def _non_finite(self, block: DerivativeBlock, entries: np.ndarray, position: int) -> NonFiniteError:
        step, entry = divmod(position, block.pattern.nnz)
        row = int(block.pattern.rows[entry])
        # An infinite derivative makes NaN of the others in its row, so it is the one to name.
        infinite = np.flatnonzero(np.isinf(entries[step, entry : block.pattern.starts[row + 1]]))
        entry += int(infinite[0]) if len(infinite) else 0
        where = f" in step {step + 1}" if self._steps else ""
        return NonFiniteError(
            f"{capitalized(self._traced.label)} has a non-finite derivative in row {row}{where}: that of "
            f"{self._result.element(row)} with respect to {block.argument.element(int(block.pattern.columns[entry]))} "
            f"is {self._sign * entries[step, entry]}. Start away from this point, or guard the argument of the sqrt, "
            "log, power, norm or division concerned; a `where` around its result is not enough in reverse mode."
        )
