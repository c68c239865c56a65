"""What shooting returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx._support.validation import real_array
from newtonx.errors import InputError
from newtonx.ode.path import Path
from newtonx.ode.programs import Programs


@dataclass(frozen=True, eq=False)
class ShootingSolution:
    """The solution of a boundary-value problem. Call it, or `sol`, for the states at any times.

    Attributes:
        t: The nodes.
        y: The states at the nodes, as (states, nodes).
        p: The unknown parameters, or None.
        success: Whether the boundary and continuity conditions hold and the error estimate is within `tol`.
        message: The same in words, with a remedy after a failure.
        error: The estimate of the largest error in y and p, beside 1 + their size. It is infinite if there is none.
        steps: The integrator's steps between neighbouring nodes.
        newton_steps: Over all the meshes.
    """

    t: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    p: np.ndarray | None
    success: bool
    message: str
    error: float
    steps: int
    newton_steps: int
    _path: Path = field(repr=False)
    _programs: Programs = field(repr=False)

    def sol(self, t: Any) -> np.ndarray:
        """The states, with the shape (states, *t.shape)."""
        times, (first, last) = real_array(t, "t"), sorted(self._path.times[[0, -1], [0, -1]])
        slack = 1e-12 * max(abs(first), abs(last))
        for outside in times[(times < first - slack) | (times > last + slack)][:1]:
            raise InputError(f"t = {outside:g} is outside the interval [{first:g}, {last:g}] that was solved on.")
        if not times.size:
            return np.empty((len(self.y), *times.shape))
        return np.moveaxis(self._path.integrated(self._programs, times), -1, 0).copy()

    __call__ = sol
