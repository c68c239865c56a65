"""The structure of a fluid of Gaussian cores, by the Ornstein-Zernike equation in the hypernetted-chain closure.

    c(r) = exp(g(r) - repulsion exp(-r^2)) - 1 - g(r),    G(k) = density C(k)^2 / (1 - density C(k))

The unknown g is the indirect correlation, and c is the direct one. Capitals are their Fourier transforms in three
dimensions, which for radial functions are sine transforms. Lengths are in core radii, and energies in kT.
"""

import jax.numpy as jnp
import numpy as np

RANGE = 40.0


def sine_transform(values):
    """sum_j values[j] sin(pi j m / n) for j and m from 1 to n - 1, by an FFT of length 2 n."""
    n = len(values) + 1
    return -jnp.fft.rfft(jnp.pad(values, (1, n)))[1:n].imag


class Liquid:
    def __init__(self, n=16384, density=0.3, repulsion=4.0):
        self.density = density
        self.r, self.k = RANGE / n * np.arange(1, n), np.pi / RANGE * np.arange(1, n)
        self.potential = repulsion * np.exp(-(self.r**2))
        self.start = np.zeros(n - 1)

    def residual(self, indirect):
        r, k = self.r, self.k
        direct = jnp.exp(indirect - self.potential) - 1 - indirect
        direct_k = 4 * np.pi * r[0] / k * sine_transform(r * direct)
        indirect_k = self.density * direct_k**2 / (1 - self.density * direct_k)
        return indirect - k[0] / (2 * np.pi**2 * r) * sine_transform(k * indirect_k)


def build(n=16384, density=0.3, repulsion=4.0):
    """n intervals in the radius."""
    model = Liquid(n, density, repulsion)
    return model.residual, model.start
