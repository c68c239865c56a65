"""Branches, scans and while loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.tracing import find_dependence
from newtonx.tracing.sparsity.interpreter import Interpreter
from tests.tracing.sparsity.dense_ad import cases, check, detect, trace

N = 8
BAND = np.eye(N) + np.eye(N, k=1)


def shift(y):
    return jnp.pad(y[:-1], (1, 0))


@pytest.mark.slow_except(
    "cond",
    "decided_cond",
    "switch",
    "batched_cond",
    "growing_band",
    "rotation",
    "swapping_carries",
    "constant_forcing",
    "late_step_differs",
    "fill",
    "accumulate",
    "sweep",
    "map_values",
    "map_indices",
    "map_rows",
    "recurrence",
    "reverse_recurrence",
    "delay",
    "trajectory",
    "probe",
    "trajectory_of_a_scalar",
    "no_steps",
    "nested",
    "counted_while",
    "while_on_values",
    "while_by_element",
)
@pytest.mark.parametrize(
    **cases(
        cond=lambda x: lax.cond(x[0] > 0, jnp.sin, shift, x),
        decided_cond=lambda x: lax.cond(jnp.arange(3).sum() > 2, jnp.sin, shift, x),
        switch=lambda x: lax.switch((x[0] > 0) + 1, [jnp.flip, jnp.sin, shift], x),
        batched_cond=lambda x: jax.vmap(lambda a, b: lax.cond(a > 0, lambda: a, lambda: b))(x, x[::-1]),
        growing_band=lambda x: lax.fori_loop(0, 3, lambda i, y: y + shift(y), x),
        rotation=lambda x: lax.fori_loop(0, 1003, lambda i, y: jnp.roll(y, 1), x),
        swapping_carries=lambda x: lax.fori_loop(0, 5, lambda i, c: (c[1], shift(c[0])), (x, jnp.zeros(N))),
        constant_forcing=lambda x: lax.fori_loop(0, 3, lambda i, y: shift(y) + x, jnp.zeros(N)),
        first_step_differs=lambda x: lax.fori_loop(0, 50, lambda i, y: lax.cond(i == 0, shift, jnp.sin, y), x),
        late_step_differs=lambda x: lax.fori_loop(0, 50, lambda i, y: lax.cond(i == 40, shift, jnp.sin, y), x),
        fill=lambda x: lax.fori_loop(0, N, lambda i, a: a.at[i].set(x[i] ** 2), jnp.zeros(N)),
        accumulate=lambda x: lax.fori_loop(1, N, lambda i, a: a.at[i // 2].add(x[i] * x[i - 1]), x),
        sweep=lambda x: lax.fori_loop(1, N, lambda i, a: a.at[i].add(a[i - 1]), x),
        map_values=lambda x: lax.map(jnp.sin, x),
        map_indices=lambda x: lax.map(lambda i: x[i] * x[(i + 3) % N], jnp.arange(N)),
        map_rows=lambda x: lax.map(lambda row: row @ x, BAND),
        recurrence=lambda x: lax.scan(lambda c, u: (c / 2 + u, c), 0.0, x),
        reverse_recurrence=lambda x: lax.scan(lambda c, u: (c / 2 + u, c * u), x[0], x, reverse=True),
        delay=lambda x: lax.scan(lambda c, u: ((c[1], u[0]), c[0] + u[1]), (x[0], x[1]), (x, x[::-1]))[1],
        trajectory=lambda x: lax.scan(lambda y, _: (y + shift(y), y), x, length=5)[1],
        probe=lambda x: lax.scan(lambda y, _: (y + shift(y), y[-1]), x, length=5)[1],
        trajectory_of_a_scalar=lambda x: lax.scan(lambda y, _: (shift(y), y), x * (np.arange(N) == 2), length=7)[1],
        no_steps=lambda x: lax.scan(lambda y, _: (shift(y), y), x, length=0),
        nested=lambda x: lax.fori_loop(0, 2, lambda i, y: lax.fori_loop(0, 2, lambda j, z: z + shift(z), y), x),
        gradient=jax.grad(lambda x: lax.fori_loop(1, N, lambda i, s: s + (x[i] - x[i - 1]) ** 4, 0.0)),
        counted_while=lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, shift(c[1])), (0, x))[1],
        while_on_values=lambda x: lax.while_loop(lambda y: y @ y > 1e-3, lambda y: y / 2 + shift(y) / 4, x),
        while_by_element=lambda x: jax.vmap(lambda a: lax.while_loop(lambda b: b < 3, lambda b: b + 1 + a**2, a))(x),
        endless_looking_while=lambda x: lax.while_loop(
            lambda c: c[0] < 30_000, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x)
        )[1],
    )
)
def test_is_tight(function):
    check(function, N, points=12)


def test_a_while_loop_has_no_reverse_mode():
    dependence = find_dependence(trace(lambda x: lax.while_loop(lambda y: y[0] < 1, jnp.exp, x), 3), [0])
    assert (dependence.forward, dependence.reverse) == (True, False)


@pytest.mark.parametrize(
    **cases(
        autonomous=lambda x, steps: lax.fori_loop(0, steps, lambda i, y: y + 0.1 * jnp.sin(y), x),
        forced=lambda x, steps: lax.fori_loop(0, steps, lambda i, y: y + jnp.arange(steps)[i] * jnp.sin(y), x),
        stencil=lambda x, steps: lax.fori_loop(0, steps, lambda i, y: y + shift(y), x),
        trajectory=lambda x, steps: lax.scan(lambda y, t: (y + t * jnp.sin(y), y), x, jnp.arange(steps))[1],
        mapped=lambda x, steps: lax.map(lambda i: x[i % N], jnp.arange(steps)),
    )
)
def test_work_does_not_grow_with_the_number_of_steps(function, monkeypatch):
    runs, run = [], Interpreter.run
    monkeypatch.setattr(Interpreter, "run", lambda *arguments: runs.append(1) or run(*arguments))
    detect(lambda x: function(x, 5000), N)
    assert len(runs) < 40
