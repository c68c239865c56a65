"""Bratu's equation, -laplace(u) = strength exp(u), on the unit square with u = 0 on its edge."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def build(m=100, strength=6.0):
    """An m x m grid. There is no solution for a `strength` above about 6.8."""

    def bratu(u, strength):
        padded = jnp.pad(u, 1)
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return 4 * u - neighbours - strength * jnp.exp(u) / (m + 1) ** 2

    p = nx.Program()
    p.output(bratu, p.input("u", (m, m)), p.parameter("strength", strength))
    return p, np.zeros((m, m))
