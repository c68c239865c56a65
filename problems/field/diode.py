"""A silicon diode under forward bias, by the drift-diffusion equations on a cross-section.

    div(permittivity grad psi) + q (p - n + doping) = 0,    div J_n = q R,    div J_p = -q R
    n = n_i exp((psi - phi_n) / V_T),    J_n = -q mu_n n grad phi_n
    p = n_i exp((phi_p - psi) / V_T),    J_p = -q mu_p p grad phi_p

R is Shockley-Read-Hall recombination, and the currents are Scharfetter and Gummel's. A p-type well lies in an n-type
substrate, with the anode on the well and the cathode underneath. The unknowns are the potential psi and the quasi-Fermi
potentials phi_n and phi_p, in V, at each node off the contacts. The equations are in C / cm and A / cm, so their terms
differ by many powers of ten, and no one tolerance on them means anything.
"""

import jax.numpy as jnp
import numpy as np
from scipy.constants import elementary_charge as CHARGE

PERMITTIVITY = 1.036e-12  # F / cm
THERMAL_VOLTAGE = 0.02585  # V, at 300 K
INTRINSIC_DENSITY, DONORS, ACCEPTORS = 1e10, 1e16, 1e17  # 1 / cm^3
ELECTRON_MOBILITY, HOLE_MOBILITY = 1100.0, 400.0  # cm^2 / (V s)
SIDE, WELL_DEPTH = 3e-4, 1e-4  # cm


def bernoulli(x):
    """x / (e^x - 1), by its series where that is 0 / 0."""
    is_small = jnp.abs(x) < 1e-4
    safe = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, 1 - x / 2 + x**2 / 12, safe / jnp.expm1(safe))


class Diode:
    def __init__(self, n=60, bias=0.55, well_width=0.5, lifetime=1e-7):
        self.lifetime = lifetime
        depth, across = np.indices((n + 1, n + 1)).reshape(2, -1) / n
        in_well = (depth < WELL_DEPTH / SIDE) & (across <= well_width)
        self.doping = DONORS - ACCEPTORS * in_well
        self.anode, self.cathode = (depth == 0) & ((across <= well_width / 2) | (well_width >= 1)), depth == 1

        # Each node has a box, which the boundary cuts in half. An edge's weight is its box's side over its length.
        node, widths = np.arange((n + 1) ** 2).reshape(n + 1, n + 1), np.r_[0.5, np.ones(n - 1), 0.5]
        self.areas = (SIDE / n) ** 2 * np.outer(widths, widths).ravel()
        self.tails, self.heads = np.r_[node[:-1], node.T[:-1]].ravel(), np.r_[node[1:], node.T[1:]].ravel()
        self.weights = np.tile(widths, 2 * n)

        # The start is neutral, with flat quasi-Fermi potentials. At a contact both equal its voltage.
        neutral = bias * in_well + THERMAL_VOLTAGE * np.arcsinh(self.doping / (2 * INTRINSIC_DENSITY))
        self.potentials = np.column_stack([neutral, bias * self.anode, bias * ~self.cathode])
        self.free = np.flatnonzero(~(self.anode | self.cathode))
        self.start = self.potentials[self.free]

    def balances(self, x):
        """The three equations at every node. At a contact the last two add up to the current that enters there."""
        psi, phi_n, phi_p = jnp.asarray(self.potentials).at[self.free].set(x).T / THERMAL_VOLTAGE
        electrons, holes = INTRINSIC_DENSITY * jnp.exp(psi - phi_n), INTRINSIC_DENSITY * jnp.exp(phi_p - psi)
        excess = INTRINSIC_DENSITY**2 * jnp.expm1(phi_p - phi_n)
        recombination = excess / (self.lifetime * (electrons + holes + 2 * INTRINSIC_DENSITY))

        tails, heads = self.tails, self.heads
        rise = psi[heads] - psi[tails]
        electron_current = electrons[tails] * bernoulli(-rise) * jnp.expm1(phi_n[tails] - phi_n[heads])
        hole_current = -holes[tails] * bernoulli(rise) * jnp.expm1(phi_p[heads] - phi_p[tails])
        fluxes = [
            PERMITTIVITY * rise,
            CHARGE * ELECTRON_MOBILITY * electron_current,
            CHARGE * HOLE_MOBILITY * hole_current,
        ]
        fluxes = THERMAL_VOLTAGE * self.weights[:, None] * jnp.stack(fluxes, axis=1)
        sources = jnp.stack([holes - electrons + self.doping, -recombination, recombination], axis=1)
        return (CHARGE * self.areas[:, None] * sources).at[tails].add(fluxes).at[heads].add(-fluxes)

    def residual(self, x):
        return self.balances(x)[self.free]


def build(n=60, bias=0.55, well_width=0.5, lifetime=1e-7):
    """n x n cells. The bias is in V, the well's width is a part of the whole, and the carriers' lifetime is in s."""
    model = Diode(n, bias, well_width, lifetime)
    return model.residual, model.start
