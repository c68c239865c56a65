"""Fit the four rates of a predator-prey model to noisy observations. Solve it with `--least-squares`."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx

TRUE_RATES = np.array([1.5, 1.0, 3.0, 1.0])


def lotka_volterra(t, y, k):
    return jnp.array([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])


def build(steps=400, noise=0.01):
    """Every tenth state up to t = 4 is observed."""

    def declare(observed):
        p, h = nx.Program(), 4 / steps
        y = p.repeat("y", nx.RK4(lotka_volterra), [1.0, 1.0], h, p.input("k", 4), per_step=h * np.arange(steps))
        p.output(lambda states: states[9::10] - observed, y.trajectory)
        return p

    exact = declare(0.0).evaluate(TRUE_RATES).reshape(-1, 2)
    return declare(exact + noise * np.random.default_rng(0).standard_normal(exact.shape)), np.array(
        [1.2, 0.8, 2.6, 0.8]
    )
