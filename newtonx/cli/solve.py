"""`newtonx solve`."""

import argparse
import dataclasses
import sys
import time
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from newtonx.arrays import largest
from newtonx.cli.model import load_model
from newtonx.cli.output import check_destination, print_json, write_file
from newtonx.cli.solvers import parse_linear_solver
from newtonx.nonlinear import Iteration
from newtonx.program import Program, Solution, solve


def run(arguments: argparse.Namespace) -> int:
    if arguments.output:
        check_destination(arguments.output, "--output", (".npy", ".npz"))
    solver = parse_linear_solver(arguments.solver)
    program, x0 = load_model(arguments.model, arguments.set)
    started = time.perf_counter()
    solution = solve(
        program,
        x0,
        tol=arguments.tol,
        max_steps=arguments.max_steps,
        linear_solver=solver,
        callback=None if arguments.json else lambda row: _print_row(row, time.perf_counter() - started),
        throw=False,
    )
    seconds = time.perf_counter() - started
    saved = _save(program, solution, arguments.output) if arguments.output else None
    if arguments.json:
        print_json(
            {
                "success": solution.success,
                "status": solution.status,
                "message": solution.message,
                "unknowns": program._system.unknowns.size,
                "steps": max(len(solution.history) - 1, 0),
                "max_residual": largest(solution.residual),
                "seconds": seconds,
                "output": saved and str(saved),
                "history": [dataclasses.asdict(row) for row in solution.history],
            }
        )
    elif solution.success:
        print(solution.message + (f" Saved x to {saved}." if saved else ""))
    if not solution.success:
        print(
            solution.message + (f" Saved the last iterate, not a root, to {saved}." if saved else ""), file=sys.stderr
        )
    return 0 if solution.success else 1


def _print_row(row: Iteration, seconds: float) -> None:
    if row.step == 0:
        print(f"{'step':>4}  {'max |F|':>10}  {'|F|':>10}  {'|dx|':>10}  {'length':>9}  {'seconds':>7}")
    step = f"{row.step_norm:10.3e}  {row.step_length:9.3g}" if row.step else " " * 21
    line = f"{row.step:4}  {row.max_residual:10.3e}  {row.residual_norm:10.3e}  {step}  {seconds:7.2f}"
    print("  ".join([line, *row.notes]), flush=True)


def _save(program: Program, solution: Solution, path: Path) -> Path:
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
    """As `numpy.savez`, which would take an input called "file" or "allow_pickle" for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
