"""Time a warm `nx.shoot` beside SciPy's `solve_bvp`, from the same guess, on boundary layers and on milder problems."""

import argparse
import functools
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments.boundary_layers import EPSILONS, FURTHER_LAYERS, LAYERS, TOL
from experiments.boundary_value_problems import CASES, NODES

ERROR = 1e-9  # on the milder problems, each solver gets the loosest tolerance at which its true error is within this
TOLERANCES = 10.0 ** -np.arange(3, 12.5, 0.5)
FIRST_CALLS = {
    "shoot": "nx.shoot(lambda t, y: [y[1], 1e4 * y[0] - jnp.cos(t)], lambda a, b: [a[0], b[0]], T, np.zeros((2, 11)))",
    "solve": "nx.solve(lambda x: x**3 + jnp.roll(x, 1) - 2, np.full(5, 0.5))",
}


def scipys(rate, conditions, t, y, p, tol):
    with np.errstate(all="ignore"):
        fun, bc = lambda *a: np.array(rate(*a)), lambda *a: np.array(conditions(*a))
        return solve_bvp(fun, bc, t, y, p, tol=tol, max_nodes=10**5)


def milliseconds(runs):
    """Return the median time of each run. They take turns, 15 times or for two seconds."""
    times = [[] for _ in runs]
    while len(times[0]) < 15 and sum(map(sum, times)) < 2:
        for run, own in zip(runs, times, strict=True):
            started = time.perf_counter()
            run()
            own.append(time.perf_counter() - started)
    return [1e3 * statistics.median(own) for own in times]


def race_layers(layers):
    print("| Problem | e | newtonx, ms | True error | solve_bvp, ms | Ratio |\n|---|---|---|---|---|---|")
    ratios, right = [], []
    for number, layer in layers.items():
        for e in EPSILONS:
            t, y, _ = layer.start(e)
            runs = [
                functools.partial(nx.shoot, *layer.functions(jnp, e), t, y, tol=TOL, throw=False),
                functools.partial(scipys, *layer.functions(np, e), t, y, None, TOL),
            ]
            ours, theirs = (run() for run in runs)
            error = layer.error(ours, ours.mesh, e) if layer.exact and ours.success else np.nan
            right.append(ours.success and not error > TOL)
            mine, *other = milliseconds(runs[: 1 + theirs.success])
            ratios += [mine / other[0]] if other and ours.success else []
            beside = f"{other[0]:.1f} | {mine / other[0]:.2f}" if other else "failed | "
            outcome = "failed" if not ours.success else f"{error:.0e}" if layer.exact else ""
            print(f"| {number} | {e:.0e} | {mine:.1f} | {outcome} | {beside} |", flush=True)
    print(f"\nSolved {sum(right)} of {len(right)}. Over the {len(ratios)} that both solve, the ratios have")
    print(f"a geometric mean of {statistics.geometric_mean(ratios):.2f} and a maximum of {max(ratios):.2f}.\n")


def race_milder_problems():
    print("| Problem | newtonx, ms | solve_bvp, ms | Ratio |\n|---|---|---|---|")
    for name, case in CASES.items():
        runs, start = [], (case.conditions, NODES, case.guess, case.p)
        for solver, module in ((functools.partial(nx.shoot, throw=False), jnp), (scipys, np)):
            at = functools.partial(solver, functools.partial(case.rate, module), *start)
            tol = next(tol for tol in TOLERANCES if (r := at(tol)).success and case.error(r.sol, r.p) <= ERROR)
            runs.append(functools.partial(at, tol))
        ours, theirs = milliseconds(runs)
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |")


def first_seconds(call):
    """Time a call in a new process, after the imports."""
    setup = "import time, jax.numpy as jnp, numpy as np, newtonx as nx; T = np.linspace(0, 1, 11)"
    script = f"{setup}; start = time.perf_counter(); {call}; print(time.perf_counter() - start)"
    return min(float(subprocess.check_output([sys.executable, "-c", script], cwd=sys.path[0])) for _ in range(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--further", action="store_true", help="race on the further problems of the set instead")
    if parser.parse_args().further:
        race_layers(FURTHER_LAYERS)
        return
    race_layers(LAYERS)
    race_milder_problems()
    shoot, solve = map(first_seconds, FIRST_CALLS.values())
    print(f"\nA first call takes {shoot:.2f} s, and that of a five-unknown solve {solve:.2f} s: {shoot / solve:.2f}.")


if __name__ == "__main__":
    main()
