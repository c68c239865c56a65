"""The result of `shoot`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.reprs import brief, described, shortened
from newtonx._support.validation import real_array
from newtonx.errors import InputError, NewtonxError
from newtonx.ode.path import Path
from newtonx.ode.programs import Programs
from newtonx.ode.samples import chebyshev_coefficients, chebyshev_states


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
    # After pickling: the coefficients of the dense output, or the error that computing them raised.
    _programs: Programs | np.ndarray | NewtonxError = field(repr=False)

    def __repr__(self) -> str:
        return described(
            "ShootingSolution",
            f"{'converged' if self.success else 'failed'} after {counted(self.newton_steps, 'Newton step')}",
            f"{counted(len(self.y), 'state')} at {len(self.t):,} nodes on [{self.t[0]:g}, {self.t[-1]:g}]",
            "" if self.p is None else f"p={brief(self.p)}",
            f"error {self.error:.1e}" if self.success else f"message={shortened(self.message, 400)!r}",
        )

    def __getstate__(self) -> dict[str, Any]:
        """Return arrays alone, so that the result pickles whether or not `fun` does."""
        dense = self._programs
        if isinstance(dense, Programs):
            try:
                with np.errstate(all="ignore"):
                    dense = chebyshev_coefficients(self._path, dense)
            except NewtonxError as error:  # the path of a failure may leave the domain of `fun`
                dense = error
        return vars(self) | {"_path": vars(self._path), "_programs": dense}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _path=Path(**state["_path"]))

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
        if isinstance(self._programs, NewtonxError):
            raise self._programs
        if isinstance(self._programs, Programs):
            states = self._path.integrated(self._programs, times)
        else:
            states = chebyshev_states(self._path, self._programs, times)
        return np.moveaxis(states, -1, 0).copy()

    __call__ = sol
