"""23 small systems that are hard for Newton's method, in the forms that NonlinearSolve.jl benchmarks.

Most come from Moré, Garbow and Hillstrom, Testing unconstrained optimization software, 1981.
"""

import jax.numpy as jnp
import numpy as np

import newtonx as nx

N = 10
K = np.arange(1.0, N + 1)
H = 1 / (N + 1)
T = K * H


def neighbours(x):
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock(x):
    return [1 - x[:1], 10 * (x[1:] - x[:-1] ** 2)]


def powell_singular(x):
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]


def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001]


def wood(x):
    a, b = x[1] - x[0] ** 2, x[3] - x[2] ** 2
    return [
        -200 * x[0] * a - (1 - x[0]),
        200 * a + 20.2 * (x[1] - 1) + 19.8 * (x[3] - 1),
        -180 * x[2] * b - (1 - x[2]),
        180 * b + 20.2 * (x[3] - 1) + 19.8 * (x[1] - 1),
    ]


def helical_valley(x):
    turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
    turn += turn < -0.25
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def watson(x):
    s = np.arange(1, 30) / 29
    p = x[0] + s * x[1]
    r = 2 * x[1] - p**2 - 1
    first, second = (jnp.sum(s ** (k - 2.0) * r * (k - 2 * s * p)) for k in (1, 2))
    return [first + x[0] * (3 - 2 * x[1] + 2 * x[0] ** 2), second + x[1] * (1 - x[1]) - 1]


def chebyquad(x):
    return [x.mean(), x @ x - 2 / 3]


def brown_almost_linear(x):
    return [x[:-1] + x.sum() - (N + 1), x.prod() - 1]


def boundary_value(x):
    return 2 * x - sum(neighbours(x)) + H**2 * (x + T + 1) ** 3 / 2


def integral_equation(x):
    c = (x + T + 1) ** 3
    return x + H / 2 * ((1 - T) * jnp.cumsum(T * c) + T * jnp.cumsum(((1 - T) * c)[::-1])[::-1])


def trigonometric(x):
    return N - jnp.cos(x).sum() + K * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    s = K @ (x - 1)
    return x - 1 + K * s * (1 + 2 * s**2)


def broyden_tridiagonal(x):
    before, after = neighbours(x)
    return (3 - 2 * x) * x + 1 - before - 2 * after


def broyden_banded(x):
    band = np.tri(N, k=1) - np.tri(N, k=-6) - np.eye(N)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def hammarling(x):
    size = round(len(x) ** 0.5)
    target = 1e-4 * np.eye(size)
    target[0, 1] = 1
    return x.reshape(size, size) @ x.reshape(size, size) - target


def dennis_schnabel(x):
    return [x.sum() - 3, x @ x - 9]


def sample_18(x):
    ratios = -jnp.expm1(-(x**2)) / jnp.where(x == 0, 1, x)
    return [x[1] ** 2 * ratios[0], x[0] * ratios[1]]


def sample_19(x):
    return x * (x @ x)


def scalar(x):
    return x * (x - 5) ** 2


def freudenstein_roth(x):
    return [x[0] - x[1] ** 3 + 5 * x[1] ** 2 - 2 * x[1] - 13, x[0] + x[1] ** 3 + x[1] ** 2 - 14 * x[1] - 29]


def boggs(x):
    return [x[0] ** 2 - x[1] + 1, x[0] - jnp.cos(np.pi * x[1] / 2)]


def chandrasekhar(x):
    m = K / N
    return x - 1 / (1 - 0.9 / (2 * N) * (m[:, None] / (m[:, None] + m)) @ x)


PROBLEMS = [
    (rosenbrock, [-1.2] + [1] * (N - 1)),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    (watson, [0, 0]),
    (chebyquad, [0, 2 / 3]),
    (brown_almost_linear, np.full(N, 0.5)),
    (boundary_value, T * (T - 1)),
    (integral_equation, T * (T - 1)),
    (trigonometric, np.full(N, 1 / N)),
    (variably_dimensioned, 1 - K / N),
    (broyden_tridiagonal, -np.ones(N)),
    (broyden_banded, -np.ones(N)),
    (hammarling, np.eye(2).ravel()),
    (hammarling, np.eye(3).ravel()),
    (dennis_schnabel, [1, 5]),
    (sample_18, [2, 2]),
    (sample_19, [3, 3]),
    (scalar, [1]),
    (freudenstein_roth, [0.5, -2]),
    (boggs, [1, 0]),
    (chandrasekhar, np.ones(N)),
]


def build(number=1):
    """Problem 1 to 23."""
    if number not in range(1, len(PROBLEMS) + 1):
        raise ValueError(f"number must be from 1 to {len(PROBLEMS)}, not {number!r}")
    function, start = PROBLEMS[number - 1]
    p = nx.Program()
    p.output(function, p.input("x", len(start)))
    return p, np.array(start, dtype=float)
