"""The endemic state of an infection that gives no immunity, on a network of contacts, in the mean-field approximation.

    (1 - p) (imported + transmission A p) - recovery p = 0

p is the probability that each person is infected, and A holds the hours a day that two people spend together. The
equations are in 1 / day. The network is random with a heavy tail of degrees (Chung and Lu's model): the Jacobian is
sparse and well conditioned, but it has hubs and no small separators, so its factors are nearly dense.
"""

import numpy as np
import scipy.sparse as sp

RECOVERY, IMPORTED = 1 / 7, 1e-5  # 1 / day
MEAN_CONTACTS = 12


class Epidemic:
    def __init__(self, people=100_000, transmission=0.008, seed=0):
        rng = np.random.default_rng(seed)
        sociability = 1 + rng.pareto(2.5, people)
        a, b = rng.choice(people, (2, people * MEAN_CONTACTS // 2), p=sociability / sociability.sum())
        hours = sp.coo_array((rng.gamma(2, 1, len(a))[a != b], (a[a != b], b[a != b])), shape=(people, people))
        self.rates = sp.csr_array(transmission * (hours + hours.T))
        self.contacts = self.rates.tocoo()
        self.start = np.full(people, 0.5)

    def residual(self, infected):
        import jax  # here, so that a solver that needs only the network never loads JAX

        contacts = self.contacts
        force = IMPORTED + jax.ops.segment_sum(contacts.data * infected[contacts.col], contacts.row, len(infected))
        return (1 - infected) * force - RECOVERY * infected


def build(people=100_000, transmission=0.008, seed=0):
    """`transmission` is the rate of infection for an hour of contact."""
    model = Epidemic(people, transmission, seed)
    return model.residual, model.start
