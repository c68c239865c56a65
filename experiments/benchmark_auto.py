"""Time the default solver's factorisation and solve beside the best named solver's, on every model in `problems/`."""

import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from newtonx.linear import AMG, CG, CGS, GMRES, ILU, Auto, BiCGSTAB, BlockSubstitution, DenseLU, SparseLU

MODELS = [
    ("implicit_function", {}),
    ("implicit_function", {"n": 40_000}),
    ("dynamical_system", {}),
    ("rank_one", {}),
    ("bratu", {}),
    ("bratu", {"m": 300}),
    ("brusselator", {}),
    ("brusselator", {"n": 200}),
    ("troesch", {}),
    ("periodic_orbit", {}),
    ("small_problems", {"number": 14}),
]


def candidates(program, size):
    """The solvers that `newtonx compare` finds best on some model, without those that would take minutes here."""
    yield from (Auto(), BlockSubstitution(), BlockSubstitution(BiCGSTAB()))
    if size <= 10_000 and program._system.layout.shape[0] <= 10_000:
        yield from (SparseLU(), DenseLU()) if size <= 1000 else (SparseLU(),)
    yield from (method(ILU(level), max_iterations=100) for method in (BiCGSTAB, CGS) for level in (0, 1))
    if program._system.stages:
        yield GMRES(system="reduced", max_iterations=20)
    else:
        yield from (method(AMG(), max_iterations=30) for method in (CG, BiCGSTAB, GMRES))


if __name__ == "__main__":
    print("| Model | Auto, ms | Best named solver | ms | Ratio |\n|---|---|---|---|---|")
    for name, options in MODELS:
        program, x0 = importlib.import_module(f"problems.{name}").build(**options)
        auto, *named = nx.compare(program, x0, list(candidates(program, program._system.unknowns.size)), time_limit=6)
        best = nx.Comparison(named).fastest
        title = " ".join([name, *(f"{key}={value}" for key, value in options.items())])
        times = 1e3 * auto.solve_seconds, 1e3 * best.solve_seconds
        print(
            f"| {title} | {times[0]:.2f} | {best.solver!r} | {times[1]:.2f} | {times[0] / times[1]:.2f} |", flush=True
        )
