"""A picture for each model in `problems/`, from the arrays that its command saved and the options of its `build`."""

import importlib

import numpy as np

import newtonx as nx
from problems.implicit_function import off_diagonal_pattern
from problems.rank_one import coefficients
from problems.small_problems import PROBLEMS

GUESS = {"color": "0.55", "linestyle": "--", "linewidth": 1}


def filled_contours(axes, x, y, values, title, cmap="viridis", levels=10, labels=("x", "y")):
    """Draw `values[i, j]` at `x[i]`, `y[j]`, with a colour bar."""
    axes.figure.colorbar(axes.contourf(x, y, values.T, levels, cmap=cmap), ax=axes)
    axes.set(xlabel=labels[0], ylabel=labels[1], title=title, aspect="equal")


def legend_above(axes, columns=3):
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1.2, handlelength=1.6)


def _linearized(name, saved, **options):
    """Return the model's linearization at the saved solution, and its start."""
    program, start = importlib.import_module(f"problems.{name}").build(**options)
    return program.linearize(saved if len(saved) > 1 else next(iter(saved.values()))), start


def bratu(figure, saved, m):
    left, right = figure.subplots(1, 2)
    strength, peak, (fold,) = saved["strength"], saved["u"].max(axis=(1, 2)), saved["folds"]
    left.plot(strength, peak, ".-", markersize=4)
    left.plot(strength[fold], peak[fold], "o", color="C3", label=f"fold at {strength[fold]:.3f}")
    left.set(xlabel="strength", ylabel="max u", title="The branch")
    left.legend()
    grid = np.linspace(0, 1, m + 2)
    filled_contours(right, grid, grid, np.pad(saved["u"][fold], 1), "u at the fold", "inferno")


def brusselator(figure, saved, n):
    grid = np.linspace(0, 1, n)
    for axes, name in zip(figure.subplots(1, 2), "uv", strict=True):
        filled_contours(axes, grid, grid, saved[name], f"Concentration {name}")


def troesch(figure, saved, m, steps=1000):
    values = _linearized("troesch", saved, m=m, steps=steps)[0].values
    states, times = np.vstack([saved["y0"], values["y.trajectory"]]), 1 - np.linspace(1, 0, steps + 1) ** 3
    left, right = figure.subplots(1, 2)
    left.plot(times, states[:, 0])
    left.set(xlabel="t", ylabel="y", title="The solution")
    right.semilogy(times, states[:, 1])
    right.set(xlabel="t", ylabel="y'", title=f"Its slope, which starts at {states[0, 1]:.5f}")


def periodic_orbit(figure, saved, **options):
    states = np.vstack([saved["y0"], _linearized("periodic_orbit", saved, **options)[0].values["y.trajectory"]])
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    left.plot(*states.T)
    left.plot(*states[0], "o", color="C3")
    left.set(xlabel="y", ylabel="y'", title="The limit cycle, and its start")
    right.plot(np.linspace(0, saved["period"], len(states)), states, label=["y", "y'"])
    right.set(xlabel="t", title="One period")
    right.legend()


def parameter_estimation(figure, saved, **options):
    fit = _linearized("parameter_estimation", saved, **options)[0]
    states = fit.values["y.trajectory"]
    times, observed = np.linspace(0, 4, len(states) + 1)[1:], states[9::10] - fit.residual.reshape(-1, 2)
    axes = figure.subplots()
    for i, species in enumerate(["prey", "predators"]):
        axes.plot(times[9::10], observed[:, i], "o", color=f"C{i}", markersize=3, label=f"{species}, observed")
        axes.plot(times, states[:, i], color=f"C{i}", label=f"{species}, fitted")
    axes.set(xlabel="t", ylabel="population")
    legend_above(axes, 4)


def optimal_control(figure, saved, steps, horizon=10.0):
    states = _linearized("optimal_control", saved, steps=steps, horizon=horizon)[0].values["y.trajectory"]
    times = np.linspace(0, horizon, steps + 1)
    left, right = figure.subplots(1, 2)
    left.plot(times[1:], states[:, ::-1], label=["position y", "velocity y'"])
    left.set(xlabel="t", ylabel="state")
    left.legend()
    right.stairs(saved["u"], times, baseline=None, color="C2", linewidth=1.5)
    right.set(xlabel="t", ylabel="control u")


def dynamical_system(figure, saved, **options):
    solution, start = _linearized("dynamical_system", saved, **options)
    axes = figure.subplots()
    axes.plot(saved["x"], label="initial state found")
    axes.plot(solution.values["target"], label="final state given")
    axes.plot(start, label="first guess", **GUESS)
    axes.set(xlabel="component i", ylabel="$y_i$")
    legend_above(axes)


def implicit_function(figure, saved, n):
    solution, start = _linearized("implicit_function", saved, n=n)
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    rows, columns = np.hstack([off_diagonal_pattern(n).coords, [np.arange(n)] * 2])
    left.plot(columns, rows, "s", markersize=1)
    left.set(xlabel="column", ylabel="row", title="The nonzeros of A", aspect="equal", ylim=(n, -1), xlim=(-1, n))
    right.plot(saved["x"], label="root x")
    right.plot(solution.values["y2"], label="stage y2")
    right.plot(start, label="first guess", **GUESS)
    right.set(xlabel="component i", ylabel="value")
    legend_above(right)


def rank_one(figure, saved, n):
    d, _, b = coefficients(n)
    axes = figure.subplots()
    figure.colorbar(axes.scatter(d, saved["x"], c=b, s=8), label="$b_i$")
    axes.set(xlabel="$d_i$", ylabel="$x_i$", title="Each unknown against its own two coefficients")


def structured_objectives(figure, saved, **options):
    states = _linearized("structured_objectives", saved, **options)[0].values["y.trajectory"]
    axes = figure.subplots()
    axes.plot(saved["x"], "k.-", label="minimiser x")
    for k, state in enumerate(states, 1):
        axes.plot(state, label=f"stage {k}")
    axes.set(xlabel="component i", ylabel="value")
    legend_above(axes, 6)


def small_problems(figure, saved, number):
    """Only for a problem in two unknowns. The window suits Freudenstein and Roth's."""
    (function, start), rows = PROBLEMS[number - 1], []
    nx.solve(function, np.array(start, float), callback=rows.append)
    grid = np.meshgrid(np.linspace(-25, 45, 200), np.linspace(-3, 5.5, 200))
    axes = figure.subplots()
    for i, residual in enumerate(function(grid)):
        axes.contour(*grid, residual, [0], colors=f"C{i}")
        axes.plot([], [], color=f"C{i}", label=f"$F_{i + 1} = 0$")
    for method, style in (("watchdog", {"color": "0.6"}), ("line search", {"color": "C3"})):
        axes.plot(*np.transpose([row.x for row in rows if row.method == method]), ".", label=method, **style)
    axes.plot(*start, "ks", label="start")
    axes.plot(*saved["x"], "k*", markersize=11, label="root")
    axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-25, 45), ylim=(-3, 5.5))
    legend_above(axes, 6)
