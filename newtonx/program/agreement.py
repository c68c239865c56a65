"""Check the stages found for a function's solves against JAX's own derivative of it.

Equations stand for a solve only if it converges, to their one solution. A singular operator under `cg`, or a solver
that reads only a triangle of its matrix, breaks that.
"""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from newtonx.arrays import largest
from newtonx.compression.result import probe
from newtonx.errors import AccuracyError, NewtonxError, NonFiniteError, PatternError, SingularError
from newtonx.program.program import Program
from newtonx.tracing import double_precision
from newtonx.tracing.splitting import calls_a_solver


def disagreement(program: Program, whole: Program, x0: Any) -> float:
    """Between its J v and JAX's for the `whole` function, relative to its size. 0 if there is nothing to tell."""
    traced, unknowns = whole._outputs[0].traced, whole._system.unknowns
    if not calls_a_solver(traced.jaxpr):
        return 0.0

    def product(constants: Any, x: jax.Array, v: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: traced(constants, *unknowns.split(x).values()).ravel(), (x,), (v,))[1]

    # A custom_vjp has no forward mode, and x0 may lie outside the function's domain.
    with contextlib.suppress(NewtonxError, TypeError, NotImplementedError):
        vector = probe(unknowns.size)
        with double_precision():
            expected = np.asarray(jax.jit(product)(traced.constants, unknowns.flatten(x0), vector))
        if 0 < (size := largest(expected)) < math.inf:
            with contextlib.suppress(SingularError, AccuracyError, NonFiniteError, PatternError):
                return largest(program.linearize(x0).jvp(vector) - expected) / size
            return math.inf
    return 0.0
