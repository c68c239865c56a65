"""One function for each figure or table. Each takes a `Study`, and returns a figure or Markdown."""

import functools

import numpy as np

from experiments.thesis import cases
from newtonx.cli.plots import draw_layout, new_figure
from newtonx.linear import ILU, ILUT, BlockSubstitution
from newtonx.linear.timing import TrialRunner
from problems import dynamical_system, implicit_function

QUANTITIES = {"solve_seconds": "seconds", "nonzeros": "nonzeros in the factors", "iterations": "iterations"}
MARKERS = "osx^+"


class Study:
    def __init__(self, sizes, matrices, runner: TrialRunner):
        self.sizes, self.matrices, self._runner = sizes, matrices, runner

    def run(self, lin, solvers):
        return {name: self._runner.run(solver, lin._matrix, -lin.residual) for name, solver in solvers.items()}


@functools.cache
def linearized(model, **options):
    program, x0 = model.build(**options)
    return program.linearize(x0)


def curves(title, label, places, results, quantities):
    """A panel for each quantity, and a line for each solver. A failure leaves a gap."""
    figure = new_figure(4.3 * len(quantities), 3.8)
    for axes, quantity in zip(figure.subplots(1, len(quantities), squeeze=False)[0], quantities, strict=True):
        for name, marker in zip(results[0], MARKERS, strict=False):
            values = [getattr(result[name], quantity) or np.nan for result in results]
            axes.plot(places, values, marker=marker, fillstyle="none", label=name)
        axes.set(xscale="log", yscale="linear" if quantity == "iterations" else "log")
        axes.set(xlabel=label, ylabel=QUANTITIES[quantity])
        axes.set_xticks(places, [f"{place:g}" for place in places])
        axes.set_xticks([], minor=True)
        if quantity == "iterations":
            axes.set_ylim(bottom=0)
    figure.axes[0].legend(fontsize=8)
    figure.suptitle(title)
    return figure


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def cell(trial):
    if trial.failure:
        return "failed"
    return f"{1e3 * trial.solve_seconds:.1f} ({trial.iterations or trial.nonzeros:,})"


def on_grids(study, title, grids, solvers, quantities=("solve_seconds", "nonzeros")):
    results = [study.run(linearized(implicit_function, n=n), solvers) for n in grids]
    return curves(title, "unknowns n", grids, results, quantities)


def figure_4_3(study):
    figure = new_figure(6, 6)
    draw_layout(figure.subplots(), linearized(implicit_function, n=49)._matrix.layout)
    return figure


def figure_4_4(study):
    return on_grids(study, "4.4: the step from J and from J_E", study.sizes.grids, cases.DENSE_AND_EXTENDED)


def figure_4_5(study):
    return on_grids(study, "4.5: column orderings of J_E", study.sizes.large_grids, cases.ORDERINGS)


def figure_4_6(study):
    lin, tolerances = linearized(implicit_function, n=study.sizes.table), [10.0**-k for k in range(2, 13, 2)]
    results = [study.run(lin, cases.krylov(ILUT(0.05), rtol)) for rtol in tolerances]
    figure = curves("4.6: accuracy, with ILUT(0.05)", "relative residual", tolerances, results, ["iterations"])
    figure.axes[0].invert_xaxis()
    return figure


def figure_4_7(study):
    title = "4.7: direct and iterative solves, with ILUT(0.05)"
    return on_grids(study, title, study.sizes.large_grids, cases.DIRECT_AND_ITERATIVE, list(QUANTITIES))


def figure_4_8(study):
    """The thesis gives the back solve as an algorithm. Here is the matrix, and the plan that newtonx derives for it."""
    layout = linearized(dynamical_system, n=12, steps=5, nonlinear=False)._matrix.layout
    figure = new_figure(6, 7)
    draw_layout(figure.subplots(), layout)
    figure.supxlabel("\n".join(BlockSubstitution()._analyze(layout).describe()), ha="left", x=0.12, fontsize=9)
    return figure


def figure_4_9(study):
    n, counts = study.sizes.states[0], study.sizes.steps
    lins = [linearized(dynamical_system, n=n, steps=steps, nonlinear=False) for steps in counts]
    results = [study.run(lin, cases.ON_DYNAMICS) for lin in lins]
    return curves(f"4.9: the dynamical system, n = {n}", "steps k", counts, results, list(QUANTITIES))


def figure_4_10(study):
    steps, states = study.sizes.steps[1], study.sizes.states
    lins = [linearized(dynamical_system, n=n, steps=steps, nonlinear=False) for n in states]
    results = [study.run(lin, cases.ON_DYNAMICS) for lin in lins]
    return curves(f"4.10: the dynamical system, k = {steps}", "states n", states, results, list(QUANTITIES))


def table_4_1(study):
    lin, rows = linearized(implicit_function, n=study.sizes.table), []
    for name, preconditioner in [("ILU(0)", ILU(0)), *((f"ILUT({t})", ILUT(t)) for t in cases.DROP_TOLERANCES)]:
        trials = list(study.run(lin, cases.krylov(preconditioner)).values())
        rows.append([name, f"{trials[0].nonzeros or 0:,}", *map(cell, trials)])
    return markdown(["Preconditioner", "Nonzeros", "BiCGSTAB, ms (iterations)", "CGS, ms (iterations)"], rows)


def table_4_3(study):
    if study.matrices is None:
        return "Table 4.3 needs the Harwell-Boeing patterns. Give their folder with --matrices.\n"
    rows = []
    for name in study.sizes.patterns:
        lin = linearized(implicit_function, matrix=study.matrices / f"{name}.mtx")
        rows.append([name, *map(cell, study.run(lin, cases.ON_PATTERNS).values())])
    return markdown(["Pattern: ms (nonzeros or iterations)", *cases.ON_PATTERNS], rows)


EVERYTHING = [figure_4_3, figure_4_4, figure_4_5, table_4_1, figure_4_6, figure_4_7, table_4_3]
EVERYTHING += [figure_4_8, figure_4_9, figure_4_10]
