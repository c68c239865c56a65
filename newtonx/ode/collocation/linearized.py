"""A boundary-value problem linearised at its solution, in the states and in the data of its functions."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx.ode.collocation.equations import CollocationEquations, CollocationProblem
from newtonx.ode.collocation.functions import PointFunction
from newtonx.ode.collocation.kernels import CompiledFunction
from newtonx.ode.collocation.scheme import PiecewisePolynomial


@dataclass(frozen=True, eq=False)
class VariedData:
    """The arrays in the data of a problem's two functions that vary. Their distinct elements form one vector.

    An array that both functions read must change alike in both, since the conditions may repeat an algebraic equation.
    """

    problem: CollocationProblem
    arrays: Sequence[np.ndarray]

    @cached_property
    def functions(self) -> tuple[CompiledFunction, CompiledFunction]:
        assert isinstance(self.problem.rate, CompiledFunction)
        assert isinstance(self.problem.conditions, CompiledFunction)
        return self.problem.rate, self.problem.conditions

    @cached_property
    def places(self) -> list[tuple[int, ...]]:
        """The places of the arrays in the data of each function."""
        return [tuple(i for i, array in enumerate(f.data) if id(array) in self._elements) for f in self.functions]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The vector of their absolute values, with 0 for one that is not finite."""
        return np.nan_to_num(np.abs(np.concatenate(self.arrays, axis=None)), posinf=0)

    def split(self, change: np.ndarray) -> list[list[np.ndarray]]:
        """Return the changes of the arrays at the `places`."""
        return [[np.asarray(change[elements]) for elements in own] for own in self._read]

    def summed(self, gradient: np.ndarray) -> np.ndarray:
        """Return the vector of a gradient by the arrays at all the `places`. It is the transpose of `split`."""
        return np.bincount(np.concatenate([*self._read[0], *self._read[1]], axis=None), gradient)

    def changed_problem(self, change: np.ndarray) -> CollocationProblem:
        """Return the problem whose data differ by a vector."""

        def changed(array: np.ndarray) -> np.ndarray:
            return np.asarray(array + change[self._elements[id(array)]]) if id(array) in self._elements else array

        functions = (function.with_data(list(map(changed, function.data))) for function in self.functions)
        return CollocationProblem(self.problem.stated, *functions)

    @cached_property
    def _elements(self) -> dict[int, np.ndarray]:
        """The places in the vector of the elements of each array, by its identity."""
        starts = itertools.accumulate((array.size for array in self.arrays), initial=0)
        return {
            id(a): start + np.arange(a.size).reshape(a.shape) for a, start in zip(self.arrays, starts, strict=False)
        }

    @cached_property
    def _read(self) -> list[list[np.ndarray]]:
        return [
            [self._elements[id(f.data[i])] for i in own] for f, own in zip(self.functions, self.places, strict=True)
        ]


def linearized_problem(
    varied: VariedData, change: np.ndarray, solution: PiecewisePolynomial, p: np.ndarray
) -> CollocationProblem:
    """Return the linear problem whose solution is y + s, where s is the derivative of y for a change of the data.

    In that form the error of s is measured beside the size of y too, so an s that cancels to zero needs no digits.
    """
    problem = varied.problem
    equations = CollocationEquations(problem, solution.mesh)
    ends = equations.points(equations.joined(solution.values, p))[1]

    def on_solution(points: np.ndarray) -> np.ndarray:
        return problem.rate_points(points[:, 0], solution(points[:, 0]), p)

    functions = map(
        _TaylorFunction, varied.functions, (on_solution, lambda _: ends), varied.places, varied.split(change)
    )
    return CollocationProblem(problem.stated, *functions)


class _TaylorFunction(PointFunction):
    """The Taylor polynomial of degree 1 of a function, about the `centre` of each point, at the changed data."""

    def __init__(
        self,
        function: CompiledFunction,
        centre: Callable[[np.ndarray], np.ndarray],
        varied: tuple[int, ...],
        changes: Sequence[np.ndarray],
    ) -> None:
        self._function, self._centre, self._varied, self._changes = function, centre, varied, changes
        self.layout, self.size, self.pattern = function.layout, function.size, function.pattern

    def values(self, points: np.ndarray) -> np.ndarray:
        centres = self._centre(points)
        offsets = (points - centres)[:, self.layout.has_time :]
        return self._function.values(centres) + self._function.tangent(centres, offsets, self._varied, self._changes)

    def linearized(self, points: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(points), self._function.linearized(self._centre(points), sizes)[1]
