"""Time what JAX's users do with a solver: a sweep by fresh lambdas, a batch of small roots, and a gradient."""

import argparse
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import newtonx as nx


def seconds(function, arguments):
    """Return the median time of a call with each argument, after two calls that are not timed."""
    times = []
    for argument in [*arguments[:2], *arguments]:
        started = time.perf_counter()
        jax.block_until_ready(function(argument))
        times.append(time.perf_counter() - started)
    return statistics.median(times[2:])


def reactor(x, a):
    """Return the balances of two species and of heat in a stirred tank, with the Damkohler number `a`."""
    rate = a * x[0] * jnp.exp(x[2])
    return jnp.stack([1 - x[0] - rate, rate - x[1] - 0.5 * x[1] ** 2, 2 * rate - 1.5 * x[2]])


def sweep(options):
    """Return the time of a solve with a fresh lambda, and of compiling and calling such a lambda once."""
    x0, values = np.array([1.0, 0.0, 0.0]), np.linspace(0.1, 2, options.sweep).tolist()
    ours = seconds(lambda a: nx.solve(lambda x: reactor(x, a), x0).x, values)
    return ours, seconds(lambda a: jax.jit(lambda x: reactor(x, a))(x0), values)


def batch(options):
    """Return the times of a jitted, vmapped batch of roots: ours, and that of Optimistix's Newton method."""
    import optimistix

    x0, values = np.array([1.0, 0.0, 0.0]), np.linspace(0.01, 0.3, options.batch)
    newton = optimistix.Newton(rtol=1e-10, atol=1e-10)
    ours = jax.jit(jax.vmap(lambda a: nx.solve(reactor, x0, args=(a,)).x))
    theirs = jax.jit(jax.vmap(lambda a: optimistix.root_find(reactor, newton, jnp.asarray(x0), a).value))
    np.testing.assert_allclose(ours(values), theirs(values), rtol=1e-8)
    return seconds(ours, [values] * 9), seconds(theirs, [values] * 9)


def gradient(options):
    """Return the times of a jitted gradient through Bratu's problem, with its solve, and of an ordinary solve."""
    m = options.m

    def bratu(u, load):
        v = jnp.pad(u, 1)
        return 4 * u - v[2:, 1:-1] - v[:-2, 1:-1] - v[1:-1, 2:] - v[1:-1, :-2] - load * jnp.exp(u) / (m + 1) ** 2

    def mean(load):
        return nx.solve(bratu, np.zeros((m, m)), args=(load,)).x.mean()

    return seconds(jax.jit(jax.grad(mean)), [6.0] * 5), seconds(mean, [6.0] * 5)


CASES = {
    "sweep": ("A solve with a fresh lambda", "One `jax.jit` of it", sweep),
    "batch": ("A batch of three-unknown roots", "Optimistix", batch),
    "gradient": ("A gradient through Bratu", "One solve", gradient),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--sweep", type=int, default=200, help="solves in the sweep (default: 200)")
    parser.add_argument("--batch", type=int, default=10_000, help="roots in the batch (default: 10,000)")
    parser.add_argument("--m", type=int, default=300, help="points on a side of Bratu's grid (default: 300)")
    options = parser.parse_args()
    print("| Case | ms | Beside | ms | Ratio |\n|---|---|---|---|---|")
    with jax.enable_x64(True):
        for title, other, measure in map(CASES.get, options.cases):
            ours, theirs = measure(options)
            print(f"| {title} | {1e3 * ours:.1f} | {other} | {1e3 * theirs:.1f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
