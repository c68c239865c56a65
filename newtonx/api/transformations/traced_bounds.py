"""Bring bounds that `jit`, `vmap` or `grad` may be tracing into flat vectors. Their values are checked on the host."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.api.options import checked_bounds, without_pairs
from newtonx.program.unknowns import Unknowns
from newtonx.tracing.parameters import real_parameter
from newtonx.tracing.trees import is_traced


def has_tracers(bounds: Any) -> bool:
    leaves = jax.tree.leaves(bounds, lambda item: isinstance(item, Mapping))  # JAX refuses keys that it cannot sort
    return any(has_tracers(list(leaf.values())) if isinstance(leaf, Mapping) else is_traced(leaf) for leaf in leaves)


def flat_bounds(bounds: Any, unknowns: Unknowns) -> list[Any]:
    """Return the lower and the upper bounds as flat vectors, each in NumPy unless it is traced. None gives neither."""

    def checked(bounds: Any) -> Any:
        return checked_bounds(bounds, unknowns, np.full(unknowns.size, np.nan))

    is_sequence = isinstance(bounds, tuple | list) or len(getattr(bounds, "shape", ())) > 0
    if not (has_tracers(bounds) and is_sequence and len(bounds) == 2):
        return [] if (known := checked(bounds)) is None else [known.lower, known.upper]
    return [
        _flat_side(bounds[0], lambda side: checked((side, None)).lower),
        _flat_side(bounds[1], lambda side: checked((None, side)).upper),
    ]


def as_lower_and_upper(bounds: Any, unknowns: Unknowns, start: Any) -> Any:
    """Return bounds as (lower, upper), as `without_pairs` does. Traced ones with two valid readings become NaN."""
    unknown = np.full(unknowns.size, np.nan)
    if not has_tracers(bounds):
        return without_pairs(bounds, unknowns, unknown if is_traced(start) else start)
    # Zeros are valid in either reading, so they show whether the bounds have the form of pairs.
    zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), bounds)
    if without_pairs(zeros, unknowns, unknown) is zeros:
        return bounds
    ends = [[-np.inf if low is None else low, np.inf if high is None else high] for low, high in bounds]
    sides: Any = jnp.stack([jnp.asarray(end, float) for pair in ends for end in pair]).reshape(-1, 2).T
    if len(bounds) == 2 and not any(end is None for pair in bounds for end in pair):
        by_pairs, by_sides = (((low <= start) & (start <= high)).all() for low, high in (sides, sides.T))
        sides = jnp.where(by_sides & (sides != sides.T).any(), jnp.where(by_pairs, np.nan, sides.T), sides)
    return unknowns.shaped(sides[0]), unknowns.shaped(sides[1])


def _flat_side(side: Any, flatten: Callable[[Any], np.ndarray]) -> Any:
    """Return `flatten(side)`. That takes no tracer, so the traced elements are numbered to see where it puts them."""
    traced: list[Any] = []

    def places(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        first, real = 1.0 + sum(map(len, traced)), real_parameter(leaf)
        traced.append(real.ravel().astype(float))
        counted = np.arange(first, first + real.size)
        return (counted.view(complex) if jnp.iscomplexobj(leaf) else counted).reshape(leaf.shape)

    known = flatten(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf, side))
    if not has_tracers(side):
        return known
    placed = flatten(jax.tree.map(places, side))
    is_known = placed == known
    return jnp.where(is_known, known, jnp.concatenate(traced)[np.where(is_known, 0, placed - 1).astype(int)])
