"""Several threads may trace at once, and share a program from its first use."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.program import fused
from newtonx.tracing import cached_property


def together(function, count=3):
    barrier = threading.Barrier(count)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda number: (barrier.wait(), function(number))[1], range(count)))


def test_tracing_on_two_threads_leaves_the_warning_filters_alone():
    before = list(warnings.filters)

    def f(x):
        assert warnings.filters == before
        return x**3 + x.mean()

    together(lambda _: [nx.trace(f, np.zeros(100)) for _ in range(15)], 2)
    assert warnings.filters == before


def test_threads_that_fill_a_cache_together_get_one_value():
    barrier = threading.Barrier(2)

    class Holder:
        @cached_property
        def value(self):
            barrier.wait(10)
            return object()

    holder = Holder()
    assert together(lambda _: holder.value, 2) == [holder.value] * 2


@pytest.mark.slow
@pytest.mark.parametrize("is_fused", [True, False])
def test_threads_share_a_program_from_its_first_use(is_fused, monkeypatch):
    if not is_fused:
        monkeypatch.setattr(fused, "_MOST_STAGES", 0)
    p = nx.Program()
    y = p.implicit("y", lambda y, x: jnp.sinh(y) - x, p.input("x", 4), guess=np.zeros(4))
    p.output(lambda z: (jnp.sinh(z / 8) ** 3).sum(), p.repeat("z", lambda z: 2 * z, y, steps=3))
    points = np.arange(1.0, 13).reshape(3, 4) / 5
    results = together(lambda number: (p.linearize(points[number]).jacobian(), nx.hessian(p, points[number])))
    for x, (jacobian, hessian) in zip(points, results, strict=True):
        assert_allclose(jacobian[0], 3 * x**2)
        assert_allclose(hessian, np.diag(6 * x), atol=1e-12)
