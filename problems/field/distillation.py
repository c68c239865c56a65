"""A column that separates the alkanes from propane to octane, by the MESH equations. On tray j, from the top:

    mass          L[j-1] x[j-1] + V[j+1] y[j+1] - L[j] x[j] - V[j] y[j] + feed[j] z = 0
    equilibrium   y[j] = K(T[j], x[j]) x[j],    with Wilson's K and a regular solution's activities
    summation     sum(x[j]) = sum(y[j]) = 1
    heat          as for mass, with enthalpies

The reflux ratio replaces the heat balance of the condenser, and the flow of bottoms that of the reboiler. The bottoms
preheat the feed, which is then flashed. The unknowns are x, T, L and V of each tray, then x, T and the vapour fraction
of the flash. The functions take their array library from their arguments, so they run on symbols in NumPy arrays too.
"""

import numpy as np

import newtonx as nx

CRITICAL_TEMPERATURE = np.array([369.8, 425.1, 469.7, 507.6, 540.2, 568.7])  # K
CRITICAL_PRESSURE = np.array([42.5, 38.0, 33.7, 30.3, 27.4, 24.9])  # bar
ACENTRIC_FACTOR = np.array([0.152, 0.2, 0.252, 0.301, 0.35, 0.399])
HEAT_CAPACITY = np.array([120.0, 140.0, 167.0, 196.0, 225.0, 254.0])  # J / (mol K), of the liquid
LATENT_HEAT = 1e3 * np.array([15.0, 21.0, 26.4, 31.6, 36.6, 41.5])  # J / mol
SOLUBILITY = np.array([13.1, 13.7, 14.4, 14.9, 15.2, 15.4])  # MPa^(1/2)
FEED_FRACTIONS = np.array([0.05, 0.15, 0.25, 0.25, 0.2, 0.1])

PRESSURE = 4.0  # bar
FEED_FLOW, BOTTOMS_FLOW, REFLUX_RATIO = 100.0, 56.0, 2.0  # mol / s, mol / s and 1
FEED_TEMPERATURE, REFERENCE_TEMPERATURE = 370.0, 298.0  # K
PREHEATER_EFFICIENCY = 0.6
HEAT_UNIT = 1e4  # J / mol, which makes heat balances as large as mass balances


def vapour_fractions(x, temperature):
    mean_solubility = (x * SOLUBILITY).sum(axis=1, keepdims=True) / x.sum(axis=1, keepdims=True)
    log_activity = 13 * (SOLUBILITY - mean_solubility) ** 2 / temperature
    log_reduced_pressure = 5.373 * (1 + ACENTRIC_FACTOR) * (1 - CRITICAL_TEMPERATURE / temperature)
    return x * (CRITICAL_PRESSURE / PRESSURE) * x.__array_namespace__().exp(log_reduced_pressure + log_activity)


def liquid_enthalpy(x, temperature):
    return (x * HEAT_CAPACITY).sum(axis=1, keepdims=True) * (temperature - REFERENCE_TEMPERATURE)


def vapour_enthalpy(y, temperature):
    return (y * (LATENT_HEAT + 0.7 * HEAT_CAPACITY * (temperature - REFERENCE_TEMPERATURE))).sum(axis=1, keepdims=True)


def split_trays(column):
    """x, T, L and V, each with a row for a tray."""
    table = column.reshape(-1, 9)
    return table[:, :6], table[:, 6:7], table[:, 7:8], table[:, 8:]


def flashed_feed(flash):
    """The liquid's and the vapour's fractions, the part that is vapour, and the enthalpy of the whole."""
    x, temperature, vaporised = flash[None, :6], flash[None, 6:7], flash[None, 7:]
    y = vapour_fractions(x, temperature)
    enthalpy = (1 - vaporised) * liquid_enthalpy(x, temperature) + vaporised * vapour_enthalpy(y, temperature)
    return x, y, vaporised, enthalpy


def flash_equations(flash, column):
    x, y, vaporised, enthalpy = flashed_feed(flash)
    bottoms, temperature, flow, _ = split_trays(column[-9:])
    recovered = flow * (liquid_enthalpy(bottoms, temperature) - liquid_enthalpy(bottoms, FEED_TEMPERATURE))
    supplied = liquid_enthalpy(FEED_FRACTIONS[None], FEED_TEMPERATURE) + PREHEATER_EFFICIENCY / FEED_FLOW * recovered
    mass = (1 - vaporised) * x + vaporised * y - FEED_FRACTIONS
    equations = [mass, (y - x).sum(axis=1, keepdims=True), (enthalpy - supplied) / HEAT_UNIT]
    return flash.__array_namespace__().concatenate(equations, axis=1).ravel()


def tray_equations(column, flash):
    xp = column.__array_namespace__()
    x, temperature, liquid, vapour = split_trays(column)
    y = vapour_fractions(x, temperature)
    feed = FEED_FLOW * (np.arange(len(x))[:, None] == len(x) // 2)

    def net_inflow(falling, rising):
        nothing = np.zeros((1, falling.shape[1]))
        return xp.concatenate([nothing, falling[:-1]]) + xp.concatenate([rising[1:], nothing]) - falling - rising

    mass = net_inflow(liquid * x, vapour * y) + feed * FEED_FRACTIONS
    heat = net_inflow(liquid * liquid_enthalpy(x, temperature), vapour * vapour_enthalpy(y, temperature))
    heat = (heat + feed * flashed_feed(flash)[3]) / HEAT_UNIT
    heat = xp.concatenate([liquid[:1] - REFLUX_RATIO * vapour[:1], heat[1:-1], liquid[-1:] - BOTTOMS_FLOW])
    sums = [fractions.sum(axis=1, keepdims=True) - 1 for fractions in (x, y)]
    return xp.concatenate([mass, *sums, heat], axis=1).ravel()


class Distillation:
    def __init__(self, trays=120):
        """The start has linear profiles and constant molar overflow."""
        distillate = FEED_FLOW - BOTTOMS_FLOW
        reflux = REFLUX_RATIO * distillate
        top, bottom = [0.03, 0.22, 0.73, 0.02, 1e-6, 1e-6, 335], [1e-6, 1e-6, 0.02, 0.44, 0.36, 0.18, 415]
        liquid = reflux + FEED_FLOW * (np.linspace(0, 1, trays) >= 0.5)
        vapour = np.full(trays, reflux + distillate)
        vapour[0], liquid[-1] = distillate, BOTTOMS_FLOW
        column = np.column_stack([np.linspace(top, bottom, trays), liquid, vapour])
        self.start = np.concatenate([column.ravel(), FEED_FRACTIONS, [365.0, 0.2]])

    def residual(self, x):
        column, flash = x[:-8], x[-8:]
        return x.__array_namespace__().concatenate([tray_equations(column, flash), flash_equations(flash, column)])

    def program(self):
        """The flash is an implicit stage, so only the trays are unknowns."""
        p = nx.Program()
        column = p.input("trays", self.start.size - 8)
        p.output(tray_equations, column, p.implicit("flash", flash_equations, column, guess=self.start[-8:]))
        return p, self.start[:-8]

    def unknowns_of(self, solution):
        """The unknowns of `residual`, from a solution of the program."""
        return np.concatenate([solution.x, solution.values["flash"]])


def build(trays=120, declared=False):
    """The condenser and the reboiler count as trays."""
    model = Distillation(trays)
    return model.program() if declared else (model.residual, model.start)
