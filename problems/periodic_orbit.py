"""The limit cycle of van der Pol's oscillator. Time is scaled to [0, 1], so the period is an unknown parameter."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def rate(t, y, period, mu):
    return period * jnp.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def conditions(first, last, period, mu):
    """The orbit closes, and starts at a turning point."""
    return [last - first, first[1]]


def build(mu=1.0, steps=1000):
    p = nx.Program()
    first, period, mu = p.input("y0", 2), p.input("period"), p.parameter("mu", mu)
    last = p.repeat("y", nx.RK4(rate), first, 1 / steps, period, mu, per_step=np.arange(steps) / steps)
    p.output(conditions, first, last, period, mu)
    return p, {"y0": [2.0, 0.0], "period": 6.5}


if __name__ == "__main__":
    t = np.linspace(0, 1, 21)
    circle = 2 * np.array([np.cos(2 * np.pi * t), -np.sin(2 * np.pi * t)])
    print(f"The period is {nx.shoot(rate, conditions, t, circle, p=[2 * np.pi], args=(1.0,)).p[0]:.8f}.")
