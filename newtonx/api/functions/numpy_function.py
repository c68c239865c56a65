"""The model of a plain function whose derivatives the user describes, by `derivative`, `jac` or `pattern`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import as_array, one_of, sparsity_pattern
from newtonx.api.functions.given_jacobian import GivenJacobian, real_positions
from newtonx.api.functions.plain import PlainFunction, _unknowns, checked_args, trace_plain
from newtonx.api.model import Model, flat_start, model_of
from newtonx.api.options import checked_bounds
from newtonx.api.trace import Stages
from newtonx.derivatives.black_box import DERIVATIVES, BlackBox
from newtonx.errors import InputError
from newtonx.nonlinear.problem import Bounds
from newtonx.program.program import Program
from newtonx.program.stage_errors import naming_errors
from newtonx.tracing import double_precision, jaxprs, outside_any_trace
from newtonx.tracing.failures import numpy_remedy
from newtonx.tracing.trees import Tree, TreeLeaf, is_traced, tree_of

_SCIPY_NAMES = {"2-point": "forward", "3-point": "central", "cs": "complex-step"}
_NOT_TRACEABLE = (
    "A function with `derivative` or `jac` is called with NumPy arrays, so it cannot be solved under jit, vmap or "
    "grad. Solve outside them, or write it with jax.numpy and leave those options out."
)


def described_model(
    program: Any,
    x0: Any,
    args: Any,
    parameters: Mapping[str, Any] | None,
    stages: Stages,
    *,
    derivative: str,
    jac: Any,
    pattern: Any,
    bounds: Any,
) -> Model:
    """Return the model of `solve` or `least_squares`. Without the three options, it is that of `model_of`."""
    one_of(derivative, "derivative", ("ad", *DERIVATIVES))
    jac = None if jac is False else jac
    is_jax = jac is None and derivative == "ad"
    if (not is_jax or pattern is not None) and (isinstance(program, Program) or not callable(program)):
        raise InputError(
            "`derivative`, `jac` and `pattern` are for a plain function. In a Program, give `derivative` and "
            "`pattern` to the stage or the output that needs them."
        )
    if jac is not None and derivative != "ad":
        raise InputError("Give `jac` or `derivative`, but not both.")
    if isinstance(jac, str):
        derivative, jac = _SCIPY_NAMES[one_of(jac, "jac", _SCIPY_NAMES)], None
    if not (jac is None or jac is True or callable(jac)):
        raise InputError(
            f"jac must be a function jac(x, *args), or True, not {jac!r:.60}. For a matrix A: lambda x: A."
        )
    if jac is not None and pattern is not None:
        raise InputError("`jac` needs no `pattern`, so leave that out. Let `jac` return a SciPy sparse matrix.")
    if is_jax:
        with numpy_remedy('give derivative="central" or `jac`, outside jit, vmap and grad.'):
            model = model_of(program, x0, args, parameters, stages if pattern is None else Stages.NONE)
        return (
            model if pattern is None or model.is_traced else _with_pattern(trace_plain(program, x0, args), x0, pattern)
        )
    with outside_any_trace():
        model = _black_box_model(_NumPyFunction(program, x0, checked_args(args), jac), x0, derivative, pattern, bounds)
    model.system.named_parameters(parameters)
    return model


def _with_pattern(plain: PlainFunction, x0: Any, pattern: Any) -> Model:
    """Return the model of a JAX function whose pattern is given, and so is checked in place of being detected."""
    function, height = jaxprs.as_function(plain.jaxpr), plain.jaxpr.out_avals[0].size
    pattern = _real_pattern(pattern, height, plain.tree)
    with outside_any_trace():
        p = _declared(lambda *leaves: function(*leaves)[0], plain.name, plain.tree, pattern=pattern)
    system = plain.named(p)._system
    return Model(system, system.data(None), flat_start(system, x0))


def _black_box_model(function: "_NumPyFunction", x0: Any, derivative: str, pattern: Any, bounds: Any) -> Model:
    """Return the model of a function that is only called: a program whose one output is a black box."""
    tree, name = function.tree, function.name
    if derivative == "complex-step" and any(leaf.is_complex for leaf in tree.leaves):
        raise InputError('The complex step needs real unknowns. Use derivative="central".')
    width = sum(int(np.prod(leaf.shape)) for leaf in tree.leaves)
    # The start and the bounds are checked before the function is first called.
    inputs = _declared(function, name, tree, derivative="central", pattern=sp.csr_array((1, width)))._system.unknowns
    start = inputs.flatten(x0)
    limits = checked_bounds(bounds, inputs, start)
    height, kept = function.first_call(start), function.is_kept
    if derivative == "complex-step" and any(leaf.is_complex for leaf in function.results.leaves):
        raise InputError('The complex step needs real residuals. Use derivative="central".')
    values = function if limits is None else _extended(function, limits)
    if function.jac is not None:
        options: dict[str, Any] = {
            "derivative": "central",
            "pattern": sp.csr_array((height, width)),
            "step": 1.0,
        }  # never differenced
    elif pattern is None:
        options = {
            "derivative": derivative,
            "pattern": np.ones((height, width), bool),
            "method": "columns",
            "effort": 0,
        }
    else:
        pattern = _real_pattern(pattern, len(kept), tree)
        options = {"derivative": derivative, "pattern": pattern[kept] if pattern.shape[0] == len(kept) else pattern}
    system = _declared(lambda *leaves: values(_joined(leaves)), name, tree, **options)._system
    box = system.outputs[0].traced
    assert isinstance(box, BlackBox)
    box.takes_step = False
    for dtype in function.types:  # which joining the leaves may hide
        box.allow_for(dtype)
    if function.jac is not None:
        rows, columns = (real_positions(own.leaves) for own in (function.results, tree))
        system.prepared["jac"] = GivenJacobian(system, values, function.jacobian, rows, columns, kept, start, limits)
    return Model(system, system.data(None), start)


def _declared(function: Callable[..., Any], name: str, tree: Tree, **options: Any) -> Program:
    """Return a program with an input for each leaf, and a function of them all as its output."""

    def output(*leaves: Any) -> Any:
        return function(*leaves)

    p, output.__name__ = Program(), name
    p._warns = False  # a JAX function has had its warnings
    p.output(output, *(p.input(leaf.name, leaf.shape) for leaf in tree.leaves), **options)
    p._tree = None if tree == TreeLeaf("x", tree.leaves[0].shape) else tree
    return p


def _real_pattern(pattern: Any, height: int, tree: Tree) -> sp.csr_array:
    """Return a pattern over real numbers. One over complex elements gives each of them two rows or columns."""
    matrix, columns = sparsity_pattern(pattern, "pattern"), real_positions(tree.leaves) // 2
    if matrix.shape[1] == columns[-1] + 1 < len(columns):
        matrix = matrix[:, columns]
    has_pairs = 2 * matrix.shape[0] == height and any(leaf.is_complex for leaf in tree.leaves)
    return matrix[np.arange(height) // 2] if has_pairs else matrix


def _joined(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays])


def _are_integers(arrays: Sequence[np.ndarray]) -> bool:
    return all(array.dtype.kind in "biu" for array in arrays)


class _NumPyFunction:
    """The user's `f(x, *args)` and `jac(x, *args)`, as functions of a flat real vector.

    Attributes:
        results: The structure of the result, which the first call shows.
        types: Those of its leaves.
        is_kept: Which of its real numbers are equations. The others are masked.
    """

    results: Tree
    types: set[np.dtype]
    is_kept: np.ndarray

    def __init__(self, f: Callable[..., Any], x0: Any, args: tuple[Any, ...], jac: Any) -> None:
        self.tree, self.name, self.jac = _unknowns(x0, stacks=True), getattr(f, "__name__", ""), jac
        if is_traced(self.tree.parts(x0)):
            raise InputError(_NOT_TRACEABLE)
        self._f, self._args = f, args
        self._edges = np.cumsum([int(np.prod(leaf.shape)) for leaf in self.tree.leaves])[:-1]
        self._latest: tuple[np.ndarray, Any] | None = None  # x, and the Jacobian that came with F(x)
        self._integers: np.ndarray | None = None  # F(x0), for as long as every result has been of integers

    def first_call(self, x: np.ndarray) -> int:
        """Learn the structure of the result, and return the number of real equations."""
        with naming_errors("the function"), double_precision(), np.errstate(all="ignore"):
            try:
                result = self._result(x)
            except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
                raise InputError(_NOT_TRACEABLE) from error
        self.results = tree_of(result, "F", bare_keys=True)
        if is_traced(self.results.parts(result)):
            raise InputError(_NOT_TRACEABLE)
        if not (parts := self._parts(result)):
            raise InputError(f"The function must return its residuals, but it returned {result!r:.60}.")
        self.types, self.is_kept = {part.dtype for part in parts}, ~_joined(list(map(np.ma.getmaskarray, parts)))
        if not self.is_kept.any():
            raise InputError("Every residual is masked at x0, so there is nothing to solve.")
        self._integers = _joined(parts) if self.jac is None and _are_integers(parts) else None
        return int(self.is_kept.sum())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the residuals that were not masked at the start. One that is masked only here is undefined."""
        parts = self._parts(self._result(x))
        if not _are_integers(parts):
            self._integers = None
        elif self._integers is not None and not np.array_equal(self._integers, _joined(parts)):
            raise InputError("The function returns only integers, which have no derivative. Compute it in floats.")
        if self.is_kept.all() and not any(isinstance(part, np.ma.MaskedArray) for part in parts):
            return _joined(parts)
        residuals = np.ma.concatenate([part.ravel() for part in parts])
        if residuals.shape != self.is_kept.shape or not np.ma.getmaskarray(residuals)[~self.is_kept].all():
            raise InputError(
                "The residuals that are masked at x0 are left out, but the function unmasks some at another point. "
                "Start where all are defined, or return `r.filled(0)` to count the masked ones as zeros."
            )
        return np.ma.filled(residuals[self.is_kept] * 1.0, np.nan)

    def _parts(self, result: Any) -> list[np.ndarray]:
        return [as_array(part) for part in self.results.parts(result)]

    def jacobian(self, x: np.ndarray) -> Any:
        """Return the Jacobian as the user's code gives it."""
        if self.jac is not True:
            return self.jac(self._shaped(x), *self._args)
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._result(x)
        assert self._latest is not None
        return self._latest[1]

    def _shaped(self, x: np.ndarray) -> Any:
        parts = zip(np.split(x.copy(), self._edges), self.tree.leaves, strict=True)
        return self.tree.build(part.reshape(leaf.shape) for part, leaf in parts)

    def _result(self, x: np.ndarray) -> Any:
        """Return the residuals as the user's code gives them."""
        self._latest = None
        result = self._f(self._shaped(x), *self._args)
        if self.jac is not True:
            return result
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError("With jac=True the function must return a pair: the residuals and their Jacobian.")
        self._latest = x.copy(), result[1]
        return result[0]


def _extended(function: Callable[[np.ndarray], np.ndarray], bounds: Bounds) -> Callable[[np.ndarray], np.ndarray]:
    """Continue a function beyond the bounds by a parabola through three points within them.

    A difference that crosses a bound then becomes a one-sided one of second order.
    """
    widths = bounds.upper - bounds.lower

    def extended(x: np.ndarray) -> np.ndarray:
        """Return the function's value, or its extrapolation."""
        if np.iscomplexobj(x):  # the complex step leaves the real part, but its checks do not
            edge = np.clip(x.real, bounds.lower, bounds.upper) + 1j * x.imag
        else:
            edge = np.clip(x, bounds.lower, bounds.upper)
        beyond = (x - edge).real * (widths > 0)
        if not beyond.any():
            return function(edge)
        s = max(1.0, 2.5 * np.max(np.abs(beyond[beyond != 0]) / widths[beyond != 0]))  # so that two spacings fit
        first, second, third = (function(edge - k * beyond / s) for k in range(3))
        return first + s * (first - second) + s * (s + 1) / 2 * ((first - second) - (second - third))

    return extended
