"""Draw and save figures. Matplotlib is optional, so it is imported only here and only when needed."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from newtonx._support.naming import Axis
from newtonx.cli.output import check_destination, write_file
from newtonx.errors import MissingExtraError
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import whole_assembly

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CELLS = 500  # along each axis, chosen by eye; a larger matrix is drawn by marking the cells that hold an entry
_MIN_BLOCK_SHARE = 0.04  # the least share of an axis that a block gets, so that a single row shows beside a million
_LABEL_SHARE = 0.03  # of an axis of 5 inches: the height of a line of 9 points, and a gap
_MAX_LABEL = 24  # characters
ENTRY_COLOR = "#084a91"  # where the colour map "Blues" draws an entry
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # so that a $ in a name starts no formula


def check_plot_destination(path: Path | None) -> None:
    """Raise unless Matplotlib is installed and a figure can be written to `path`. None means no plot."""
    if path is None:
        return
    if importlib.util.find_spec("matplotlib") is None:
        raise MissingExtraError("--plot needs Matplotlib, the `plot` extra. Install it with: pip install matplotlib")
    check_destination(path, "--plot", (".png", ".svg", ".pdf"))


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure of this size in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def save_figure(figure: "Figure", path: Path, *, quiet: bool = False) -> None:
    """Write a figure in the format of the path's suffix, and say so unless `quiet`."""
    write_file(path, lambda file: figure.savefig(file, format=path.suffix[1:].lower()))
    if not quiet:
        print(f"Saved the plot to {path}.")


def add_legend(figure: "Figure", entries: dict[str, tuple[str, str]], title: str | None = None) -> None:
    """Put a legend below the panels, where it covers nothing. Each label has a marker and a colour."""
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], linestyle="", marker=marker, color=color) for marker, color in entries.values()]
    figure.legend(handles, list(entries), loc="outside lower center", ncols=len(entries), title=title, frameon=False)


def label_decades(axes: "Axes") -> None:
    """Widen a logarithmic x axis to whole decades and label only those, since the labels between them overlap."""
    if axes.get_xscale() == "log":
        low, high = np.log10(axes.get_xlim())
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.tick_params(axis="x", which="minor", labelbottom=False)


def draw_layout(axes: "Axes", layout: BlockLayout) -> None:
    """Draw the pattern of an extended Jacobian, with its blocks outlined and labelled."""
    pattern = whole_assembly(layout).pattern
    row_edges, column_edges = _edges(layout.rows), _edges(layout.columns)
    row_cells, row_lines = _cells(layout.rows, row_edges)
    column_cells, column_lines = _cells(layout.columns, column_edges)
    filled = np.zeros((len(row_lines) - 1, len(column_lines) - 1))
    filled[row_cells[pattern.rows], column_cells[pattern.columns]] = 1
    axes.pcolormesh(column_lines, row_lines, filled, cmap="Blues", vmin=0, vmax=1.1, rasterized=True)
    for axis, names, edges, line in (
        (axes.xaxis, layout.columns, column_edges, axes.axvline),
        (axes.yaxis, layout.rows, row_edges, axes.axhline),
    ):
        middles = (edges[:-1] + edges[1:]) / 2
        shown = _spaced(middles, _LABEL_SHARE)
        room = np.diff(middles[shown]).min(initial=1)
        space = "\n" if room >= 3 * _LABEL_SHARE else " "
        labels = [f"{_abridged(names.segments[i].label)}{space}({names.segments[i].size:,})" for i in shown]
        # A heuristic: about 70 characters fit side by side along an axis.
        is_crowded = axis is axes.xaxis and 70 * room < max(map(len, "\n".join(labels).splitlines()))
        axis.set_ticks(middles[shown], labels, rotation=90 * is_crowded, **LITERAL_TEXT)
        for edge in edges[1:-1][_spaced(edges[1:-1], _LABEL_SHARE / 2)]:
            line(edge, color="0.6", linewidth=0.6)
    axes.tick_params(length=0, labelsize=9)
    axes.set(xlim=(0, 1), ylim=(1, 0), aspect="equal", xlabel="unknowns", ylabel="equations")
    axes.set_title(f"Extended Jacobian: {pattern.shape[0]:,} x {pattern.shape[1]:,}, {pattern.nnz:,} nonzeros")


def _abridged(label: str) -> str:
    """Leave out the middle of a long label, since names often differ only at the end."""
    return label if len(label) <= _MAX_LABEL else f"{label[: _MAX_LABEL // 2]}...{label[3 - _MAX_LABEL // 2 :]}"


def _spaced(positions: np.ndarray, gap: float) -> list[int]:
    """Return the indices of rising positions that lie at least `gap` apart, from the first on."""
    kept: list[int] = []
    for index, position in enumerate(positions):
        if not kept or position - positions[kept[-1]] >= gap:
            kept.append(index)
    return kept


def _edges(axis: Axis) -> np.ndarray:
    """Return the boundaries of an axis's segments in the plot, from 0 to 1."""
    shares = np.maximum(np.diff(axis.offsets) / axis.size, _MIN_BLOCK_SHARE)
    return np.concatenate([[0], np.cumsum(shares)]) / shares.sum()


def _cells(axis: Axis, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each row or column, and the positions of the lines between cells."""
    cells, lines = [], [0.0]
    for segment, start, stop in zip(axis.segments, edges[:-1], edges[1:], strict=True):
        count = min(segment.size, int(np.ceil(_CELLS * (stop - start))))
        cells.append(len(lines) - 1 + np.arange(segment.size) * count // segment.size)
        lines.extend(np.linspace(start, stop, count + 1)[1:])
    return np.concatenate(cells), np.array(lines)
