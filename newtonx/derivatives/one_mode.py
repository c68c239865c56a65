"""Products in compiled code with the Jacobian of a function that has only one mode of AD.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. The mode that exists fills a dense Jacobian,
whose product can be both evaluated and transposed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.flatten_util import ravel_pytree

from newtonx.derivatives.products import Flat, dense_jacobian
from newtonx.derivatives.seeded import BATCH_ELEMENTS
from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity.dependence import REVERSE_ONLY

_WIDEST = 64  # times the unknowns: a guess at the largest array in one pass


def matrix_of(product: Flat, size: int) -> jax.Array:
    """Return the matrix of a linear function of `size` elements."""
    return dense_jacobian(product, size, max(1, BATCH_ELEMENTS // (_WIDEST * size))).T


def is_reverse_only(product: Flat, x: jax.Array) -> bool:
    """Return whether a product from `jax.linearize` can only be transposed."""
    return bool(REVERSE_ONLY & jaxprs.primitive_names(jax.make_jaxpr(product)(x)))


def is_forward_only(product: Flat, x: jax.Array) -> bool:
    """Return whether a product holds a loop that JAX cannot transpose."""
    jaxpr = jax.make_jaxpr(product)(x)
    if "while" not in jaxprs.primitive_names(jaxpr):
        return False
    try:
        jax.eval_shape(jax.linear_transpose(jaxprs.as_function(jaxpr), x), jaxpr.out_avals)
    except (ValueError, NotImplementedError, RuntimeError):  # the last is Equinox's
        return True
    return False


def dense_jvp(function: Callable[..., jax.Array], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """Return what `jax.jvp` does for a flat result, in a form that can be transposed. Each input takes a pass."""
    flat, unflatten = ravel_pytree(list(primals))
    matrix = matrix_of(lambda v: jax.jvp(function, list(primals), unflatten(v))[1], len(flat))
    return function(*primals), matrix @ ravel_pytree(list(tangents))[0]
