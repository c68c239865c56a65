"""Draw the README's picture of speed, and the two Jacobians of "How it works".

Both are drawn from the manual itself, so they cannot disagree with it: the first from the table of whole solves in
docs/performance.md, and the second from the first example of docs/how-it-works.md.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

DOCS = ROOT / "docs"
FASTER, SLOWER, GREY = "#1f6fb4", "#d9731a", "#555555"
BLOCK_COLORS = {"B": "#1f6fb4", "L": "#1b8a5a", "C": "#8a4fb0", "E": "#d9731a"}


def whole_solves():
    """Return the rows of the table of whole solves, each as a dict by column."""
    section = (DOCS / "performance.md").read_text().split("## Whole solves")[1]
    header, _, *lines = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    names, *rows = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in (header, *lines))
    return [dict(zip(names, row, strict=True)) for row in rows]


def draw_ratios(axes, rows, column):
    """Draw a bar from 1 to each row's ratio. A figure in brackets, which is for declared stages, is left out."""
    for place, row in enumerate(rows):
        if text := row[column].partition(" ")[0]:
            ratio, weight = float(text), "normal" if row["Peer"] else "bold"
            axes.barh(place, ratio - 1, left=1, height=0.66, color=FASTER if ratio < 1 else SLOWER)
            offset, side = (-3, "right") if ratio < 1 else (3, "left")
            axes.annotate(
                text, (ratio, place), (offset, 0), textcoords="offset points", ha=side, va="center", weight=weight
            )
    axes.axvline(1, color="black", linewidth=0.9)
    axes.set_xscale("log")
    axes.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    axes.minorticks_off()
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right", "top"]].set_visible(False)


def speed_figure():
    rows = whole_solves()
    figure = Figure(figsize=(10.5, 6), dpi=130, layout="constrained")
    warm, first = figure.subplots(1, 2, sharey=True)
    draw_ratios(warm, rows, "Warm / peer")
    draw_ratios(first, rows, "First / peer")
    warm.set(xlim=(0.07, 12), title="Later solves, once compiled")
    first.set(xlim=(0.18, 450), title="The first solve, with compilation")
    labels = [f"{row['Problem']}  vs  {row['Peer']}" if row["Peer"] else row["Problem"] for row in rows]
    warm.set_yticks(range(len(rows)), labels)
    warm.set_ylim(len(rows) - 0.4, -0.6)
    mean = next(place for place, row in enumerate(rows) if not row["Peer"])
    warm.get_yticklabels()[mean].set_weight("bold")
    for axes in (warm, first):
        axes.axhline(mean + 0.5, color=GREY, linewidth=0.6, linestyle=":")
        axes.set_xlabel("Ratio of times (log scale)")
    figure.suptitle("Time of newtonx divided by that of the usual method: lower is better", weight="bold", size=13)
    keys = [Patch(color=FASTER, label="newtonx is faster"), Patch(color=SLOWER, label="newtonx is slower")]
    note = "newtonx has been tuned on all of these, and most on the ten above the dotted line."
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, title=note)
    return figure


def draw_entries(axes, matrix, color, top=0, left=0):
    for row, column in np.argwhere(matrix):
        axes.add_patch(Rectangle((left + column + 0.08, top + row + 0.08), 0.84, 0.84, color=color, linewidth=0))
    axes.add_patch(Rectangle((left, top), *matrix.shape[::-1], fill=False, linewidth=1.1))


def label_parts(axes, rows, columns, top=0, left=0):
    """Name the groups of rows and of columns, which are given as their sizes by name."""
    for (name, size), end in zip(rows.items(), np.cumsum(list(rows.values())), strict=True):
        axes.text(left - 0.4, top + end - size / 2, name, ha="right", va="center")
    for (name, size), end in zip(columns.items(), np.cumsum(list(columns.values())), strict=True):
        axes.text(left + end - size / 2, top - 0.3, name, ha="center", va="bottom")


def jacobians_figure():
    example = {}
    exec(re.search(r"```python\n(.*?)```", (DOCS / "how-it-works.md").read_text(), re.DOTALL)[1], example)
    dense, extended = example["lin"].jacobian(), example["lin"].extended_jacobian.toarray()
    n, size = len(dense), len(extended)
    stages, left = size - n, n + 10
    figure = Figure(figsize=(10.5, 5.6), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-2, left + size + 1), ylim=(size + 0.5, -3), aspect="equal")
    axes.axis("off")

    draw_entries(axes, dense, GREY, top=stages)
    label_parts(axes, {"F": n}, {"x": n}, top=stages)
    for name, matrix, middle, top in (
        ("The Jacobian $J$", dense, n / 2, stages),
        ("The extended Jacobian $J_E$", extended, left + size / 2, 0),
    ):
        title = f"{name}: {np.count_nonzero(matrix)} of {matrix.size} entries"
        axes.text(middle, top - 1.8, title, ha="center", size=12, weight="bold")
    legend = ["B: the stages by x", "L: the stages by their results", "C: F by x", "E: F by the stages' results"]
    for line, text in enumerate(legend):
        axes.text(0, 0.5 + 1.4 * line, text, color=BLOCK_COLORS[text[0]], size=11)
    axes.text(0, -1, "Each square is a nonzero derivative.", size=11)
    axes.text(0, 7, "$J = C - E\\,L^{-1} B$", size=13)

    row_parts, column_parts = (slice(0, stages), slice(stages, size)), (slice(0, n), slice(n, size))
    for rows, names in zip(row_parts, ("BL", "CE"), strict=True):
        for columns, name in zip(column_parts, names, strict=True):
            color = BLOCK_COLORS[name]
            draw_entries(axes, extended[rows, columns], color, rows.start, left + columns.start)
            axes.text(left + columns.start + 8.5, rows.start + 3.5, name, color=color, size=26, weight="bold")
    label_parts(axes, {"equations of y": n, "equation of mean": 1, "F": n}, {"x": n, "y": n, "mean": 1}, left=left)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=DOCS / "figures", help="where to save (default: docs/figures)")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    speed_figure().savefig(folder / "speed.png")
    jacobians_figure().savefig(folder / "jacobians.png")


if __name__ == "__main__":
    main()
