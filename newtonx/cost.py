"""The cost model, by which the default chooses among its methods.

Work is counted, never timed, so that a run can be repeated. Its unit is about a nanosecond on a 2-core virtual machine
of 2025. The weights are heuristics. A wrong estimate costs time and never accuracy, since every result is checked.
"""

import math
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

    def __add__(self, other: "FactorCost") -> "FactorCost":
        return FactorCost(self.factor + other.factor, self.solve + other.solve, self.memory + other.memory)

    def __mul__(self, repeats: float) -> "FactorCost":
        return FactorCost(repeats * self.factor, repeats * self.solve, repeats * self.memory)

    def __str__(self) -> str:
        return f"about {_rounded(self.total / 1e6)} ms and {_rounded(self.memory / 1e6)} MB"


def _rounded(number: float) -> str:
    """Return a number to two significant digits, with no exponent."""
    return f"{float(f'{number:.2g}'):,.3f}".rstrip("0").rstrip(".")


CALL = 3000.0  # one call of a NumPy or Numba routine, with the Python around it
LOADING = 3e7  # the compiled kernels of one more method, read from Numba's cache
EXPECTED_MATRICES = 10  # that share one analysis, or one multigrid hierarchy: about the steps of a Newton solve
FULL_ACCURACY = 15.0  # the digits that an iteration must gain to match a factorisation
RESIDUAL_CHECK = FactorCost(2 * CALL, 5 * CALL)  # its calls; its one product is small beside any solve


def block_products(entries: float, blocks: int = 1) -> FactorCost:
    """Return the cost of multiplying by some sparse blocks in each solve."""
    return FactorCost(CALL * blocks, CALL * blocks + 0.8 * entries)


def assembly(entries: float, blocks: int) -> FactorCost:
    """Return the cost of adding blocks into one matrix."""
    return FactorCost(CALL * blocks + 1.5 * entries, 0.0, 8 * entries)


# Factorisations. The weights were fitted to meshes in two and three dimensions, and to power networks.


@dataclass(frozen=True)
class Fill:
    """The size of a sparse LU factorisation: its unknowns, the entries of L and U, and its multiply-adds."""

    size: int
    entries: float
    operations: float

    @classmethod
    def at_least(cls, size: int, entries: float) -> "Fill":
        """Return a lower bound for a matrix with this many entries: no fill, and rows of equal length."""
        return cls(size, entries, entries**2 / (4 * max(size, 1)))

    @classmethod
    def of_factors(cls, size: int, entries: float) -> "Fill":
        """Estimate the operations behind factors of this many entries, whose columns vary in length as a mesh's do."""
        return cls(size, entries, min(0.6 * entries**2 / size, size**3 / 3))


def diagonal_solve(size: int) -> FactorCost:
    return FactorCost(CALL + 0.3 * size, CALL + size, 8 * size)


def banded_lu(size: int, lower: int, upper: int, steps: int = 1) -> FactorCost:
    """Return the cost of banded LU with pivoting, for `steps` matrices in one call."""
    width, rows = 2 * lower + upper + 1, size * steps
    updates = lower * (lower + upper)
    return FactorCost(2 * CALL + rows * (2 * width + 0.4 * updates), CALL + rows * (2 + width), 8 * rows * width)


def dense_lu(size: int) -> FactorCost:
    return FactorCost(2 * CALL + 5 * size**2 + 0.02 * size**3, CALL + 0.4 * size**2, 8 * size**2)


def supernodal_lu(fill: Fill) -> FactorCost:
    """Return the cost of SuperLU, once the matrix is ordered."""
    factor = 40 * CALL + 400 * fill.size + 17 * fill.entries + 0.24 * fill.operations
    return FactorCost(factor, 5 * CALL + 50 * fill.size + 1.2 * fill.entries, 12 * fill.entries)


def supernodal_cholesky(fill: Fill) -> FactorCost:
    """Return the cost of CHOLMOD on a tuned BLAS. On the reference BLAS it is no quicker than SuperLU."""
    factor = 40 * CALL + 400 * fill.size + 22 * fill.entries + 0.06 * fill.operations
    return FactorCost(factor, 5 * CALL + 50 * fill.size + 0.7 * fill.entries, 6 * fill.entries)


def left_looking_lu(fill: Fill) -> FactorCost:
    """Return the cost of the left-looking LU on old pivots, with its share of the search for new ones."""
    factor = 3 * CALL + 30 * fill.size + 5 * fill.entries + 0.8 * fill.operations
    return FactorCost(factor, 2 * CALL + 10 * fill.size + fill.entries, 12 * fill.entries)


def sparse_lu(fill: Fill) -> FactorCost:
    """Return the cost of the quicker of the two sparse factorisations."""
    return min(supernodal_lu(fill), left_looking_lu(fill), key=lambda each: each.total)


def minimum_degree(size: int, entries: float) -> float:
    """Return the work of a minimum degree ordering with its symbolic factorisation."""
    return 100 * CALL + 600 * size + 70 * entries


def nested_dissection(size: int, entries: float) -> float:
    """Return the work of METIS's ordering."""
    return 4000 * size + 100 * entries


def dissection_pays(fill: Fill, entries: float) -> bool:
    """Return whether to try nested dissection, given minimum degree's fill. It saves a tenth, or in 3-D a half."""
    return EXPECTED_MATRICES * 0.1 * 0.24 * fill.operations > nested_dissection(fill.size, entries)


def minimum_degree_may_stall(size: int, entries: float, frontier: int) -> bool:
    """Return whether minimum degree could take far longer than METIS.

    On a graph with no small separator, such as a random one, its time is quadratic in the widest `frontier`.
    """
    return 75 * frontier**2 > 10 * nested_dissection(size, entries)


# Plans


SWEEP_STEP = FactorCost(CALL, 2 * CALL)  # the calls for one step of a sweep that runs in Python
COMPILED_SWEEP_STEP = FactorCost(0.0, 80.0)  # the same in compiled code, for slicing its arrays
LONG_FACTORIZATION = 1e9  # a part that would take this long is not even analysed until it is factored


def splitting_can_pay(size: int) -> bool:
    """Return whether the arithmetic of a dense LU of this size exceeds the one call that splitting it would add."""
    return dense_lu(size).total - dense_lu(0).total > CALL / 2


def plan_calls(blocks: int) -> float:
    """Return about the most that the calls of a plan over this many blocks take, in one factorisation and solve."""
    return 10 * CALL * blocks


def entries_worth_eliminating(rows: int) -> float:
    """Return the new entries that cost a sparse LU as much as it saves by the elimination of an explicit stage."""
    return (400 * rows - 2 * CALL) / 17


def chain_fill(size: int, entries: float, reach: int) -> Fill:
    """Estimate the fill in a repeated stage with conditions at both ends, whose states each reach `reach` others."""
    return Fill(size, max(entries, size * reach), max(Fill.at_least(size, entries).operations, size * reach**2 / 3))


def schur_complement(width: int, inner_solve: float, solves: float) -> FactorCost:
    """Return the cost of forming a border's complement by this many inner solves, and of factoring it."""
    return dense_lu(width) + FactorCost(solves * inner_solve)


# Iterations


def iteration(preconditioner: str, size: int, entries: float, length: float) -> FactorCost:
    """Return the cost of a preconditioner's set-up, and as `solve` that of one product and one application.

    `length` is that of the row in which the average entry lies.
    """
    step = 8 * CALL + 8 * size + 0.7 * entries
    return {
        "diagonal": FactorCost(3 * CALL + 5 * size, step + size, 8 * size),
        "jacobi": FactorCost(30 * CALL + 150 * size, step + 3 * size, 36 * size),
        "ilu": FactorCost(10 * CALL + entries * (6 + 0.4 * length), step + 6 * size + entries, 16 * entries),
        "ruge-stuben": FactorCost(1000 * CALL + 250 * entries, step + 60 * CALL + 11 * entries, 50 * entries),
        "aggregation": FactorCost(2000 * CALL + 250 * entries, step + 60 * CALL + 3.5 * entries, 30 * entries),
    }[preconditioner]


def steps_per_digit(preconditioner: str, diameter: float) -> float:
    """Return the steps in which a preconditioner that suits the matrix gains a digit.

    They grow with the `diameter` of the mesh, which counts as 0 for a diagonally dominant matrix.
    """
    return {
        "diagonal": 3.0,
        "jacobi": 2 + 0.9 * diameter,
        "ilu": 0.7 + 0.1 * diameter,
        "ruge-stuben": 0.7,
        "aggregation": 2 + diameter**0.5,  # its coarse levels hold translations, but not rotations
    }[preconditioner]


# The three ways to a step

PYTHON_STEP = 100_000.0  # the interpreted work around one checked solve, or one trial point
SPARSE_BYTES, DENSE_BYTES = 48, 48  # for each entry of a Jacobian, with its index maps and factors
FEWEST_PRODUCTS = {"root": 25, "step": 50, "minimum": 80, "fit": 100}  # with which an iteration can hope to succeed
DIGITS_PER_JACOBIAN = 8  # that a solve gains from one factored Jacobian, with chord steps
MOST_RECOMPILED = 12  # stages that repeat a function; compiling more copies of it outweighs many steps
FIT_FACTORIZATIONS = 2  # of the damped system at each point: a step and its rejection, or a test

_KRYLOV_STEP = 40_000.0  # the interpreted work around one product
_DENSE_FLOP = 0.04  # in a blocked factorisation
_LEAST_DETECTION = 3e8  # about what compiling one kernel takes
_DETECTION_PRODUCTS = 300  # a sparse pattern takes about this many products to detect


def product(function: KernelWork) -> float:
    """Return the work of one product with the Jacobian of a compiled function."""
    return XLA_CALL + function.total


def krylov_step(size: int, vectors: int) -> float:
    """Return the work of a Krylov iteration without its product, if it reads this many stored vectors."""
    return _KRYLOV_STEP + size * (6.0 + 0.5 * vectors)


def dense_jacobian(function: KernelWork, passes: int) -> float:
    """Return the work of forming a Jacobian by this many passes of AD."""
    return XLA_CALL + function.batched(1 + passes)


def dense_solve(height: int, width: int) -> float:
    """Return the work of an LU or a QR of a dense Jacobian, with one checked solve."""
    return PYTHON_STEP + height * width * (8.0 + _DENSE_FLOP * min(height, width) * (1 if height == width else 3))


def least_sparse_solve(size: int, entries: int) -> float:
    """Return a lower bound on the work of one checked solve with a sparse matrix, by any method."""
    return PYTHON_STEP + 10.0 * size + 3.0 * entries


def block_product(entries: int, stages: int) -> float:
    """Return the work of a product through the blocks of the extended Jacobian, without its solves."""
    return 1.5 * entries + 10_000.0 * (stages + 2)


def first_detection(function: KernelWork, size: int) -> float:
    """Return the budget of a first attempt to detect a function's patterns."""
    return max(_LEAST_DETECTION, _DETECTION_PRODUCTS * (product(function) + krylov_step(size, 10)))


def dense_detection(widest: int, columns: int) -> float:
    """Return the most work that detecting a function's pattern takes, if every array in it is dense."""
    return 50.0 * widest * columns


def in_words(work: float) -> str:
    """Return an estimate as text, in the time that it stands for."""
    if not work < math.inf:
        return "unknown" if math.isnan(work) else "not possible"
    return f"{_rounded(work / 1e9)} s" if work >= 1e9 else f"{_rounded(work / 1e6)} ms"


def chord_step(evaluation: float, solve: float, size: int) -> float:
    """Return the work of an accelerated chord step, given that of an evaluation and of a checked solve."""
    return PYTHON_STEP + evaluation + 0.7 * solve + 40.0 * size


def work_worth_sign(iterating: float) -> float:
    """Return the most work for factors, which show the sign of det J, beside that of one exact solve by iteration.

    A point of a branch takes several solves, and a short wait is worth the sign in any case.
    """
    return max(4 * iterating, 5e7)


def chord_steps_pay(rate: float, digits: float, step: float, refresh: float) -> bool:
    """Tell whether chord steps of this work and rate gain `digits` for less than a new Jacobian would cost.

    After a new Jacobian, about two fifths of the steps would remain.
    """
    return 0 <= rate < 1 and 0.6 * step * max(digits / -math.log10(max(rate, 1e-16)), 1.0) < refresh


# Stages found in a plain function

STAGE = 500_000.0  # a further stage at each step: the calls of its kernels, their checks, and its block in a solve
INNER_STAGE = 60_000.0  # stages inside a loop's step or a solve's residual, which then needs a sparse solve of its own

_UNKNOWN = 100.0  # each row of the extended Jacobian
_ENTRY = 40.0  # each entry, from its recovery to the check of a solve
_ELIMINATION = 0.25  # each multiplication of a factorisation, which makes the square of a row's length for each row
# Stages that shorten the rows by less than this factor only move entries from one block to another.
_LEAST_SHORTENING = 2.0
# A loop that stays whole rules out the sparse extended system, whereas a stage rules out nothing.
_WHOLE_LOOP_MARGIN = 2.0


def _block_work(rows: float, length: float, evaluation: float = 0.0) -> float:
    """Return the work of a block with rows of this `length`, which takes a pass of `evaluation` for each entry."""
    return length * evaluation + rows * (_UNKNOWN + _ENTRY * length + _ELIMINATION * length**2)


def shortens_rows(whole: float, staged: float) -> bool:
    """Return whether stages make enough difference to the length of the rows, and so to the passes."""
    return whole >= _LEAST_SHORTENING * staged


def reduction_pays(size: int, length: float, uses: float, evaluation: float, overhead: float) -> bool:
    """Return whether to make a stage of `size` elements, each with `length` entries that are copied `uses` times."""
    whole = min(length, uses) * evaluation + _block_work(size * uses, length)
    staged = size * (_UNKNOWN + _ENTRY * length) + _block_work(size * uses, 1) + overhead
    return shortens_rows(length * uses, length + uses) and staged < whole


def chain_pays(rows: int, added: int, whole: float, staged: float, evaluation: float, overhead: float) -> bool:
    """Return whether cuts with `added` unknowns pay, if they bring the length of `rows` from `whole` to `staged`."""
    return _block_work(rows + added, staged, evaluation) + overhead < _block_work(rows, whole, evaluation)


def loop_pays(
    *, state: int, steps: int, results: int, length: float, reach: float, step: float, overhead: float
) -> bool:
    """Return whether to repeat a `step` with rows of this `length`, if the loop's `results` would `reach` further."""
    staged = steps * _block_work(state, length, step) + overhead
    return staged < _WHOLE_LOOP_MARGIN * _block_work(results, reach, steps * step)


def solve_pays(*, size: int, length: float, reach: float, residual: float, solve: float, overhead: float) -> bool:
    """Return whether a `residual` with rows of this `length` beats a `solve` whose rows `reach` further."""
    return _block_work(size, length, residual) + _block_work(size, 1) + overhead < _block_work(size, reach, solve)


def may_hold_stages(size: int) -> bool:
    """Return whether a step or a residual of this size, even if it is dense, could repay stages inside it."""
    return _block_work(size, size) > INNER_STAGE
