"""The field problems at tiny sizes, against physical laws and known limits."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.optimize

from experiments.field import peers_jax, peers_numpy
from experiments.field.cases import CASES
from experiments.field.contender import newtonx_solver, recomputed_residual
from newtonx.cli.model import load_model
from problems.field import (
    cavity,
    deblurring,
    diode,
    distillation,
    elasticity,
    epidemic,
    forced_reaction,
    glass,
    households,
    liquid,
    power_flow,
    spectrum,
)
from tests.pages import ROOT


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def root(model):
    """A root by MINPACK's differences, which need nothing of newtonx."""
    residual, shape = jax.jit(model.residual), model.start.shape
    result = scipy.optimize.root(lambda x: np.ravel(residual(x.reshape(shape))), model.start.ravel(), tol=1e-11)
    assert np.abs(result.fun).max() < 1e-7
    return result.x.reshape(shape)


def test_power_flow_balances_each_bus_from_a_flat_start():
    model = power_flow.PowerFlow(40)
    net, x = model.network, root(model)
    angle, magnitude = np.zeros(40), np.abs(net.V0)
    angle[model.pv_and_pq], magnitude[net.pq] = x[:39], x[39:]
    Y, difference = net.admittance_matrix().toarray(), angle[:, None] - angle
    real = magnitude * ((Y.real * np.cos(difference) + Y.imag * np.sin(difference)) @ magnitude)
    reactive = magnitude * ((Y.real * np.sin(difference) - Y.imag * np.cos(difference)) @ magnitude)
    np.testing.assert_allclose(real[model.pv_and_pq], net.power.real[model.pv_and_pq], atol=1e-7)
    np.testing.assert_allclose(reactive[net.pq], net.power.imag[net.pq], atol=1e-7)
    assert 0 < real.sum() < 0.02 * -real[net.pq].sum()  # the losses
    assert magnitude.min() > 0.9


def test_slow_flow_in_the_cavity_has_the_symmetric_vortex_of_stokes_flow():
    stream = root(cavity.Cavity(12, reynolds=0.01)).reshape(2, 11, 11)[0]
    np.testing.assert_allclose(stream, stream[::-1], atol=1e-5)
    assert stream.min() == pytest.approx(-0.100, rel=0.04)


@pytest.mark.slow
def test_elasticity_passes_the_patch_test(rng):
    model, strain = elasticity.Elasticity(3), 0.1 * rng.normal(size=(3, 3))
    model.imposed = (model.nodes @ strain.T).ravel()
    energy, forces = jax.jit(jax.value_and_grad(model.energy))(model.imposed[model.free])
    log_j = np.log(np.linalg.det(np.eye(3) + strain))
    assert energy == pytest.approx(np.trace(strain) + np.sum(strain**2) / 2 - log_j + 0.75 * log_j**2, rel=1e-12)
    is_inner = np.repeat(((model.nodes > 0) & (model.nodes < 1)).all(axis=1), 3)[model.free]
    np.testing.assert_allclose(np.asarray(forces)[is_inner], np.zeros(24), atol=1e-14)


@pytest.mark.slow
def test_the_column_conserves_and_separates_the_components():
    x, temperature, down, up = distillation.split_trays(root(distillation.Distillation(8))[:-8])
    distillate, bottoms = up[0] * distillation.vapour_fractions(x, temperature)[0], down[-1] * x[-1]
    np.testing.assert_allclose(distillate + bottoms, 100 * distillation.FEED_FRACTIONS, rtol=1e-7)
    assert np.all(np.diff(distillate / bottoms) < 0)
    assert np.all(np.diff(temperature, axis=0) > 0)


@pytest.mark.slow
def test_households_stay_in_the_steady_state_without_a_shock():
    model = households.Households(periods=4, points=15, shock=0.0)
    assert model.steady_distribution.sum() == pytest.approx(1)
    assert model.discount * (1 + households.STEADY_INTEREST) < 1  # precautionary saving
    np.testing.assert_allclose(jax.jit(model.residual)(model.start), 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [forced_reaction.Periodic, forced_reaction.PeriodicImplicit])
def test_a_periodic_reaction_removes_what_is_fed(kind):
    """The sum of both equations, over a period and all cells, leaves only the feed and the decay of u."""
    model = kind(3)
    states = jax.lax.scan(lambda state, t: (model.step(state, t),) * 2, root(model), model.times)[1]
    assert np.asarray(states)[:, 0].mean() == pytest.approx(forced_reaction.RATES[0] + model.spot.mean(), rel=1e-7)


def test_a_dilute_liquid_has_the_convolution_of_two_gaussians():
    model = liquid.Liquid(512, density=1e-3, repulsion=1e-5)
    expected = 1e-3 * 1e-10 * (np.pi / 2) ** 1.5 * np.exp(-(model.r**2) / 2)
    np.testing.assert_allclose(-jax.jit(model.residual)(model.start), expected, atol=1e-4 * expected.max())


def test_glass_that_only_radiates_has_the_classical_flux():
    """A grey slab of optical thickness 1 passes 0.553 of the flux of a clear one."""
    model = glass.Glass(60, absorption=1 / glass.THICKNESS, conductivity=0.0)
    flux = model.heat_flux(peers_numpy.dense_newton_by_hand(model, 1e-6)())
    clear = glass.emissive_power(glass.HOT_WALL) - glass.emissive_power(glass.COLD_WALL)
    np.testing.assert_allclose(flux / clear, 0.553, atol=1e-3)


def test_clear_glass_has_a_linear_temperature():
    model = glass.Glass(20, absorption=0.0)
    np.testing.assert_allclose(model.residual(model.start), 0, atol=1e-7)


@pytest.mark.slow
def test_a_plane_diode_follows_shockleys_law():
    n, bias = 30, 0.5
    model = diode.Diode(n, bias, well_width=1.0, lifetime=1.0)
    balances, line = jax.jit(model.balances), model.start[:: n + 1]  # nothing varies across a plane diode

    def on_one_line(x):
        return np.asarray(balances(np.repeat(x, n + 1, axis=0)))[:: n + 1]

    for _ in range(40):  # Newton's method by central differences, with limited steps
        changes = 1e-6 * np.eye(line.size).reshape(-1, *line.shape)
        jacobian = np.transpose([(on_one_line(line + h) - on_one_line(line - h))[1:-1].ravel() / 2e-6 for h in changes])
        scale = np.abs(jacobian).max(axis=1)
        step = np.linalg.solve(jacobian / scale[:, None], -on_one_line(line)[1:-1].ravel() / scale)
        line = line + np.clip(step, -0.05, 0.05).reshape(line.shape)
        if np.abs(step).max() < 1e-9:
            break
    anode, cathode = on_one_line(line)[[0, -1], 1:].sum(axis=1) / (diode.SIDE / n / 2)
    depletion = 0.18e-4  # cm, nearly all of it in the substrate
    holes = diode.HOLE_MOBILITY / (diode.DONORS * (diode.SIDE - diode.WELL_DEPTH - depletion))
    electrons = diode.ELECTRON_MOBILITY / (diode.ACCEPTORS * diode.WELL_DEPTH)
    saturation = diode.CHARGE * diode.THERMAL_VOLTAGE * diode.INTRINSIC_DENSITY**2 * (holes + electrons)
    assert anode == pytest.approx(-cathode, rel=1e-6)
    assert anode == pytest.approx(saturation * np.expm1(bias / diode.THERMAL_VOLTAGE), rel=0.05)


def test_an_epidemic_below_its_threshold_only_amplifies_imported_cases():
    model = epidemic.Epidemic(50, transmission=0.001)
    infected = peers_numpy.fixed_point(model, 1e-15)()
    linear = np.linalg.solve(epidemic.RECOVERY * np.eye(50) - model.rates.toarray(), np.full(50, epidemic.IMPORTED))
    np.testing.assert_allclose(infected, linear, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(model.residual)(infected), 0, atol=1e-14)


@pytest.mark.slow
def test_the_fit_of_a_spectrum_finds_its_bands_and_leaves_only_noise():
    model = spectrum.Spectrum(3)
    x = peers_numpy.bands_by_hand(model, None)()
    np.testing.assert_allclose(x[:9], model.truth[:9], rtol=0.03)
    assert np.mean(jax.jit(model.residual)(x) ** 2) == pytest.approx(1, abs=0.2)
    assert recomputed_residual(CASES["spectrum"], model, x) < 1e-2


@pytest.mark.slow
def test_deblurring_halves_the_squared_error():
    model = deblurring.Deblurring(32)
    restored = peers_jax.lbfgs(model, 1e-5)()
    assert np.sum((restored - model.truth) ** 2) < 0.5 * np.sum((model.counts - model.truth) ** 2)


TINY = {"grid-118": 12, "cavity": 8, "elasticity": 2, "distillation": 8, "households": 4, "liquid": 64, "glass": 20}
TINY |= {"periodic": 3, "periodic-implicit": 3, "rates": 3, "diode": 8, "epidemic": 40, "spectrum": 2, "deblurring": 8}
PEER_PACKAGES = {"grid-118": "pypower", "cavity": "asdex", "diode": "asdex", "distillation": "casadi"}


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_newtonx_agrees_with_the_peer(name):
    pytest.importorskip(PEER_PACKAGES.get(name, "scipy"))
    case = replace(CASES[name], size=TINY[name], options={"points": 15} if name == "households" else {})
    model = case.build()
    expected = case.load_peer()(model, case.tol)()
    for declared in (False, True) if case.has_program else (False,):
        x = newtonx_solver(case, model, declared)()
        np.testing.assert_allclose(x, expected, atol=(1e-4 if case.goal == "minimize" else 1e-6) * np.abs(x).max())


@pytest.mark.slow
def test_the_command_line_loads_a_model_that_imports_its_neighbour(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)  # so that the path is restored afterwards
    program, x0 = load_model(ROOT / "problems/field/power_flow.py", ["buses=6"], finds_stages=False)
    np.testing.assert_allclose(program.evaluate(x0), jax.jit(power_flow.PowerFlow(6).residual)(x0), atol=1e-12)
