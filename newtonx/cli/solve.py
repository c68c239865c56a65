"""The command `newtonx solve`, which finds a model's root, least-squares fit or minimum."""

import argparse
import itertools
import sys
import time
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from newtonx import nonlinear
from newtonx._support import ranks
from newtonx._support.vectors import max_norm
from newtonx.api import Minimum, Solution, least_squares, minimize, solve
from newtonx.api.runs.options import checked_method
from newtonx.cli.main import INTERRUPTED
from newtonx.cli.model import load_model
from newtonx.cli.output import check_destination, print_json, write_file
from newtonx.cli.solvers import parse_linear_solver, parse_object
from newtonx.errors import InputError
from newtonx.linear import Auto
from newtonx.nonlinear import Status
from newtonx.nonlinear.display import Display
from newtonx.program import Program


def run(arguments: argparse.Namespace) -> int:
    """Solve the model, report and save the result, and return the exit status."""
    solver = parse_linear_solver(arguments.solver)
    if arguments.output and ranks.is_reporting_rank():
        check_destination(arguments.output, "--output", (".npy", ".npz"))
    method = arguments.method and checked_method(parse_object(arguments.method, nonlinear, "--method"))
    program, x0 = load_model(
        arguments.model, arguments.set, finds_stages=isinstance(solver, Auto) and not arguments.lifted
    )
    if arguments.summary:
        print(program.summary(), end="\n\n", file=sys.stderr if arguments.json else sys.stdout, flush=True)
    options = {"max_steps": arguments.max_steps, "linear_solver": solver, "method": method, "throw": False}
    options["callback"] = None if arguments.json else Display(sys.stdout)
    if arguments.tol is not None:
        options["tol"] = arguments.tol
    started = time.perf_counter()
    try:
        if arguments.least_squares:
            solution = least_squares(program, x0, **options)
        elif arguments.minimize or program._system.is_objective:
            if options.pop("method") or arguments.lifted:
                raise InputError("This model has a scalar objective, to which --method and --lifted do not apply.")
            solution = minimize(program, x0, **options)
        else:
            solution = solve(program, x0, lifted=arguments.lifted, **options)
    except KeyboardInterrupt as interrupt:
        arguments.interrupts.acknowledge()
        if not hasattr(interrupt, "solution"):
            raise
        solution = interrupt.solution
        arguments.output = arguments.output or _unused_path(program)
    seconds = time.perf_counter() - started
    saved = _save(program, solution, arguments.output) if arguments.output and ranks.is_reporting_rank() else None
    if arguments.json:
        print_json(
            {
                "success": solution.success,
                "status": solution.status,
                "message": solution.message,
                "error": solution.error,
                "unknowns": program._system.unknowns.size,
                "steps": max(len(solution.history) - 1, 0),
                "max_residual": max_norm(solution.residual),
                "value": solution.value if isinstance(solution, Minimum) else None,
                "seconds": seconds,
                "output": saved and str(saved),
                "history": [{k: v for k, v in vars(row).items() if k != "x"} for row in solution.history],
            }
        )
    elif solution.success:
        print(solution.message + (f" Saved x to {saved}." if saved else ""))
    if not solution.success:
        print(
            solution.message + (f" Saved the best iterate, not a solution, to {saved}." if saved else ""),
            file=sys.stderr,
        )
    return 0 if solution.success else INTERRUPTED if solution.status is Status.INTERRUPTED else 1


def _unused_path(program: Program) -> Path:
    """Return a new file name for the best iterate, for a Ctrl-C with no --output given."""
    suffix = ".npy" if len(program._system.unknowns.inputs) == 1 else ".npz"
    paths = (Path(f"interrupted{number or ''}{suffix}") for number in itertools.count())
    return next(path for path in paths if not path.exists())


def _save(program: Program, solution: Solution, path: Path) -> Path:
    """Write x to `path` and return the path used. An unconverged x never replaces an existing file at `path`."""
    if not solution.success and path.exists():  # the file may hold a real answer
        path = path.with_suffix(f".unconverged{path.suffix}")
    x = solution.x if isinstance(solution.x, dict) else {program._system.unknowns.inputs[0].name: solution.x}
    if path.suffix.lower() == ".npz":
        write_file(path, lambda file: _save_by_name(file, x))
    else:
        array = np.concatenate([part.reshape(-1) for part in x.values()]) if len(x) > 1 else solution.x
        write_file(path, lambda file: np.save(file, array))
    return path


def _save_by_name(file: IO[bytes], arrays: dict[str, np.ndarray]) -> None:
    """Write an .npz archive. `numpy.savez` would take an input called "file" or "allow_pickle" for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
