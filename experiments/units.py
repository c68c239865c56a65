"""Pose a problem in other units, without compiling it again."""

import jax.numpy as jnp
import numpy as np

import newtonx as nx


def flat(function):
    """The function with its result, or the list of its results, as one vector."""

    def joined(x):
        result = function(x)
        return jnp.concatenate([jnp.ravel(part) for part in (result if isinstance(result, list) else [result])])

    return joined


def in_any_units(function, unknowns, f_shape):
    """The program f_unit * function(x / x_unit), whose two parameters start at 1."""
    p = nx.Program()
    x = p.input("x", unknowns)
    units = p.parameter("x_unit", np.ones(unknowns)), p.parameter("f_unit", np.ones(f_shape))
    p.output(lambda x, x_unit, f_unit: f_unit * flat(function)(x / x_unit), x, *units)
    return p


def random_units(rng, unknowns, f_shape):
    """A power of ten from 1e-12 to 1e12 for each unknown and each equation."""
    return {"x_unit": 10.0 ** rng.integers(-12, 13, unknowns), "f_unit": 10.0 ** rng.integers(-12, 13, f_shape)}
