"""Choose meshes: the first from the guess, and each later one from the errors of the steps."""

import math

import numpy as np

from newtonx.ode.collocation.scheme import STAGES
from newtonx.ode.outcome import step_before

# Heuristics, which trade the number of meshes against the steps on each.
FEWEST_STEPS = 8
_MOST_NODES_AS_STEPS = 32  # from there on, the Gauss points of a step take the place of nodes
_MOST_PARTS, _MOST_EAGER_PARTS = 8, 16
_MERGES_BELOW, _LEAST_DEMAND = 0.4, 0.1  # steps that one step is worth
_SHORTEST = 256  # units in the last place of t; the Gauss points of the halves must differ
_RESOLVED_STEP = 10.0  # times tol^(1 / STAGES): the rate times the step at which an exponential's error is `tol`
_LEAST_DAMPING, _MOST_LAYER_STEPS = 0.2, 200
_MOST_DAMPING, _ALL_DIGITS = 10.0, 36.0  # as exponents: what one step can damp, and the precision
_SAMPLES = 1024  # at least, of the defect over the whole interval


def first_mesh(nodes: np.ndarray, breakpoints: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """Return a mesh of the breakpoints and the nodes, which are thinned out or divided to suit the scheme."""
    count = len(nodes) - 1
    wanted = max(min(max(fewest, min(count, _MOST_NODES_AS_STEPS), count // STAGES * 2), most), 1)
    if wanted < count:
        mesh = nodes[np.linspace(0, count, wanted + 1).round().astype(int)]
    else:
        mesh = divided(nodes, np.full(count, min(-(-wanted // count), max(most // count, 1))))
    return with_points(mesh, breakpoints)


def layer_points(end: float, span: float, rates: np.ndarray, tol: float) -> np.ndarray:
    """Return mesh points from an end of the interval inwards, for those modes exp(rate t) that decay quickly from it.

    A symmetric scheme does not damp what it cannot resolve, so the steps follow a mode until nothing is left of it.
    They are even while it may be large, since `tol` is relative there, and then grow as fast as its decay allows.

    Reference: Ascher and Weiss, Collocation for singular perturbation problems I, 1983.
    """
    longest, resolved = abs(span) / FEWEST_STEPS, _RESOLVED_STEP * min(max(tol, 1e-13), 1e-3) ** (1 / STAGES)
    modes = [
        (resolved / size, decay, math.log(size * abs(span)))
        for size, decay in zip(np.abs(rates).tolist(), (-np.sign(span) * rates.real).tolist(), strict=True)
        if size * longest > resolved and decay > _LEAST_DAMPING * size
    ]
    distances, shortest = [0.0], _MOST_PARTS * _SHORTEST * np.spacing(abs(end))
    while modes and len(distances) < _MOST_LAYER_STEPS:
        x = distances[-1]
        step = min(first * math.exp(min(max(decay * x - large, 0) / STAGES, 99)) for first, decay, large in modes)
        step = min([step, *(_MOST_DAMPING / decay for _, decay, large in modes if decay * x < large + _ALL_DIGITS)])
        if step >= longest or x + step > 0.45 * abs(span):
            break
        distances.append(x + max(step, shortest))
    return end + np.sign(span) * np.array(distances)


def at_least_as_fine(mesh: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """Return a mesh with those points of a layer, after its first, that lie in steps much longer than their own."""
    lengths = np.abs(mesh[1:] - mesh[:-1])[step_before(mesh, (layer[1:] + layer[:-1]) / 2)]
    points = np.sort(layer[1:][lengths > 1.5 * np.abs(layer[1:] - layer[:-1])])
    return with_points(mesh, points if mesh[0] < mesh[-1] else points[::-1])


def with_points(mesh: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a mesh with these points too. Each replaces any inner point that is very close to it."""
    if not len(points):
        return mesh
    sign, inner = np.sign(mesh[-1] - mesh[0]), mesh[1:-1]
    bounds = sign * np.concatenate([mesh[:1], points, mesh[-1:]])
    after = np.searchsorted(bounds, sign * inner)
    distances = np.minimum(bounds[after] - sign * inner, sign * inner - bounds[after - 1])
    is_apart = distances > 0.1 * np.minimum(np.abs(inner - mesh[:-2]), np.abs(mesh[2:] - inner))
    return sign * np.union1d(bounds, sign * inner[is_apart])


def divided(mesh: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Divide each step into so many equal parts."""
    steps = np.repeat(np.arange(len(parts)), parts)
    within = np.arange(len(steps)) - (np.cumsum(parts) - parts)[steps]
    return np.append(mesh[steps] + within * ((mesh[1:] - mesh[:-1]) / parts)[steps], mesh[-1])


def most_parts(mesh: np.ndarray) -> np.ndarray:
    """Return into how many parts each step can be divided in floating point."""
    sizes = np.maximum(np.maximum(np.abs(mesh[:-1]), np.abs(mesh[1:])), 1e-250)
    return np.clip(np.abs(mesh[1:] - mesh[:-1]) / (_SHORTEST * np.spacing(sizes)), 1, _MOST_EAGER_PARTS).astype(int)


def adapted(mesh: np.ndarray, excess: np.ndarray, fixed: np.ndarray, *, merges: bool, spare: int) -> np.ndarray:
    """Divide the steps whose error is an `excess` of more than 1 times its target, and merge those far below it.

    A step with a jump, a kink or an unresolved layer gains far less from division than the order promises. So steps are
    divided as if the order were 2, if that adds at most `spare` steps.
    """
    demand, most = excess ** (1 / STAGES), most_parts(mesh)
    parts = np.minimum(np.ceil(demand).clip(1, _MOST_PARTS), most).astype(int)
    eager = np.minimum(np.ceil(np.sqrt(excess)).clip(1), most).astype(int)
    if eager.sum() - parts.sum() <= spare:
        parts = eager
    new = divided(mesh, parts)
    if not merges:
        return new
    lengths = np.abs(mesh[1:] - mesh[:-1])
    shares = np.maximum(demand, FEWEST_STEPS / 2 * lengths / abs(mesh[-1] - mesh[0])).clip(_LEAST_DEMAND, 1)
    can_merge = shares < _MERGES_BELOW
    groups = (np.cumsum(shares) - shares / 2) // (1 - _MERGES_BELOW)
    goes = can_merge[1:] & can_merge[:-1] & (groups[1:] == groups[:-1])
    if len(fixed):
        goes &= ~np.isin(mesh[1:-1], fixed)
    is_kept = np.ones(len(new), bool)
    is_kept[np.cumsum(parts[:-1])[goes]] = False
    return new[is_kept]


def sample_times(nodes: np.ndarray) -> np.ndarray:
    """Return the nodes, and even times between them, at which a narrow feature of the rates is noticed."""
    parts = 2 ** max(int(np.ceil(np.log2(_SAMPLES / (len(nodes) - 1)))), 0)
    return (nodes[:-1, None] + (nodes[1:] - nodes[:-1])[:, None] * (np.arange(parts) / parts)).reshape(-1)
