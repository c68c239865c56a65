"""Count how many of the 23 small problems each method solves to 1e-8, from their own starts and from others."""

import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from problems import small_problems

TOL = 1e-8
METHODS = ["Fallback", "LineSearch", "Watchdog", "Dogleg", "LevenbergMarquardt", "Continuation", "PseudoTransient"]


def starts(x0, rng):
    spread = np.maximum(np.abs(x0), 1)
    yield "standard", x0
    for factor in (10, 100):
        yield "10 and 100 times", factor * (x0 if x0.any() else np.ones(len(x0)))
    for _ in range(8):
        yield "random", x0 + 2 * spread * rng.standard_normal(len(x0))


def solves(method, program, x0):
    if method in METHODS:
        return nx.solve(program, x0, tol=TOL, method=method, throw=False).success
    try:
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.root(program.evaluate, x0, jac=lambda x: program.linearize(x).jacobian(), tol=1e-14)
    except nx.NonFiniteError:
        return False
    return np.abs(found.fun).max() <= TOL


if __name__ == "__main__":
    rng, results = np.random.default_rng(0), {}
    for number in range(1, 24):
        program, standard = small_problems.build(number)
        for kind, x0 in starts(standard, rng):
            for method in [*METHODS, "SciPy's hybr"]:
                results.setdefault(method, {}).setdefault(kind, []).append(solves(method, program, x0))
    print(f"| Method | {' | '.join(results['Fallback'])} |\n|---|---|---|---|")
    for method, kinds in results.items():
        print(f"| {method} | {' | '.join(f'{sum(solved)} of {len(solved)}' for solved in kinds.values())} |")
