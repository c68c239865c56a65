"""Find out whether the matrix is to blame when a solver with special needs fails."""

import contextlib

import numpy as np

from newtonx.errors import AccuracyError, NotDefiniteError, SingularError, TooLargeError
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis, whole_assembly
from newtonx.linear.matrices.symmetry import SymmetryCheck
from newtonx.linear.solvers.base import factorize
from newtonx.linear.solvers.sparse_lu import SparseLU

_MAX_DIAGNOSED_SIZE = 6000  # a heuristic: the sparse LU of this many unknowns takes seconds at worst


def is_small(matrix: BlockMatrix) -> bool:
    """Return whether the matrix is small enough to factor only to explain a failure."""
    return matrix.layout.shape[0] <= _MAX_DIAGNOSED_SIZE


def raise_if_singular(matrix: BlockMatrix) -> None:
    """Raise `SingularError` if a sparse LU finds the matrix singular.

    A large matrix is left alone, since its factors are what the user chose to avoid.
    """
    if not is_small(matrix):
        return
    rhs = np.random.default_rng(0).uniform(1, 2, (1, matrix.layout.shape[0]))
    try:
        with contextlib.suppress(AccuracyError, TooLargeError):
            factorize(SparseLU(), matrix).solve(rhs)
    except SingularError as error:
        raise error from None


def is_symmetric(matrix: BlockMatrix) -> bool:
    """Return whether the matrix is symmetric, up to rounding errors."""
    return _symmetry_check(matrix.layout).asymmetric_entry(whole_assembly(matrix.layout).data(matrix.values)) is None


def _symmetry_check(layout: BlockLayout) -> SymmetryCheck:
    return cached_analysis(layout, "symmetry", lambda _: SymmetryCheck(whole_assembly(layout).pattern))


def require_symmetry(matrix: BlockMatrix, solver: str) -> None:
    """Raise `NotDefiniteError`, naming an entry, unless the matrix is symmetric as `solver` needs."""
    layout, assembly = matrix.layout, whole_assembly(matrix.layout)
    symmetry, data = _symmetry_check(layout), assembly.data(matrix.values)
    if (entry := symmetry.asymmetric_entry(data)) is None:
        return
    image = data[symmetry.images[entry]] if symmetry.images[entry] >= 0 else 0.0
    row, column = int(assembly.pattern.rows[entry]), int(assembly.pattern.columns[entry])
    remedy = (
        "With stages it is solved in extended form, which seldom is. Use "
        f"BlockSubstitution(block_solver={solver}()), which applies it to the symmetric blocks, or give it to an "
        "implicit stage as `solver=`."
        if layout.stages
        else "Use SparseLU(), BiCGSTAB() or GMRES()."
    )
    raise NotDefiniteError(
        f"{layout.title} is not symmetric, as {solver} needs: the entry of {layout.rows.element(row)} for "
        f"{layout.columns.element(column)} is {data[entry]:.6g}, and its mirror image is {image:.6g}. {remedy}"
    )
