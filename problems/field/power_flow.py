"""AC power flow: the voltages V at which each bus of a network takes in its given complex power S.

    mismatch = V conj(Y V) - S,    with Y the bus admittance matrix, all in per-unit values

The unknowns are the angles at the PV and PQ buses, then the magnitudes at the PQ buses. The equations are the real
mismatch at the former and the reactive mismatch at the latter.
"""

import numpy as np

if __package__:
    from . import networks
else:  # the command line runs this file as a script
    import networks


class PowerFlow:
    def __init__(self, buses=118, seed=0, network="", folder=""):
        if network:
            self.network = networks.read_network(networks.find_network(network, folder))
        else:
            self.network = networks.synthetic_network(buses, seed)
        self.pv_and_pq = np.concatenate([self.network.pv, self.network.pq])
        self.start = self.unknowns_of(self.network.V0)

    def unknowns_of(self, voltage):
        return np.concatenate([np.angle(voltage)[self.pv_and_pq], np.abs(voltage)[self.network.pq]])

    def residual(self, x):
        import jax  # here, so that a solver that needs only the network never loads JAX
        import jax.numpy as jnp

        net, angles = self.network, len(self.pv_and_pq)
        angle = jnp.angle(net.V0).at[self.pv_and_pq].set(x[:angles])
        magnitude = jnp.abs(net.V0).at[net.pq].set(x[angles:])
        voltage = magnitude * jnp.exp(1j * angle)
        current = jax.ops.segment_sum(net.admittance * voltage[net.columns], net.rows, len(voltage))
        mismatch = voltage * current.conj() - net.power
        return jnp.concatenate([mismatch[self.pv_and_pq].real, mismatch[net.pq].imag])


def build(buses=118, seed=0, network="", folder=""):
    """A synthetic network, or the real one in NETWORK.npz, which is in `folder` or else in $NEWTONX_NETWORKS."""
    model = PowerFlow(buses, seed, network, folder)
    return model.residual, model.start
