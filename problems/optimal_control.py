"""Bring a Van der Pol oscillator to rest with little effort. The unknowns are the controls, one for each RK4 step.

Every control affects all later states, so the Hessian is dense. The extended Hessian is a narrow band.
"""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def build(steps=200, horizon=10.0):
    h = horizon / steps

    def rate(y, u):
        return jnp.array([(1 - y[1] ** 2) * y[0] - y[1] + u, y[0]])

    def advance(y, u):
        k1 = rate(y, u)
        k2 = rate(y + h / 2 * k1, u)
        k3 = rate(y + h / 2 * k2, u)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3, u))

    p = nx.Program()
    u = p.input("u", steps)
    y = p.repeat("y", advance, np.array([0.0, 1.0]), per_step=u)
    p.output(lambda ys, u: h * (jnp.sum(ys**2) + jnp.sum(u**2)), y.trajectory, u)
    return p, np.zeros(steps)
