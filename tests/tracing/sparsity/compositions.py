"""Random functions of a 3 x 4 array, composed from every family of primitives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse

SHAPE = (3, 4)


def _mask(rng, shape=SHAPE, share=0.4):
    return rng.random(shape) < share


def _gather(rng):
    places, mode = rng.integers(-14, 14, SHAPE), rng.choice(["clip", "fill"])
    return lambda a, b: a.ravel().at[places].get(mode=mode, fill_value=0.0)


def _scatter(rng):
    places, operation = rng.permutation(6)[:2], rng.choice(["set", "add", "multiply", "min", "max"])

    def scatter(a, b):
        return getattr(a.at[:, places], operation)(b[:, 1:3], mode="drop", unique_indices=True)

    return scatter


def _segments(rng):
    segments = rng.integers(0, 12, 12)
    return lambda a, b: jax.ops.segment_sum(a.ravel(), segments, 12).reshape(SHAPE)


def _along(operation):
    def draw(rng):
        axis = int(rng.integers(2))
        return lambda a, b: jnp.broadcast_to(operation(a, axis), SHAPE)

    return draw


def _with(constant, function):
    def draw(rng):
        value = constant(rng)
        return lambda a, b: function(value, a, b)

    return draw


def _fixed(function):
    return lambda rng: function


def _sparse_matrix(rng):
    return _mask(rng, (4, 4), 0.3) * rng.uniform(0.5, 1, (4, 4))


def _nested(wrap):
    def draw(rng):
        first, second = (SIMPLE[rng.integers(len(SIMPLE))](rng) for _ in range(2))
        return lambda a, b: wrap(first, second, a, b)

    return draw


@jax.custom_jvp
def _leaky(a):
    return a


_leaky.defjvp(lambda primals, tangents: (primals[0], tangents[0] + jnp.roll(tangents[0], 1, 0)))

SIMPLE = [
    _fixed(lambda a, b: jnp.sin(a) + b),
    _fixed(lambda a, b: a * b),
    _fixed(jnp.maximum),
    _fixed(lambda a, b: jnp.where(a > b, a[::-1], 0.0)),
    _fixed(lambda a, b: a.T.reshape(SHAPE)),
    _fixed(lambda a, b: jnp.concatenate([a[:, 2:], b[:, :2]], 1)),
    _fixed(lambda a, b: lax.pad(a[:2, :2], b[0, 0], [(0, 0, 1), (-1, 2, 1)])),
    _fixed(lambda a, b: lax.dynamic_update_slice(a, b[:1, :2], ((a[0, 0] > 0).astype(int), jnp.asarray(1)))),
    _fixed(lambda a, b: a[(b[:, 0] > 0).astype(int) + np.array([0, 1, 1])]),
    _fixed(lambda a, b: lax.reduce_window(a, -np.inf, lax.max, (1, 2), (1, 1), "SAME")),
    _fixed(lambda a, b: jnp.fft.irfft(jnp.fft.rfft(a) ** 2, 4)),
    _fixed(lambda a, b: jnp.linalg.solve(a.reshape(3, 2, 2) ** 2 + np.diag([9, 99]), b.reshape(3, 2, 2)).reshape(3, 4)),
    _fixed(lambda a, b: lax.stop_gradient(a) * b),
    _fixed(lambda a, b: _leaky(a)),
    _with(_mask, lambda mask, a, b: jnp.where(mask, a, b)),
    _with(_mask, lambda mask, a, b: a * mask + b * np.roll(mask, 1)),
    _with(_sparse_matrix, lambda matrix, a, b: a @ matrix),
    _with(_sparse_matrix, lambda matrix, a, b: (sparse.BCOO.fromdense(matrix, nse=16) @ a.T).T),
    _with(lambda rng: _mask(rng, 3, 0.6) * 1.0, lambda w, a, b: jax.vmap(lambda r: jnp.convolve(r, w, "same"))(a)),
    _gather,
    _scatter,
    _segments,
    _along(lambda a, axis: a.sum(axis, keepdims=True)),
    _along(lambda a, axis: a.max(axis, keepdims=True)),
    _along(jnp.cumsum),
    _along(jnp.sort),
    _along(lambda a, axis: jnp.roll(a, 1, axis)),
]

NESTED = [
    _nested(lambda f, g, a, b: lax.cond(a[0, 0] > b[1, 1], f, g, a, b)),
    _nested(lambda f, g, a, b: lax.fori_loop(0, 3, lambda i, c: f(jnp.tanh(c), b), a)),
    _nested(lambda f, g, a, b: lax.fori_loop(0, 3, lambda i, c: c.at[i].set(f(jnp.tanh(c), b)[2 - i]), a)),
    _nested(lambda f, g, a, b: lax.scan(lambda c, row: (jnp.tanh(f(c, b)), g(c, b)[0] * row), a, b)[1]),
    _nested(lambda f, g, a, b: lax.map(lambda i: f(a, b)[i], np.array([2, 0, 0]))),
    _nested(
        lambda f, g, a, b: lax.while_loop(
            lambda c: c[0] < 1 + b[0, 0] ** 2, lambda c: (c[0] + 1, jnp.tanh(f(c[1], b))), (0.0, a)
        )[1]
    ),
    _nested(lambda f, g, a, b: jax.jit(f)(jax.checkpoint(g)(a, b), b)),
]


def random_function(seed):
    rng = np.random.default_rng(seed)
    steps = []
    for count in range(1, rng.integers(3, 6)):
        family = NESTED if rng.random() < 0.3 else SIMPLE
        steps.append((family[rng.integers(len(family))](rng), rng.integers(count)))

    def function(x):
        values = [x]
        for step, other in steps:
            values.append(step(values[-1], values[other]))
        return values[-1]

    return function
