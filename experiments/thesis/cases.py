"""The sizes and solvers of each experiment."""

from dataclasses import dataclass

from newtonx.linear import CGS, ILU, ILUT, BiCGSTAB, BlockSubstitution, DenseLU, SparseLU

TABLE_4_2 = ["1138_bus", "494_bus", "662_bus", "685_bus", *(f"bcspwr{number:02}" for number in range(5, 11))]
DROP_TOLERANCES = [0.05, 0.035, 0.03, 0.018, 0.015]
RTOL = 1e-6


@dataclass(frozen=True)
class Sizes:
    grids: tuple  # unknowns of the implicit function
    large_grids: tuple
    table: int
    patterns: tuple
    steps: tuple  # of the dynamical system, at the first of `states`
    states: tuple


FULL = Sizes(
    (100, 250, 500, 1000, 2000),
    (1000, 2000, 5000, 10_000),
    1000,
    tuple(TABLE_4_2),
    (50, 100, 200, 400),
    (100, 200, 400, 800),
)
QUICK = Sizes((49, 100), (49, 100), 100, ("494_bus",), (5, 10), (20, 40))


def krylov(preconditioner, rtol=RTOL):
    return {"BiCGSTAB": BiCGSTAB(preconditioner, rtol), "CGS": CGS(preconditioner, rtol)}


ORDERINGS = {
    "minimum degree": SparseLU("minimum-degree"),
    "column count": SparseLU("column-count"),
    "COLAMD": SparseLU("colamd"),
}
DENSE_AND_EXTENDED = {"dense J": DenseLU(), **ORDERINGS}
DIRECT_AND_ITERATIVE = {"minimum degree": SparseLU("minimum-degree"), **krylov(ILUT(0.05))}
ON_PATTERNS = {
    "minimum degree": SparseLU("minimum-degree"),
    "block substitution": BlockSubstitution(),
    **krylov(ILU(0)),
    "BiCGSTAB, ILUT": BiCGSTAB(ILUT(0.05), RTOL),
}
ON_DYNAMICS = {
    "dense J": DenseLU(),
    "block substitution": BlockSubstitution(),
    **krylov(ILUT(1e-8)),
    "BiCGSTAB, ILU(0)": BiCGSTAB(ILU(0), RTOL),
}
