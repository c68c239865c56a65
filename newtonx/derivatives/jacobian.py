"""The compiled kernel that fills some Jacobian blocks of a function, at one point or at every step of a chain."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.arrays import first_non_finite
from newtonx.compression import compress
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.confirmation import CLEAR_MISMATCH, Confirmation, traced_mismatch
from newtonx.derivatives.faults import missing_entry, non_finite_entry, not_symmetric
from newtonx.derivatives.seeded import BATCH_ELEMENTS, SeededBlock, of_one_argument
from newtonx.errors import NonFiniteError
from newtonx.memory import require_memory
from newtonx.naming import Segment
from newtonx.tracing import TracedFunction, ignores_operands

_MOST_RETRY_WORK = 1e10  # elements that a second, forward-only attempt may pass through
_LARGE = 20_000  # entries from which a constant block repays the trace that finds it out


@dataclass(frozen=True)
class Steps:
    """How a kernel's operands become the arguments of many calls."""

    count: int
    varying: int  # this many leading arguments have a row for each step
    arrange: Callable[..., Sequence[Any]]  # operands -> arguments; it runs inside the kernel
    first: int = 0  # the number of the first, if they are only some of a stage's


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
        self._unconfirmed = {block: _confirmation(traced, block) for block in blocks}
        self._trusted = [block for block in blocks if block.rests_on_trust]
        self._constant: dict[int, np.ndarray] = {}  # by position: entries that are the same at every point
        self._kernel: Callable[..., list[jax.Array]] | None = None
        if steps:
            entries = steps.count * sum(block.pattern.nnz for block in blocks)
            what = f"The derivatives of {traced.label}, {entries:,} entries over {steps.count:,} steps,"
            require_memory(8.0 * entries, what, "Use fewer steps or a smaller state.")

    def __call__(self, *operands: Any) -> list[np.ndarray]:
        if self._kernel is None:
            key = (
                self._sign,
                self._steps and (self._steps.count, self._steps.varying),
                *(b.seeded for b in self.blocks),
            )
            self._kernel, self._constant = self._traced.once(key, lambda: self._compile(operands))
        fresh = iter(self._kernel(operands))
        data = []
        for block in self.blocks:
            if block.position in self._constant:
                data.append(self._constant[block.position])
                continue
            entries, is_finite = np.asarray(next(fresh)), False
            if self._is_picked(block):
                entries, is_finite = block.seeded.pick(entries)
            data.append(entries)
            if not is_finite and (position := first_non_finite(entries)) is not None:
                if block.seeded.reverse_passes and self._forward_only:
                    return self._forward_only(*operands)
                raise self._non_finite(block, data[-1], position)
        self.confirm(operands, data)
        return data

    def at_one_point(self, block: DerivativeBlock, constants: Any, arrays: Any, arguments: Sequence[Any]) -> jax.Array:
        """The traceable core, for use inside another kernel."""
        function = of_one_argument(self._traced, constants, arguments, block.position)
        return block.seeded.entries(arrays, function, arguments[block.position], self._sign)

    def express(self, operands: Sequence[Any]) -> list[jax.Array]:
        """The entries of all the blocks in a form that can be traced. They are NaN where a call would raise."""
        kernel, fixed = self._kernel_of(self.blocks)
        data = kernel(fixed, operands) if self.blocks else []
        if not self._trusted:
            return data
        is_sound = self._mismatches(operands, data).max() <= CLEAR_MISMATCH
        return [jnp.where(is_sound, entries, jnp.nan) for entries in data]

    @functools.cached_property
    def _mismatches(self) -> Callable[[Sequence[Any], Sequence[Any]], jax.Array]:
        """For each step, how far the blocks that rest on trust are from a random product."""
        steps = self._steps

        def measure(operands: Sequence[Any], data: Sequence[Any]) -> jax.Array:
            arguments, varying = (steps.arrange(*operands), steps.varying) if steps else (operands, 0)

            def one_step(own: Sequence[Any], numbers: Sequence[Any], _: Any) -> jax.Array:
                point, entries = (*own, *arguments[varying:]), dict(zip(self.blocks, numbers, strict=True))
                parts = [(block, self._sign * entries.get(block, jnp.zeros(0))) for block in self._trusted]
                return jnp.array([traced_mismatch(self._traced, block, point, part) for block, part in parts]).max()

            return jax.vmap(one_step)(arguments[:varying], data, jnp.arange(steps.count if steps else 1))

        return jax.jit(measure)

    def _compile(self, operands: Sequence[Any]) -> tuple[Callable[..., list[jax.Array]], dict[int, np.ndarray]]:
        constant = {}
        for block in self.blocks:
            kernel, fixed = self._kernel_of([block])
            if self._is_large(block) and ignores_operands(kernel, fixed, operands):
                entries = np.asarray(jax.jit(kernel)(fixed, operands)[0])
                if first_non_finite(entries) is None:
                    constant[block.position] = entries
        varying = [block for block in self.blocks if block.position not in constant]
        kernel, (constants, _) = self._kernel_of(varying)
        arrays = [
            block.seeded.without_picking() if self._is_picked(block) else block.seeded.arrays for block in varying
        ]
        return (functools.partial(jax.jit(kernel), (constants, arrays)) if varying else lambda _: []), constant

    def _is_large(self, block: DerivativeBlock) -> bool:
        return block.pattern.nnz * (self._steps.count if self._steps else 1) >= _LARGE

    def _is_picked(self, block: DerivativeBlock) -> bool:
        return block.seeded.is_picked_on_host and self._is_large(block)

    def _kernel_of(self, blocks: Sequence[DerivativeBlock]) -> tuple[Callable[[Any, Any], list[jax.Array]], Any]:
        """A function of (fixed arrays, operands), and those fixed arrays."""
        steps = self._steps

        def kernel(fixed: Any, operands: Sequence[Any]) -> list[jax.Array]:
            constants, arrays = fixed
            arguments = steps.arrange(*operands) if steps else operands
            varying, shared = (arguments[: steps.varying], arguments[steps.varying :]) if steps else ((), arguments)

            def one_step(own: Sequence[Any]) -> list[jax.Array]:
                pairs = zip(blocks, arrays, strict=True)
                return [self.at_one_point(block, constants, seeds, (*own, *shared)) for block, seeds in pairs]

            if steps is None:
                return [entries[None] for entries in one_step(())]
            batch = max(
                1, BATCH_ELEMENTS // (max(block.seeded.passes for block in blocks) * max(self._traced.widest, 1))
            )
            return (
                jax.vmap(one_step)(varying)
                if batch >= steps.count
                else jax.lax.map(one_step, varying, batch_size=batch)
            )

        return kernel, (self._traced.constants, [block.seeded.arrays for block in blocks])

    @functools.cached_property
    def _forward_only(self) -> "BlockJacobian | None":
        """Reverse mode turns the unused branch of a `where` into NaN, and forward mode does not."""
        passes = sum(int(np.diff(block.pattern.starts).max()) for block in self.blocks)
        work = float(passes) * self._traced.widest * (self._steps.count if self._steps else 1)
        if work > _MOST_RETRY_WORK or not all(block.has_forward_mode for block in self.blocks):
            return None
        blocks = [
            dataclasses.replace(
                block, seeded=SeededBlock(compress(block.pattern.matrix(), direction="forward"), self._traced.widest)
            )
            for block in self.blocks
        ]
        return BlockJacobian(self._traced, self._result, blocks, self._sign, self._steps)

    def confirm(self, operands: Sequence[Any], data: list[np.ndarray]) -> None:
        """Test the patterns that still need it against these entries."""
        if not self._unconfirmed:
            return
        arguments, step = operands, 0
        if self._steps:
            step, varying = self._steps.count - 1, self._steps.varying
            if self._trusted:
                step = int(np.argmax(self._mismatches(operands, data)))
            arguments = self._steps.arrange(*operands)
            arguments = [*(np.asarray(rows)[step] for rows in arguments[:varying]), *arguments[varying:]]
        entries = {block: numbers[step] for block, numbers in zip(self.blocks, data, strict=True)}
        for block, confirmation in list(self._unconfirmed.items()):
            jacobian = block.pattern.matrix(self._sign * entries.get(block, np.empty(0)))
            found, label = confirmation(arguments, jacobian), self._traced.label
            if found is not None and found.column is not None:
                remedy = (
                    "The pattern was detected, so this is a fault in newtonx; please report it."
                    if block.is_detected
                    else "Add the entry, or leave out `pattern` to have it detected."
                )
                raise missing_entry(label, self._result, block, found.row, found.column, remedy)
            if found is not None and block.assumes_symmetry and found.mismatch > CLEAR_MISMATCH:
                raise not_symmetric(label, block, found.row)
            if not block.rests_on_trust:
                self._unconfirmed.pop(block, None)

    def _non_finite(self, block: DerivativeBlock, entries: np.ndarray, position: int) -> NonFiniteError:
        step, entry = divmod(position, block.pattern.nnz)
        where = f" in step {self._steps.first + step + 1}" if self._steps else ""
        remedy = (
            "Start away from this point, or guard the argument of the sqrt, log, power, norm or division concerned; "
            "a `where` around its result is not enough in reverse mode."
        )
        return non_finite_entry(
            self._traced.label, self._result, block, self._sign * entries[step], entry, where, remedy
        )


def _confirmation(traced: TracedFunction, block: DerivativeBlock) -> Confirmation:
    key = "confirmation", block.position, block.has_forward_mode
    return traced.once(key, lambda: Confirmation(traced, block.position, block.has_forward_mode))
