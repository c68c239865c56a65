"""Problems whose Jacobians are dense, with what is known of them independently."""

import jax
import jax.numpy as jnp
import numpy as np


def smoothing(n):
    """A periodic convolution with a Gaussian, by FFT."""
    symbol = np.exp(-0.02 * np.arange(n // 2 + 1.0) ** 2)
    return lambda u: jnp.fft.irfft(symbol * jnp.fft.rfft(u), n)


def convolution_equation(n):
    """u + K(u^3) / 2 = b, with b made so that the root is known."""
    smooth, root = smoothing(n), 1 + 0.5 * np.sin(2 * np.pi * np.arange(n) / n)
    with jax.enable_x64(True):
        load = np.asarray(root + smooth(root**3) / 2)
    return (lambda u: u + smooth(u**3) / 2 - load), root


def decaying_equation(n):
    """The same, with a root that falls far below the rounding errors of the FFT."""
    grid = np.linspace(-40, 40, n, endpoint=False)
    symbol, root = np.exp(-((np.pi / 40 * np.arange(n // 2 + 1)) ** 2)), np.exp(-(grid**2) / 4)

    def operator(u):
        return u + jnp.fft.irfft(symbol * jnp.fft.rfft(jnp.expm1(u)), n)

    with jax.enable_x64(True):
        load = np.where(np.abs(grid) < 20, operator(root), 0.0)
    return (lambda u: operator(u) - load), root


def dense_jacobian(f, x):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.jacfwd(f))(x)), np.asarray(jax.jit(f)(x))


def notes(solution):
    return " ".join(note for row in solution.history for note in row.notes)
