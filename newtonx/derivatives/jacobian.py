"""The compiled kernel that fills some Jacobian blocks of a function, at one point or at every step of a chain."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.naming import Segment, capitalized
from newtonx._support.vectors import first_non_finite
from newtonx.compression import compress
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.faults import non_finite_entry
from newtonx.derivatives.limits import differenced_entries
from newtonx.derivatives.local import LocalBlock
from newtonx.derivatives.pattern_check import MOST_UNCOMPRESSED, PatternCheck, traced_mismatch
from newtonx.derivatives.product_check import CLEAR_MISMATCH, GROSS_MISMATCH, CheckSchedule
from newtonx.derivatives.seeded import BATCH_ELEMENTS, SeededBlock, of_one_argument
from newtonx.errors import NewtonxWarning
from newtonx.tracing import TracedFunction, cached_property, ignores_operands
from newtonx.tracing.compilation import jit

_MOST_RETRY_WORK = 1e10  # a heuristic bound on the elements that a second, forward-only attempt may pass through
# a heuristic: from so many entries it pays to test for a constant block, or to gather on the host
_LARGE_BLOCK = 20_000
_REMEDY = (
    "Start away from this point, or guard the argument of the sqrt, log, power, norm or division concerned; "
    "a `where` around its result is not enough in reverse mode."
)


@dataclass(frozen=True)
class Steps:
    """How a kernel's operands become the arguments of many calls."""

    count: int
    varying: int  # this many leading arguments have a row for each step
    arrange: Callable[..., Sequence[Any]]  # operands -> arguments; it runs inside the kernel
    first: int = 0  # the number of the first, if they are only some of a stage's


# Of a block, the arguments of one call and its entries there: what `differenced_entries` returns.
Differencing = Callable[[DerivativeBlock, Sequence[np.ndarray], np.ndarray], np.ndarray | None]


class BlockJacobian:
    """The compiled kernel for `sign` times some Jacobian blocks of a JAX function, with the checks of its results."""

    def __init__(
        self,
        traced: TracedFunction,
        result: Segment,
        blocks: Sequence[DerivativeBlock],
        sign: float = 1.0,
        steps: Steps | None = None,
        differencing: Differencing | None = None,
    ) -> None:
        self.blocks = [block for block in blocks if block.pattern.nnz]
        self._traced, self._result, self._sign, self._steps = traced, result, sign, steps
        self._count = steps.count if steps else 1
        # For one call, local differentiation has a kernel of its own, and adds up the results on the host.
        self._assembled = [block for block in self.blocks if block.is_local and self._count == 1]
        self._all_blocks, self._differencing = list(blocks), differencing
        self._always_checked = [block for block in blocks if block.is_always_checked]
        self._check, self._schedule = PatternCheck(traced, result), CheckSchedule()
        self._replacement: BlockJacobian | None = None  # which takes over when compression has proved inexact
        # The kernel, and by position the entries that are the same at every point.
        self._compiled: tuple[Callable[..., list[jax.Array]], dict[int, np.ndarray]] | None = None
        if steps:
            entries = steps.count * sum(block.pattern.nnz for block in blocks)
            what = f"The derivatives of {traced.label}, {entries:,} entries over {steps.count:,} steps,"
            require_memory(8.0 * entries, what, "Use fewer steps or a smaller state.")

    def __call__(self, *operands: Any) -> list[np.ndarray]:
        """Return each block's entries, as an array with one row for each step. Call it in double precision."""
        if self._replacement is not None:
            return self._replacement(*operands)
        if self._compiled is None:
            stepping = self._steps and (self._steps.count, self._steps.varying)
            key = self._sign, stepping, *(block.seeded for block in self.blocks)
            self._compiled = self._traced.once(key, lambda: self._compile(operands))
        kernel, constant = self._compiled
        fresh = iter(kernel(operands))
        data = []
        for block in self.blocks:
            if block.position in constant:
                data.append(constant[block.position])
                continue
            entries = self._assemble(block, operands) if block in self._assembled else np.asarray(next(fresh))
            is_finite = False
            if seeded := self._gathered_on_host(block):
                entries, is_finite = seeded.gather(entries)
            if not is_finite and first_non_finite(entries) is not None:
                if block.is_local:
                    return self._colored(*operands)
                if block.seeded.reverse_passes and self._forward_only:
                    return self._forward_only(*operands)
                entries = self._with_differences(block, operands, entries)
            data.append(entries)
        if (is_due := self._schedule.count_call()) or self._always_checked:
            if not self.check_entries(operands, data, self._schedule.calls if is_due else 0):
                return self(*operands)
            if is_due:
                self._schedule.passed()
        return data

    def at_one_point(self, block: DerivativeBlock, constants: Any, arrays: Any, arguments: Sequence[Any]) -> jax.Array:
        """Compute one block's entries for one call of the function, in a form that can be traced."""
        seeded = block.seeded
        if isinstance(seeded, LocalBlock):
            return seeded.entries(arrays, constants, arguments, self._sign)
        function = of_one_argument(self._traced, constants, arguments, block.position)
        return seeded.entries(arrays, function, arguments[block.position], self._sign)

    def traced_entries(self, operands: Sequence[Any]) -> list[jax.Array]:
        """Return the entries of all the blocks in a form that can be traced. They are NaN where a call would raise."""
        if self._replacement is not None:
            return self._replacement.traced_entries(operands)
        kernel, fixed = self._kernel_of(self.blocks)
        data = kernel(fixed, operands) if self.blocks else []
        if not self._always_checked:
            return data
        is_sound = self._mismatches(operands, data).max() <= 1
        return [jnp.where(is_sound, entries, jnp.nan) for entries in data]

    @cached_property
    def _mismatches(self) -> Callable[[Sequence[Any], Sequence[Any]], jax.Array]:
        """The compiled check of the blocks that are always checked.

        For each step it gives their largest mismatch with a random product, as a multiple of what is allowed.
        """
        steps = self._steps
        allowed = np.array([GROSS_MISMATCH if block.is_iterative else CLEAR_MISMATCH for block in self._always_checked])

        def measure(operands: Sequence[Any], data: Sequence[Any]) -> jax.Array:
            """Return the mismatch of each step."""
            arguments, varying = (steps.arrange(*operands), steps.varying) if steps else (operands, 0)

            def one_step(own: Sequence[Any], numbers: Sequence[Any], _: Any) -> jax.Array:
                point, entries = (*own, *arguments[varying:]), dict(zip(self.blocks, numbers, strict=True))
                parts = [(block, self._sign * entries.get(block, jnp.zeros(0))) for block in self._always_checked]
                found = [traced_mismatch(self._traced, block, point, part) for block, part in parts]
                return (jnp.array(found) / allowed).max()

            return jax.vmap(one_step)(arguments[:varying], data, jnp.arange(self._count))

        return jax.jit(measure)

    def _compile(self, operands: Sequence[Any]) -> tuple[Callable[..., list[jax.Array]], dict[int, np.ndarray]]:
        """Return the kernel of the blocks that vary, and by position the entries of large blocks that are constant."""
        constant = {}
        for block in self.blocks:
            entries = self._constant_entries(block, operands)
            if entries is not None and first_non_finite(entries) is None:
                constant[block.position] = entries
        varying = [block for block in self.blocks if block.position not in constant and block not in self._assembled]
        kernel, (constants, _) = self._kernel_of(varying)
        arrays = [
            seeded.without_gather() if (seeded := self._gathered_on_host(block)) else block.seeded.arrays
            for block in varying
        ]
        return (functools.partial(jit(kernel), (constants, arrays)) if varying else lambda _: []), constant

    def _constant_entries(self, block: DerivativeBlock, operands: Sequence[Any]) -> np.ndarray | None:
        """Return the entries of a large block if they are the same at every point."""
        if not self._is_large(block):
            return None
        if isinstance(block.seeded, LocalBlock) and block in self._assembled:
            return self._assemble(block, operands) if block.seeded.is_constant else None
        kernel, fixed = self._kernel_of([block])
        return np.asarray(jit(kernel)(fixed, operands)[0]) if ignores_operands(kernel, fixed, operands) else None

    def _assemble(self, block: DerivativeBlock, operands: Sequence[Any]) -> np.ndarray:
        assert isinstance(block.seeded, LocalBlock)
        return block.seeded.at(self._arguments(operands)(0), self._sign)[None]

    def _is_large(self, block: DerivativeBlock) -> bool:
        return block.pattern.nnz * self._count >= _LARGE_BLOCK

    def _gathered_on_host(self, block: DerivativeBlock) -> SeededBlock | None:
        """Return the block's passes if the host picks its entries from their products."""
        seeded = block.seeded
        is_gathered = isinstance(seeded, SeededBlock) and seeded.is_gathered_on_host and self._is_large(block)
        return seeded if is_gathered else None  # type: ignore[return-value]

    def _kernel_of(self, blocks: Sequence[DerivativeBlock]) -> tuple[Callable[[Any, Any], list[jax.Array]], Any]:
        """Return a traceable function of (fixed arrays, operands) that computes `blocks`, and those fixed arrays."""
        steps = self._steps

        def kernel(fixed: Any, operands: Sequence[Any]) -> list[jax.Array]:
            """Compute the entries for all the steps, in batches that bound the memory."""
            constants, arrays = fixed
            arguments = steps.arrange(*operands) if steps else operands
            varying, shared = (arguments[: steps.varying], arguments[steps.varying :]) if steps else ((), arguments)

            def one_step(own: Sequence[Any]) -> list[jax.Array]:
                pairs = zip(blocks, arrays, strict=True)
                return [self.at_one_point(block, constants, seeds, (*own, *shared)) for block, seeds in pairs]

            if steps is None:
                return [entries[None] for entries in one_step(())]
            per_step = max(block.seeded.passes for block in blocks) * max(self._traced.widest, 1)
            if (batch := max(1, BATCH_ELEMENTS // per_step)) >= steps.count:
                return jax.vmap(one_step)(varying)
            return jax.lax.map(one_step, varying, batch_size=batch)

        return kernel, (self._traced.constants, [block.seeded.arrays for block in blocks])

    @cached_property
    def _colored(self) -> "BlockJacobian":
        """The same kernel without local differentiation. It repairs or names an entry that is not finite."""
        return self._with_blocks([block.colored() for block in self._all_blocks])

    @cached_property
    def _forward_only(self) -> "BlockJacobian | None":
        """The same kernel in forward mode alone, or None if that is impossible or too costly.

        Reverse mode turns the unused branch of a `where` into NaN, and forward mode does not.
        """
        passes = sum(int(np.diff(block.pattern.starts).max()) for block in self.blocks)
        work = float(passes) * self._traced.widest * self._count
        if work > _MOST_RETRY_WORK or not all(block.has_forward_mode for block in self.blocks):
            return None
        blocks = [
            dataclasses.replace(
                block, seeded=SeededBlock(compress(block.pattern.matrix(), direction="forward"), self._traced.widest)
            )
            for block in self.blocks
        ]
        return self._with_blocks([*blocks, *(block for block in self._all_blocks if not block.pattern.nnz)])

    def _with_blocks(self, blocks: Sequence[DerivativeBlock]) -> "BlockJacobian":
        return BlockJacobian(self._traced, self._result, blocks, self._sign, self._steps, self._differencing)

    def check_entries(self, operands: Sequence[Any], data: list[np.ndarray], call: int) -> bool:
        """Check the entries of the numbered call, or for 0 only the blocks that are always checked.

        If it returns False they are inexact, and calling the kernel again gives better ones.
        """
        step = 0
        if self._steps and self._always_checked:
            step = int(np.argmax(self._mismatches(operands, data)))
        elif self._steps:  # the last step first, and then others
            step = self._steps.count - 1 if call == 1 else int(np.random.default_rng(call).integers(self._steps.count))
        entries = {block: numbers[step] for block, numbers in zip(self.blocks, data, strict=True)}
        matrices = {
            block: block.pattern.matrix(self._sign * entries.get(block, np.empty(0)))
            for block in (self._all_blocks if call else self._always_checked)
        }
        arguments = self._arguments(operands)(step)
        inexact = self._check.at(arguments, matrices)
        if call:
            self._check.near(arguments, matrices)
        if inexact:
            better = {b: b.colored() if b.is_local else b.uncompressed(self._traced.widest) for b in inexact}
            self._replacement = self._with_blocks([better.get(block, block) for block in self._all_blocks])
        return not inexact

    def _arguments(self, operands: Sequence[Any]) -> Callable[[int], list[np.ndarray]]:
        """Return the function from the number of a step to the arguments of its call."""
        steps = self._steps
        arrays = list(map(np.asarray, steps.arrange(*operands) if steps else operands))
        varying = steps.varying if steps else 0
        return lambda step: [*(rows[step, ...] for rows in arrays[:varying]), *arrays[varying:]]

    def _with_differences(self, block: DerivativeBlock, operands: Sequence[Any], data: np.ndarray) -> np.ndarray:
        """Replace the entries that are not finite by differences, or raise if there is no such derivative."""
        arguments, repaired = self._arguments(operands), self._sign * data
        steps = np.flatnonzero(~np.isfinite(data).all(axis=1)).tolist()
        for step in steps:
            entries = (self._differencing or self._differenced)(block, arguments(step), repaired[step])
            if entries is not None:
                repaired[step] = entries
            if (entry := first_non_finite(repaired[step])) is not None:
                where = self._where(step)
                raise non_finite_entry(self._traced.label, self._result, block, repaired[step], entry, where, _REMEDY)
        if self._traced.is_first_time("differences"):
            entry = int(np.argmin(np.isfinite(data[steps[0]])))
            warnings.warn(
                f"{capitalized(self._traced.label)} has derivatives that AD makes {self._sign * data[steps[0], entry]} "
                f"although they exist, such as that of {self._result.element(int(block.pattern.rows[entry]))} with "
                f"respect to {block.argument.element(int(block.pattern.columns[entry]))}{self._where(steps[0])}. They "
                "are taken from finite differences, which is slower and less exact. To avoid that, guard the argument "
                "of the sqrt, log, power, norm or division concerned.",
                NewtonxWarning,
                stacklevel=2,
            )
        return self._sign * repaired

    def _differenced(
        self, block: DerivativeBlock, arguments: Sequence[np.ndarray], entries: np.ndarray
    ) -> np.ndarray | None:
        """Replace the entries of one call that are not finite by differences of the function, where those exist."""
        before, x, after = arguments[: block.position], arguments[block.position], arguments[block.position + 1 :]

        def function(moved: np.ndarray) -> np.ndarray:
            return np.asarray(self._traced.compiled(*before, moved.reshape(x.shape), *after)).reshape(-1)

        return differenced_entries(function, x.reshape(-1), block.pattern.matrix(entries), MOST_UNCOMPRESSED)

    def _where(self, step: int) -> str:
        """Return the words that name a step in a message, if there are several."""
        steps = self._steps
        return f" in step {steps.first + step + 1}" if steps and (steps.count > 1 or steps.first) else ""
