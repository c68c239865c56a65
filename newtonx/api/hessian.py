"""The gradient and the Hessian of a scalar output."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from newtonx._support.memory import require_memory
from newtonx._support.validation import one_of, vector_block
from newtonx.api.model import model_of
from newtonx.api.trace import Stages
from newtonx.compression.result import probe
from newtonx.derivatives.product_check import GROSS_MISMATCH, INEXACT, relative_mismatch
from newtonx.derivatives.scales import positive_or_one
from newtonx.derivatives.step_sizes import RELATIVE_STEPS, ColumnDifferences, suitable_sizes
from newtonx.errors import TracingError
from newtonx.program.objectives.objective import Objective, Product, objective_of
from newtonx.program.program import Program
from newtonx.program.system import Evaluation
from newtonx.program.variables import Values

Scalar = Program | Callable[..., Any]

_CHUNK_ELEMENTS = 1 << 21  # 16 MB for each block of vectors; a heuristic that trades memory against calls


def gradient(program: Scalar, x: Any, parameters: Mapping[str, Any] | None = None, *, args: Any = ()) -> Any:
    """Compute the gradient of a scalar output by reverse mode, holding only one stage's tape, or one step's, at a time.

    Reference: Embaye, The Determination of Structured Hessian Matrices via Automatic Differentiation, 2014, figure 4.2.

    Args:
        program: A `Program`, or a JAX function, which is traced at every call and compiled once.
        x: The point: an array, or a dict by input.
        parameters: Replacements for the declared values of parameters.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.

    Returns:
        The gradient, shaped like the inputs.

    Raises:
        InputError: If the output is not a scalar, or an argument is invalid.
        NonFiniteError: If a value or a derivative is not finite at `x`.

    Example:
        >>> import newtonx as nx
        >>> nx.gradient(lambda x: (x**2).sum(), [1, 2])
        array([2., 4.])
    """
    objective, evaluation, _ = _evaluated(program, x, args, parameters, "gradient")
    return objective.system.unknowns.shaped(objective.gradient(evaluation))


def hessian(
    program: Scalar, x: Any, method: str = "explicit", *, parameters: Mapping[str, Any] | None = None, args: Any = ()
) -> np.ndarray:
    """Compute the dense Hessian of a scalar output.

    Reference: Embaye, The Determination of Structured Hessian Matrices via Automatic Differentiation, 2014, chapter 5.

    Args:
        program: A `Program`, or a JAX function, which is traced first.
        x: The point: an array, or a dict by input.
        method: "explicit" multiplies the sparse Jacobians and Hessians of the stages. "implicit" replaces those
            Jacobians by AD products, which suits stages that are dense. "differences" differences the gradient, and
            gives about seven digits.
        parameters: Replacements for the declared values of parameters.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.

    Returns:
        The symmetric n x n array, over the flattened inputs.

    Raises:
        InputError: If the output is not a scalar, a stage is a black box, or an argument is invalid.
        NonFiniteError: If a value or a derivative is not finite at `x`.
        TooLargeError: If the array would not fit in memory. Use `hessian_operator` then.
        TracingError: If a stage has no reverse mode, which the two exact methods need.

    Example:
        >>> import newtonx as nx
        >>> nx.hessian(lambda x: x[0] * x[1] ** 2, [1, 2])
        array([[0., 4.],
               [4., 2.]])
    """
    one_of(method, "method", ("explicit", "implicit", "differences"))
    objective, evaluation, data = _evaluated(program, x, args, parameters, "hessian")
    size = objective.system.unknowns.size
    require_memory(
        16.0 * size * size, f"The dense {size:,} x {size:,} Hessian", "Use `hessian_operator`, which gives H v."
    )
    if method != "differences":
        try:
            return _assembled(objective, _product(objective, evaluation, method), np.abs(evaluation.x), INEXACT)
        except TracingError as error:
            raise TracingError(f'{error} Or use method="differences".') from error.__cause__
    x, at_x = evaluation.x, objective.gradient(evaluation)

    def gradient_at(point: np.ndarray) -> np.ndarray:
        return objective.gradient(objective.system.evaluate(point, data, evaluation))

    steps = (x + RELATIVE_STEPS["forward"] * _sizes(objective, gradient_at, x, at_x)) - x

    def product(seeds: np.ndarray) -> np.ndarray:
        """Return the products with D H D, for the diagonal D of the steps."""
        return np.array([steps * (gradient_at(x + steps * seed) - at_x) for seed in seeds])

    result = _assembled(objective, product, np.ones(size), GROSS_MISMATCH)
    result /= steps
    result /= steps[:, None]
    return np.tril(result) + np.tril(result, -1).T


def hessian_operator(
    program: Scalar, x: Any, method: str = "explicit", *, parameters: Mapping[str, Any] | None = None, args: Any = ()
) -> LinearOperator:
    """Prepare products with the Hessian of a scalar output, without forming it.

    Args:
        program: A `Program`, or a JAX function, which is traced first.
        x: The point: an array, or a dict by input.
        method: "explicit" or "implicit", as for `hessian`.
        parameters: Replacements for the declared values of parameters.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.

    Returns:
        A symmetric n x n SciPy operator on flat vectors.

    Raises:
        InputError: If the output is not a scalar, a stage is a black box, or an argument is invalid.
        NonFiniteError: If a value or a derivative is not finite at `x`.
        TracingError: If a stage has no reverse mode.

    Example:
        >>> import newtonx as nx
        >>> nx.hessian_operator(lambda x: x[0] * x[1] ** 2, [1, 2]) @ [1, 0]
        array([0., 4.])
    """
    one_of(method, "method", ("explicit", "implicit"))
    objective, evaluation, _ = _evaluated(program, x, args, parameters, "hessian_operator")
    size, product = objective.system.unknowns.size, _product(objective, evaluation, method)

    def apply(vectors: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(vectors):
            return apply(vectors.real) + 1j * apply(vectors.imag)
        return _in_chunks(objective, product, vector_block(vectors, "v", size)[0]).T

    return LinearOperator((size, size), apply, apply, apply, np.float64, apply)


def _evaluated(
    program: Scalar, x: Any, args: Any, parameters: Mapping[str, Any] | None, caller: str
) -> tuple[Objective, Evaluation, Values]:
    """Return the `Objective` of a program or a function, its evaluation at x, and its data. Errors name `caller`."""
    model = model_of(program, x, args, parameters, Stages.ALL)
    model.require_numbers(caller)
    objective = objective_of(model.system, caller)
    if caller != "gradient":
        model.system.require_traceable(caller)
    return objective, model.system.evaluate(model.start, model.data), model.data


def _product(objective: Objective, evaluation: Evaluation, method: str) -> Product:
    return objective.implicit(evaluation) if method == "implicit" else objective.explicit(evaluation)[1]().multiply


def _sizes(objective: Objective, gradient_at: Product, x: np.ndarray, at_x: np.ndarray) -> np.ndarray:
    """Return the size of each unknown, for differences of the gradient. The Hessian's diagonal suffices for that."""
    compression, size = objective.compression, len(x)
    # No two neighbours share a colour of a star colouring, so its passes give the diagonal directly.
    colors = np.arange(size) if compression is None else compression._forward.groups
    diagonal, first = sp.eye_array(size, dtype=bool, format="csr"), np.maximum(np.abs(x), 1.0)

    def sizes(colors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return suitable_sizes(ColumnDifferences(gradient_at, diagonal, colors), x, at_x, first, "forward", wanted)

    # Moving all the unknowns at once shows cheaply which of them need a closer look.
    return sizes(colors, (x == 0) | (sizes(np.zeros(size, int), np.ones(size, bool)) != first))


def _assembled(objective: Objective, product: Product, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """Form the dense Hessian from its products with vectors.

    It takes as few products as the Hessian's pattern allows, and checks the result with one more, weighted by `sizes`.
    If they differ by more than `tolerance`, or the pattern is dense, it takes a product for each column.
    """
    if (compression := objective.compression) is not None:
        vector = probe(len(sizes)) * positive_or_one(sizes)
        products = _in_chunks(objective, product, np.ascontiguousarray(np.vstack([compression.forward_seed.T, vector])))
        matrix = compression.recover(products[:-1].T)
        if np.all(relative_mismatch(matrix @ vector, products[-1], abs(matrix) @ np.abs(vector)) <= tolerance):
            return matrix.toarray()
    rows = np.eye(objective.system.unknowns.size)
    _in_chunks(objective, product, rows, rows)
    rows += rows.T
    rows /= 2
    return rows


def _in_chunks(
    objective: Objective, product: Product, vectors: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Apply `product` to the rows of `vectors`, in chunks of one size, since each size compiles a kernel."""
    result = np.empty_like(vectors) if out is None else out
    chunks = max(1, -(-len(vectors) * objective.width // _CHUNK_ELEMENTS))
    size = max(1, -(-len(vectors) // chunks))
    for start in range(0, len(vectors), size):
        part = vectors[start : start + size]
        result[start : start + size] = product(np.pad(part, ((0, size - len(part)), (0, 0))))[: len(part)]
    return result
