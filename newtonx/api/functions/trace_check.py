"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that. Both depend on the numbers, so every call is checked.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from newtonx.compression.result import probe
from newtonx.derivatives.product_check import GROSS_MISMATCH, Reference, estimated_terms, operator_mismatch
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import AccuracyError, NewtonxError, NewtonxWarning, NonFiniteError, PatternError, SingularError
from newtonx.program.linearization import Linearization
from newtonx.program.program import Program
from newtonx.program.variables import Values
from newtonx.tracing import double_precision
from newtonx.tracing.jaxprs import solves_iteratively
from newtonx.tracing.splitting import calls_a_solver

_MOST_LEFT_DENSE = 2500  # unknowns, whose dense Jacobian takes 50 MB; a heuristic
# Measured on nested loops: a third less time to compile. With no optimisation they run ten times slower.
_LIGHT_OPTIMIZATION = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# A custom_vjp has no forward mode, x0 may lie outside the function's domain, and a Jacobian may not fit.
_CANNOT_TELL = (NewtonxError, TypeError, NotImplementedError)

_Linearize = Callable[[], Linearization]  # at x0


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
            references = [Reference(product, sizes * probe(len(x))) for sizes in _weights(staged, x, is_iterative)]
        except _CANNOT_TELL:
            return self.staged
        references = [each for each in references if np.isfinite(each.value).all() and each.value.any()]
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


def _weights(linearize: _Linearize, x: np.ndarray, is_iterative: bool) -> list[np.ndarray]:
    """Return weightings of the probes. The first, the sizes of the unknowns, makes the check independent of units.

    An iterative solve resolves only the large elements of its result. So it also gets weights that may balance it.
    """
    sizes = np.abs(x)
    balancing = [np.ones(len(sizes))] if is_iterative else []
    if is_iterative or not sizes.all():
        with contextlib.suppress(*_CANNOT_TELL), np.errstate(all="ignore"):
            lin = linearize()
            terms = estimated_terms(functools.partial(_products, lin), sizes) + np.abs(lin.residual)
            # A zero takes the change that would alter some equation by its own terms.
            sizes = np.where(sizes > 0, sizes, 1 / estimated_terms(lin.vjp, 1 / positive_or_one(terms)))
            balancing += [1 / estimated_terms(lin.vjp, np.ones(len(terms)))] if is_iterative else []
    return [positive_or_one(weights) for weights in (sizes, *balancing)]


def _mismatch(linearize: _Linearize, references: list[Reference]) -> float:
    """Return a program's mismatch with JAX's products. It is infinite if a stage fails, and 0 if nothing can tell."""
    if not references:
        return 0.0
    try:
        return operator_mismatch(functools.partial(_products, linearize()), references, GROSS_MISMATCH)
    except (SingularError, AccuracyError, NonFiniteError, PatternError):
        return math.inf
    except _CANNOT_TELL:
        return 0.0


def _products(linearization: Linearization, vectors: np.ndarray) -> np.ndarray:
    return linearization.jvp(vectors.T).T
