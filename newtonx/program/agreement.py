"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that.
"""

import contextlib
import math
import warnings
from typing import Any

import jax
import numpy as np

from newtonx.derivatives.confirmation import GROSS_MISMATCH, jitter
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import AccuracyError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError, SingularError
from newtonx.program.program import Program
from newtonx.tracing import double_precision
from newtonx.tracing.splitting import calls_a_solver

_MOST_LEFT_DENSE = 2500
_PROBES = 4  # so many that no row is small in all of them by chance
_JITTER = 1e-9  # a change of a probe that renews the rounding errors, and little else
_NOISE_MARGIN = 100
# A custom_vjp has no forward mode, x0 may lie outside the function's domain, and a Jacobian may not fit.
_CANNOT_TELL = (NewtonxError, TypeError, NotImplementedError)


def confirmed(staged: Program, whole: Program, x0: Any) -> Program:
    """The staged program, unless only the whole one agrees with JAX."""
    if staged is whole or not calls_a_solver(whole._outputs[0].traced.jaxpr):
        return staged
    probes = _probes(staged, x0)
    if (expected := _products_by_jax(whole, x0, probes)) is None:
        return staged
    if (mismatch := _mismatch(staged, x0, probes, expected)) <= GROSS_MISMATCH:
        return staged
    # Whole, it may get reverse mode, in which JAX's own derivative of a singular solve is wrong.
    if whole._system.unknowns.size <= _MOST_LEFT_DENSE and _mismatch(whole, x0, probes, expected) <= GROSS_MISMATCH:
        return whole
    warnings.warn(
        f"The equations of the solves in {whole._outputs[0].traced.label} give a derivative that differs from JAX's by "
        f"{mismatch:.1g} of its size, so it cannot be trusted. A solve is singular or unconverged: remove its null "
        "space, or tighten its tolerance.",
        NewtonxWarning,
        stacklevel=3,
    )
    return staged


def _probes(program: Program, x0: Any) -> np.ndarray:
    """Random columns, weighted by the sizes of the unknowns, and then the same with other last digits."""
    random, sizes = np.random.default_rng(0), np.abs(program._system.unknowns.flatten(x0))
    if not sizes.all():
        # A zero takes the change that would alter some equation by its own terms.
        with contextlib.suppress(*_CANNOT_TELL), np.errstate(all="ignore"):
            lin = program.linearize(x0)
            terms = _row_sizes(lin.jvp(sizes[:, None] * random.normal(size=(len(sizes), _PROBES))))
            weights = random.normal(size=(len(terms), _PROBES)) / positive_or_one(terms + np.abs(lin.residual))[:, None]
            sizes = np.where(sizes > 0, sizes, 1 / _row_sizes(lin.vjp(weights).T))
    probes = positive_or_one(sizes)[:, None] * random.normal(size=(len(sizes), _PROBES))
    return np.hstack([probes, jitter(probes, _JITTER, 0)])


def _products_by_jax(whole: Program, x0: Any, probes: np.ndarray) -> np.ndarray | None:
    """J times the probes, or None if JAX cannot tell."""
    traced, unknowns = whole._outputs[0].traced, whole._system.unknowns

    def product(constants: Any, x: jax.Array, v: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: traced(constants, *unknowns.split(x).values()).ravel(), (x,), (v,))[1]

    try:
        with double_precision():
            compiled, x = jax.jit(product), unknowns.flatten(x0)
            expected = np.column_stack([compiled(traced.constants, x, v) for v in probes.T])
    except _CANNOT_TELL:
        return None
    return expected if np.isfinite(expected).all() and expected.any() else None


def _mismatch(program: Program, x0: Any, probes: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference in any equation, beyond its rounding errors and relative to its own products."""
    try:
        products = program.linearize(x0).jvp(probes)
    except (SingularError, AccuracyError, NonFiniteError, PatternError):
        return math.inf
    except _CANNOT_TELL:
        return 0.0
    # Only JAX's own rounding is an excuse. A singular stage makes large errors that look just as random.
    excess = _row_sizes(products - expected) - _NOISE_MARGIN * _row_sizes(np.subtract(*np.hsplit(expected, 2)))
    return float((excess / positive_or_one(np.maximum(_row_sizes(expected), _row_sizes(products)))).max())


def _row_sizes(block: np.ndarray) -> np.ndarray:
    return np.abs(block).max(axis=1)
