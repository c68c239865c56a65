"""Turn the user's guess into a piecewise polynomial on a first mesh, and find the modes of the problem there."""

import contextlib

import numpy as np
import scipy.linalg

from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import EvaluationError
from newtonx.ode.collocation.equations import CollocationProblem
from newtonx.ode.collocation.mesh import FEWEST_STEPS, first_mesh, layer_points, with_points
from newtonx.ode.collocation.scheme import PiecewisePolynomial, value_times
from newtonx.ode.outcome import FEW_NODES, Guess, integrated_guess, interpolated

# Heuristics, for a guess that is integrated.
_FEWEST_RUNGE_KUTTA_STEPS, _MOST_RUNGE_KUTTA_STEPS = 16, 256
_MOST_EIGENVALUES = 64  # states; above that a norm stands in for the spectral radius


def first_polynomial(problem: CollocationProblem, guess: Guess, most: int) -> PiecewisePolynomial:
    """Return the guess on a mesh of at most about `most` steps.

    An earlier solution is kept, and other states are interpolated. With few nodes they are integrated instead, unless
    that blows up.
    """
    earlier, breakpoints = guess.earlier, problem.stated.breakpoints
    if isinstance(earlier, PiecewisePolynomial) and len(earlier.mesh) % 2 and len(earlier.mesh) // 2 <= most:
        return earlier.on(with_points(earlier.mesh[::2], breakpoints))
    times, states, fewest = guess.times, guess.states, FEWEST_STEPS
    if earlier is not None:
        times, states = earlier.mesh, earlier(earlier.mesh)
    elif len(times) < FEW_NODES and problem.stated.mass is None and problem.stated.singular_term is None:
        with contextlib.suppress(EvaluationError):
            times, states = _integrated(problem, guess)
            fewest = max(fewest, len(times) // 4)
    mesh = first_mesh(guess.times if earlier is None else times, breakpoints, fewest, most)
    return PiecewisePolynomial(mesh, interpolated(times, states, value_times(mesh)))


def boundary_layers(
    problem: CollocationProblem, start: PiecewisePolynomial, p: np.ndarray, tol: float
) -> list[np.ndarray]:
    """Return the points that resolve the quick modes at each end of the interval that has any, from that end."""
    if problem.stated.states > _MOST_EIGENVALUES:
        return []
    first, last = ends = start.mesh[[0, -1]]
    try:
        rates = _eigenvalues(problem, ends, np.array([start.values[0, 0], start.ends[-1]]), p)
    except EvaluationError:
        return []
    layers = layer_points(first, last - first, rates[0], tol), layer_points(last, first - last, rates[1], tol)
    return [points for points in layers if len(points) > 1]


def spectral_radius(problem: CollocationProblem, times: np.ndarray, states: np.ndarray, p: np.ndarray) -> float:
    """Return the largest eigenvalue of the rates' Jacobian at these states, or for many states a bound on it."""
    pattern, count = problem.rate.pattern, states.shape[1]
    if count <= _MOST_EIGENVALUES:
        return float(np.abs(_eigenvalues(problem, times, states, p)).max())
    entries = np.abs(_rate_entries(problem, times, states, p))
    return float(pattern.multiply(entries, np.arange(pattern.shape[1]) < count).max())


def _integrated(problem: CollocationProblem, guess: Guess) -> tuple[np.ndarray, np.ndarray]:
    """Integrate from each node to the next by the classical Runge-Kutta method. Return the guess itself on failure."""
    nodes, states, lengths = guess.times, guess.states, np.diff(guess.times)
    wanted = spectral_radius(problem, nodes, states, guess.p) * abs(nodes[-1] - nodes[0])
    if not wanted < 2 * _MOST_RUNGE_KUTTA_STEPS:
        return nodes, states
    steps = int(np.ceil(np.clip(2 * wanted, _FEWEST_RUNGE_KUTTA_STEPS, _MOST_RUNGE_KUTTA_STEPS) / len(lengths)))
    times = np.linspace(nodes[:-1], nodes[1:], steps, endpoint=False)

    def step(y: np.ndarray, t: np.ndarray, h: np.ndarray) -> np.ndarray:
        def increment(share: float, change: np.ndarray | float) -> np.ndarray:
            return h[:, None] * problem.rate.values(problem.rate_points(t + share * h, y + share * change, guess.p))

        first = increment(0.0, 0.0)
        second = increment(0.5, first)
        third = increment(0.5, second)
        return y + (first + 2 * (second + third) + increment(1.0, third)) / 6

    if (run := integrated_guess(guess, times, step)) is None:
        return nodes, states
    return np.append(times.T, nodes[-1]), np.concatenate([*run.swapaxes(0, 1), states[-1:]])


def _rate_entries(problem: CollocationProblem, times: np.ndarray, states: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the entries of the rates' Jacobian at each time, with zeros for those that do not exist."""
    sizes = np.append(np.abs(states).max(axis=0), np.abs(p))
    entries = problem.rate.linearized(problem.rate_points(times, states, p), positive_or_one(sizes))[1]
    return np.where(np.isfinite(entries), entries, 0.0)


def _eigenvalues(problem: CollocationProblem, times: np.ndarray, states: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the rates of the modes at each time. That of an algebraic equation counts as 0."""
    matrices = problem.rate.pattern.dense(_rate_entries(problem, times, states, p))[..., : states.shape[1]]
    if (mass := problem.stated.mass) is None:
        return np.linalg.eigvals(matrices)
    values = np.array([scipy.linalg.eigvals(matrix, mass.matrix.toarray()) for matrix in matrices])
    return np.where(np.isfinite(values), values, 0.0)
