"""Measure how the memory of a process grows over many solves, each with new numbers. Linux only."""

import argparse
import gc
import math
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments.workers import Worker

SAMPLES = np.random.default_rng(0).uniform(size=200_000)


def plain(x, load):
    return 100 * jnp.diff(jnp.pad(x, 1), 2) + load * jnp.exp(x)


@jax.jit
def jitted(x, load):
    return x**3 + x - load * jnp.mean(jnp.asarray(SAMPLES**2))  # each trace captures a new array


def bratu_rates(t, y, load):
    return jnp.array([y[1], -load * jnp.exp(y[0])])


def zero_ends(first, last, load):
    return jnp.array([first[0], last[0]])


CASES = {
    "plain": lambda load: nx.solve(plain, np.zeros(9), args=(load,)),
    "jitted": lambda load: nx.solve(jitted, np.zeros(9), args=(load,)),
    "shoot": lambda load: nx.shoot(bratu_rates, zero_ends, np.linspace(0, 1, 5), np.zeros((2, 5)), args=(load,)),
}


class Solves:
    def __init__(self, case):
        self._solve = CASES[case]

    def megabytes_after(self, count):
        """Solve `count` more times, and return the resident memory."""
        for load in np.linspace(1, 2, count):
            self._solve(load)
        gc.collect()
        return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--solves", type=int, default=5000, help="the baseline is after a tenth of them")
    options = parser.parse_args()
    first = options.solves // 10
    print(f"| Case | MB after {first:,} solves | After {options.solves:,} | Growth |\n|---|---|---|---|")
    for case in options.cases:
        worker = Worker(Solves, case, memory_limit=4e9)
        before, after = (
            worker.call("megabytes_after", n, time_limit=math.inf) for n in (first, options.solves - first)
        )
        worker.close()
        print(f"| {case} | {before:.0f} | {after:.0f} | {after - before:.1f} |", flush=True)


if __name__ == "__main__":
    main()
