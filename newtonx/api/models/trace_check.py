"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from newtonx.derivatives.product_check import GROSS_MISMATCH, jitter
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import AccuracyError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError, SingularError
from newtonx.program.linearization import Linearization
from newtonx.program.program import Program
from newtonx.tracing import double_precision
from newtonx.tracing.jaxprs import solves_iteratively
from newtonx.tracing.splitting import calls_a_solver

_MOST_LEFT_DENSE = 2500  # unknowns, whose dense Jacobian takes 50 MB; a heuristic
_PROBES = 4  # a heuristic: so many that no row is small in all of them by chance
_JITTER = 1e-9  # a heuristic: a change of a probe that renews the rounding errors, and little else
_NOISE_MARGIN = 100  # a heuristic: the noise is estimated from only two samples, which may both be small
# Measured on nested loops: a third less time to compile. With no optimisation they run ten times slower.
_LIGHT_OPTIMIZATION = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# A custom_vjp has no forward mode, x0 may lie outside the function's domain, and a Jacobian may not fit.
_CANNOT_TELL = (NewtonxError, TypeError, NotImplementedError)

# Probes in columns, of which the last two are the first two perturbed, and the products that JAX gives for them.
_Reference = tuple[np.ndarray, np.ndarray]
_Linearize = Callable[[], Linearization]  # at x0


def checked_stages(staged: Program, whole: Program, x0: Any) -> Program:
    """Return the staged program, or the whole one if only that agrees with JAX. Warn if neither does."""
    if staged is whole or not calls_a_solver(whole._outputs[0].traced.jaxpr):
        return staged
    linearize = functools.cache(lambda: staged.linearize(x0))  # the weights and the comparison share its factors
    if not (references := _reference_products(linearize, whole, x0)):
        return staged
    if (mismatch := _mismatch(linearize, references)) <= GROSS_MISMATCH:
        return staged
    # Whole, it may get reverse mode, in which JAX's own derivative of a singular solve is wrong.
    may_stay_whole = whole._system.unknowns.size <= _MOST_LEFT_DENSE
    if may_stay_whole and _mismatch(lambda: whole.linearize(x0), references) <= GROSS_MISMATCH:
        return whole
    whole._outputs[0].traced.is_first_time("mismatch")  # which records that it has warned
    warnings.warn(
        f"The equations of the solves in {whole._outputs[0].traced.label} give a derivative that differs from JAX's by "
        f"{mismatch:.1g} of its size, so it cannot be trusted. A solve is singular or unconverged: remove its null "
        "space, or tighten its tolerance.",
        NewtonxWarning,
        stacklevel=3,
    )
    return staged


def _reference_products(linearize: _Linearize, whole: Program, x0: Any) -> list[_Reference]:
    """Return random probes with JAX's products J v, once for each weighting. There are none if JAX cannot tell."""
    traced, unknowns = whole._outputs[0].traced, whole._system.unknowns

    def product(constants: Any, x: jax.Array, v: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: traced(constants[0], *unknowns.split(x).values(), *constants[1]).ravel(), (x,), (v,))[
            1
        ]

    constants = traced.constants, list(whole._parameters.values())
    x, random, references = unknowns.flatten(x0), np.random.default_rng(0), []
    try:
        with double_precision():
            compiled = jax.jit(product, compiler_options=_LIGHT_OPTIMIZATION)
            is_iterative = solves_iteratively(compiled.trace(constants, x, x).jaxpr)
            for weights in _weights(linearize, x, is_iterative):
                probes = positive_or_one(weights)[:, None] * random.normal(size=(len(x), _PROBES))
                probes = np.hstack([probes, jitter(probes[:, :2], _JITTER, 0)])
                references.append((probes, np.column_stack([compiled(constants, x, v) for v in probes.T])))
    except _CANNOT_TELL:
        return []
    return [(probes, expected) for probes, expected in references if np.isfinite(expected).all() and expected.any()]


def _weights(linearize: _Linearize, x: np.ndarray, is_iterative: bool) -> list[np.ndarray]:
    """Return weightings of the probes. The first, the sizes of the unknowns, makes the check independent of units.

    An iterative solve resolves only the large elements of its result. So it also gets weights that may balance it.
    """
    random, sizes = np.random.default_rng(1), np.abs(x)
    balancing = [np.ones(len(sizes))] if is_iterative else []
    if is_iterative or not sizes.all():
        with contextlib.suppress(*_CANNOT_TELL), np.errstate(all="ignore"):
            lin = linearize()
            terms = _row_sizes(lin.jvp(sizes[:, None] * random.normal(size=(len(sizes), _PROBES))))
            rows = random.normal(size=(len(terms), _PROBES))
            # A zero takes the change that would alter some equation by its own terms.
            natural = 1 / _row_sizes(lin.vjp(rows / positive_or_one(terms + np.abs(lin.residual))[:, None]).T)
            sizes = np.where(sizes > 0, sizes, natural)
            balancing += [1 / _row_sizes(lin.vjp(rows).T)] if is_iterative else []
    return [sizes, *balancing]


def _mismatch(linearize: _Linearize, references: list[_Reference]) -> float:
    """Return the largest relative difference from JAX's products, taking each equation at its best weighting."""
    try:
        lin = linearize()
        results = [(lin.jvp(probes), expected) for probes, expected in references]
    except (SingularError, AccuracyError, NonFiniteError, PatternError):
        return math.inf
    except _CANNOT_TELL:
        return 0.0
    mismatches = []
    for products, expected in results:
        # Only JAX's own rounding is an excuse. A singular stage makes large errors that look just as random.
        excess = _row_sizes(products - expected) - _NOISE_MARGIN * _row_sizes(expected[:, :2] - expected[:, _PROBES:])
        mismatches.append(excess / positive_or_one(np.maximum(_row_sizes(expected), _row_sizes(products))))
    return float(np.min(mismatches, axis=0).max())


def _row_sizes(block: np.ndarray) -> np.ndarray:
    return np.abs(block).max(axis=1)
