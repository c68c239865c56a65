"""Small parts of the compiled loops: conditions that survive `vmap`, norms that survive NaN, and random signs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from newtonx._support.vectors import UNDERFLOW
from newtonx.nonlinear import noise


def run_if(condition: jax.Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Compute only if a condition holds. Unlike a bare `cond`, it is skipped under `vmap` too, if no lane needs it."""
    return jax.lax.cond(_in_any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)


@custom_vmap
def _in_any_lane(condition: jax.Array) -> jax.Array:
    return condition


@_in_any_lane.def_vmap
def _over_lanes(_size: int, _is_batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(condition.any()), False


def select(condition: jax.Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def safe_max_norm(vector: jax.Array) -> jax.Array:
    """Return the largest absolute value, or infinity for NaN, which a maximum in XLA may skip."""
    return jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)).max()


def safe_norm(vector: jax.Array) -> jax.Array:
    peak = safe_max_norm(vector)
    return peak * jnp.linalg.norm(vector / (peak + UNDERFLOW))


def random_signs(size: int) -> jax.Array:
    """Return rows of scattered numbers of magnitude 1/2 to 1, computed so that no large constant is compiled in."""
    draws = jnp.sin(jnp.arange(1.0, noise.LINES * size + 1) ** 1.5).reshape(noise.LINES, size) / 2
    return draws + jnp.where(draws < 0, -0.5, 0.5)
