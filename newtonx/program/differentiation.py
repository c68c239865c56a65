"""Check the options that say how a function is differentiated, and turn them into a request for each argument."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment, capitalized, counted, listed
from newtonx._support.validation import non_negative_number, one_of, real_array, sparsity_pattern
from newtonx.compression import METHODS, Compression
from newtonx.compression.result import SYMMETRIC_METHODS
from newtonx.derivatives.black_box import DERIVATIVES
from newtonx.derivatives.blocks import BlockRequest
from newtonx.errors import InputError


class Options(TypedDict, total=False):
    """The keyword options that every stage and output takes. `sparse_jacobian` describes them."""

    method: str | Compression | Mapping[Any, str | Compression]
    pattern: Any
    effort: float | None
    derivative: str
    step: float | None


@dataclass(frozen=True)
class Differentiation:
    """The checked options for differentiating one function, which messages call `label`.

    `method` and `pattern` each hold one value for the whole function, or a dict by the names of its arguments.
    """

    label: str
    method: Any = "auto"
    pattern: Any = None
    effort: float | None = None
    derivative: str = "ad"
    step: Any = None

    def __post_init__(self) -> None:
        one_of(self.derivative, "derivative", ("ad", *DERIVATIVES))
        if self.effort is not None:
            non_negative_number(self.effort, "effort")
        if self.step is not None and not self.is_black_box:
            raise InputError('step is for differences, but derivative is "ad".')
        for method in self.method.values() if _is_dict(self.method) else [self.method]:
            if not isinstance(method, Compression):
                one_of(method, "method", METHODS)

    @property
    def is_black_box(self) -> bool:
        return self.derivative != "ad"

    def steps(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return the user's difference steps at this shape, or None if there are none."""
        steps = None if self.step is None else real_array(self.step, "step", shape)
        if steps is not None and not (steps > 0).all():
            raise InputError("step must be positive.")
        return steps

    def requests(self, arguments: Mapping[int, Segment], height: int | None) -> dict[int, BlockRequest]:
        """Return a request for each of the arguments that vary, by position.

        `height` is the size of the result. If it is None, the given patterns need only have equally many rows.
        """
        methods, patterns = self._methods(arguments), self._patterns(arguments, height)
        requests = {}
        for position, argument in arguments.items():
            method, pattern = methods.get(position, "auto"), patterns.get(position)
            if isinstance(method, Compression):
                if pattern is not None and (pattern.shape != method.pattern.shape or (pattern != method.pattern).nnz):
                    raise InputError(f"The Compression given as the method of {self.label} is for another pattern.")
                pattern = method.pattern
            if pattern is None and self.is_black_box:
                raise InputError(
                    f"{capitalized(self.label)} is a black box, whose sparsity cannot be detected. Give the `pattern` "
                    f"of its Jacobian with respect to {argument.name}; a matrix of ones is always safe."
                )
            if pattern is not None:
                _require_shape(pattern, height, argument.size, self.label, argument.name)
                height = pattern.shape[0]
            requests[position] = BlockRequest(argument, method, pattern, self.effort)
        return requests

    def _methods(self, arguments: Mapping[int, Segment]) -> dict[int, Any]:
        """Return the methods by position. A single `Compression` or symmetric method is for the first argument."""
        if _is_dict(self.method):
            return self._by_position(self.method, "method", arguments)
        is_for_one = isinstance(self.method, Compression) or self.method in SYMMETRIC_METHODS
        return dict.fromkeys(list(arguments)[: 1 if is_for_one else None], self.method)

    def _patterns(self, arguments: Mapping[int, Segment], height: int | None) -> dict[int, sp.csr_array]:
        """Return the given patterns by position, from a dict, a list of matrices, or one matrix for all arguments."""
        given = self.pattern
        if given is None:
            return {}
        if _is_dict(given):
            named = self._by_position(given, "pattern", arguments)
        elif isinstance(given, tuple | list) and given and all(_is_matrix(item) for item in given):
            if len(given) != len(arguments):
                raise InputError(f"pattern has {len(given)} matrices, for {_names(arguments)} of {self.label}.")
            named = dict(zip(arguments, given, strict=True))
        else:
            whole = sparsity_pattern(given, "pattern")
            edges = [0, *itertools.accumulate(argument.size for argument in arguments.values())]
            _require_shape(whole, height, edges[-1], self.label, _names(arguments))
            named = {position: whole[:, a:b] for position, a, b in zip(arguments, edges, edges[1:], strict=False)}
        return {position: sparsity_pattern(matrix, "pattern") for position, matrix in named.items()}

    def _by_position(self, given: Mapping[Any, Any], what: str, arguments: Mapping[int, Segment]) -> dict[int, Any]:
        """Turn a dict keyed by variables or their names into one keyed by the positions of arguments."""
        named = {getattr(key, "name", key): value for key, value in given.items()}
        for name in named.keys() - {argument.name for argument in arguments.values()}:
            raise InputError(
                f"{what} names {name!r}, but the unknowns that {self.label} reads are {_names(arguments)}."
            )
        return {position: named[argument.name] for position, argument in arguments.items() if argument.name in named}


def pattern_height(requests: Mapping[int, BlockRequest]) -> int:
    """Return the size of a black box's result, which only its patterns tell."""
    return next((int(request.pattern.shape[0]) for request in requests.values() if request.pattern is not None), 0)


def _is_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and not sp.issparse(value)  # SciPy's DOK format is a dict too


def _is_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 2


def _names(arguments: Mapping[int, Segment]) -> str:
    return listed([argument.name for argument in arguments.values()]) or "none"


def _require_shape(pattern: sp.csr_array, height: int | None, width: int, label: str, names: str) -> None:
    """Raise `InputError` unless the pattern has `width` columns and, if it is known, `height` rows."""
    if pattern.shape[1] != width or height not in (None, pattern.shape[0]):
        wanted = counted(width, "column") if height is None else f"shape {(height, width)}"
        raise InputError(
            f"pattern must have {wanted}: a row for each element of the result of {label} and a column for each "
            f"element of {names}, but it has shape {pattern.shape}."
        )
