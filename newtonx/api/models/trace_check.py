"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that. Both depend on the numbers, so every call is checked.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from newtonx.derivatives.product_check import GROSS_MISMATCH, jitter
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import AccuracyError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError, SingularError
from newtonx.program.linearization import Linearization
from newtonx.program.program import Program
from newtonx.program.variables import Values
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

_Linearize = Callable[[], Linearization]  # at x0
_Product = Callable[[np.ndarray], np.ndarray]  # JAX's J v at x0


class StageCheck:
    """The comparison of a function's staged program with JAX's derivative of the whole. It keeps only compiled code."""

    def __init__(self, whole: Program, staged: Program) -> None:
        self.whole, self.staged = whole, staged
        traced, unknowns = whole._outputs[0].traced, whole._system.unknowns
        self._is_needed = staged is not whole and calls_a_solver(traced.jaxpr)

        def product(constants: Any, values: Any, x: jax.Array, v: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: traced(constants, *unknowns.split(x).values(), *values).ravel(), (x,), (v,))[1]

        self._constants, self._product = traced.constants, jax.jit(product, compiler_options=_LIGHT_OPTIMIZATION)

    def agreeing_program(self, x: np.ndarray, values: Sequence[np.ndarray]) -> Program:
        """Return the staged program, or the whole one if only that agrees with JAX at x. Warn if neither does.

        `values` are those of the parameters. Where the two agree, one product for each weighting shows it.
        """
        if not self._is_needed:
            return self.staged
        # The weights and the comparisons share the factors.
        whole, staged = (
            functools.cache(functools.partial(Linearization, p._system, x, with_values(p, values), None))
            for p in (self.whole, self.staged)
        )

        def product(v: np.ndarray) -> np.ndarray:
            with double_precision():
                return np.asarray(self._product(self._constants, values, x, v))

        try:
            with double_precision():
                is_iterative = solves_iteratively(self._product.trace(self._constants, values, x, x).jaxpr)
            weights = _weights(staged, x, is_iterative)
            if _mismatch(staged, _references(product, weights, 1)) <= GROSS_MISMATCH:
                return self.staged
            references = _references(product, weights, _PROBES)
        except _CANNOT_TELL:
            return self.staged
        if (mismatch := _mismatch(staged, references)) <= GROSS_MISMATCH:
            return self.staged
        # Whole, it may get reverse mode, in which JAX's own derivative of a singular solve is wrong.
        if len(x) <= _MOST_LEFT_DENSE and _mismatch(whole, references) <= GROSS_MISMATCH:
            return self.whole
        warnings.warn(
            f"The equations of the solves in {self.whole._outputs[0].traced.label} give a derivative that differs from "
            f"JAX's by {mismatch:.1g} of its size, so it cannot be trusted. A solve is singular or unconverged: remove "
            "its null space, or tighten its tolerance.",
            NewtonxWarning,
            stacklevel=3,
        )
        return self.staged


def with_values(p: Program, values: Sequence[Any]) -> Values:
    """Return the data of a plain function's program, with these values for its parameters."""
    return p._system.data(None) | dict(zip(p._parameters, values, strict=True))


class _Reference(NamedTuple):
    """Random probes in columns, JAX's products with them, and the rounding error of each row of those."""

    probes: np.ndarray
    products: np.ndarray
    noise: np.ndarray | float


def _references(product: _Product, weights: list[np.ndarray], count: int) -> list[_Reference]:
    """Return `count` probes for each weighting at which JAX can tell. A single probe gets no allowance for noise."""
    random, references = np.random.default_rng(0), []
    for sizes in map(positive_or_one, weights):
        probes = sizes[:, None] * random.normal(size=(len(sizes), count))
        repeated = jitter(probes[:, : 2 if count > 1 else 0], _JITTER, 0)
        products = np.column_stack([product(v) for v in (*probes.T, *repeated.T)])
        if np.isfinite(products).all() and products.any():
            noise = _row_sizes(products[:, :2] - products[:, count:]) if count > 1 else 0.0
            references.append(_Reference(probes, products[:, :count], noise))
    return references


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
    if not references:
        return 0.0
    try:
        results = [linearize().jvp(reference.probes) for reference in references]
    except (SingularError, AccuracyError, NonFiniteError, PatternError):
        return math.inf
    except _CANNOT_TELL:
        return 0.0
    mismatches = []
    for products, (_, expected, noise) in zip(results, references, strict=True):
        # Only JAX's own rounding is an excuse. A singular stage makes large errors that look just as random.
        excess = _row_sizes(products - expected) - _NOISE_MARGIN * noise
        mismatches.append(excess / positive_or_one(np.maximum(_row_sizes(expected), _row_sizes(products))))
    return float(np.min(mismatches, axis=0).max())


def _row_sizes(block: np.ndarray) -> np.ndarray:
    return np.abs(block).max(axis=1)
