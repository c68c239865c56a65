"""Time a warm `nx.shoot` beside SciPy's `solve_bvp`, from the same guess and at equal error."""

import functools
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments.boundary_value_problems import CASES, NODES

ERROR = 1e-9  # each solver gets the loosest tolerance at which its true error is within this
TOLERANCES = 10.0 ** -np.arange(3, 12.5, 0.5)


def ours(case, tol):
    return nx.shoot(functools.partial(case.rate, jnp), case.conditions, NODES, case.guess, case.p, tol, throw=False)


def scipys(case, tol):
    def rate(*arguments):
        return np.array(case.rate(np, *arguments))

    with np.errstate(all="ignore"):
        return solve_bvp(
            rate, lambda *a: np.array(case.conditions(*a)), NODES, case.guess, case.p, tol=tol, max_nodes=10**5
        )


def loosest(solver, case):
    for tol in TOLERANCES:
        result = solver(case, tol)
        if result.success and (error := case.error(result.sol, result.p)) <= ERROR:
            return tol, error
    return None


def main():
    print("| Problem | newtonx, ms | Error | solve_bvp, ms | Error | Ratio |\n|---|---|---|---|---|---|")
    for name, case in CASES.items():
        settings = {solver: loosest(solver, case) for solver in (ours, scipys)}
        seconds = {solver: [] for solver, setting in settings.items() if setting}
        for _ in range(15):
            for solver, times in seconds.items():
                started = time.perf_counter()
                solver(case, settings[solver][0])
                times.append(time.perf_counter() - started)
        medians = [1e3 * np.median(seconds.get(solver, np.nan)) for solver in settings]
        cells = [
            f"{ms:.1f} | {setting[1]:.0e}" if setting else "failed | "
            for ms, setting in zip(medians, settings.values(), strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} | {medians[0] / medians[1]:.2f} |")


if __name__ == "__main__":
    main()
