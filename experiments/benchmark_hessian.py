"""Time and peak memory of a whole Hessian beside `jax.hessian`, and of one step of a large minimisation."""

import argparse
import functools
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments.plain_functions import structured_objective
from experiments.workers import peak_bytes
from problems import structured_objectives

KINDS = ("dynamic", "separable", "general")
CONTENDERS = ("jax.hessian", "explicit", "implicit", "differences", "explicit, traced")


def time_hessian(kind, contender, n):
    program, x = structured_objectives.build(kind, n)
    if contender == "jax.hessian":
        jax.config.update("jax_enable_x64", True)
        compute = jax.jit(jax.hessian(structured_objective(kind)))
    else:
        program = nx.trace(structured_objective(kind), x) if "traced" in contender else program
        compute = functools.partial(nx.hessian, program, method=contender.partition(",")[0])
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        hessian = np.asarray(compute(x))
        seconds.append(time.perf_counter() - started)
    return seconds[0], np.median(seconds[1:]), peak_bytes(), hessian


def time_minimisation(n, inner):
    program, x = structured_objectives.build("dynamic", n, inner=inner)
    times = []
    solution = nx.minimize(program, x, callback=lambda _: times.append(time.perf_counter()))
    return len(solution.history) - 1, np.median(np.diff(times)), peak_bytes()


def on_its_own(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2000)
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--large", type=int, default=100_000, help="the size of the minimisation")
    arguments = parser.parse_args()
    print(
        "| Function | Contender | Warm, s | Times faster | First, s | Peak MB | Times smaller | Error |\n"
        + "|---" * 8
        + "|"
    )
    for kind in arguments.kinds:
        for contender in CONTENDERS:
            first, warm, peak, hessian = result = on_its_own(time_hessian, kind, contender, arguments.n)
            if contender == CONTENDERS[0]:
                _, its_warm, its_peak, exact = result
            error = np.abs(hessian - exact).max() / np.abs(exact).max()
            figures = f"{warm:.2f} | {its_warm / warm:.1f} | {first:.1f} | {peak / 1e6:,.0f} | {its_peak / peak:.1f}"
            print(f"| {kind} | {contender} | {figures} | {error:.0e} |", flush=True)
    for inner in (1, 5):
        steps, seconds, peak = on_its_own(time_minimisation, arguments.large, inner)
        print(f"n = {arguments.large:,}, inner = {inner}: {steps} steps of {seconds:.1f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
