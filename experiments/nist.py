"""Fit NIST's 27 nonlinear regressions from both their starts, in their own units and in random ones.

    python experiments/nist.py FOLDER

The folder holds the .dat files of the NIST/ITL Statistical Reference Datasets, which the project does not ship.
"""

import functools
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import newtonx as nx
from experiments.units import in_any_units, random_units


def saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def chwirut(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    cycles = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(
        c * jnp.cos(2 * np.pi * x / period) + s * jnp.sin(2 * np.pi * x / period) for period, c, s in cycles
    )


def gauss(b, x):
    return b[0] * jnp.exp(-b[1] * x) + sum(h * jnp.exp(-(((x - c) / w) ** 2)) for h, c, w in b[2:].reshape(2, 3))


def rational(b, x):
    count = len(b) // 2 + 1
    return jnp.polyval(b[:count][::-1], x) / (1 + x * jnp.polyval(b[count:][::-1], x))


def lanczos(b, x):
    return b[::2] @ jnp.exp(-b[1::2, None] * x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * jnp.exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    **dict.fromkeys(["BoxBOD", "Misra1a"], saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], chwirut),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], gauss),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], lanczos),
}


class Regression(NamedTuple):
    program: nx.Program
    starts: np.ndarray
    certified: np.ndarray
    sum_of_squares: float
    standard_errors: np.ndarray


@functools.cache
def read(folder, name):
    text = (Path(folder) / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE)], float)
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if name == "Nelson" else y
    program = in_any_units(lambda b: MODELS[name](b, *x) - y, len(table), ())
    return Regression(
        program, table[:, :2].T, table[:, 2], float(re.search(r"Sum of Squares:\s*(\S+)", text)[1]), table[:, 3]
    )


def fit(regression, start, rng=None):
    """Return the fit, and whether it is right: four certified digits, or a sum of squares that is no larger."""
    units = {"x_unit": 1.0, "f_unit": 1.0} if rng is None else random_units(rng, len(start), ())
    result = nx.least_squares(regression.program, start * units["x_unit"], parameters=units, throw=False)
    has_digits = np.allclose(result.x / units["x_unit"], regression.certified, rtol=1e-4, atol=0)
    return result, has_digits or np.sum((result.residual / units["f_unit"]) ** 2) <= regression.sum_of_squares * (
        1 + 1e-9
    )


if __name__ == "__main__":
    for label, rng in [("own", None), *(("random", np.random.default_rng(seed)) for seed in range(3))]:
        right = false = steps = 0
        for name in sorted(MODELS):
            regression = read(sys.argv[1], name)
            for number, start in enumerate(regression.starts, 1):
                result, is_right = fit(regression, start, rng)
                right, false = right + (result.success and is_right), false + (result.success and not is_right)
                steps += len(result.history) - 1
                if not (result.success and is_right):
                    print(f"  {name}, start {number}: {result.message}")
        print(f"In {label} units: {right} of {2 * len(MODELS)} right, {false} false minima, {steps} steps")
