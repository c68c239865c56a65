"""One contender's solves of one case, as its own process runs them."""

import importlib
import os
import time

import numpy as np

from experiments.workers import peak_bytes

CONTENDERS = ("peer", "plain", "declared")


def newtonx_solver(case, model, declared):
    """Return a function that solves the model with newtonx's defaults, and returns the plain function's unknowns."""
    import newtonx as nx

    if declared:
        program, start = model.program()
    else:
        function = model.objective if case.goal == "minimize" else model.residual
        program, start = nx.trace(function, model.start), model.start
    options = {} if case.tol is None else {"tol": case.tol}

    def solve():
        solution = getattr(nx, case.goal)(program, start, **options)
        return model.unknowns_of(solution) if start.size < model.start.size else solution.x

    return solve


def recomputed_residual(case, model, x):
    """Return the largest residual of a root, or the largest entry of the gradient of a fit or a minimum."""
    import jax

    if case.goal == "solve":
        function = model.residual
    elif case.goal == "minimize":
        function = jax.grad(model.objective)
    else:
        function = jax.grad(lambda x: (model.residual(x) ** 2).sum() / 2)
    return float(np.abs(jax.jit(function)(x)).max())


class Contender:
    """Builds the model, and solves it on request. Making the data and importing JAX and SciPy are not timed."""

    def __init__(self, case, name):
        os.environ["JAX_ENABLE_X64"] = "1"  # read if JAX is imported, which some peers never do
        self._case, self._name, self._model = case, name, case.build()
        self._solve = self._x = None
        for module in ("scipy.sparse.linalg",) if name == "peer" else ("scipy.sparse.linalg", "jax"):
            importlib.import_module(module)
        self._peer = case.load_peer() if name == "peer" else None

    def unknowns(self):
        return self._model.start.size

    def time_solve(self):
        """Return the seconds of one solve from the model's start. The first includes all set-up and compilation."""
        started = time.perf_counter()
        if self._solve is None and self._peer:
            self._solve = self._peer(self._model, self._case.tol)
        elif self._solve is None:
            self._solve = newtonx_solver(self._case, self._model, self._name == "declared")
        self._x = np.asarray(self._solve())
        return time.perf_counter() - started

    def result(self):
        """Return the last answer, the peak bytes until now, and the answer's residual."""
        peak = peak_bytes()
        return self._x, peak, recomputed_residual(self._case, self._model, self._x)
