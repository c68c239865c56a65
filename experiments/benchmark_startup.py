"""Time a fresh process that solves a problem in five unknowns, with Numba's cache empty and then full."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# Broyden's tridiagonal function.
SCRIPT = """
import jax.numpy as jnp
import newtonx as nx

def broyden(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1
"""
CALLS = {
    "solve": "nx.solve(broyden, [-1.0] * 5)",
    "least_squares": "nx.least_squares(lambda x: jnp.append(broyden(x), x[0]), [-1.0] * 5)",
    "minimize": "nx.minimize(lambda x: jnp.sum(broyden(x) ** 2), [-1.0] * 5)",
}


def time_process(call, cache):
    """Return the seconds from the start of Python to its exit, imports included."""
    started = time.perf_counter()
    command = [sys.executable, "-c", SCRIPT + call]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="the quickest counts (default: 3)")
    rounds = max(parser.parse_args().rounds, 1)
    print("| Call | Empty cache, s | Full cache, s | Ratio | Numba kernels compiled |\n|---|---|---|---|---|")
    for name, call in CALLS.items():
        empty, full = [], []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                empty.append(time_process(call, cache))
                full.append(time_process(call, cache))
                kernels = len(list(Path(cache).rglob("*.nbc")))
        print(f"| `{name}` | {min(empty):.2f} | {min(full):.2f} | {min(empty) / min(full):.2f} | {kernels} |")


if __name__ == "__main__":
    main()
