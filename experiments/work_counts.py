"""Record the verdict and the work of every solve in a suite, for whichever newtonx is first on the path.

`compare_commits.py` runs this once for each commit. Counts, unlike times, repeat exactly.
"""

import functools
import importlib
import json
import os
import pkgutil
import sys
import warnings
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

sys.path.append(str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments import boundary_layers, nist, robustness
from experiments.field.cases import CASES
from experiments.units import in_any_units, random_units
from problems import small_problems

# The methods whose calls are counted, by class. Older commits need theirs to stay listed; absent ones are passed over.
COUNTED = {
    "evaluations": ["System.evaluate", "System.evaluate_lifted", "CollocationEquations.residual"],
    "jacobians": ["Jacobian.__init__", "CollocationEquations.linearized"],
    "factorisations": [
        "DirectFactorization.__init__",
        "_DampedQR.__init__",
        "_DampedCholesky.__init__",
        "CondensedFactors.__init__",
    ],
    "solves": [
        "DirectFactorization.apply",
        "IterativeRefinement._substitute",
        "IterativeRefinement.substitute",
        "_DampedQR.step",
        "_DampedCholesky.step",
        "CondensedFactors.solve",
    ],
    "products": ["CompiledDerivatives.products"],
}
counts = Counter()


def counting(name, function):
    @functools.wraps(function)
    def counted(*arguments, **options):
        counts[name] += 1
        return function(*arguments, **options)

    def with_counted_products(*arguments):
        def product(vectors, transpose):
            counts[name] += len(vectors)
            return plain(vectors, transpose)

        plain = function(*arguments)
        return product

    return with_counted_products if name == "products" else counted


def install_counters():
    """Wrap the counted methods. Class names are unique in the package, so they are found wherever their files lie."""
    names = (module.name for module in pkgutil.walk_packages(nx.__path__, "newtonx."))
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    classes = {name: item for module in modules for name, item in vars(module).items() if isinstance(item, type)}
    for quantity, methods in COUNTED.items():
        for owner, _, method in (name.partition(".") for name in methods):
            if method in vars(classes.get(owner, object)):
                setattr(classes[owner], method, counting(quantity, getattr(classes[owner], method)))


def verdict(result, is_right):
    return ("right" if is_right else "wrong") if result.success else "failed"


def small_root(program, x0, x_unit=1.0, **options):
    result = nx.solve(program, x0 * x_unit, throw=False, **options)
    return verdict(result, result.success and np.abs(program.evaluate(result.x / x_unit)).max() <= 1e-7)


def small(methods=("Fallback",)):
    """The 23 small problems from 11 starts each."""
    rng = np.random.default_rng(0)
    for number in range(1, 24):
        program, standard = small_problems.build(number)
        for place, (_, x0) in enumerate(robustness.starts(standard, rng)):
            for method in methods:
                solve = functools.partial(small_root, program, x0, tol=robustness.TOL, method=method)
                yield f"{method}, problem {number}, start {place}", solve


def rescaled():
    """The small problems in eight sets of random units."""
    for number, (function, x0) in enumerate(small_problems.PROBLEMS, 1):
        program = in_any_units(function, len(x0), len(x0))
        for seed in range(8):
            units = random_units(np.random.default_rng([number, seed]), len(x0), len(x0))
            solve = functools.partial(small_root, program, np.array(x0, float), units["x_unit"], parameters=units)
            yield f"problem {number}, seed {seed}", solve


def regressions():
    """NIST's fits from both starts, in their own units and in random ones."""
    for name in sorted(nist.MODELS) if (folder := os.environ.get("NEWTONX_NIST")) else ():
        regression = nist.read(folder, name)
        for number, start in enumerate(regression.starts, 1):
            for units, rng in (("own", None), ("random", np.random.default_rng(number))):
                fit = functools.partial(nist.fit, regression, start, rng)
                yield f"{name}, start {number}, {units} units", lambda fit=fit: verdict(*fit())


def field():
    """The field problems. Each is solved once beforehand, so that what is counted is a warm solve."""
    for name, case in CASES.items():
        with jax.enable_x64(True):
            model = case.build()
            program = nx.trace(model.objective if case.goal == "minimize" else model.residual, model.start)
        options = {} if case.tol is None else {"tol": case.tol}
        solve = functools.partial(getattr(nx, case.goal), program, model.start, throw=False, **options)
        solve()
        yield name, lambda solve=solve: verdict(solve(), True)


def layers():
    """The 27 boundary layers."""

    def shoot(layer, e):
        result = nx.shoot(*layer.functions(jnp, e), *layer.start(e)[:2], tol=boundary_layers.TOL, throw=False)
        return verdict(result, result.success and layer.error(result, result.mesh, e) <= boundary_layers.TOL)

    for number, layer in boundary_layers.LAYERS.items():
        for e in boundary_layers.EPSILONS:
            yield f"problem {number}, e = {e:.0e}", functools.partial(shoot, layer, e)


SUITES = {
    "small": small,
    "methods": functools.partial(small, robustness.METHODS[1:]),
    "rescaled": rescaled,
    "nist": regressions,
    "field": field,
    "layers": layers,
}

if __name__ == "__main__":
    suite, path = sys.argv[1:]
    warnings.simplefilter("ignore", nx.NewtonxWarning)
    install_counters()
    rows = {}
    for case, solve in SUITES[suite]():
        counts.clear()
        rows[case] = {"verdict": solve(), **{quantity: counts[quantity] for quantity in COUNTED}}
    Path(path).write_text(json.dumps(rows, indent=1))
