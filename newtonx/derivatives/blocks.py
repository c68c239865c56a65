"""Prepare the Jacobian block of each argument: its pattern, and the passes that JAX can make for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from newtonx.compression import compress
from newtonx.derivatives.seeded import SeededBlock
from newtonx.errors import TracingError
from newtonx.linear.blocks import Pattern
from newtonx.naming import Segment
from newtonx.tracing import Modes, TracedFunction, find_dependence, find_modes


@dataclass(frozen=True, eq=False)
class DerivativeBlock:
    position: int  # among the function's arguments
    argument: Segment
    pattern: Pattern
    seeded: SeededBlock
    has_forward_mode: bool
    is_detected: bool  # as opposed to given by the user


def prepare_blocks(
    traced: TracedFunction,
    arguments: dict[int, Segment],
    method: str = "auto",
    patterns: Sequence[sp.csr_array] | None = None,
) -> list[DerivativeBlock]:
    """One block for each of `arguments`, by position. Their patterns are detected unless they are given."""
    is_detected = patterns is None
    modes: Modes
    if patterns is None:
        modes = dependence = find_dependence(traced, list(arguments))
        patterns = dependence.patterns
    else:
        modes = find_modes(traced, list(arguments))
    if method == "columns" and not modes.forward:
        raise TracingError(f'{traced.label} has only a custom_vjp, so method "columns" cannot work. Use "rows".')
    if method == "rows" and not modes.reverse:
        raise TracingError(f'JAX has no reverse mode for {traced.label}, so method "rows" cannot work. Use "columns".')
    blocks = []
    for (position, argument), pattern in zip(arguments.items(), patterns, strict=True):
        compression = compress(pattern, method if modes.forward else "rows")
        if compression.reverse.passes and not modes.reverse:
            compression = compress(pattern, "columns")
        seeded = SeededBlock(compression, traced.widest)
        blocks.append(DerivativeBlock(position, argument, Pattern(pattern), seeded, modes.forward, is_detected))
    return blocks
