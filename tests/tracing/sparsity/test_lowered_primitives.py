"""A primitive without a rule is analysed by the JAX code that it is compiled as."""

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from newtonx.errors import NewtonxWarning
from tests.tracing.sparsity.dense_ad import check, detect


def linear_primitive(lowering):
    primitive = Primitive("mystery")
    primitive.def_abstract_eval(lambda x: x)
    primitive.def_impl(lambda x: x)  # compiled code never runs this
    ad.deflinear2(primitive, lambda cotangent, x: [primitive.bind(cotangent)])
    jax.interpreters.batching.primitive_batchers[primitive] = lambda xs, axes: (
        jax.lax.map(primitive.bind, jnp.moveaxis(xs[0], axes[0], 0)),
        0,
    )
    mlir.register_lowering(primitive, lowering)
    return primitive


def lowered(function):
    return mlir.lower_fun(function, multiple_results=False)


def test_the_pattern_is_that_of_the_lowering():
    inner = linear_primitive(lowered(jnp.flip))
    outer = linear_primitive(lowered(lambda x: x + inner.bind(x)))
    assert check(lambda x: outer.bind(x**2), 4, points=2).sum() == 8


def test_a_lowering_for_the_cpu_comes_first():
    primitive = linear_primitive(lowered(lambda x: x))
    mlir.register_lowering(primitive, lowered(jnp.flip), platform="cpu")
    assert check(primitive.bind, 4, points=2)[0, 3]


def through_a_reference(x):
    reference = jax.new_ref(x)
    reference[0] = x[1]
    return reference[...]


@pytest.mark.parametrize("lowering", [lambda context, x: [x], lowered(through_a_reference)], ids=["mlir", "reference"])
def test_a_lowering_that_cannot_be_followed_goes_dense(lowering):
    with pytest.warns(NewtonxWarning, match="uses 'mystery'"):
        assert detect(linear_primitive(lowering).bind, 3).nnz == 9
