"""The result of `follow_branch`, and its plot."""

import importlib.util
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.reprs import brief, described, shortened
from newtonx._support.validation import real_array
from newtonx.errors import MissingExtraError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A fold or a branch point.

    Attributes:
        parameter: The value of the parameter.
        x: The root, shaped like the inputs.
        index: Its place among the points of the branch.

    Example:
        >>> import newtonx as nx
        >>> fold = nx.follow_branch(lambda x, a: x**2 - 2 * x + a, 0.0, "a", (0, 2)).folds[0]
        >>> print(round(fold.parameter, 12), fold.x.round(12))
        1.0 1.0
    """

    parameter: float
    x: Any
    index: int

    def __repr__(self) -> str:
        return described("SpecialPoint", f"parameter={self.parameter:.12g}", f"x={brief(self.x)}")


@dataclass(frozen=True, eq=False)
class Branch:
    """The result of `follow_branch`: roots in their order along a curve.

    Attributes:
        parameter: The value of the parameter at each point.
        x: The roots, in the structure of the inputs. Each array has a first axis over the points.
        folds: The points at which the parameter turns back.
        branch_points: Those at which det J changes sign without a turn, or the reverse. Another branch may cross there.
        checked_for_branch_points: Whether the linear solver gave that sign at every step.
        success: Whether the branch was followed to an end of the span, or until it closed.
        status: "end of span", "closed", "point limit", "unbounded", "stalled", "no start", "stopped" or "interrupted".
        message: The same in words, with a remedy after a failure.

    Example:
        >>> import newtonx as nx
        >>> branch = nx.follow_branch(lambda x, a: x**3 - x - a, -2.0, "a", (-6, 6))
        >>> print(branch.status, len(branch.folds), branch.parameter[-1], branch.x[-1].round(9))
        end of span 2 6.0 2.0
    """

    parameter: np.ndarray
    x: Any
    folds: list[SpecialPoint]
    branch_points: list[SpecialPoint]
    checked_for_branch_points: bool
    success: bool
    status: str
    message: str
    _name: str = field(repr=False)  # of the parameter
    _arrays: dict[str, np.ndarray] = field(repr=False)  # those of `x` by name, each with the points on its first axis

    def __repr__(self) -> str:
        values = self.parameter
        return described(
            "Branch",
            f"{self.status} after {counted(len(values), 'point')}",
            len(values) and f"{self._name} from {values[0]:.8g} to {values[-1]:.8g}",
            counted(len(self.folds), "fold"),
            self.branch_points and counted(len(self.branch_points), "branch point"),
            "" if self.success else f"message={shortened(self.message, 400)!r}",
        )

    def plot(self, y: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the branch against the parameter, with its folds and branch points.

        Args:
            y: A number for each point, such as `branch.x[:, 0]`. The default is the unknown if there is only one, and
                otherwise the largest magnitude of any.
            ax: The Matplotlib axes to draw on. The default is those of a new pyplot figure.

        Returns:
            The axes.

        Raises:
            InputError: If `y` does not have one real number for each point.
            MissingExtraError: If Matplotlib is not installed.
        """
        title, heights = self._heights() if y is None else ("", real_array(y, "y", self.parameter.shape, finite=False))
        if ax is None:
            if importlib.util.find_spec("matplotlib") is None:
                raise MissingExtraError("A plot needs the `plot` extra. Install it with: pip install matplotlib")
            ax = importlib.import_module("matplotlib.pyplot").subplots(layout="constrained")[1]
        ax.plot(self.parameter, heights, ".-", markersize=4, linewidth=1.2)
        labels = ax.get_legend_handles_labels()[1]  # an earlier branch may be on these axes
        for label, points, style in (("fold", self.folds, "oC3"), ("branch point", self.branch_points, "sk")):
            if places := [point.index for point in points]:
                shown = None if label in labels else label
                ax.plot(self.parameter[places], heights[places], style, fillstyle="none", markersize=8, label=shown)
                ax.legend(frameon=False)
        ax.set_xlabel(self._name, parse_math=False)
        if title:
            ax.set_ylabel(title, parse_math=False)
        return ax

    def _heights(self) -> tuple[str, np.ndarray]:
        """Return the name and the values of the number that stands for each root in a plot or a table."""
        rows = [array.reshape(len(array), math.prod(array.shape[1:])) for array in self._arrays.values()]
        name = next(iter(self._arrays)) if len(rows) == 1 else "x"
        if len(rows) == 1 == rows[0].shape[1] and not np.iscomplexobj(rows[0]):
            return name, rows[0][:, 0]
        return f"max |{name}|", np.max([np.abs(each).max(axis=1) for each in rows], axis=0)
