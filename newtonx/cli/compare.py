"""The command `newtonx compare`, which times linear solvers on a model's first Newton step."""

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

from rich.console import Console

from newtonx.api import Comparison, Trial, compare
from newtonx.cli.model import load_model
from newtonx.cli.output import print_json, with_flags
from newtonx.cli.plots import LITERAL_TEXT, add_legend, check_plot_destination, label_decades, new_figure, save_figure
from newtonx.cli.solvers import parse_linear_solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(arguments: argparse.Namespace) -> int:
    """Compare the solvers, and print a table or JSON. Return 0 if any solver succeeded, or else 1."""
    check_plot_destination(arguments.plot)
    solvers = [parse_linear_solver(text) for text in arguments.solver] or None
    program, x0 = load_model(arguments.model, arguments.set)
    with Console(stderr=True).status("Linearizing") as status:
        comparison = compare(
            program,
            x0,
            solvers,
            rtol=arguments.rtol,
            time_limit=arguments.time_limit,
            callback=lambda trial: status.update(f"Finished {trial.solver!r}"),
        )
    comparison = Comparison(
        dataclasses.replace(trial, failure=with_flags(trial.failure, arguments)) if trial.failure else trial
        for trial in comparison
    )
    if not arguments.json:
        print(comparison)
    if arguments.plot:
        save_figure(_figure(comparison), arguments.plot, quiet=arguments.json)
    if arguments.json:  # last, so that an error in the plot is the only report
        fastest = comparison.fastest
        print_json({"solvers": list(map(_record, comparison)), "fastest": fastest and repr(fastest.solver)})
    return 0 if comparison.fastest else 1


def _record(trial: Trial) -> dict[str, Any]:
    """Return a trial's fields for JSON, without the step itself."""
    names = (field.name for field in dataclasses.fields(trial) if field.name != "dx")
    return {name: getattr(trial, name) for name in names} | {"solver": repr(trial.solver)}


def _figure(comparison: Comparison) -> "Figure":
    """Draw bar charts of each solver's time and of the size of its factors."""
    figure = new_figure(11, 1.8 + 0.28 * len(comparison))
    times, sizes = figure.subplots(1, 2, sharey=True)
    for row, trial in enumerate(comparison):
        if trial.solve_seconds is None:
            times.text(0.02, row, "failed", va="center", color="C3", transform=times.get_yaxis_transform())
            continue
        color = "C1" if trial.iterations else "C0"
        times.barh(row, 1e3 * (trial.solve_seconds + (trial.derivative_seconds or 0.0)), color=color, log=True)
        if trial.nonzeros:
            sizes.barh(row, trial.nonzeros, color=color, log=True)
    times.set_yticks(range(len(comparison)), [repr(trial.solver) for trial in comparison], fontsize=8, **LITERAL_TEXT)
    times.set(xlabel="ms at each new point, with the derivatives", ylim=(len(comparison) - 0.5, -0.5))
    sizes.set(xlabel="nonzeros in the factors")
    label_decades(times)
    label_decades(sizes)
    figure.suptitle("One Newton step by each solver")
    add_legend(figure, {"direct": ("s", "C0"), "iterative": ("s", "C1")})
    return figure
