"""Each workload as one ordinary JAX function of x, with no stages declared."""

import jax
import jax.numpy as jnp
import numpy as np

from problems.implicit_function import g, off_diagonal_pattern
from problems.rank_one import coefficients
from problems.structured_objectives import declare, total


def matrix_product(n):
    """A(x) y, as a function of x and y."""
    rows, columns = off_diagonal_pattern(n).coords

    def product(x, y):
        a = x[rows] + x[columns]
        return y + jax.ops.segment_sum(2 * a**2 * y[rows] + a * y[columns], rows, n)

    return product


def implicit_function(n=1000):
    product = matrix_product(n)
    return lambda x: g(jax.scipy.sparse.linalg.cg(lambda y: product(x, y), g(x), tol=1e-14)[0])


def euler_step(y, steps):
    padded = jnp.pad(y, 1)
    return y + (padded[:-2] - 2 * y + padded[2:] - y**3) / steps


def dynamical_system(n=1000, steps=400):
    def final(x):
        return jax.lax.fori_loop(0, steps, lambda _, y: euler_step(y, steps), x)

    with jax.enable_x64(True):
        target = np.asarray(final(0.8 * np.sin(np.arange(n) / 5)))
    return lambda x: final(x) - target


def rank_one(n=100_000):
    d, a, b = coefficients(n)
    return lambda x: d * x + x**3 + b * (a @ x) - 1


def bratu(m=100):
    def residual(u):
        padded = jnp.pad(u, 1)
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return 4 * u - neighbours - 6 * jnp.exp(u) / (m + 1) ** 2

    return residual


def structured_objective(kind, stages=10, inner=5):
    def repeat(_, function, y, steps):
        return jax.lax.fori_loop(0, steps, lambda _, y: function(y), y)

    return lambda x: total(*declare(kind, x, stages, inner, lambda _, function, *ys: function(*ys), repeat))
