"""A boundary-value problem as the user states it, rewritten as two functions of real vectors.

A complex number is a pair of neighbouring reals. The functions take JAX's arrays for one state, or NumPy's with a last
axis over the points, as in SciPy.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import counted
from newtonx._support.validation import masked_result
from newtonx.errors import InputError
from newtonx.ode.mass import MassMatrix
from newtonx.tracing.trees import Tree
from newtonx.tracing.user_data import call_with_data

Function = Callable[..., Any]


@dataclass(frozen=True)
class PointLayout:
    """The arguments in a point: a time if it `has_time`, and then vectors of these sizes, which are the unknowns."""

    name: str
    has_time: bool
    sizes: tuple[int, ...]

    @property
    def width(self) -> int:
        return sum(self.sizes)

    def split(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """Split an array along its first axis into the vectors."""
        return [unknowns[a:b] for a, b in itertools.pairwise(itertools.accumulate(self.sizes, initial=0))]

    def signature(self, leaves: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        """Return the types of the arguments, and then of further arrays like the `leaves`."""
        shapes = [()] * self.has_time + [(size,) for size in self.sizes] + [leaf.shape for leaf in leaves]
        return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]


@dataclass(frozen=True, eq=False)
class BoundaryValueProblem:
    """M y' = fun(t, y, p) + S y / (t - a), with its conditions.

    `states` and `unknown` count real numbers. After the states, `rate` and `conditions` take any p, and then the
    `leaves` of the user's `args`.
    """

    fun: Function
    bc: Function
    nodes: np.ndarray
    states: int
    unknown: int
    is_complex: bool
    trees: Sequence[Tree]  # of the items of `args`
    leaves: Sequence[Any]
    singular_term: np.ndarray | None = None
    mass: MassMatrix | None = None
    breakpoints: np.ndarray = field(default_factory=lambda: np.empty(0))
    interior: Function | None = None
    fun_jac: Function | None = None
    bc_jac: Function | None = None

    @cached_property
    def junctions(self) -> np.ndarray:
        """The breakpoints at which conditions take the place of continuity. They divide the interval into pieces."""
        return self.breakpoints if self.interior or self._has_algebraic else self.breakpoints[:0]

    @property
    def layouts(self) -> tuple[PointLayout, PointLayout]:
        """The arguments of `rate` and of `conditions`, before the leaves."""
        p, ends = (self.unknown,) * bool(self.unknown), (len(self.junctions) + 1) * self.states
        return PointLayout("fun", True, (self.states, *p)), PointLayout("bc", False, (ends, ends, *p))

    @property
    def has_bc_alone(self) -> bool:
        """Whether `conditions` holds nothing but `bc`."""
        return not (self.interior or self._has_algebraic)

    def rate(self, t: Any, y: Any, *rest: Any) -> Any:
        """Return the right-hand side."""
        result = self._call(self.fun, y, t, self.user_form(y), *self._further(rest))
        if self.singular_term is None and self._is_real_and_traced(result, y):
            return result
        result = self._real_vector(result, y, "fun")
        if self.singular_term is None or len(result) != self.states:
            return result
        return result + self.singular_term @ y / (t - self.nodes[0])

    def conditions(self, first: Any, last: Any, *rest: Any) -> Any:
        """Return the residuals of all the conditions. `first` and `last` hold the states at the ends of each piece."""
        further = self._further(rest)
        if self.has_bc_alone:
            result = self._call(self.bc, first, self.user_form(first), self.user_form(last), *further)
            return result if self._is_real_and_traced(result, first) else self._real_vector(result, first, "bc")
        starts, ends = first.reshape(-1, self.states), last.reshape(-1, self.states)
        given = [
            self._real_vector(
                self._call(self.bc, first, self.user_form(starts[0]), self.user_form(ends[-1]), *further), first, "bc"
            )
        ]
        if self.interior:
            result = self._call(
                self.interior, first, self.user_form(ends[:-1].T), self.user_form(starts[1:].T), *further
            )
            given.append(self._real_vector(result, first, "interior"))
        return _namespace(first).concatenate([*given, *self._implied(sum(map(len, given)), starts, ends, rest)])

    def rate_jacobian(self, t: Any, y: Any, *rest: Any) -> Any:
        """Return the derivative of `rate` by y and p, from the user's `fun_jac`."""
        assert self.fun_jac is not None
        widths = [self.states] + [self.unknown] * bool(self.unknown)
        blocks = self.fun_jac(t, self.user_form(y), *self._further(rest))
        matrix = self._real_blocks(blocks, self.states, widths, y, "fun_jac")
        if self.singular_term is None:
            return matrix
        padded = np.pad(self.singular_term, ((0, 0), (0, self.unknown)))
        return matrix + padded.reshape(padded.shape + (1,) * (y.ndim - 1)) / (t - self.nodes[0])

    def conditions_jacobian(self, first: Any, last: Any, *rest: Any) -> Any:
        """Return the derivative of `bc` by its two states and p, from the user's `bc_jac`."""
        assert self.bc_jac is not None
        widths = [self.states] * 2 + [self.unknown] * bool(self.unknown)
        blocks = self.bc_jac(self.user_form(first), self.user_form(last), *self._further(rest))
        return self._real_blocks(blocks, self.states + self.unknown, widths, first, "bc_jac")

    def largest_bc_residual(self, first: np.ndarray, last: np.ndarray, p: np.ndarray) -> float:
        """Call the user's `bc` on these states, and return the largest size of its results."""
        further = self._further([p] * bool(self.unknown) + list(self.leaves))
        ends = (jnp.asarray(self.user_form(state)) for state in (first, last))
        return float(np.abs(_joined(self.bc(*ends, *further), np)).max(initial=0.0))

    def check_sizes(self, rates: int, conditions: int) -> None:
        """Raise `InputError` unless `rate` and `conditions` return so many numbers as they must."""
        if rates != self.states:
            raise InputError(
                f"fun(t, y) must return {self._counted(self.states, 'rate')}, one for each state, but it returns "
                f"{rates // self._parts}."
            )
        if conditions != self.states * (len(self.junctions) + 1) + self.unknown:
            raise InputError(
                f"bc must return {self._counted(self.states + self.unknown, 'residual')}, one for each state and each "
                f"unknown parameter, but it returns {conditions // self._parts}. To fit more, use least_squares."
            )

    def user_form(self, array: Any) -> Any:
        """Join the pairs along the first axis of an array of states or parameters, if they are complex."""
        if not self.is_complex:
            return array
        real, imaginary = array[0::2], array[1::2]
        return real + 1j * imaginary if _namespace(array) is np else jax.lax.complex(real, imaginary)

    @property
    def _parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def _has_algebraic(self) -> bool:
        return self.mass is not None and self.mass.rank < self.states

    def _counted(self, reals: int, noun: str) -> str:
        return counted(reals // self._parts, noun)

    def _call(self, function: Any, like: Any, *arguments: Any) -> Any:
        """Call one of the user's functions, so that its data keep their meaning."""
        if _namespace(like) is jnp:
            labels = {leaf.name: leaf.labels for tree in self.trees for leaf in tree.leaves if leaf.labels}
            return call_with_data(function, arguments, labels=labels)
        result = function(*arguments)
        if any(map(np.ma.is_masked, jax.tree.leaves(result))):
            raise masked_result("The function")
        return result

    def _further(self, rest: Sequence[Any]) -> list[Any]:
        """Return what the user's functions take after the states."""
        leaves = iter(rest[bool(self.unknown) :])
        return [*map(self.user_form, rest[: bool(self.unknown)]), *(tree.build(leaves) for tree in self.trees)]

    def _implied(self, given: int, starts: Any, ends: Any, rest: Sequence[Any]) -> list[Any]:
        """Return the conditions that the user's leave out: continuity, and the algebraic equations at each start."""
        pieces, count, rank = len(starts), given - self.unknown, self.mass.rank if self.mass else self.states
        if count not in (rank, rank * pieces if self.interior else self.states):
            each = "differential equation" if self._has_algebraic else "state"
            jumps = f", or {(rank * pieces + self.unknown) // self._parts} to replace continuity" * bool(self.interior)
            raise InputError(
                f"{'bc and interior together' if self.interior else 'bc'} must return "
                f"{self._counted(rank + self.unknown, 'residual')}, one for each {each} and each unknown "
                f"parameter{jumps}, but there are {given // self._parts}."
            )
        is_continuous = count == rank or not self.interior
        gaps = list(ends[:-1] - starts[1:]) if is_continuous else []
        if self.mass is None or not self._has_algebraic:
            return gaps
        implied = [_times(self.mass.differential, gap) for gap in gaps]
        # Just after each start, since `fun` may take either side at a breakpoint.
        times = np.append(self.nodes[0], self.junctions)
        times += 4 * np.copysign(np.spacing(np.abs(self.nodes).max()), self.nodes[-1] - self.nodes[0])
        for piece in range(int(not self.interior and count == self.states), pieces):
            t, y = times[piece], starts[piece]
            rate = self.rate(t[None], y[:, None], *rest) if _namespace(y) is np else self.rate(jnp.asarray(t), y, *rest)
            rate = _joined(rate, _namespace(y))
            self.check_sizes(len(rate), self.states * pieces + self.unknown)
            implied.append(_times(self.mass.algebraic, rate))
        return implied

    def _is_real_and_traced(self, result: Any, like: Any) -> bool:
        """Tell whether a result can stay as it is, since tracing joins its items."""
        kinds = (getattr(getattr(leaf, "dtype", None), "kind", "") for leaf in jax.tree.leaves(result))
        return not self.is_complex and _namespace(like) is jnp and "c" not in kinds

    def _real_vector(self, result: Any, like: Any, name: str) -> Any:
        """Return a result as real rows. They have an axis over the points if `like` has."""
        xp = _namespace(like)
        if result is None:
            raise InputError(f"{name} returned None. Is a `return` missing?")
        if like.ndim == 1:
            rows = _joined(result, xp)
        else:
            items = result if isinstance(result, list | tuple) else [result]
            rows = np.vstack([np.asarray(item) * np.ones(like.shape[1]) for item in items])
        if self.is_complex:
            return xp.stack([rows.real, rows.imag], axis=1).reshape(-1, *like.shape[1:])
        if xp.iscomplexobj(rows):
            raise InputError(
                f"{name} returned complex numbers. Give a complex guess y, and the states will be complex."
            )
        return rows

    def _real_blocks(self, blocks: Any, height: int, widths: list[int], like: Any, name: str) -> Any:
        """Return the blocks of a Jacobian side by side, as a real matrix."""
        xp, points, parts = _namespace(like), like.shape[1:], self._parts
        blocks = [blocks] if len(widths) == 1 else blocks
        shapes = [(height // parts, width // parts) for width in widths]
        try:
            arrays = [
                xp.broadcast_to(xp.asarray(block).reshape(*shape, *[-1] * len(points)), shape + points)
                for block, shape in zip(blocks, shapes, strict=True)
            ]
        except (TypeError, ValueError):
            wanted = " and ".join(str(shape + points) for shape in shapes)
            raise InputError(f"{name} must return {counted(len(shapes), 'array')} of shape {wanted}.") from None
        matrix = _concatenated(arrays, xp, axis=1)
        return real_matrix(matrix) if self.is_complex else matrix


def real_matrix(matrix: Any) -> Any:
    """Return the real matrix that acts on pairs as this complex one acts on numbers. Later axes are kept."""
    xp, real, imaginary = _namespace(matrix), matrix.real, matrix.imag
    rows = [xp.stack([real, -imaginary], axis=2), xp.stack([imaginary, real], axis=2)]
    return xp.stack(rows, axis=1).reshape(2 * matrix.shape[0], 2 * matrix.shape[1], *matrix.shape[2:])


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _joined(result: Any, xp: Any) -> Any:
    """Return all the numbers of a result as one vector."""
    return _concatenated([np.empty(0), *(xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(result))], xp)


def _concatenated(arrays: list[Any], xp: Any, axis: int = 0) -> Any:
    """Join arrays of any types, in double precision, even if the caller has made JAX's promotion strict."""
    dtype = np.result_type(float, *(array.dtype for array in arrays))
    return xp.concatenate([array.astype(dtype) for array in arrays], axis=axis)


def _times(matrix: sp.csr_array, vector: Any) -> Any:
    """Multiply a NumPy or a JAX vector by a sparse matrix."""
    if isinstance(vector, np.ndarray):
        return matrix @ vector
    entries = matrix.tocoo()
    return jax.ops.segment_sum(entries.data * vector[entries.col], entries.row, matrix.shape[0])
