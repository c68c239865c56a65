"""Locate the fold of Bratu's problem on finer and finer grids, and time a branch beside plain Newton steps."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from newtonx.cli.solvers import parse_linear_solver
from problems import bratu

FOLD = 6.808124423  # of the differential equation


def measure(m, solver):
    """Return the branch from a strength of 1 through the fold and back, and the seconds of a point and of a step."""
    program, x0 = bratu.build(m)
    nx.follow_branch(program, x0, "strength", (1.0, 7.0), linear_solver=solver, max_points=3)  # compiles
    program.linearize(x0).newton_step(solver)
    started = time.process_time()
    branch = nx.follow_branch(program, x0, "strength", (1.0, 7.0), linear_solver=solver)
    per_point = (time.process_time() - started) / len(branch.parameter)
    # The steps are taken along the same branch, from each point towards the next, since their cost changes at the fold.
    places, started = range(0, len(branch.parameter) - 1, 3), time.process_time()
    for i in places:
        program.linearize(branch.x[i], {"strength": branch.parameter[i + 1]}).newton_step(solver)
    return branch, per_point, (time.process_time() - started) / len(places)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[25, 50, 100, 200], help="values of m")
    parser.add_argument("--solver", type=parse_linear_solver, default="auto")
    arguments = parser.parse_args()
    print("| m | Points | Fold | Extrapolated | Error | Point, ms | Newton step, ms | Ratio |\n" + "|---" * 8 + "|")
    squares, folds = [], []
    for m in arguments.sizes:
        branch, per_point, per_step = measure(m, arguments.solver)
        if not branch.success:
            sys.exit(branch.message)
        squares.append(1 / (m + 1) ** 2)
        folds.append(branch.folds[0].parameter)
        limit = np.polynomial.polynomial.polyfit(squares[-3:], folds[-3:], len(folds[-3:]) - 1)[0]  # Richardson
        cells = f"{m} | {len(branch.parameter)} | {folds[-1]:.9f} | {limit:.9f} | {abs(limit - FOLD):.0e}"
        print(f"| {cells} | {1e3 * per_point:.0f} | {1e3 * per_step:.0f} | {per_point / per_step:.1f} |", flush=True)


if __name__ == "__main__":
    main()
