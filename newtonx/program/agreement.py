"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that.
"""

import math
import warnings
from typing import Any

import jax
import numpy as np

from newtonx.arrays import largest
from newtonx.compression.result import probe
from newtonx.errors import AccuracyError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError, SingularError
from newtonx.program.program import Program
from newtonx.tracing import double_precision
from newtonx.tracing.splitting import calls_a_solver

_MOST_LEFT_DENSE = 2500
_AGREEMENT = 1e-3  # more than the usual tolerance of an iterative solve explains
# A custom_vjp has no forward mode, x0 may lie outside the function's domain, and a Jacobian may not fit.
_CANNOT_TELL = (NewtonxError, TypeError, NotImplementedError)


def confirmed(staged: Program, whole: Program, x0: Any) -> Program:
    """The staged program, unless only the whole one agrees with JAX."""
    if staged is whole or (expected := _product_by_jax(whole, x0)) is None:
        return staged
    if (mismatch := _mismatch(staged, x0, expected)) <= _AGREEMENT:
        return staged
    # Whole, it may get reverse mode, in which JAX's own derivative of a singular solve is wrong.
    if whole._system.unknowns.size <= _MOST_LEFT_DENSE and _mismatch(whole, x0, expected) <= _AGREEMENT:
        return whole
    warnings.warn(
        f"The equations of the solves in {whole._outputs[0].traced.label} give a derivative that differs from JAX's by "
        f"{mismatch:.1g} of its size, so it cannot be trusted. A solve is singular or unconverged: remove its null "
        "space, or tighten its tolerance.",
        NewtonxWarning,
        stacklevel=3,
    )
    return staged


def _product_by_jax(whole: Program, x0: Any) -> np.ndarray | None:
    """J times the probe, or None if there is no solve to check or nothing to check it against."""
    traced, unknowns = whole._outputs[0].traced, whole._system.unknowns
    if not calls_a_solver(traced.jaxpr):
        return None

    def product(constants: Any, x: jax.Array, v: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: traced(constants, *unknowns.split(x).values()).ravel(), (x,), (v,))[1]

    try:
        with double_precision():
            expected = np.asarray(jax.jit(product)(traced.constants, unknowns.flatten(x0), probe(unknowns.size)))
    except _CANNOT_TELL:
        return None
    return expected if 0 < largest(expected) < math.inf else None


def _mismatch(program: Program, x0: Any, expected: np.ndarray) -> float:
    try:
        product = program.linearize(x0).jvp(probe(program._system.unknowns.size))
    except (SingularError, AccuracyError, NonFiniteError, PatternError):
        return math.inf
    except _CANNOT_TELL:
        return 0.0
    return largest(product - expected) / largest(expected)
