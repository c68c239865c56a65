"""Find the initial state from which Euler's method reaches a given final state (Hossain, 1998, section 4.2.2).

The equation is y' = (second difference of y) - y^3, up to time 1. The answer is x_i = 0.8 sin(i / 5).
"""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def build(n=1000, steps=400, nonlinear=True):
    """With `nonlinear=False` the cubic term is dropped, as in the thesis."""

    def advance(y):
        padded = jnp.pad(y, 1)
        rate = padded[:-2] - 2 * y + padded[2:]
        return y + (rate - y**3 if nonlinear else rate) / steps

    def declare(target):
        p = nx.Program()
        final = p.repeat("y", advance, p.input("x", n), steps=steps)
        p.output(jnp.subtract, final, p.parameter("target", target))
        return p

    wave = np.sin(np.arange(n) / 5)
    reached = declare(np.zeros(n)).evaluate(0.8 * wave)
    return declare(reached), 0.5 * wave
