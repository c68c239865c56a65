"""Steady flow in a square cavity whose lid slides at unit speed, in stream function psi and vorticity w.

    laplace(psi) + w = 0,    laplace(w) / Re - psi_y w_x + psi_x w_y = 0

Differences are central. On the walls psi = 0, and Thom's formula gives w. The fluid starts at rest.
"""

import jax.numpy as jnp
import numpy as np


class Cavity:
    def __init__(self, n=128, reynolds=100.0):
        self.n, self.reynolds = n, reynolds
        self.start = np.zeros(2 * (n - 1) ** 2)

    def derivatives(self, field):
        """The derivatives by x and by y, and the Laplacian, at the inner nodes."""
        east, west, north, south = field[2:, 1:-1], field[:-2, 1:-1], field[1:-1, 2:], field[1:-1, :-2]
        laplacian = (east + west + north + south - 4 * field[1:-1, 1:-1]) * self.n**2
        return (east - west) * (self.n / 2), (north - south) * (self.n / 2), laplacian

    def residual(self, x):
        n = self.n
        inner_stream, inner_vorticity = x.reshape(2, n - 1, n - 1)
        stream, vorticity = jnp.pad(inner_stream, 1), jnp.pad(inner_vorticity, 1)
        thom = -2 * n**2 * stream
        vorticity = vorticity.at[0].set(thom[1]).at[n].set(thom[n - 1])
        vorticity = vorticity.at[:, 0].set(thom[:, 1]).at[:, n].set(thom[:, n - 1] - 2 * n)
        stream_x, stream_y, stream_laplacian = self.derivatives(stream)
        vorticity_x, vorticity_y, vorticity_laplacian = self.derivatives(vorticity)
        transport = vorticity_laplacian / self.reynolds - stream_y * vorticity_x + stream_x * vorticity_y
        return jnp.stack([stream_laplacian + inner_vorticity, transport]).ravel()


def build(n=128, reynolds=100.0):
    """n x n cells. Rounding errors grow as n^2, so solve it with `--tol 1e-8`."""
    model = Cavity(n, reynolds)
    return model.residual, model.start
