"""A picture for each model in `problems/field/`, with the arguments of those in `pictures.py`."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from experiments.gallery.pictures import GUESS, filled_contours
from problems.field.deblurring import Deblurring
from problems.field.diode import INTRINSIC_DENSITY, SIDE, THERMAL_VOLTAGE, Diode
from problems.field.distillation import split_trays
from problems.field.elasticity import Elasticity
from problems.field.epidemic import Epidemic
from problems.field.glass import COLD_WALL, HOT_WALL, THICKNESS, Glass
from problems.field.households import STEADY_CAPITAL, Households
from problems.field.liquid import Liquid
from problems.field.power_flow import PowerFlow
from problems.field.spectrum import Spectrum


def power_flow(figure, saved, **options):
    model = PowerFlow(**options)
    network, magnitude, angle = model.network, np.abs(model.network.V0), np.angle(model.network.V0)
    angle[model.pv_and_pq], magnitude[network.pq] = np.split(saved["x"], [len(model.pv_and_pq)])
    quantities = {"voltage magnitude (per unit)": magnitude, "voltage angle (degrees)": np.degrees(angle)}
    kinds = {"load (PQ)": (network.pq, "."), "generator (PV)": (network.pv, "^"), "reference": (network.ref, "s")}
    for axes, (label, values) in zip(figure.subplots(1, 2), quantities.items(), strict=True):
        lines = [axes.plot(buses, values[buses], marker, markersize=5)[0] for buses, marker in kinds.values()]
        axes.set(xlabel="bus", ylabel=label)
    figure.legend(lines, kinds, loc="outside upper center", ncols=3)


def cavity(figure, saved, n):
    stream, grid = np.pad(saved["x"].reshape(2, n - 1, n - 1)[0], 1), np.linspace(0, 1, n + 1)
    left, right = figure.subplots(1, 2)
    levels = stream.min() * np.array([0.97, 0.85, 0.7, 0.5, 0.3, 0.1, 0.02, 0.002])
    left.contour(grid, grid, stream.T, levels, colors="C0", linestyles="solid", linewidths=1)
    left.contour(grid, grid, stream.T, stream.max() * np.array([0.05, 0.5]), colors="C3", linewidths=1)
    left.set(xlabel="x", ylabel="y", title="Streamlines; the lid moves right", aspect="equal")
    right.plot(np.r_[0, np.gradient(stream[n // 2], grid)[1:-1], 1], grid)
    right.axvline(0, color="0.8", linewidth=0.8)
    right.set(xlabel="horizontal velocity", ylabel="y", title="On the line x = 1/2")


def elasticity(figure, saved, n, **options):
    model = Elasticity(n, **options)
    displacement = model.imposed.copy()
    displacement[model.free] = saved["x"]
    displacement = displacement.reshape(-1, 3)
    index = np.arange((n + 1) ** 3).reshape((n + 1,) * 3)
    faces = [index.take(side, axis) for axis in range(3) for side in (0, n)]
    quads = np.vstack([np.dstack([f[:-1, :-1], f[1:, :-1], f[1:, 1:], f[:-1, 1:]]).reshape(-1, 4) for f in faces])
    sizes = np.linalg.norm(displacement, axis=1)[quads].mean(axis=1)
    colors = ScalarMappable(Normalize(0, sizes.max()), "viridis")
    figure.set_size_inches(5.2, 3.6)
    axes = figure.add_subplot(projection="3d")
    corners = (model.nodes + displacement)[quads]
    axes.add_collection3d(Poly3DCollection(corners, facecolors=colors.to_rgba(sizes), edgecolors="k", linewidths=0.4))
    ticks = [0, 0.5, 1]
    axes.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
    axes.set_box_aspect((1, 1, 1), zoom=0.92)
    figure.colorbar(colors, ax=axes, label="size of the displacement", shrink=0.8, pad=0.08)


def distillation(figure, saved, trays):
    fractions, temperature, _, _ = split_trays(saved["x"][:-8])
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    numbers = np.arange(1, trays + 1)
    left.plot(fractions, numbers, label=["propane", "butane", "pentane", "hexane", "heptane", "octane"])
    left.set(xlabel="mole fraction in the liquid", ylabel="tray, from the top", ylim=(trays, 1))
    figure.legend(loc="outside upper center", ncols=6, columnspacing=1.2, handlelength=1.6)
    right.plot(temperature, numbers, "k")
    right.axhline(trays // 2 + 1, label="feed", **GUESS)
    right.set(xlabel="temperature (K)")
    right.legend()


def households(figure, saved, **options):
    model = Households(**options)
    shock = model.productivity / model.productivity[-1] - 1
    axes = figure.subplots()
    axes.plot(100 * shock, label="productivity Z, given", **GUESS)
    axes.plot(100 * (saved["x"] / STEADY_CAPITAL - 1), label="capital K, found")
    axes.set(xlabel="quarters after the shock", ylabel="% above the steady state")
    axes.legend()


def forced_reaction(figure, saved, n):
    grid = (np.arange(n) + 0.5) / 32
    for axes, name, values in zip(figure.subplots(1, 2), "uv", saved["x"], strict=True):
        filled_contours(axes, grid, grid, values, f"{name} at the start of each period")


def liquid(figure, saved, **options):
    model, indirect = Liquid(**options), saved["x"]
    pair, near = np.exp(indirect - model.potential), model.r < 5
    left, right = figure.subplots(1, 2)
    left.plot(model.r[near], pair[near])
    left.axhline(1, **GUESS)
    left.set(xlabel="r (core radii)", ylabel="radial distribution function")
    right.plot(model.r[near], np.transpose([indirect, pair - 1 - indirect])[near], label=["indirect g", "direct c"])
    right.set(xlabel="r (core radii)", ylabel="correlation")
    right.legend()


def glass(figure, saved, **options):
    model, temperature = Glass(**options), saved["x"]
    depth = 100 * THICKNESS * (HOT_WALL - model.start) / (HOT_WALL - COLD_WALL)  # the start is linear in the depth
    axes = figure.subplots()
    axes.plot(depth, temperature, color="C3", label="conduction and radiation")
    axes.plot(depth, model.start, label="conduction alone, the first guess", **GUESS)
    axes.set(xlabel="distance from the hot wall (cm)", ylabel="temperature (K)")
    axes.legend()


def diode(figure, saved, n):
    model = Diode(n)
    potentials = model.potentials.copy()
    potentials[model.free] = saved["x"]
    psi, phi_n, phi_p = potentials.T.reshape(3, n + 1, n + 1)
    grid = np.linspace(0, 1e4 * SIDE, n + 1)
    left, right = figure.subplots(1, 2)
    filled_contours(left, grid, grid, psi.T, "Potential psi (V)", labels=("across (µm)", "depth (µm)"))
    left.invert_yaxis()
    for label, exponent in (("electrons", psi - phi_n), ("holes", phi_p - psi)):
        right.semilogy(grid, INTRINSIC_DENSITY * np.exp(exponent[:, 0] / THERMAL_VOLTAGE), label=label)
    right.set(xlabel="depth under the anode (µm)", ylabel="density (1 / cm³)")
    right.legend()


def epidemic(figure, saved, **options):
    contacts, infected = np.diff(Epidemic(**options).rates.indptr), saved["x"]
    left, right = figure.subplots(1, 2)
    left.semilogx(contacts[contacts > 0], infected[contacts > 0], ".", markersize=2)
    left.set(xlabel="contacts of a person", ylabel="probability of being infected")
    right.hist(infected, 30)
    right.set(xlabel="probability of being infected", ylabel="people")


def spectrum(figure, saved, **options):
    model, fit = Spectrum(**options), saved["x"]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    top.plot(model.shifts, model.counts, ".", color="0.6", markersize=4, label="measured")
    top.plot(model.shifts, model.expected_counts(fit), color="C3", linewidth=1, label="fitted")
    top.set(ylabel="counts")
    top.legend()
    bottom.plot(model.shifts, model.residual(fit), linewidth=0.5)
    bottom.set(xlabel="Raman shift (1 / cm)", ylabel="misfit\n/ noise")


def deblurring(figure, saved, **options):
    model = Deblurring(**options)
    images = {"True": model.truth, "Blurred and noisy": model.counts, "Restored": saved["x"]}
    figure.set_size_inches(6.8, 2.4)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        shown = axes.imshow(image, cmap="magma", vmin=0, vmax=model.truth.max(), interpolation="nearest")
        axes.set(title=title, xlabel="column")
    panels[0].set(ylabel="row")
    figure.colorbar(shown, ax=panels, label="photons a pixel", shrink=0.8)
