"""The command `newtonx follow`, which follows a branch of a model's roots as one parameter varies."""

import argparse
import contextlib
import dataclasses
import math
import numbers
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from newtonx._support import ranks
from newtonx._support.progress import is_watched
from newtonx.api import Branch, SpecialPoint, follow_branch
from newtonx.api.branches.family import named_argument, scalar_parameter
from newtonx.cli.arrays import MAX_IN_JSON, as_json, save_by_name
from newtonx.cli.main import INTERRUPTED
from newtonx.cli.model import build_model
from newtonx.cli.output import check_destination, print_json, unused_path, with_flags, write_file
from newtonx.cli.plots import check_plot_destination, new_figure, save_figure
from newtonx.cli.solvers import parse_linear_solver
from newtonx.continuation.follower import BranchStatus
from newtonx.continuation.special_points import PointKind
from newtonx.errors import InputError
from newtonx.program import Program


def run(arguments: argparse.Namespace) -> int:
    """Follow the branch, report, draw and save it, and return the exit status."""
    solver, name, is_reporting = parse_linear_solver(arguments.solver), arguments.parameter, ranks.is_reporting_rank()
    if is_reporting:
        check_plot_destination(arguments.plot)
        if arguments.output:
            check_destination(arguments.output, "--output", (".npz",))
    program, x0 = build_model(arguments.model, arguments.set)
    span = arguments.span or (_own_value(program, name), math.inf)
    started = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):  # the model may print
        branch = follow_branch(
            program,
            x0,
            name,
            span,
            start=arguments.start,
            max_points=arguments.max_points,
            max_step=arguments.max_step,
            linear_solver=solver,
            progress=is_watched(),
        )
    seconds, is_interrupted = time.perf_counter() - started, branch.status == BranchStatus.INTERRUPTED
    branch = dataclasses.replace(branch, message=with_flags(branch.message, arguments))
    if is_interrupted:
        arguments.interrupts.acknowledge()
    x, saved = branch._arrays, None
    if len(branch.parameter) and is_reporting and (arguments.output or is_interrupted):
        saved = _save(branch, name, x, arguments.output or unused_path(".npz"))
    if arguments.json:
        print_json(_report(branch, x) | {"seconds": seconds, "output": saved and str(saved)})
    elif len(branch.parameter):
        _print_table(branch)
    if not (arguments.json and branch.success):
        message = branch.message + (f" Saved the branch to {saved}." if saved else "")
        print(message, file=sys.stdout if branch.success else sys.stderr)
    if arguments.plot and len(branch.parameter) and is_reporting:
        figure = new_figure(6.4, 4.4)
        branch.plot(ax=figure.subplots())
        save_figure(figure, arguments.plot, quiet=arguments.json)
    return 0 if branch.success else INTERRUPTED if is_interrupted else 1


def _own_value(program: Any, name: str) -> float:
    """Return the declared value of a program's parameter, or the default of a function's argument."""
    if isinstance(program, Program):
        return program._system.data(None)[scalar_parameter(program._system, name)].item()
    if not isinstance(default := named_argument(program, name)[1].default, numbers.Real):
        raise InputError(f"The argument {name!r} has no default value to start from, so give --span FROM TO.")
    return float(default)


def _print_table(branch: Branch) -> None:
    """Print the first point, the special ones and the last."""
    rows = {0: "first", len(branch.parameter) - 1: "last"}
    folds, crossings = ({point.index for point in points} for points in (branch.folds, branch.branch_points))
    for kind, places in (
        (PointKind.FOLD, folds),
        (PointKind.BRANCH_POINT, crossings),
        (PointKind.BOTH, folds & crossings),
    ):
        rows |= dict.fromkeys(places, kind)
    label, heights = branch._heights()
    print(f"point  {branch._name:>18}  {label:>18}")
    for index, what in sorted(rows.items()):
        print(f"{index:5}  {branch.parameter[index]:18.12g}  {heights[index]:18.12g}  {what}")


def _report(branch: Branch, x: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the branch as JSON values. The roots are left out if there are many unknowns."""
    size = sum(math.prod(array.shape[1:]) * (1 + np.iscomplexobj(array)) for array in x.values())

    def roots(index: int | slice) -> Any:
        return as_json({name: array[index] for name, array in x.items()}) if size <= MAX_IN_JSON else None

    def listed(points: list[SpecialPoint]) -> list[dict[str, Any]]:
        return [{"index": point.index, "parameter": point.parameter, "x": roots(point.index)} for point in points]

    return {
        "success": branch.success,
        "status": branch.status,
        "message": branch.message,
        "unknowns": size,
        "parameter": branch.parameter.tolist(),
        "x": roots(slice(None)),
        "folds": listed(branch.folds),
        "branch_points": listed(branch.branch_points),
        "checked_for_branch_points": branch.checked_for_branch_points,
    }


def _save(branch: Branch, name: str, x: dict[str, np.ndarray], path: Path) -> Path:
    """Write the branch to `path` and return the path used. An unfinished branch never replaces an existing file."""
    if not branch.success and path.exists():
        path = path.with_suffix(f".unfinished{path.suffix}")
    arrays = dict(x)
    special = {"folds": branch.folds, "branch_points": branch.branch_points}
    indices = {key: np.array([point.index for point in points], int) for key, points in special.items()}
    for key, array in ({name: branch.parameter} | indices).items():
        while key in arrays:  # an unknown has that name
            key += "_"
        arrays[key] = array
    write_file(path, lambda file: save_by_name(file, arrays))
    return path
