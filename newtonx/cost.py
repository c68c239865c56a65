"""The cost model, by which the default chooses among its methods.

Work is counted, never timed, so that a run can be repeated. Its unit is about a nanosecond on a 2-core virtual machine
of 2025. The weights are heuristics. A wrong estimate costs time and never accuracy, since every result is checked.
"""

from dataclasses import dataclass

# Compiled JAX code

XLA_CALL = 30_000.0  # one call of a compiled kernel from Python, with the transfer of its results
ASSUMED_TRIPS = 10  # of a `while` loop, whose length only the numbers decide
DENSE_FACTORIZATIONS = ("lu", "cholesky", "qr", "geqrf", "eig", "eigh", "svd")

_DISPATCH = 100.0  # one operation inside a kernel, whatever its size
_ELEMENTWISE = 0.25  # for each element of an operation that XLA can fuse with its neighbours
_PER_ELEMENT = {
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy", "stop_gradient"), 0.0),
    **dict.fromkeys(("div", "sqrt", "rsqrt", "gather", "cumsum", "tridiagonal_solve"), 1.0),
    **dict.fromkeys(("exp", "expm1", "tanh", "logistic", "scatter", "scatter-add", "sort"), 2.0),
    **dict.fromkeys(("log", "log1p", "sin", "cos", "tan", "pow", "atan2", "erf", "lgamma", "sinh", "cosh"), 8.0),
    **dict.fromkeys(("dot_general", "conv_general_dilated", "triangular_solve", "fft"), 0.3),
    **dict.fromkeys(DENSE_FACTORIZATIONS, 0.5),
}


@dataclass(frozen=True)
class KernelWork:
    """The work of compiled code: what grows with the number of vectors in a batch, and what the batch shares."""

    arithmetic: float = 0.0
    dispatch: float = 0.0

    @property
    def total(self) -> float:
        return self.arithmetic + self.dispatch

    def batched(self, vectors: float) -> float:
        """Return the work of one run on a batch of this many vectors."""
        return vectors * self.arithmetic + self.dispatch

    def __add__(self, other: "KernelWork") -> "KernelWork":
        return KernelWork(self.arithmetic + other.arithmetic, self.dispatch + other.dispatch)

    def __mul__(self, repeats: float) -> "KernelWork":
        return KernelWork(repeats * self.arithmetic, repeats * self.dispatch)


def of_primitive(name: str, operations: float) -> KernelWork:
    """Return the work of a JAX primitive that makes this many elementary operations."""
    weight = _PER_ELEMENT.get(name, _ELEMENTWISE)
    return KernelWork(weight * operations, _DISPATCH if weight else 0.0)


# Linear solves


@dataclass(frozen=True)
class FactorCost:
    """The cost of solving with one matrix.

    Attributes:
        factor: The work at each new point: the factorisation, or the set-up of a preconditioner.
        solve: The work for each right-hand side, with its check.
        memory: The bytes that the factors hold.
    """

    factor: float = 0.0
    solve: float = 0.0
    memory: float = 0.0

    @property
    def total(self) -> float:
        return self.factor + self.solve
