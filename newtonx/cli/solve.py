"""The command `newtonx solve`, which finds a model's root, least-squares fit or minimum."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from newtonx import nonlinear
from newtonx._support import ranks
from newtonx._support.vectors import max_norm
from newtonx.api import Minimum, Solution, least_squares, minimize, solve
from newtonx.api.options import checked_method
from newtonx.cli.arrays import MAX_IN_JSON, as_json, named_arrays, save_by_name
from newtonx.cli.main import INTERRUPTED
from newtonx.cli.model import load_model
from newtonx.cli.output import check_destination, print_json, unused_path, with_flags, write_file
from newtonx.cli.solvers import parse_linear_solver, parse_object
from newtonx.errors import InputError
from newtonx.linear import Auto
from newtonx.nonlinear import Status
from newtonx.nonlinear.display import Display

_MAX_SHOWN = 20  # a matter of taste: the most unknowns that are shown on a screen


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
        arguments.output = arguments.output or unused_path(
            ".npy" if len(program._system.unknowns.inputs) == 1 else ".npz"
        )
    seconds, message = time.perf_counter() - started, with_flags(solution.message, arguments)
    x, size = named_arrays(program._system.unknowns, solution.x), program._system.unknowns.size
    saved = _save(x, solution, arguments.output) if arguments.output and ranks.is_reporting_rank() else None
    if arguments.json:
        print_json(
            {
                "success": solution.success,
                "status": solution.status,
                "message": message,
                "error": solution.error,
                "unknowns": size,
                "x": as_json(x) if size <= MAX_IN_JSON else None,
                "steps": max(len(solution.history) - 1, 0),
                "max_residual": max_norm(solution.residual),
                "value": solution.value if isinstance(solution, Minimum) else None,
                "seconds": seconds,
                "output": saved and str(saved),
                "history": [{k: v for k, v in vars(row).items() if k != "x"} for row in solution.history],
            }
        )
    elif solution.success:
        if not saved and size <= _MAX_SHOWN:
            for name, array in x.items():
                print(f"{name} = {np.array2string(array, precision=10, separator=', ', prefix=f'{name} = ')}")
        print(message + (f" Saved x to {saved}." if saved else ""))
    if not solution.success:
        print(
            message + (f" Saved the best iterate, not a solution, to {saved}." if saved else ""),
            file=sys.stderr,
        )
    return 0 if solution.success else INTERRUPTED if solution.status is Status.INTERRUPTED else 1


def _save(x: dict[str, np.ndarray], solution: Solution, path: Path) -> Path:
    """Write x to `path` and return the path used. An unconverged x never replaces an existing file at `path`."""
    if not solution.success and path.exists():  # the file may hold a real answer
        path = path.with_suffix(f".unconverged{path.suffix}")
    if path.suffix.lower() == ".npz":
        write_file(path, lambda file: save_by_name(file, x))
    else:
        parts = list(x.values())
        array = np.concatenate(parts, axis=None) if len(parts) > 1 else parts[0]
        write_file(path, lambda file: np.save(file, array))
    return path
