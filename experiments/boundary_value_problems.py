"""Boundary-value problems with known answers, written once for NumPy and for JAX."""

from dataclasses import dataclass

import numpy as np

NODES = np.linspace(0, 1, 21)
SAMPLES = np.linspace(0, 1, 401)


@dataclass(frozen=True)
class Case:
    rate: object  # of the array module, then t, y and p
    conditions: object
    error: object  # of the solution as a function of t, and p
    guess: np.ndarray
    p: list | None = None


def worst(found, exact):
    return np.max(np.abs(found - exact) / (1 + np.abs(exact)))


def troesch(m, slope):
    """Beside the published y'(0), the first integral y'^2 = y'(0)^2 + 4 sinh(m y / 2)^2 judges every t."""

    def error(solution, p):
        y, derivative = solution(SAMPLES)
        return worst(derivative, np.hypot(slope, 2 * np.sinh(m * y / 2)))

    return Case(lambda xp, t, y: [y[1], m * xp.sinh(m * y[0])], lambda a, b: [a[0], b[0] - 1], error, np.zeros((2, 21)))


CASES = {
    "y'' = 1600 y": Case(
        lambda xp, t, y: [y[1], 1600 * y[0]],
        lambda a, b: [a[0] - 1, b[0]],
        lambda solution, p: worst(
            solution(SAMPLES), np.array([np.sinh(40 * (1 - SAMPLES)), -40 * np.cosh(40 * (1 - SAMPLES))]) / np.sinh(40)
        ),
        np.zeros((2, 21)),
    ),
    "Troesch, m = 5": troesch(5, 0.045750461406),
    "Troesch, m = 10": troesch(10, 0.00035833778463),
    "eigenvalue": Case(
        lambda xp, t, y, p: [y[1], -(p[0] ** 2) * y[0]],
        lambda a, b, p: [a[0], b[0], a[1] - p[0]],
        lambda solution, p: max(worst(p[0], 2 * np.pi), worst(solution(SAMPLES)[0], np.sin(2 * np.pi * SAMPLES))),
        np.array([np.sin(2 * np.pi * NODES), np.zeros(21)]),
        [6.0],
    ),
}
