"""Dense AD as the judge of detected patterns."""

import jax
import numpy as np

from newtonx.tracing import double_precision, find_dependence, trace_function

# The tests trace hundreds of tiny functions, so compiling them well would be most of the time.
QUICK_COMPILATION = {"xla_backend_optimization_level": 0}


def real(*shape):
    return jax.ShapeDtypeStruct(shape, np.float64)


def trace(function, *shapes):
    arguments = [real(*shape) if isinstance(shape, tuple) else real(shape) for shape in shapes]
    return trace_function(function, arguments, "stage 'y'")


def detect(function, shape):
    return find_dependence(trace(function, shape), [0]).patterns[0]


def observe(traced, forward=True, points=40):
    """The entries that dense AD finds nonzero at any of some random points."""
    (argument,) = traced.arguments
    differentiate = jax.jacfwd if forward else jax.jacrev
    jacobian = jax.jit(differentiate(lambda x: traced(traced.constants, x)), compiler_options=QUICK_COMPILATION)
    random = np.random.default_rng(0)
    with double_precision():
        samples = np.array([jacobian(random.normal(size=argument.shape)) for _ in range(points)])
    samples = np.abs(np.nan_to_num(samples, nan=0)).reshape(points, int(np.prod(traced.shape)), argument.size)
    # Pivoting and FFTs leave rounding errors where the derivative is zero.
    return np.any(samples > 1e-13 * samples.max(axis=(1, 2), keepdims=True, initial=0), axis=0)


def check(function, shape, tight=True, points=40):
    """Assert that the pattern has every entry that AD finds and, if `tight`, no other. Return it as a dense array."""
    traced = trace(function, shape)
    dependence = find_dependence(traced, [0])
    (pattern,) = dependence.patterns
    assert pattern.dtype == bool
    assert pattern.has_canonical_format
    assert pattern.data.all()
    detected, observed = pattern.toarray(), observe(traced, dependence.forward, points)
    assert detected.shape == observed.shape
    assert not np.any(observed & ~detected), f"missing entries {np.argwhere(observed & ~detected).tolist()}"
    if tight:
        assert not np.any(detected & ~observed), f"needless entries {np.argwhere(detected & ~observed).tolist()}"
    return detected


def cases(**functions):
    """Arguments for `pytest.mark.parametrize` that name each function."""
    return {"argnames": "function", "argvalues": list(functions.values()), "ids": list(functions)}
