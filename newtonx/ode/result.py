"""The result of `shoot`."""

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
        newton_steps: The number of Newton steps, over all the meshes.

    >>> import numpy as np, newtonx as nx
    >>> result = nx.shoot(lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], [0, np.pi / 2], np.zeros((2, 2)))
    >>> print(result.success, result.y[0, -1].round(6))
    True 1.0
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
        """Return the states at any times between the first node and the last.

        Args:
            t: A time, or an array of times.

        Returns:
            The states, with the shape (states, *t.shape).

        Raises:
            InputError: If a time is not a real number, or lies outside the interval.

        >>> import numpy as np, newtonx as nx
        >>> fun, bc = lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1]
        >>> nx.shoot(fun, bc, [0, np.pi / 2], np.zeros((2, 2))).sol([0.1, 0.2, 0.3]).shape
        (2, 3)
        """
        times, (first, last) = real_array(t, "t"), sorted(self._path.times[[0, -1], [0, -1]])
        slack = 1e-12 * max(abs(first), abs(last))
        for outside in times[(times < first - slack) | (times > last + slack)][:1]:
            raise InputError(f"t = {outside:g} is outside the interval [{first:g}, {last:g}] that was solved on.")
        if not times.size:
            return np.empty((len(self.y), *times.shape))
        return np.moveaxis(self._path.integrated(self._programs, times), -1, 0).copy()

    __call__ = sol
