"""The workloads with asdex for the derivatives, J_E stacked by hand from its blocks, and SuperLU."""

import asdex
import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from experiments import plain_functions
from experiments.baselines import superlu
from problems.implicit_function import g
from problems.rank_one import coefficients

jax.config.update("jax_enable_x64", True)


def sparse_jacobian(function, *sample, coloring=None):
    """A compiled function that returns a SciPy array: the Jacobian for the first argument."""
    compiled = jax.jit(asdex.jacobian_from_coloring(function, coloring or asdex.jacobian_coloring(function, *sample)))

    def jacobian(*arguments):
        result = compiled(*arguments)
        return sp.csc_array((np.asarray(result.data), tuple(np.asarray(result.indices).T)), shape=result.shape)

    return jacobian


def solved(blocks, residual):
    matrix = sp.block_array(blocks, format="csc")
    return splu(matrix).solve(np.append(np.zeros(matrix.shape[0] - len(residual)), -residual))[: len(residual)]


def implicit_function(n=1000):
    product, zeros, identity, compiled = plain_functions.matrix_product(n), np.zeros(n), sp.eye_array(n), jax.jit(g)
    of_g = sparse_jacobian(g, zeros)
    shared = asdex.jacobian_coloring(lambda y, x: product(x, y), zeros, zeros)  # both blocks have this pattern
    by_x, by_y = (sparse_jacobian(f, coloring=shared) for f in (product, lambda y, x: product(x, y)))

    def step(x):
        system = by_y(zeros, x)
        y = superlu(system).solve(np.asarray(compiled(x)))
        blocks = [[-of_g(x), identity, None], [by_x(x, y), -identity, system], [None, None, of_g(y)]]
        return solved(blocks, np.asarray(compiled(y)))

    return step


def dynamical_system(n=1000, steps=400):
    """One step is analysed, and its Jacobian is mapped over the trajectory."""

    def advance(y):
        return plain_functions.euler_step(y, steps)

    jacobian = asdex.jacobian(advance, np.zeros(n))
    run = jax.jit(lambda x: jax.lax.scan(lambda y, _: (advance(y), y), x, length=steps))
    entries = jax.jit(jax.vmap(lambda y: jacobian(y).data))
    target, size = run(0.8 * np.sin(np.arange(n) / 5))[0], n * (steps + 1)
    places = tuple((n * np.arange(steps)[:, None] + axis).ravel() for axis in np.asarray(jacobian(target).indices).T)
    identities = sp.eye_array(size, k=n) + sp.diags_array(np.arange(size) >= size - n, dtype=float)

    def step(x):
        final, states = run(x)
        blocks = sp.csc_array((np.asarray(entries(states)).ravel(), places), shape=(size, size))
        return solved([[identities - blocks]], np.asarray(final - target))

    return step


def rank_one(n=100_000):
    d, a, b = coefficients(n)

    def output(x, s):
        return d * x + x**3 + b * s - 1

    by_x, compiled = sparse_jacobian(output, np.zeros(n), 0.0), jax.jit(output)

    def step(x):
        matrix = sp.block_array([[by_x(x, a @ x), b[:, None]], [-a[None], [[1.0]]]], format="csc")
        return splu(matrix, permc_spec="NATURAL").solve(np.append(-compiled(x, a @ x), 0))[:n]

    return step


def bratu(m=100):
    residual = plain_functions.bratu(m)
    flat = jax.jit(lambda u: residual(u.reshape(m, m)).ravel())
    jacobian = sparse_jacobian(flat, np.zeros(m * m))
    return lambda u: superlu(jacobian(u.ravel())).solve(-np.asarray(flat(u.ravel())))
