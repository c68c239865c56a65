"""Say which equations and unknowns make a matrix singular."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from newtonx.errors import SingularError
from newtonx.linear.matrices.layout import BlockLayout, Pattern
from newtonx.linear.matrices.matrix import BlockMatrix, whole_assembly
from newtonx.linear.orderings.equilibration import Equilibration
from newtonx.linear.orderings.maximum_matching import matched_rows

_PERTURBATION = 1e-13  # relative to each entry: enough to avoid a zero pivot, too little to hide the null vector
_INVERSE_ITERATIONS = 4  # each gains 13 digits on the rest, which may start out in far larger units
_SIGNIFICANT = 1e-4  # a heuristic: a term with this share of a sum has its equation or unknown named


@dataclass
class SingularBlockError(Exception):
    """A zero pivot arose in `matrix`, which lies in these rows and columns of the whole."""

    matrix: sp.csr_array
    rows: np.ndarray
    columns: np.ndarray

    def named(self, layout: BlockLayout) -> SingularError:
        """Return the error for the user, which names the dependent equations and undetermined unknowns."""
        rows, columns = _singular_part(self.matrix)
        return numerically_singular(layout, self.rows[rows], self.columns[columns])


def error_from_null_vectors(matrix: BlockMatrix, left: np.ndarray, right: np.ndarray) -> SingularError:
    """Return the error that names where a left and a right null vector are significant."""
    return numerically_singular(matrix.layout, *_supports(matrix.assembled(), left, right))


def numerically_singular(layout: BlockLayout, rows: np.ndarray, columns: np.ndarray) -> SingularError:
    """Return the error that names these dependent rows and undetermined columns."""
    rows, columns = _outputs_first(layout, rows, columns)
    plural, fault = ("s", "are linearly dependent") if len(rows) > 1 else ("", "has only zero derivatives")
    return SingularError(
        f"{layout.title} is numerically singular: the equation{plural} {layout.rows.elements(rows)} {fault}, "
        f"which leaves {layout.columns.elements(columns)} undetermined. "
        "Replace a redundant equation with one that fixes a free unknown, or try another point."
    )


def singular_as_a_whole(matrix: BlockMatrix) -> SingularError:
    """Return the error for a matrix that is known to be singular, after finding where it is."""
    everything = np.arange(matrix.layout.shape[0])
    return SingularBlockError(matrix.assembled(), everything, everything).named(matrix.layout)


def null_vector_error(layout: BlockLayout, vector: np.ndarray, transpose: bool) -> SingularError:
    """Return the error that names the large elements of a null vector that an iteration found."""
    sizes = np.abs(vector)
    names = (layout.rows if transpose else layout.columns).elements(np.flatnonzero(sizes >= _SIGNIFICANT * sizes.max()))
    return SingularError(
        f"{layout.title} is numerically singular: the iteration found a null vector, in {names}. "
        "Replace a redundant equation with one that fixes a free unknown, or try another point."
    )


def structurally_singular(layout: BlockLayout) -> SingularError:
    """Return the error that names the over- and underdetermined parts of the Dulmage-Mendelsohn decomposition."""
    pattern = whole_assembly(layout).pattern
    rows, columns = _outputs_first(layout, *_unmatched_parts(pattern))
    unread = columns[np.bincount(pattern.columns, minlength=pattern.shape[1])[columns] == 0]
    constant = rows[np.diff(pattern.starts)[rows] == 0]
    underdetermined = (
        f"no equation depends on {layout.columns.elements(unread)}"
        if len(unread)
        else f"too few equations depend on {layout.columns.elements(columns)}"
    )
    overdetermined = (
        f"no unknown appears in {layout.rows.elements(constant)}"
        if len(constant)
        else f"the equations {layout.rows.elements(rows)} share too few unknowns"
    )
    return SingularError(
        f"{layout.title} is structurally singular: {underdetermined}, and {overdetermined}. "
        "It is singular at every point, so change the equations or remove the unknowns."
    )


def _unmatched_parts(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns that some maximum matching leaves out: none, if a matching is perfect."""
    row_of = matched_rows(pattern)
    matched = np.flatnonzero(row_of >= 0)
    column_of = np.full(pattern.shape[0], -1)
    column_of[row_of[matched]] = matched
    return (
        _reachable(pattern.rows, row_of[pattern.columns], column_of < 0),
        _reachable(pattern.columns, column_of[pattern.rows], row_of < 0),
    )


@np.errstate(all="ignore")
def _singular_part(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the dependent rows and the undetermined columns, from the zeros or else by inverse iteration."""
    matrix = matrix.copy()
    matrix.data = np.nan_to_num(matrix.data)
    matrix.eliminate_zeros()
    pattern = Pattern(matrix)
    rows, columns = _unmatched_parts(pattern)
    if len(rows):
        return rows, columns
    rng = np.random.default_rng(0)
    data = Equilibration.of(pattern, matrix.data).scaled(pattern, matrix.data)
    matrix = pattern.matrix(data * (1 + _PERTURBATION * rng.uniform(-1, 1, pattern.nnz)))
    try:
        factors = splu(matrix.tocsc())
    except (RuntimeError, MemoryError, SystemError):  # the verdict stands, though it cannot be narrowed down
        return (np.arange(pattern.shape[0]),) * 2
    left = right = rng.uniform(1, 2, pattern.shape[0])
    for _ in range(_INVERSE_ITERATIONS):
        # Random signs keep each right-hand side out of the range, whatever the null vectors are.
        noise = rng.standard_normal(len(left))
        left = factors.solve(noise * (abs(matrix).T @ np.abs(left / np.abs(left).max())), "T")
        right = factors.solve(noise * (abs(matrix) @ np.abs(right / np.abs(right).max())))
    return _supports(matrix, left, right)


@np.errstate(all="ignore")
def _supports(matrix: sp.csr_array, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where a left and a right null vector are more than rounding errors, in any units.

    The products left[i] A[i, j] right[j] have no unit, and are large in the singular block. Further equations and
    unknowns belong if their terms cancel those of one that does.
    """
    size, entries = matrix.shape[0], matrix.tocoo()
    rows, columns = entries.coords
    left, right, data = np.abs(left), np.abs(right), np.abs(entries.data)
    products = np.log(left[rows]) + np.log(data) + np.log(right[columns])
    if not np.isfinite(products.max(initial=-np.inf)):
        return (np.arange(size),) * 2
    is_core = products >= products.max() + np.log(_SIGNIFICANT)

    def support(vector: np.ndarray, own: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Return the elements of `vector` that significant terms connect to the singular block."""
        terms = vector[own] * data
        counts = terms > _SIGNIFICANT * np.bincount(sums, terms, size)[sums]
        ends = own[counts], size + sums[counts]  # of the edges between the vector's elements and the sums
        is_start = np.bincount(own[is_core], minlength=2 * size) > 0
        reached = _reachable(np.concatenate(ends), np.concatenate(ends[::-1]), is_start)
        return reached[reached < size]

    return support(left, rows, columns), support(right, columns, rows)


def _reachable(sources: np.ndarray, targets: np.ndarray, is_start: np.ndarray) -> np.ndarray:
    """Return the starts, and the nodes that edges lead to from them. An edge to -1 is ignored."""
    if not is_start.any():
        return np.flatnonzero(is_start)
    kept = targets >= 0
    edges = sources[kept].astype(np.int32), targets[kept].astype(np.int32)
    graph = sp.csr_array((np.ones(kept.sum()), edges), (len(is_start),) * 2)
    distances = dijkstra(graph, indices=np.flatnonzero(is_start), unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))


def _outputs_first(layout: BlockLayout, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order outputs and inputs before stages, since a message lists only a few names and those say more."""
    return rows[np.argsort(rows < layout.stage_size, kind="stable")], np.sort(columns)
