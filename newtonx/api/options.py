"""Check the options of a solve, and bring them into flat vectors."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from newtonx import nonlinear
from newtonx._support.naming import capitalized, listed
from newtonx._support.validation import non_negative_number, real_array
from newtonx.errors import InputError
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Bounds
from newtonx.nonlinear.termination import ROOT_TOLERANCE, Tolerance
from newtonx.program.system import System
from newtonx.program.unknowns import Unknowns

_SCIPY_METHODS = {
    "hybr": "Leave `method` out. The closest to it, for a square system in `solve`, is nx.Dogleg().",
    **dict.fromkeys(
        ("lm", "trf", "dogbox"), "Leave `method` out, or write method=nx.LevenbergMarquardt(), which takes bounds too."
    ),
    **dict.fromkeys(
        ("krylov", "broyden", "anderson", "dfsane"),
        'Leave `method` out. For steps that form no Jacobian, write linear_solver=nx.linear.Auto("products").',
    ),
    **dict.fromkeys(
        ("bfgs", "lbfgsb", "newtoncg", "neldermead"), "To minimise, write nx.minimize(f, x0), with no `method`."
    ),
}


def checked_method(method: Any) -> Method:
    """Return the method, given as an object or as the name of its class in any spelling."""
    if isinstance(method, Method):
        return method
    exported = (getattr(nonlinear, name) for name in nonlinear.__all__)
    classes = {cls.__name__.lower(): cls for cls in exported if issubclass(cls, Method)}
    key = "".join(filter(str.isalpha, method)).lower() if isinstance(method, str) else None
    if key in _SCIPY_METHODS:
        raise InputError(f"{method!r} is a method of SciPy's. {_SCIPY_METHODS[key]}")
    if key not in classes:
        choices = listed([f"{cls.__name__}()" for cls in classes.values()], total=0)
        raise InputError(f"method must be one of {choices}, not {method!r}. A fit takes only LevenbergMarquardt().")
    return classes[key]()


def is_reduced(solver: object) -> bool:
    """Return whether a solver iterates on the reduced Jacobian, in place of the extended one."""
    return isinstance(solver, KrylovSolver) and solver.system == "reduced"


def checked_tolerance(tol: Any, default: float = ROOT_TOLERANCE) -> Tolerance:
    return Tolerance.of(None if tol is None else non_negative_number(tol, "tol"), default)


def checked_bounds(bounds: Any, unknowns: Unknowns, x0: np.ndarray) -> Bounds | None:
    """Return the bounds as flat vectors, after checking that they are ordered and contain `x0`."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's
        bounds = _from_flat(bounds.lb, unknowns), _from_flat(bounds.ub, unknowns)
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(
            f"bounds must be a pair (lower, upper), not {bounds!r:.60}. "
            "For a list of (min, max), write tuple(zip(*bounds))."
        )
    lower = _per_unknown(bounds[0], "the lower bound", unknowns, -np.inf)
    upper = _per_unknown(bounds[1], "the upper bound", unknowns, np.inf)
    for i in np.flatnonzero(lower > upper)[:1]:
        raise InputError(
            f"The lower bound of {unknowns.axis.element(i)}, {lower[i]:g}, is above its upper, {upper[i]:g}."
        )
    for i in np.flatnonzero((x0 < lower) | (x0 > upper))[:1]:
        raise InputError(
            f"The start {unknowns.axis.element(i)} = {x0[i]:g} is outside its bounds [{lower[i]:g}, {upper[i]:g}]."
        )
    return Bounds(lower, upper)


def without_pairs(bounds: Any, unknowns: Unknowns, x0: np.ndarray) -> Any:
    """Return bounds as (lower, upper), if they are SciPy's list of a (min, max) for each unknown.

    For two unknowns the forms look alike. Then only one reading may be ordered and contain `x0`, unless they agree.
    """
    if not isinstance(bounds, tuple | list | np.ndarray) or getattr(bounds, "ndim", 2) != 2:
        return bounds
    is_two_arrays = isinstance(bounds, tuple) and len(bounds) == 2 and all(isinstance(b, np.ndarray) for b in bounds)
    if len(bounds) != unknowns.size or is_two_arrays or not all(map(_is_pair, bounds)):
        return bounds
    start = unknowns.shaped(x0)
    is_distinctive = isinstance(start, tuple) and (hasattr(start, "_fields") or any(item is None for item in start))
    if is_distinctive and isinstance(bounds, tuple) and all(type(side) is type(start) for side in bounds):
        return bounds  # each side has the structure of the start
    sides = zip(zip(*bounds, strict=True), (-np.inf, np.inf), strict=True)
    by_pairs = tuple(_from_flat([end if v is None else v for v in side], unknowns) for side, end in sides)
    if len(bounds) != 2 or any(value is None for item in bounds for value in item):
        return by_pairs
    valid = []
    for reading in (by_pairs, bounds):
        with contextlib.suppress(InputError):
            checked_bounds(reading, unknowns, x0)
            valid.append(reading)
    if len(valid) == 1 or bounds[0][1] == bounds[1][0]:
        return valid[0] if valid else by_pairs
    raise InputError(
        f"For two unknowns, bounds={bounds!r:.60} may be (lower, upper) or a (min, max) for each, and "
        f"{'both readings contain' if valid else 'neither reading contains'} x0. "
        "Write scipy.optimize.Bounds(lower, upper)."
    )


def _is_pair(item: Any) -> bool:
    """Tell whether an item can be a (min, max): two numbers, either of which may be None."""
    is_two = isinstance(item, tuple | list | np.ndarray) and getattr(item, "ndim", 1) == 1 and len(item) == 2
    return is_two and all(end is None or np.isscalar(end) or getattr(end, "shape", None) == () for end in item)


def _from_flat(side: Any, unknowns: Unknowns) -> Any:
    """Return one side of SciPy's bounds, which is flat, as a number or in the shape of the unknowns."""
    array = real_array(side, "bounds", finite=False)
    return array.item() if array.size == 1 else unknowns.shaped(array) if array.shape == (unknowns.size,) else array


def checked_x_scale(x_scale: Any, unknowns: Unknowns) -> np.ndarray | None:
    return None if x_scale is None else _positive(_per_unknown(x_scale, "x_scale", unknowns, 1.0), "x_scale")


def checked_scale(scale: Any, system: System) -> np.ndarray | None:
    """Return the positive size of each equation as a flat vector, or None if none was given."""
    if scale is None:
        return None
    array = real_array(scale, "scale", copy=False)
    if len(system.outputs) == 1 and array.shape == system.outputs[0].variable.shape:
        array = array.reshape(-1)
    if array.size > system.equation_count:
        raise InputError(
            f"scale must have shape ({system.equation_count},), but it has shape {array.shape}. If some residuals are "
            "masked, give it only for the others."
        )
    return _positive(real_array(array, "scale", (system.equation_count,)), "scale")


def _per_unknown(value: Any, name: str, unknowns: Unknowns, default: float) -> np.ndarray:
    """Flatten one number for all, an array like the input, or a dict in which `default` fills the gaps."""
    parts = []
    stacked = {leaf.name for leaf in unknowns.tree.leaves if leaf.is_tuple} if unknowns.tree else set()
    for variable, given in zip(unknowns.inputs, _by_input(value, name, unknowns), strict=True):
        label = f"{name} of {variable.name}"
        is_by_row = isinstance(given, tuple | list) and variable.shape[:1] == (len(given),)
        if is_by_row and (variable.name in stacked or any(row is None for row in given)):
            rows = (default if row is None else row for row in given)
            given = [real_array(row, label, variable.shape[1:], finite=False) for row in rows]
        parts.append(real_array(default if given is None else given, label, variable.shape, finite=False).reshape(-1))
        if np.isnan(parts[-1]).any():
            raise InputError(f"{label} must not be NaN.")
    return np.concatenate(parts)


def _by_input(value: Any, name: str, unknowns: Unknowns) -> list[Any]:
    """Return what an option holds for each input, or None."""
    if unknowns.tree is not None:
        try:
            return unknowns.tree.parts(value, fills=True)
        except InputError as error:
            raise InputError(f"{capitalized(name)} does not match the unknowns. {error}") from None
    names = [variable.name for variable in unknowns.inputs]
    by_name = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    if unknown := [repr(key) for key in by_name if key not in names]:
        raise InputError(f"{name} names {listed(unknown)}, but the inputs are {listed([repr(key) for key in names])}.")
    return [by_name.get(key) for key in names]


def _positive(array: np.ndarray, name: str) -> np.ndarray:
    if not np.all((array > 0) & (array < np.inf)):
        raise InputError(f"{name} must be positive and finite: it holds typical sizes.")
    return array
