import jax.numpy as jnp
import numpy as np
import pytest

import newtonx as nx


def final(integrator, fun, steps, end=1.0):
    p, h = nx.Program(), end / steps
    p.output(lambda y: y, p.repeat("y", integrator(fun), p.input("y0"), h, per_step=h * np.arange(steps)))
    return p.evaluate(1.0)[0]


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [nx.Euler, nx.RK4, nx.DormandPrince, nx.Radau])
def test_the_order(integrator):
    exact = 1 / (2 - np.cos(1.0))
    coarse, fine = (final(integrator, lambda t, y: -jnp.sin(t) * y**2, steps) - exact for steps in (24, 48))
    assert np.log2(abs(coarse / fine)) == pytest.approx(integrator.order, abs=0.35)


def test_radau_is_l_stable():
    z = -1e6
    assert final(nx.Radau, lambda t, y: z * y, 1) == pytest.approx((1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6))


def test_a_rate_of_another_shape_is_refused():
    with pytest.raises(nx.InputError, match=r"shape of y, \(\), but it has shape \(2,\)"):
        final(nx.RK4, lambda t, y: [y, y], 2)
