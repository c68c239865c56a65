"""Say which equations and unknowns make a matrix singular."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from newtonx.errors import SingularError
from newtonx.linear.blocks import BlockLayout, Pattern
from newtonx.linear.kernels.base import reciprocal_row_sums
from newtonx.linear.matching import matched_rows
from newtonx.linear.matrix import BlockMatrix, whole_assembly

_PERTURBATION = 1e-13  # relative to each row: enough to avoid a zero pivot, too little to hide the null vector
_SIGNIFICANT = 1e-4  # the share of a null vector's largest element from which an element is named


@dataclass
class SingularBlockError(Exception):
    """A zero pivot arose in `matrix`, which lies in these rows and columns of the whole."""

    matrix: sp.csr_array
    rows: np.ndarray
    columns: np.ndarray

    def named(self, layout: BlockLayout) -> SingularError:
        left, right = _null_vectors(self.matrix)
        return numerically_singular(layout, self.rows[significant(left)], self.columns[significant(right)])


def numerically_singular(layout: BlockLayout, rows: np.ndarray, columns: np.ndarray) -> SingularError:
    rows, columns = _users_first(layout, rows, columns)
    fault = "are linearly dependent" if len(rows) > 1 else "has only zero derivatives"
    return SingularError(
        f"{layout.title} is numerically singular: the equation{_plural(rows)} {layout.rows.elements(rows)} {fault}, "
        f"which leaves {layout.columns.elements(columns)} undetermined. "
        "Replace a redundant equation with one that fixes a free unknown, or try another point."
    )


def singular_as_a_whole(matrix: BlockMatrix) -> SingularError:
    everything = np.arange(matrix.layout.shape[0])
    return SingularBlockError(matrix.assembled(), everything, everything).named(matrix.layout)


def nearly_null(layout: BlockLayout, vector: np.ndarray, transpose: bool) -> SingularError:
    names = (layout.rows if transpose else layout.columns).elements(significant(vector))
    return SingularError(
        f"{layout.title} is numerically singular: the iteration found a null vector, in {names}. "
        "Replace a redundant equation with one that fixes a free unknown, or try another point."
    )


def structurally_singular(layout: BlockLayout) -> SingularError:
    """Name the over- and underdetermined parts of the Dulmage-Mendelsohn decomposition."""
    pattern = whole_assembly(layout).pattern
    row_of = matched_rows(pattern)
    matched = np.flatnonzero(row_of >= 0)
    column_of = np.full(pattern.shape[0], -1)
    column_of[row_of[matched]] = matched
    rows, columns = _users_first(
        layout,
        _alternating_reach(pattern.rows, row_of[pattern.columns], column_of),
        _alternating_reach(pattern.columns, column_of[pattern.rows], row_of),
    )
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


def significant(vector: np.ndarray) -> np.ndarray:
    sizes = np.nan_to_num(np.abs(vector), nan=np.finfo(float).max)
    return np.flatnonzero(sizes >= _SIGNIFICANT * sizes.max())


def _null_vectors(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Inverse iteration on a slightly perturbed copy."""
    rng = np.random.default_rng(0)
    pattern = Pattern(matrix)
    data = np.nan_to_num(matrix.data)
    data = data * reciprocal_row_sums(pattern, data)[pattern.rows]
    factors = splu(pattern.matrix(data + _PERTURBATION * rng.uniform(-1, 1, pattern.nnz)).tocsc())
    start = rng.uniform(1, 2, pattern.shape[0])
    left = factors.solve(start, "T")
    right = factors.solve(np.nan_to_num(left / np.abs(left).max()))
    return factors.solve(np.nan_to_num(right / np.abs(right).max()), "T"), right


def _alternating_reach(sources: np.ndarray, targets: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """The unmatched nodes, and all that could be left unmatched in their place."""
    kept = targets >= 0
    graph = sp.csr_array((np.ones(kept.sum()), (sources[kept], targets[kept].astype(np.int32))), (len(partner),) * 2)
    distances = dijkstra(graph, indices=np.flatnonzero(partner < 0), unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))


def _users_first(layout: BlockLayout, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Messages list only a few names, and outputs and inputs say more than stages do."""
    return rows[np.argsort(rows < layout.stage_size, kind="stable")], np.sort(columns)


def _plural(positions: np.ndarray) -> str:
    return "s" if len(positions) > 1 else ""
