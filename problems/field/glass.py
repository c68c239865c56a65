"""The temperature T across a layer of molten glass between two black walls, which conducts and radiates.

    d/dz (q - conductivity dT/dz) = 0,    E = index^2 sigma T^4,    s = absorption z
    q(s) = 2 E(0) E3(s) - 2 E(S) E3(S - s) + 2 integral from 0 to S of sign(s - t) E2(|s - t|) E(t) dt

E2 and E3 are exponential integrals. The glass is grey and does not scatter. Every cell radiates to every other, so the
Jacobian is dense, and conduction makes it ill-conditioned. The unknowns are in K and the equations in W / m^2.
"""

import numpy as np
from scipy.constants import Stefan_Boltzmann
from scipy.special import expn

THICKNESS, REFRACTIVE_INDEX = 0.1, 1.5  # m, and 1
HOT_WALL, COLD_WALL = 1800.0, 1100.0  # K


def emissive_power(temperature):
    return REFRACTIVE_INDEX**2 * Stefan_Boltzmann * temperature**4


class Glass:
    def __init__(self, cells=1200, absorption=40.0, conductivity=1.2):
        faces = THICKNESS / 2 * (1 + np.tanh(np.linspace(-2, 2, cells + 1)) / np.tanh(2))  # finer at the walls
        centres = (faces[1:] + faces[:-1]) / 2
        self.conductances = conductivity / np.diff(centres, prepend=0, append=THICKNESS)
        transmitted = 2 * expn(3, absorption * np.abs(faces[:, None] - faces))
        self.flux_from_cells = np.diff(transmitted, axis=1)  # at each face, for a unit of each cell's emissive power
        self.flux_from_walls = transmitted[0] * emissive_power(HOT_WALL) - transmitted[-1] * emissive_power(COLD_WALL)
        self.start = np.interp(centres, [0, THICKNESS], [HOT_WALL, COLD_WALL])

    def heat_flux(self, temperature):
        xp = temperature.__array_namespace__()  # NumPy or JAX
        conducted = -self.conductances * xp.diff(temperature, prepend=HOT_WALL, append=COLD_WALL)
        return conducted + self.flux_from_walls + self.flux_from_cells @ emissive_power(temperature)

    def residual(self, temperature):
        flux = self.heat_flux(temperature)
        return flux[1:] - flux[:-1]


def build(cells=1200, absorption=40.0, conductivity=1.2):
    """The absorption is in 1 / m, and the conductivity in W / (m K)."""
    model = Glass(cells, absorption, conductivity)
    return model.residual, model.start
