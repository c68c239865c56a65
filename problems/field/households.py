"""The path of capital K after a shock to productivity Z, among households that differ in income e and assets a.

    r[t] = share Z[t] K[t-1]^(share - 1) - depreciation,    w[t] = (1 - share) Z[t] K[t-1]^share
    1 / c[t] = discount (1 + r[t+1]) E[1 / c[t+1]],         c + a' = (1 + r) a + w e,    a' >= 0
    the mean of a' at time t = K[t]

This is Krusell and Smith's economy with perfect foresight. Policies go backwards in time by endogenous grid points,
and the distribution of households goes forwards by Young's lotteries. Few unknowns pass through large states.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

CAPITAL_SHARE, DEPRECIATION, STEADY_INTEREST = 0.11, 0.025, 0.01  # a period is a quarter
STEADY_CAPITAL = CAPITAL_SHARE / (STEADY_INTEREST + DEPRECIATION)  # in units of steady output
INCOMES = np.exp(np.linspace(-1, 1, 5)) / np.exp(np.linspace(-1, 1, 5)).mean()
_MOVES = 0.05 * (np.eye(5, k=1) + np.eye(5, k=-1))
TRANSITIONS = _MOVES + np.diag(1 - _MOVES.sum(axis=1))


class Households:
    def __init__(self, periods=100, points=200, shock=0.02):
        self.assets = np.geomspace(0.25, 200.25, points) - 0.25
        self.productivity = (1 + shock * 0.8 ** np.arange(periods)) / STEADY_CAPITAL**CAPITAL_SHARE
        self.start = np.full(periods, STEADY_CAPITAL)
        with jax.enable_x64(True):
            steady_state = jax.jit(self.steady_state)
            self.discount = brentq(lambda d: float(steady_state(d)[0]) - STEADY_CAPITAL, 0.95, 0.988, xtol=1e-13)
            _, self.steady_marginal_value, self.steady_distribution = map(np.asarray, steady_state(self.discount))

    def policy_step(self, next_marginal_value, interest, wage, discount):
        """The marginal value of assets and the savings in one period, for each income and point of the grid."""
        cash = (1 + interest) * self.assets + wage * INCOMES[:, None]
        cash_needed = self.assets + 1 / (discount * TRANSITIONS @ next_marginal_value)
        savings = jax.vmap(lambda has, needs: jnp.interp(has, needs, self.assets))(cash, cash_needed)
        return (1 + interest) / (cash - savings), savings

    def distribution_step(self, distribution, savings):
        """The next period's distribution, and this period's total savings."""
        assets, income = jnp.asarray(self.assets), np.arange(len(INCOMES))[:, None]
        above = jnp.clip(jnp.searchsorted(assets, savings), 1, len(assets) - 1)
        odds_below = (assets[above] - savings) / (assets[above] - assets[above - 1])
        moved = jnp.zeros_like(distribution).at[income, above - 1].add(odds_below * distribution)
        moved = moved.at[income, above].add((1 - odds_below) * distribution)
        return TRANSITIONS.T @ moved, jnp.vdot(distribution, savings)

    def steady_state(self, discount):
        """Total savings, the marginal values and the distribution, after long enough at the steady prices."""
        prices = STEADY_INTEREST, 1 - CAPITAL_SHARE
        value = 10 / (self.assets + INCOMES[:, None])
        value = jax.lax.fori_loop(0, 1500, lambda _, v: self.policy_step(v, *prices, discount)[0], value)
        savings = self.policy_step(value, *prices, discount)[1]
        uniform = jnp.full(savings.shape, 1 / savings.size)
        distribution = jax.lax.fori_loop(0, 4000, lambda _, d: self.distribution_step(d, savings)[0], uniform)
        return jnp.vdot(distribution, savings), value, distribution

    def residual(self, capital):
        installed = jnp.append(STEADY_CAPITAL, capital[:-1])
        output = self.productivity * installed**CAPITAL_SHARE
        prices = CAPITAL_SHARE * output / installed - DEPRECIATION, (1 - CAPITAL_SHARE) * output

        def look_back(value, price):
            return self.policy_step(value, *price, self.discount)

        savings = jax.lax.scan(look_back, self.steady_marginal_value, prices, reverse=True)[1]
        return jax.lax.scan(self.distribution_step, self.steady_distribution, savings)[1] - capital


def build(periods=100, points=200, shock=0.02):
    """The grid of assets has `points` points. The shock is relative, and decays by a fifth each period."""
    model = Households(periods, points, shock)
    return model.residual, model.start
