"""The result of `shoot`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.reprs import brief, described, shortened
from newtonx._support.validation import real_array
from newtonx.errors import InputError
from newtonx.ode.collocation.scheme import PiecewisePolynomial
from newtonx.ode.multiple_shooting.path import IntegratedOutput
from newtonx.ode.outcome import DenseOutput


@dataclass(frozen=True, eq=False)
class ShootingSolution:
    """The solution of a boundary-value problem. Call it, or `sol`, for the states at any times.

    Attributes:
        t: The nodes that were given. `x` is the same, under SciPy's name.
        y: The states at the nodes, as (states, nodes).
        yp: Their derivatives.
        p: The unknown parameters, or None.
        success: Whether the boundary and continuity conditions hold and the error estimate is within `tol`.
        status: 0 for success, 1 if the mesh reached its limit, 2 for a singular Jacobian, and 3 for any other failure.
        message: The same in words, with a remedy after a failure.
        error: The estimate of the largest error in y and p, beside 1 + their size. It is infinite if there is none.
        mesh: The ends of all the steps. They crowd where the solution changes quickly, so plot on these.
        steps: The most steps between two neighbouring nodes.
        niter: The number of meshes that were solved on.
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
    yp: np.ndarray = field(repr=False)
    status: int
    niter: int
    _output: DenseOutput = field(repr=False)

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
        return vars(self) | {"_output": self._output.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_output"]
        output = IntegratedOutput.restored(**stored) if "path" in stored else PiecewisePolynomial(**stored)
        vars(self).update(state, _output=output)

    @property
    def x(self) -> np.ndarray:
        """The nodes, which are the times of `y` and `yp`."""
        return self.t

    @property
    def mesh(self) -> np.ndarray:
        """The ends of all the steps."""
        return self._output.mesh.copy()

    def sol(self, t: Any) -> np.ndarray:
        """Return the states at any times between the first node and the last.

        Args:
            t: A time, or an array of times. At a breakpoint the result is the state after it.

        Returns:
            The states, with the shape (states, *t.shape).

        Raises:
            InputError: If a time is not a real number, or lies outside the interval.

        >>> import numpy as np, newtonx as nx
        >>> fun, bc = lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1]
        >>> nx.shoot(fun, bc, [0, np.pi / 2], np.zeros((2, 2))).sol([0.1, 0.2, 0.3]).shape
        (2, 3)
        """
        times = checked_times(t, self.t)
        if not times.size:
            return np.empty((len(self.y), *times.shape), self.y.dtype)
        states = np.ascontiguousarray(self._output(times.reshape(-1))).view(self.y.dtype)
        return states.T.reshape(-1, *times.shape).copy()

    __call__ = sol


def checked_times(t: Any, nodes: np.ndarray) -> np.ndarray:
    """Return times as an array, or raise `InputError` if one lies outside the interval of the nodes."""
    times, (first, last) = real_array(t, "t"), sorted(nodes[[0, -1]])
    slack = 1e-12 * max(abs(first), abs(last))
    for outside in times[(times < first - slack) | (times > last + slack)][:1]:
        raise InputError(f"t = {outside:g} is outside the interval [{first:g}, {last:g}] that was solved on.")
    return times
