"""Prepare the Jacobian block of each argument: its pattern, and the passes that can be made for it."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment, capitalized
from newtonx.compression import Compression, compress
from newtonx.compression.methods import DIRECTIONS
from newtonx.compression.recovery import direct_recovery
from newtonx.compression.result import SYMMETRIC_METHODS, Scheme
from newtonx.compression.seeds import Seeds
from newtonx.cost import XLA_CALL, KernelWork
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.local import Chain, LocalBlock, find_chain
from newtonx.derivatives.seeded import SeededBlock
from newtonx.errors import InputError, NewtonxError, TracingError
from newtonx.linear.matrices.layout import Pattern
from newtonx.tracing import DetectionBudget, Modes, TracedFunction, check_indices, find_dependence, find_modes

# Local differentiation must be this many times cheaper than colouring; a heuristic margin for its longer preparation.
_LEAST_GAIN = 1.5


@dataclass(frozen=True, eq=False)
class BlockRequest:
    """How a user wants one block to be differentiated."""

    argument: Segment
    method: str | Compression = "auto"
    pattern: sp.csr_array | None = None
    effort: float | None = None
    is_symmetric: bool = False  # whether the numbers are known to be, so that "auto" can take a star colouring

    @property
    def key(self) -> Hashable:
        """A cache key. For one function, requests with equal keys can share their prepared blocks."""
        return (self.method, self.effort) if self.pattern is None else self


@dataclass(frozen=True, eq=False)
class DerivativeBlock:
    """The Jacobian of a function with respect to one argument: its pattern, and the passes that determine it."""

    position: int  # among the function's arguments
    argument: Segment
    pattern: Pattern
    seeded: SeededBlock | LocalBlock
    has_forward_mode: bool
    is_detected: bool  # as opposed to given by the user
    assumes_symmetry: bool
    is_iterative: bool = False

    @property
    def is_local(self) -> bool:
        """Whether each element of a mesh or a network is differentiated by its own inputs."""
        return isinstance(self.seeded, LocalBlock)

    @property
    def is_uncompressed(self) -> bool:
        """Whether each pass gives one column or, without forward mode, one row."""
        if self.is_local:
            return False
        compression = self.seeded.compression
        seeds = compression._forward if self.has_forward_mode else compression._reverse
        return seeds.mixing is None and seeds.passes == self.seeded.passes == np.count_nonzero(seeds.groups >= 0)

    @property
    def mixes_solves(self) -> bool:
        """Whether several columns share one iterative solve, whose accuracy then depends on the point."""
        return self.is_iterative and not self.is_uncompressed

    @property
    def is_always_checked(self) -> bool:
        """Whether the block may be right at one point and wrong at the next, and so is checked at each."""
        return self.assumes_symmetry or not self.is_detected or self.mixes_solves

    def work(self, function: KernelWork) -> float:
        """Estimate the work of the block's entries for one call of a function that takes this much."""
        if isinstance(self.seeded, LocalBlock):
            return self.seeded.work
        return function.batched(1 + self.seeded.passes)

    def colored(self) -> "DerivativeBlock":
        """Return the same block with passes through the whole function."""
        return replace(self, seeded=self.seeded.colored) if isinstance(self.seeded, LocalBlock) else self

    def uncompressed(self, widest: int) -> "DerivativeBlock":
        """Return the same block with a pass for each column or row."""
        pattern, forward = self.pattern.matrix(), self.has_forward_mode
        each, none = Seeds(np.arange(pattern.shape[forward], dtype=np.int32)), Seeds.none(pattern.shape[not forward])
        seeds = (each, none) if forward else (none, each)
        scheme = Scheme(*seeds, lambda: direct_recovery(pattern, *seeds, not forward))
        compression = Compression(pattern, "columns" if forward else "rows", scheme)
        return replace(self, seeded=SeededBlock(compression, widest), assumes_symmetry=False)


def prepare_blocks(
    traced: TracedFunction | BlackBox,
    requests: Mapping[int, BlockRequest],
    *,
    warn: bool = True,
    budget: DetectionBudget | None = None,
) -> list[DerivativeBlock]:
    """Return a block for each of `requests`, by position. Their patterns are detected unless they are given."""
    patterns = {position: request.pattern for position, request in requests.items()}
    unknown = [position for position, pattern in patterns.items() if pattern is None]
    modes: Modes | None = None
    cut: dict[int, DerivativeBlock] = {}
    if not isinstance(traced, BlackBox):
        for position in unknown:
            request = requests[position]
            if request.method == "auto" and (chain := find_chain(traced, position, request.is_symmetric, budget)):
                cut[position] = _cheaper_block(traced, position, request, chain)
        whole = [position for position in requests if position not in cut]
        unknown = [position for position in unknown if position not in cut]
        if unknown:
            modes = dependence = find_dependence(traced, unknown, warn=warn, budget=budget)
            patterns.update(zip(unknown, dependence.patterns, strict=True))
        elif cut and warn:
            check_indices(traced)
        if len(unknown) < len(whole) or not requests:
            modes = find_modes(traced, whole)
    forward, reverse = (modes.forward, modes.reverse) if modes else (True, False)
    blocks = []
    for position, request in requests.items():
        if position in cut:
            blocks.append(cut[position])
            continue
        given: sp.csr_array = patterns[position]
        compression = _compression(
            traced, request, given + given.T if request.is_symmetric else given, forward, reverse
        )
        assumes_symmetry = compression.method in SYMMETRIC_METHODS and not request.is_symmetric
        seeded, pattern = SeededBlock(compression, traced.widest), Pattern(compression.pattern)
        flags = forward, position in unknown, assumes_symmetry, bool(modes and modes.is_iterative)
        blocks.append(DerivativeBlock(position, request.argument, pattern, seeded, *flags))
    return blocks


def _cheaper_block(traced: TracedFunction, position: int, request: BlockRequest, chain: Chain) -> DerivativeBlock:
    """Return the block of a function that has been cut into parts: differentiated locally, or coloured as a whole."""
    pattern = Pattern(chain.pattern)

    @functools.cache
    def color() -> Compression:
        return _compression(traced, request, pattern.matrix(), True, find_modes(traced, [position]).reverse)

    def pays(passes: float) -> bool:
        return _LEAST_GAIN * local.work + XLA_CALL < chain.work_of_coloring(passes)

    local = LocalBlock(traced, chain, color)
    # No colouring finds more entries than its products have elements, or twice as many by symmetry.
    fewest = pattern.nnz / max(pattern.shape) / (1 + request.is_symmetric)
    seeded = local if pays(fewest) or pays(local.compression.passes) else local.colored
    return DerivativeBlock(position, request.argument, pattern, seeded, True, True, False)


def _compression(
    traced: TracedFunction | BlackBox, request: BlockRequest, pattern: sp.csr_array, forward: bool, reverse: bool
) -> Compression:
    """Compress a pattern by the requested method, within the modes of AD that the function has."""
    method = "star" if request.is_symmetric and request.method == "auto" else request.method
    if isinstance(method, Compression):
        if (method._forward.passes and not forward) or (method._reverse.passes and not reverse):
            raise _missing_mode_error(traced, repr(method), forward)
        return method
    direction = None if forward and reverse else "forward" if forward else "reverse"
    if direction and direction not in DIRECTIONS[method]:
        raise _missing_mode_error(traced, f'method "{method}"', forward)
    try:
        return compress(pattern, method, effort=request.effort, direction=direction)
    except InputError as error:
        raise InputError(
            f"In the Jacobian of {traced.label} with respect to {request.argument.name}: {error}"
        ) from None


def _missing_mode_error(traced: TracedFunction | BlackBox, method: str, forward: bool) -> NewtonxError:
    """Return the error for a method that needs a mode of AD that the function lacks."""
    if isinstance(traced, BlackBox):
        return InputError(
            f"{capitalized(traced.label)} is a black box. Differences give products J v but not w^T J, so {method}, "
            'which needs reverse mode, cannot work. Use "columns", "segments", "substitution" or "newsam-ramsdell".'
        )
    if forward:
        return TracingError(f'JAX has no reverse mode for {traced.label}, so {method} cannot work. Use "columns".')
    return TracingError(f'{traced.label} has only a custom_vjp, so {method} cannot work. Use "rows".')
