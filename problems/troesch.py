"""Troesch's problem, y'' = m sinh(m y) with y(0) = 0 and y(1) = 1. Most initial slopes blow up before t = 1."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def rate(t, y, m):
    return [y[1], m * jnp.sinh(m * y[0])]


def conditions(first, last, m):
    return [first[0], last[0] - 1]


def build(m=5.0, steps=1000):
    """Single shooting for the initial state, on a fixed mesh. For m above 6, solve it with `--lifted`."""
    p = nx.Program()
    first, m = p.input("y0", 2), p.parameter("m", m)
    times = 1 - np.linspace(1, 0, steps + 1) ** 3  # the solution is steep near t = 1
    last = p.repeat("y", nx.RK4(rate), first, m, per_step=(times[:-1], np.diff(times)))
    p.output(conditions, first, last, m)
    return p, np.zeros(2)


if __name__ == "__main__":
    result = nx.shoot(rate, conditions, np.linspace(0, 1, 21), np.zeros((2, 21)), args=(10.0,))
    print(f"For m = 10, y'(0) = {result.y[1, 0]:.10f}. {result.message}")
