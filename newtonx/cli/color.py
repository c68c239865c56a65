"""The command `newtonx color`, which compares the compression methods on a matrix file."""

import argparse
import time
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import aligned, counted
from newtonx._support.validation import entry_rows, one_of, sparsity_pattern
from newtonx.cli.output import print_json
from newtonx.cli.plots import add_legend, check_plot_destination, new_figure, save_figure
from newtonx.compression import METHODS, Compression, compress
from newtonx.compression.result import SYMMETRIC_METHODS
from newtonx.errors import AccuracyError, TooLargeError
from newtonx.matrix_files import read_matrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = ("method", "passes", "forward", "reverse", "bound", "optimal", "amplification", "seconds")
_MAX_MARKERS = 300_000  # a heuristic: a larger pattern is sampled, to keep drawing quick
_PANELS_ACROSS = 4


def run(arguments: argparse.Namespace) -> int:
    """Compress the pattern by each method, and print a table or JSON. Return 0 if any method succeeded, or else 1."""
    check_plot_destination(arguments.plot)
    methods = [one_of(method, "--method", METHODS) for method in arguments.method]
    pattern = sparsity_pattern(read_matrix(arguments.matrix), "The matrix")
    height, width = pattern.shape
    is_symmetric = height == width and not (pattern != pattern.T).nnz
    records, found = [], []
    for method in methods or [method for method in METHODS if is_symmetric or method not in SYMMETRIC_METHODS]:
        started = time.perf_counter()
        try:
            found.append(compress(pattern, method, effort=arguments.effort))
        except (TooLargeError, AccuracyError) as error:
            records.append({"method": method, "failure": str(error)})
        else:
            records.append(_record(found[-1], time.perf_counter() - started))
    if not arguments.json:
        print(f"{arguments.matrix}: {height:,} x {width:,}, {counted(pattern.nnz, 'nonzero')}\n")
        rows = [[_cell(record.get(name, "")) for name in _HEADER] for record in records]
        print(*aligned([_HEADER, *rows], right=range(1, len(_HEADER))), sep="\n")
        for record in records:
            if "failure" in record:
                print(f"{record['method']} failed: {record['failure']}")
    if arguments.plot and found:
        save_figure(_figure(pattern, found), arguments.plot, quiet=arguments.json)
    if arguments.json:  # last, so that an error in the plot is the only report
        print_json({"rows": height, "columns": width, "nonzeros": pattern.nnz, "methods": records})
    return 0 if found else 1


def _record(c: Compression, seconds: float) -> dict[str, Any]:
    """Return one method's row of the table, keyed by the header."""
    counts = c.passes, c._forward.passes, c._reverse.passes, c.lower_bound
    return dict(zip(_HEADER, (c.method, *counts, c.optimal, c.amplification, round(seconds, 3)), strict=True))


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else ""
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _figure(pattern: sp.csr_array, found: list[Compression]) -> "Figure":
    """Draw a panel for each compression, in which each entry has the colour of the pass that it is read from.

    Forward passes are squares, and reverse ones crosses.
    """
    (height, width), across = pattern.shape, min(len(found), _PANELS_ACROSS)
    down, side = -(-len(found) // across), 7 if len(found) == 1 else 4
    figure = new_figure(side * across, side * down)
    shown = slice(None, None, 1 + pattern.nnz // _MAX_MARKERS)
    rows, columns = entry_rows(pattern.indptr)[shown], pattern.indices[shown]
    area = max(45 * side / max(height, width, 1), 1.2) ** 2
    for number, c in enumerate(found, 1):
        axes, places, ahead = figure.add_subplot(down, across, number), c._recovery.places[shown], c._forward.passes
        is_reverse = (places >= ahead * height) & bool(c._reverse.passes)
        passes = np.where(is_reverse, ahead + (places - ahead * height) // max(width, 1), places // max(height, 1))
        if c._recovery.scratch:  # an interpolated entry comes from several passes, so its group stands for it
            passes = c._forward.groups[columns]
        for chosen, marker in ((~is_reverse, "s"), (is_reverse, "X")):
            style: dict[str, Any] = {"s": area, "marker": marker, "linewidths": 0, "cmap": "turbo", "rasterized": True}
            axes.scatter(columns[chosen], rows[chosen], c=passes[chosen], vmin=0, vmax=passes.max(initial=1), **style)
        title = f"{c.method}: {counted(c.passes, 'pass', 'passes')}"
        axes.set(xlim=(-0.5, max(width, 1) - 0.5), ylim=(max(height, 1) - 0.5, -0.5), title=title)
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(nbins=4, integer=True)
    kinds = {"from a forward pass": ("s", "0.4"), "from a reverse pass": ("X", "0.4")}
    add_legend(figure, kinds, "Entries of one colour are read from one pass")
    return figure
