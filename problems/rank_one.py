"""F(x) = d x + x^3 + b (a . x) - 1. One scalar stage turns a full Jacobian into an arrowhead (Hossain, 1998, 4.7)."""

import numpy as np

import newtonx as nx


def coefficients(n):
    i = np.arange(n)
    return 2 + np.sin(i), (1 + 0.5 * np.cos(i)) / n, 1 + 0.5 * np.sin(3 * i)


def build(n=100_000):
    p = nx.Program()
    x = p.input("x", n)
    d, a, b = coefficients(n)
    s = p.explicit("s", lambda x: a @ x, x)
    p.output(lambda x, s: d * x + x**3 + b * s - 1, x, s)
    return p, np.full(n, 0.5)
