"""What every step of a plan provides."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from newtonx.linear.kernels.base import SolveReport
from newtonx.linear.storage.blocks import Values


class Factors(Protocol):
    @property
    def nonzeros(self) -> int: ...

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for this part's unknowns. Both arrays span the whole matrix, and only this part's places are touched.

        `rhs` is used as workspace, unless the factors have a true `keeps_rhs`.
        """


class Plan(Protocol):
    @property
    def uses_static_pivots(self) -> bool:
        """Whether a block is inverted that may be singular although the matrix is not."""

    def describe(self) -> list[str]: ...

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> Factors:
        """Raises `SingularBlockError` at a zero pivot. With `equilibrate`, each block is scaled first."""


def indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" for line in lines]
