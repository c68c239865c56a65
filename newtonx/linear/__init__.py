"""Linear solvers, for a `Linearization` or for a plain SciPy matrix."""

from newtonx._support.pickles import publish_classes
from newtonx.linear.distributed.petsc import PETSc
from newtonx.linear.krylov.bicgstab import BiCGSTAB
from newtonx.linear.krylov.cg import CG
from newtonx.linear.krylov.cgs import CGS
from newtonx.linear.krylov.gmres import GMRES
from newtonx.linear.preconditioners.amg import AMG
from newtonx.linear.preconditioners.custom import CustomPreconditioner
from newtonx.linear.preconditioners.ilu import ILU
from newtonx.linear.preconditioners.ilut import ILUT
from newtonx.linear.preconditioners.jacobi import Jacobi
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import LinearSolution, LinearSolver
from newtonx.linear.solvers.block_substitution import BlockSubstitution
from newtonx.linear.solvers.cholesky import Cholesky
from newtonx.linear.solvers.dense_lu import DenseLU
from newtonx.linear.solvers.sparse_lu import SparseLU

__all__ = [
    "AMG",
    "CG",
    "CGS",
    "GMRES",
    "ILU",
    "ILUT",
    "Auto",
    "BiCGSTAB",
    "BlockSubstitution",
    "Cholesky",
    "CustomPreconditioner",
    "DenseLU",
    "Jacobi",
    "LinearSolution",
    "LinearSolver",
    "PETSc",
    "SparseLU",
]

publish_classes(globals(), __all__, "newtonx.linear")
