"""Time a fresh process that solves five equations, with Numba's cache empty and then full."""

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

nx.solve(broyden, [-1.0] * 5)
"""


def time_process(cache):
    """Return the seconds from the start of Python to its exit, imports included."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="the quickest counts (default: 3)")
    empty, full = [], []
    for _ in range(max(parser.parse_args().rounds, 1)):
        with tempfile.TemporaryDirectory() as cache:
            empty.append(time_process(cache))
            full.append(time_process(cache))
            kernels = len(list(Path(cache).rglob("*.nbc")))
    print("| Empty cache, s | Full cache, s | Ratio | Numba kernels compiled |\n|---|---|---|---|")
    print(f"| {min(empty):.2f} | {min(full):.2f} | {min(empty) / min(full):.2f} | {kernels} |")


if __name__ == "__main__":
    main()
