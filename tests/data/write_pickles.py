"""Write one of each result as a pickle, with whichever release is installed: python write_pickles.py FILE."""

import pickle
import sys

import jax
import numpy as np

import newtonx as nx
from newtonx import linear

METHODS = ["columns", "rows", "bidirectional", "substitution", "segments", "newsam-ramsdell", "star", "acyclic"]


def arrowhead():
    matrix = np.diag(np.arange(1.0, 7))
    matrix[0, :] = matrix[:, 0] = np.arange(1.0, 7)
    return matrix


def results():
    p = nx.Program()
    p.output(lambda y: y - 4, p.explicit("y", lambda x: x**2, p.input("x", 2)))
    try:
        nx.solve(lambda x: x.sum() - np.array([1, 2]), [0, 0], method="line search")
    except nx.ConvergenceError as error:
        failure = error
    solvers = [linear.Auto(), linear.BlockSubstitution(), linear.SparseLU(), linear.Cholesky(), linear.DenseLU()]
    return {
        "solution": nx.solve(p, [1, -1]),
        "minimum": nx.minimize(lambda x: (x - 3) ** 2 + 1, 0),
        "step": p.linearize([1, 1]).newton_step(),
        "failure": failure,
        "linear solution": linear.SparseLU().solve([[2.0]], [1.0]),
        "comparison": nx.compare(p, [1, 1], [linear.SparseLU(), linear.GMRES(linear.ILU(1))]),
        "compressions": [nx.compress(arrowhead(), method) for method in METHODS],
        "options": [nx.Fallback(), *solvers],
    }


def later_results():
    """The kinds that version 0.2.0 added."""
    times, rates = np.linspace(0, 1, 5), lambda t, y: -y
    return {
        "fit": nx.least_squares(lambda c: c - np.array([1.0, 2, 6]), 0.0),
        "batch": jax.device_get(jax.vmap(lambda a: nx.solve(lambda x: x**2 - a, 1.0))(np.array([4.0, 9.0]))),
        "branch": nx.follow_branch(lambda x, load: x**2 + load - 1, 1.0, "load", (0, 2)),
        "collocation": nx.shoot(rates, lambda a, b: a - 1, times, np.ones((1, 5))),
        "shooting": nx.shoot(rates, lambda a, b: a - 1, times, np.ones((1, 5)), integrator=nx.DormandPrince),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(results() | later_results(), file, protocol=4)
