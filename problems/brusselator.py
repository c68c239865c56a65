"""The steady state of the Brusselator, a reaction and diffusion of two species on a periodic square."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def build(n=32):
    """An n x n grid. Rounding errors grow as n^2, so the equations are divided by n to keep 1e-10 within reach."""
    x, y = np.meshgrid(np.linspace(0, 1, n), np.linspace(0, 1, n), indexing="ij")
    source = 5.0 * ((x - 0.3) ** 2 + (y - 0.6) ** 2 <= 0.01)

    def diffusion(w):
        return 10 * (n - 1) ** 2 * (sum(jnp.roll(w, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * w)

    p = nx.Program()
    u, v = p.input("u", (n, n)), p.input("v", (n, n))
    p.output(lambda u, v: (diffusion(u) + 1 + u**2 * v - 4.4 * u + source) / n, u, v, name="du")
    p.output(lambda u, v: (diffusion(v) + 3.4 * u - u**2 * v) / n, u, v, name="dv")
    return p, {"u": 22 * (y * (1 - y)) ** 1.5, "v": 27 * (x * (1 - x)) ** 1.5}
