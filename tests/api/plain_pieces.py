"""Pieces of ordinary code that have a dense Jacobian, each with the stages that `trace` should find in it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

N = 40
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1, (N, 2))
SEGMENTS = np.arange(N) // 10
BAND = 3 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)


def second(y):
    return jnp.diff(jnp.pad(y, 1), 2)


def euler(y):
    return y + (second(y) - y**3) / 20


def definite(x):
    return lambda v: (2 + x**2) * v - second(v)


def unrolled(step, count=7):
    def function(y):
        for number in range(count):
            y = step(y, number)
        return y

    return function


def runge_kutta(y, _):
    k1 = second(y)
    k2 = second(y + k1 / 20)
    k3 = second(y + k2 / 20)
    return jnp.sin(y + (k1 + 2 * k2 + 2 * k3 + second(y + k3 / 10)) / 60)


def wave(x):
    u, v = x, jnp.sin(x)
    for _ in range(8):
        u, v = u + v / 9 + second(u) / 99, v + second(u) / 9
    return u * v


def many_carries(x):
    def step(carry, row):
        u, v, time, count = carry
        new = euler(u) + v * jnp.sin(time) / 9
        return (new, v + row[0] * u[0] * count / 9, time + row[1], count + 1), (new[:8], u[8:16] * time, count)

    (u, v, time, _), (new, old, counts) = lax.scan(step, (x, 0.5, 0.0, 0), (x[:5], WEIGHTS[:5, 0]), reverse=True)
    return u * v * time + (new + old * counts[:, None]).ravel()


def root(x):
    def newton(f, y):
        return lax.fori_loop(0, 25, lambda _, y: y - jnp.linalg.solve(jax.jacfwd(f)(y), f(y)), y)

    def tangent(g, b):
        return jnp.linalg.solve(jax.jacfwd(g)(b), b)

    return lax.custom_root(lambda y: y + y**3 - second(y) - x, x, newton, tangent)


def root_of_a_pair(x):
    def solve(_, guess):
        return (jnp.sqrt(2 + x**2), x / jnp.sqrt(2 + x**2)), jnp.cos(x)

    def tangent(g, b):
        flat = jax.jacfwd(lambda v: jnp.concatenate(g(tuple(jnp.split(v, 2)))))(jnp.concatenate(b))
        return tuple(jnp.split(jnp.linalg.solve(flat, jnp.concatenate(b)), 2))

    (a, b), extra = lax.custom_root(lambda y: (y[0] ** 2 - 2 - x**2, y[0] * y[1] - x), (x, x), solve, tangent, True)
    return a + b * extra


def bands(x):
    return jnp.full(N, -1.0).at[0].set(0), 3 + x**2, (jnp.sin(x) / 2).at[-1].set(0)


PIECES = {
    "mean": (lambda x: x**3 - jnp.sqrt(1 + jnp.mean(x**2)), ["reduction"]),
    "normalised": (lambda x: jnp.exp(x - lax.stop_gradient(x.max())) / jnp.linalg.norm(x), ["reduction"]),
    "thin product": (lambda x: x + WEIGHTS @ jnp.tanh(WEIGHTS.T @ x / N), ["reduction"]),
    "segments": (lambda x: x * jax.ops.segment_sum(x, SEGMENTS, 4)[SEGMENTS] / 9, ["reduction"]),
    "cumsum": (lambda x: jnp.sin(jnp.cumsum(x**2) / 9), ["running sum"]),
    "cumprod": (lambda x: lax.cumprod(1 + x.reshape(2, -1) / 9, 1, reverse=True).ravel(), ["running product"]),
    "fori_loop": (lambda x: lax.fori_loop(0, 9, lambda i, y: euler(y) + jnp.sin(i) / 9, x), ["scan"]),
    "jitted": (jax.jit(jax.checkpoint(lambda x: lax.scan(lambda y, _: (euler(y), None), x, length=9)[0])), ["scan"]),
    "many carries": (many_carries, ["loop input", "loop input", "scan"]),
    "controls": (
        lambda x: lax.scan(lambda y, i: (jnp.sin(y) / 2 + x[i],) * 2, 0.0, np.arange(N))[1],
        ["loop input", "scan"],
    ),
    "mean field": (lambda x: lax.fori_loop(0, 4, lambda _, y: euler(y) - y.mean() * y / 9, x), ["loop input", "scan"]),
    "implicit steps": (lambda x: lax.fori_loop(0, 3, lambda _, y: cg(definite(y), y, tol=1e-15)[0], x), ["scan"]),
    "cg": (lambda x: cg(definite(x), jnp.sin(x), tol=1e-15)[0], ["linear solve"]),
    "gmres": (lambda x: gmres(definite(x), jnp.cos(x), tol=1e-15, restart=N)[0], ["linear solve"]),
    "bicgstab": (lambda x: bicgstab(definite(x), jnp.cos(x), tol=1e-15)[0], ["linear solve"]),
    "low-rank update": (lambda x: cg(lambda v: definite(x)(v) + v.mean(), x, tol=1e-15)[0], ["linear solve"]),
    "solve": (lambda x: jnp.linalg.solve(BAND + jnp.diag(x**2), x), ["linear solve"]),
    "tridiagonal": (lambda x: lax.linalg.tridiagonal_solve(*bands(x), x[:, None])[:, 0], ["linear solve"]),
    "triangular": (lambda x: jax.scipy.linalg.solve_triangular(BAND + jnp.diag(x**2), x, 1), ["linear solve"]),
    "root": (root, ["root"]),
    "root of a pair": (root_of_a_pair, ["root"]),
    "unrolled": (unrolled(lambda y, k: euler(y) + np.sin(k + 1) / 9), ["unrolled loop"]),
    "unrolled Runge-Kutta": (unrolled(runge_kutta, 4), ["unrolled loop"]),
    "two fields": (wave, ["cut", "unrolled loop"]),
    "stencil": (euler, []),
    "while_loop": (lambda x: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, euler(c[1])), (0, x))[1], []),
    "map": (lambda x: lax.map(jnp.sin, x), []),
}
