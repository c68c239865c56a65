"""Singularly perturbed problems from the test set of Cash and Mazzia, under its numbers, for NumPy and for JAX.

Each is e y'' = g(x, y, y') with the values at both ends given. `xp` is the array module.
"""

from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy.special import airye, erf

EPSILONS = (1e-2, 1e-4, 1e-6)
TOL = 1e-6


@dataclass(frozen=True)
class Layer:
    second_derivative: object  # of xp, x, y, y' and e
    interval: tuple
    exact: object = None  # of x and e, as y and y'
    values: tuple | None = None  # at the ends, if there is no closed form

    def start(self, e):
        """Return 11 nodes, the straight line between the boundary values on them, and those values."""
        x = np.linspace(*self.interval, 11)
        ends = np.array(self.values or self.solution(x[[0, -1]], e)[0], float)
        return x, np.array([np.linspace(*ends, 11), np.full(11, (ends[1] - ends[0]) / (x[-1] - x[0]))]), ends

    def functions(self, xp, e):
        """Return the rates and the conditions."""
        left, right = map(float, self.start(e)[2])
        return (
            lambda x, y: [y[1], self.second_derivative(xp, x, y[0], y[1], e)],
            lambda a, b: [a[0] - left, b[0] - right],
        )

    def solution(self, x, e):
        with np.errstate(under="ignore"):
            return np.array(self.exact(x, e))

    def error(self, found, mesh, e):
        """Return the largest error in y and y', beside 1 + their size, on and between the points of a mesh."""
        inner = mesh[:-1] + np.array([0, 0.13, 0.5, 0.81])[:, None] * np.diff(mesh)
        x = np.append(inner, np.linspace(*self.interval, 1001))
        exact = self.solution(x, e)
        return np.max(np.abs(found(x) - exact) / (1 + np.abs(exact)))


def wave(x):
    return np.array([cos(pi * x), -pi * sin(pi * x)])


def decay(rate, distance):
    """Return exp(rate * distance) and its derivative, where the distance grows with x."""
    return np.array([exp(rate * distance), rate * exp(rate * distance)])


def shock(x, e):
    return np.array([erf(x / sqrt(2 * e)), sqrt(2 / (pi * e)) * exp(-(x**2) / (2 * e))]) / erf(1 / sqrt(2 * e))


def corner(x, e):
    step, bell = erf(x / sqrt(2 * e)), sqrt(2 * e / pi) * exp(-(x**2) / (2 * e))
    scale = erf(1 / sqrt(2 * e)) + sqrt(2 * e / pi) * exp(-1 / (2 * e))
    return wave(x) + np.array([x + (x * step + bell) / scale, 1 + step / scale])


def airy(x, e):
    """The solution of e y'' = x y that is 1 at both ends, from Airy functions scaled against overflow."""

    def basis(x):
        z, top = x / e ** (1 / 3), 2 / 3 / sqrt(e)
        ai, ai_slope, bi, bi_slope = airye(z + 0j)
        power = 2 / 3 * (z + 0j) * np.sqrt(z + 0j)
        first, second = exp(-power), exp(np.abs(power.real) - top)
        values = [[ai * first, bi * second], [ai_slope * first / e ** (1 / 3), bi_slope * second / e ** (1 / 3)]]
        return np.array(values).real

    return np.einsum("ijk,j->ik", basis(x), np.linalg.solve(basis(np.array([-1.0, 1.0]))[0].T, [1.0, 1.0]))


def reaction(xp, x, y, z, e):
    return (y - (1 + e * pi**2) * xp.cos(pi * x)) / e


def lagerstrom(left, right):
    return Layer(lambda xp, x, y, z, e: y * (1 - z) / e, (0, 1), values=(left, right))


def nozzle(xp, x, y, z, e):
    area = 1 + x**2
    return ((1.2 - 2 * e * x) * y * z - z / y - 2 * x / area * (1 - 0.2 * y**2)) / (e * area * y)


LAYERS = {
    1: Layer(
        lambda xp, x, y, z, e: y / e,
        (0, 1),
        lambda x, e: (decay(-1 / sqrt(e), x) - decay(1 / sqrt(e), x - 2)) / (1 - exp(-2 / sqrt(e))),
    ),
    3: Layer(
        lambda xp, x, y, z, e: (
            (y - (2 + xp.cos(pi * x)) * (z + pi * xp.sin(pi * x)) - (1 + e * pi**2) * xp.cos(pi * x)) / e
        ),
        (-1, 1),
        lambda x, e: wave(x),
    ),
    4: Layer(
        lambda xp, x, y, z, e: ((1 + e) * y - z) / e, (-1, 1), lambda x, e: decay(1, x - 1) + decay(-1 - 1 / e, 1 + x)
    ),
    6: Layer(
        lambda xp, x, y, z, e: -x * (z + pi * xp.sin(pi * x)) / e - pi**2 * xp.cos(pi * x),
        (-1, 1),
        lambda x, e: wave(x) + shock(x, e),
    ),
    9: Layer(
        lambda xp, x, y, z, e: -(4 * x * z + 2 * y) / (e + x**2),
        (-1, 1),
        lambda x, e: [1 / (e + x**2), -2 * x / (e + x**2) ** 2],
    ),
    14: Layer(reaction, (-1, 1), lambda x, e: wave(x) + decay(1 / sqrt(e), x - 1) + decay(-1 / sqrt(e), x + 1)),
    18: Layer(lambda xp, x, y, z, e: -z / e, (0, 0.25), lambda x, e: decay(-1 / e, x)),
    20: Layer(
        lambda xp, x, y, z, e: (1 - z**2) / e,
        (0, 1),
        lambda x, e: [1 + e * (np.logaddexp((x - 0.745) / e, (0.745 - x) / e) - np.log(2)), np.tanh((x - 0.745) / e)],
    ),
    21: Layer(
        lambda xp, x, y, z, e: (y + y**2 - xp.exp(-2 * x / e**0.5)) / e, (0, 1), lambda x, e: decay(-1 / sqrt(e), x)
    ),
}

FURTHER_LAYERS = {
    2: Layer(lambda xp, x, y, z, e: z / e, (0, 1), lambda x, e: ([[1], [0]] - decay(1 / e, x - 1)) / (1 - exp(-1 / e))),
    5: Layer(
        lambda xp, x, y, z, e: (x * (z + pi * xp.sin(pi * x)) + y - (1 + e * pi**2) * xp.cos(pi * x)) / e,
        (-1, 1),
        lambda x, e: wave(x),
    ),
    7: Layer(
        lambda xp, x, y, z, e: (y - x * (z + pi * xp.sin(pi * x)) - (1 + e * pi**2) * xp.cos(pi * x)) / e,
        (-1, 1),
        corner,
    ),
    8: Layer(
        lambda xp, x, y, z, e: -z / e,
        (0, 1),
        lambda x, e: ([[2 - exp(-1 / e)], [0]] - decay(-1 / e, x)) / (1 - exp(-1 / e)),
    ),
    10: Layer(lambda xp, x, y, z, e: -x * z / e, (-1, 1), lambda x, e: shock(x, e) + np.array([[1], [0]])),
    11: Layer(reaction, (-1, 1), lambda x, e: wave(x)),
    12: Layer(reaction, (-1, 1), lambda x, e: wave(x) + decay(1 / sqrt(e), x - 1)),
    13: Layer(reaction, (-1, 1), lambda x, e: wave(x) + decay(-1 / sqrt(e), x + 1)),
    15: Layer(lambda xp, x, y, z, e: x * y / e, (-1, 1), airy),
    17: Layer(
        lambda xp, x, y, z, e: -3 * e * y / (e + x**2) ** 2,
        (-0.1, 0.1),
        lambda x, e: [x / sqrt(e + x**2), e / (e + x**2) ** 1.5],
    ),
    19: Layer(
        lambda xp, x, y, z, e: (pi / 2 * xp.sin(pi * x / 2) * xp.exp(2 * y) - xp.exp(y) * z) / e, (0, 1), values=(0, 0)
    ),
    22: Layer(lambda xp, x, y, z, e: -(z + y**2) / e, (0, 1), values=(0, 0.5)),
    24: Layer(nozzle, (0, 1), values=(0.9129, 0.375)),
    25: lagerstrom(-1 / 3, 1 / 3),
    26: lagerstrom(1, -1 / 3),
    27: lagerstrom(1, 1 / 3),
    28: lagerstrom(1, 1.5),
    29: lagerstrom(0, 1.5),
    30: lagerstrom(-7 / 6, 1.5),
}
