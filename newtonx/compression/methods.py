"""The function `compress`: check its arguments, and run the schemes that the chosen method stands for."""

import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import non_negative_number, one_of, sparsity_pattern, whole_number
from newtonx.compression.coloring.bounds import symmetric_bound, two_sided_bound
from newtonx.compression.coloring.greedy import MAX_PAIRS, color_columns, longest_row
from newtonx.compression.coloring.orders import ORDERS
from newtonx.compression.graphs import transposed
from newtonx.compression.recovery import direct_recovery
from newtonx.compression.result import SYMMETRIC_METHODS, Compression, Scheme, fewest_passes
from newtonx.compression.schemes.column_segments import segment_scheme
from newtonx.compression.schemes.dense_lines import QUICK_PAIRS, dense_line_scheme
from newtonx.compression.schemes.direct_cover import direct_cover_scheme, star_coloring, symmetric_scheme
from newtonx.compression.schemes.merged_groups import merge_groups
from newtonx.compression.schemes.newsam_ramsdell import newsam_ramsdell_scheme
from newtonx.compression.schemes.triangular_substitution import acyclic_colors, substitution_bicoloring
from newtonx.compression.seeds import Seeds
from newtonx.errors import InputError, NewtonxWarning

_LARGE_AMPLIFICATION = 1e6  # a heuristic: warn when recovery may lose six of the sixteen digits

# The directions that each method can keep to. The first is its default, and "any" lets it choose or combine.
DIRECTIONS = {
    "auto": ("any", "forward", "reverse"),
    "columns": ("forward",),
    "rows": ("reverse",),
    "bidirectional": ("any",),
    "bidirectional-substitution": ("any",),
    "segments": ("forward", "reverse"),
    "substitution": ("any", "forward", "reverse"),
    "newsam-ramsdell": ("forward", "reverse"),
    "star": ("forward", "reverse"),
    "acyclic": ("forward", "reverse"),
}
METHODS = tuple(DIRECTIONS)


def compress(
    pattern: Any,
    method: str = "auto",
    *,
    effort: float | None = None,
    direction: str | None = None,
    order: str | None = None,
    row_blocks: Any = None,
    verify: bool = False,
) -> Compression:
    """Find few seeds that determine every matrix with this sparsity pattern. The result is the same in every run.

    Args:
        pattern: A sparse matrix, whose stored entries count even if zero, or a dense one, whose nonzeros count.
        method: "auto" is quick: the cheaper direction, or both if a few dense lines are better split off. The others
            are "columns", "rows", "bidirectional", "bidirectional-substitution", "segments", "substitution",
            "newsam-ramsdell" and, for a symmetric matrix, "star" and "acyclic".
        effort: Scales the work of the search, where 1 is up to about two seconds and 0 is greedy colouring alone. The
            default is 1, or 0 for "auto" or a given `order`.
        direction: "forward" or "reverse", to use passes of that kind alone.
        order: For greedy colouring: "natural", "largest-first", "smallest-last", "incidence-degree" or "dsatur".
        row_blocks: For "segments": a label for each row, or a number of equal blocks. By default each row is a block.
        verify: Add one pass, with which `recover` detects an entry that the pattern lacks.

    Returns:
        A `Compression`, which holds the seeds and recovers a matrix from its products with them.

    Raises:
        InputError: An argument is invalid or does not suit the method, or "star" or "acyclic" is given a pattern that
            is not symmetric.
        TooLargeError: The search would not fit in memory.
        AccuracyError: The interpolation of "newsam-ramsdell" is singular in float64.

    Warns:
        NewtonxWarning: Recovery may amplify the errors of the products more than a million times.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, chapters 2 and 3.

    >>> import numpy as np, newtonx as nx
    >>> A = np.diag(np.arange(1.0, 51.0))
    >>> A[0, :] = A[:, 0] = 7.0
    >>> c = nx.compress(A)
    >>> c.passes, c.optimal
    (3, True)
    >>> np.array_equal(c.recover(A @ c.forward_seed, c.reverse_seed.T @ A).toarray(), A)
    True
    """
    one_of(method, "method", METHODS)
    if order is not None:
        one_of(order, "order", (*ORDERS, "dsatur"))
    effort = float(method != "auto" and order is None) if effort is None else non_negative_number(effort, "effort")
    if direction is None:
        direction = DIRECTIONS[method][0]
    one_of(direction, f'direction, for method "{method}",', DIRECTIONS[method])
    if row_blocks is not None and method != "segments":
        raise InputError(f'row_blocks is for method "segments", not "{method}".')
    pattern = sparsity_pattern(pattern, "pattern")
    if method in SYMMETRIC_METHODS:
        _require_symmetry(pattern, method)
    search = _SchemeSearch(method, effort, order, row_blocks)
    if direction == "any":
        scheme = search.in_any_direction(pattern)
    else:
        scheme = search.forward(pattern) if direction == "forward" else _in_reverse(search.forward, pattern)
    compression = Compression(pattern, method, scheme, bool(verify))
    if compression.amplification > _LARGE_AMPLIFICATION:
        warnings.warn(
            f'On this pattern, the compression method "{method}" amplifies the errors of the products up to '
            f"{compression.amplification:.0e} times. Raise `effort`, or replace it by a direct one, such as "
            '"segments".',
            NewtonxWarning,
            stacklevel=2,
        )
    return compression


@dataclass(frozen=True)
class _SchemeSearch:
    """The checked options of one call of `compress`, and the searches that they select."""

    method: str
    effort: float
    order: str | None
    row_blocks: Any = None

    def forward(self, pattern: sp.csr_array) -> Scheme:
        """Return the method's scheme of forward passes alone."""
        method, effort, order = self.method, self.effort, self.order
        if method == "segments":
            return segment_scheme(pattern, _block_labels(self.row_blocks, pattern.shape[0]), effort, order)
        if method in SYMMETRIC_METHODS:
            return self._symmetric(pattern)
        scheme = self._columns(pattern)
        if method == "newsam-ramsdell":
            return newsam_ramsdell_scheme(pattern, scheme.forward.groups, effort)
        if method == "substitution":
            return replace(merge_groups(pattern, scheme, effort), lower_bound=longest_row(pattern))
        return scheme

    def in_any_direction(self, pattern: sp.csr_array) -> Scheme:
        """Return the scheme of fewest passes, among those in either direction and in both."""
        effort, order = self.effort, self.order
        bound = two_sided_bound(pattern, is_quick=self.method == "auto")
        if self.method == "auto":
            return replace(dense_line_scheme(pattern, effort, order), lower_bound=bound)
        cover = direct_cover_scheme(pattern, dense_line_scheme(pattern, 0.0, order, MAX_PAIRS), bound, effort)
        one_side = self.forward if self.method == "substitution" else self._columns
        candidates: list[tuple[int, Callable[[], Scheme]]] = [(bound, lambda: cover)]
        if self.method == "substitution":
            candidates.append((bound, partial(merge_groups, pattern, cover, effort / 2)))
        elif self.method == "bidirectional-substitution":
            candidates.append((bound, partial(substitution_bicoloring, pattern, effort, order)))
        candidates.append((longest_row(pattern), partial(one_side, pattern)))
        candidates.append((longest_row(transposed(pattern)), partial(_in_reverse, one_side, pattern)))
        return replace(fewest_passes(candidates), lower_bound=bound)

    def _columns(self, pattern: sp.csr_array) -> Scheme:
        """Return the scheme of a plain column colouring."""
        coloring = color_columns(pattern, self.effort, self.order, QUICK_PAIRS if self.method == "auto" else MAX_PAIRS)
        forward, reverse = Seeds(coloring.colors), Seeds.none(pattern.shape[0])
        return Scheme(forward, reverse, lambda: direct_recovery(pattern, forward, reverse, False), coloring.lower_bound)

    def _symmetric(self, pattern: sp.csr_array) -> Scheme:
        """Return the best of a star colouring, a column colouring and, for "acyclic", an acyclic colouring."""
        bound, effort, order = symmetric_bound(pattern), self.effort, self.order
        start = color_columns(pattern, 0.0, order, QUICK_PAIRS).colors
        builders: list[Callable[[], Scheme]] = [lambda: star_coloring(pattern, start, bound, effort)]
        if self.method == "acyclic":
            builders.append(lambda: symmetric_scheme(pattern, acyclic_colors(pattern, effort, order), bound))
        columns = longest_row(pattern), lambda: replace(self._columns(pattern), lower_bound=bound)
        return fewest_passes([*((bound, build) for build in builders), columns])


def _in_reverse(forward: Callable[[sp.csr_array], Scheme], pattern: sp.csr_array) -> Scheme:
    """Return a scheme of reverse passes, by running a forward search on the transpose."""
    other = transposed(pattern)
    return forward(other).transposed(other)


def _require_symmetry(pattern: sp.csr_array, method: str) -> None:
    """Raise `InputError` unless the pattern is symmetric, naming an entry whose transpose is missing."""
    if pattern.shape[0] != pattern.shape[1]:
        raise InputError(f'Method "{method}" needs a symmetric pattern, but this one has shape {pattern.shape}.')
    for row, column in zip(*(pattern > pattern.T).nonzero(), strict=True):
        raise InputError(
            f'Method "{method}" needs a symmetric pattern, but this one has ({row}, {column}) without '
            f"({column}, {row}). If it holds one triangle of a symmetric matrix, add its transpose."
        )


def _block_labels(row_blocks: Any, height: int) -> np.ndarray:
    """Check the option `row_blocks`, and return the number of each row's block."""
    if row_blocks is None:
        return np.arange(height)
    if isinstance(row_blocks, numbers.Number):
        return np.arange(height) * min(whole_number(row_blocks, "row_blocks", 1), height) // max(height, 1)
    try:
        labels = np.asarray(row_blocks)
    except ValueError:
        labels = np.empty((0, 0))
    if labels.shape != (height,) or labels.dtype.kind not in "biuU":
        raise InputError(f"row_blocks must be a number of blocks, or an integer label for each of the {height:,} rows.")
    return np.unique(labels, return_inverse=True)[1]
