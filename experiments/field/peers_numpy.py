"""The peers that do not use JAX. Each takes a model and a tolerance, and returns a function that solves it."""

import numpy as np
import scipy.linalg
import scipy.optimize

from experiments.field.newton import damped_newton
from problems.field import epidemic, glass


def pypower_newton(model, tol):
    """PYPOWER's power flow: a Jacobian derived by hand, and SuperLU."""
    from pypower.newtonpf import newtonpf
    from pypower.ppoption import ppoption

    net = model.network
    admittances, options = net.admittance_matrix(), ppoption(PF_TOL=tol, VERBOSE=0)

    def solve():
        voltage, converged, _ = newtonpf(admittances, net.power, net.V0.copy(), net.ref, net.pv, net.pq, options)
        if not converged:
            raise RuntimeError("PYPOWER did not converge")
        return model.unknowns_of(voltage)

    return solve


def casadi_newton(model, tol):
    """CasADi's Newton method, on the scalar expressions that the model makes of an array of symbols."""
    import casadi

    symbols = casadi.SX.sym("x", model.start.size)
    equations = model.residual(np.fromiter(casadi.vertsplit(symbols), object))
    problem = {"x": symbols, "g": casadi.vertcat(*equations)}
    options = {"abstol": tol, "max_iter": 200, "show_eval_warnings": False}  # its line search meets overflows
    finder = casadi.rootfinder("finder", "newton", problem, options)
    return lambda: finder(model.start, []).full().ravel()


def dense_newton_by_hand(model, tol):
    """For the glass: the Jacobian is a dense matrix with scaled columns plus a tridiagonal one, and goes to LAPACK."""
    exchange = np.asfortranarray(np.diff(model.flux_from_cells, axis=0))
    cell, conductances = np.arange(len(exchange)), model.conductances

    def direction(temperature, residual):
        jacobian = exchange * (4 * glass.emissive_power(temperature) / temperature)
        jacobian[cell, cell] += conductances[1:] + conductances[:-1]
        jacobian[cell[1:], cell[:-1]] -= conductances[1:-1]
        jacobian[cell[:-1], cell[1:]] -= conductances[1:-1]
        return scipy.linalg.lu_solve(scipy.linalg.lu_factor(jacobian, overwrite_a=True, check_finite=False), -residual)

    return lambda: damped_newton(model.residual, direction, model.start, tol)


def bands_by_hand(model, _):
    """For the spectrum: a Jacobian derived by hand, which is far cheaper than `jacfwd`'s, and SciPy's fit."""
    powers, weights = model.shifts ** np.arange(3)[:, None], 1 / np.sqrt(model.counts)

    def bands(x):
        centre, height, width, mix = x[:-3].reshape(4, -1, 1)
        offset = 2 * (model.shifts - centre) / width
        return height, width, mix, offset, 1 / (1 + offset**2), np.exp(-np.minimum(np.log(2) * offset**2, 200))

    def residual(x):
        height, _, mix, _, lorentzian, gaussian = bands(x)
        peaks = (height * mix).ravel() @ lorentzian + (height * (1 - mix)).ravel() @ gaussian
        return (peaks + x[-3:] @ powers - model.counts) * weights

    def jacobian(x):
        height, width, mix, offset, lorentzian, gaussian = bands(x)
        by_centre = 4 * height / width * offset * (mix * lorentzian**2 + (1 - mix) * np.log(2) * gaussian)
        by_height, by_mix = mix * lorentzian + (1 - mix) * gaussian, height * (lorentzian - gaussian)
        return (np.vstack([by_centre, by_height, by_centre * offset / 2, by_mix, powers]) * weights).T

    options = {"method": "lm", "x_scale": "jac", "ftol": 1e-12, "xtol": 1e-12}
    return lambda: scipy.optimize.least_squares(residual, model.start, jacobian, **options).x


def fixed_point(model, tol):
    """For the epidemic: the usual iteration p = force / (force + recovery), with one sparse product a step."""

    def solve():
        infected = model.start
        for _ in range(10_000):
            force = epidemic.IMPORTED + model.rates @ infected
            turnover = force + epidemic.RECOVERY
            if np.abs(force - turnover * infected).max() <= tol:
                return infected
            infected = force / turnover
        raise RuntimeError("the iteration did not converge")

    return solve
