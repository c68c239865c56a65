"""The three test functions of Embaye (2014, section 5.4): stages of Broyden's function, then Brown's.

As published they overflow. Broyden's function B is applied five times a stage, and each time squares its argument;
Brown's then raises that to its own square. So here each application is the damped step v - h B(v), with h chosen to
make the steps along any path of stages add up to 0.2. That keeps every pattern. Brown's function is summed over the
stages that it reads, with stage i of several shifted by i / 100 so that they differ.
"""

import jax.numpy as jnp
import numpy as np

import newtonx as nx

# For the general case: the earlier stages that stages 7 to 11 read, counted from 1, and the divisor of their sum.
MIXING = (((1, 2), 200), ((2, 3, 4), 300), ((5, 6), 200), ((7, 8), 200), ((8, 9), 200))


def broyden(v):
    padded = jnp.pad(v, 1)
    return (3 - 2 * v) * v - padded[:-2] - 2 * padded[2:] + 1


def brown(v):
    squares = v**2
    return jnp.sum(squares[:-1] ** (squares[1:] + 1) + squares[1:] ** (squares[:-1] + 1))


def damped(inner, depth):
    def stage(v):
        for _ in range(inner):
            v = v - 0.2 / (inner * depth) * broyden(v)
        return v

    return stage


def total(*stages):
    return sum(brown(y + number / 100) for number, y in enumerate(stages))


def declare(kind, x, stages, inner, explicit, repeat):
    """The stages that Brown's function reads. The last two arguments make them, in a program or in plain code."""
    if kind == "dynamic":
        return [repeat("y", damped(inner, stages), x, stages)]
    if kind not in ("separable", "general"):
        raise ValueError(f"kind must be dynamic, separable or general, not {kind!r}")
    stage = damped(inner, 1)
    ys = [explicit(f"y{i + 1}", stage, x) for i in range(stages if kind == "separable" else 6)]
    for read, divisor in MIXING if kind == "general" else ():
        ys.append(
            explicit(f"y{len(ys) + 1}", lambda *y, d=divisor: broyden(sum(y) / d) / 4, *(ys[i - 1] for i in read))
        )
    return ys


def build(kind="dynamic", n=2000, stages=10, inner=5):
    """The general case always has 11 stages, of which the last five are divided by 4."""
    p = nx.Program()
    x = p.input("x", n)
    p.output(total, *declare(kind, x, stages, inner, p.explicit, lambda name, f, y, k: p.repeat(name, f, y, steps=k)))
    return p, -0.5 + 0.1 * np.sin(np.arange(n))
