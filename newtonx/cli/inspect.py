"""The command `newtonx inspect`, which shows the structure of a model."""

import argparse

from newtonx.cli.model import load_model
from newtonx.cli.plots import ENTRY_COLOR, add_legend, check_plot_destination, draw_layout, new_figure, save_figure


def run(arguments: argparse.Namespace) -> int:
    """Print the model's summary, plot its extended Jacobian if asked, and return 0."""
    check_plot_destination(arguments.plot)
    program, _ = load_model(arguments.model, arguments.set)
    print(program.summary())
    if arguments.plot:
        figure = new_figure(7, 7)
        draw_layout(figure.subplots(), program._system.layout)
        add_legend(
            figure, {"nonzero entry": ("s", ENTRY_COLOR), "edge of a block (small ones are enlarged)": ("_", "0.6")}
        )
        save_figure(figure, arguments.plot)
    return 0
