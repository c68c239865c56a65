"""The text of `Program.summary`."""

import itertools
import linecache
import os
from collections.abc import Iterator

from newtonx._support.naming import aligned, counted
from newtonx._support.reprs import Report
from newtonx.derivatives.black_box import BlackBox
from newtonx.errors import NewtonxError
from newtonx.linear import Auto
from newtonx.linear.solvers.base import analyze
from newtonx.program.stages.base import Stage
from newtonx.program.system import System

_HEADER = ("name", "kind", "shape", "reads", "nonzeros", "AD passes")
_DIFFERENCES = {"forward": "forward differences", "central": "central differences", "complex-step": "complex steps"}


def summarize(system: System) -> str:
    """Describe a system: its sizes, a table of its variables, the stages that were found, and the default's choice."""
    layout = system.function.selector.layout
    rows: list[tuple[str, ...]]
    rows = [(variable.name, "input", str(variable.shape), "", "", "") for variable in system.unknowns.inputs]
    rows += [(name, "parameter", str(variable.shape), "", "", "") for name, variable in system.parameters.items()]
    for stage in (*system.stages, *system.outputs):
        rows += _stage_rows(stage) if layout else _rows_without_patterns(stage)
    height, width = (size + system.function.stage_size for size in (system.equation_count, system.unknowns.size))
    contents = "whose patterns are too dense or too costly to detect unasked"
    if layout:
        contents = counted(sum(block.nnz for block in layout.blocks), "nonzero")
    lines = [
        f"{counted(system.equation_count, 'equation')} in {counted(system.unknowns.size, 'unknown')}, "
        f"through {counted(len(system.stages), 'stage')}",
        f"Extended Jacobian: {height:,} x {width:,}, {contents}",
        "",
        *aligned([_HEADER, *rows], right=[_HEADER.index("nonzeros")]),
        "",
    ]
    if found := [(stage.variable.name, *stage.origin) for stage in system.stages if stage.origin]:
        rows = [(name, what, _source(line)) for name, what, line in found]
        lines += [*aligned([("name", "found as", "at"), *rows]), ""]
    if system.is_objective:
        return Report("\n".join([*lines, "The output is a scalar: see gradient, hessian and minimize."]))
    lines += system.function.selector.describe()
    try:
        system.require_square()
        if layout:
            choice, *plan = analyze(Auto(), layout).describe()
            lines += [f"Solver: {choice}", *plan]
    except NewtonxError as error:
        lines.append(f"Solver: none. {error}")
    return Report("\n".join(lines))


def _rows_without_patterns(stage: Stage) -> list[tuple[str, ...]]:
    kind = stage.kind if stage.unknowns is stage.variable else f"{stage.kind} x {stage.steps:,}"
    reads = ", ".join(dict.fromkeys(argument.name for argument in stage.varying_arguments.values()))
    return [(stage.variable.name, kind, str(stage.variable.shape), reads, "", "")]


def _source(line: str) -> str:
    path, _, number = line.rpartition(":")
    return f"{os.path.basename(path)}:{number}  {linecache.getline(path, int(number)).strip()[:80]}" if line else ""


def _stage_rows(stage: Stage) -> Iterator[tuple[str, ...]]:
    """Yield a stage's rows of the table, one for each argument that is differentiated."""
    kind = stage.kind if stage.unknowns is stage.variable else f"{stage.kind} x {stage.steps:,}"
    first = [(stage.variable.name, kind, str(stage.variable.shape))]
    blocks = []
    for block in stage.derivative_blocks:
        counts = (block.seeded.forward_passes, "forward"), (block.seeded.reverse_passes, "reverse")
        passes = " + ".join(f"{count:,} {direction}" for count, direction in counts if count) or "0"
        if isinstance(stage.traced, BlackBox) and block.seeded.passes:
            passes = f"{block.seeded.passes:,} by {_DIFFERENCES[stage.traced.derivative]}"
        if block.is_local:
            passes += " (local)"
        elif block.seeded.compression.method != "auto":
            passes += f" ({block.seeded.compression.method})"
        blocks.append((block.argument.name, f"{block.pattern.nnz * stage.steps:,}", passes))
    for left, right in itertools.zip_longest(first, blocks, fillvalue=("", "", "")):
        yield (*left, *right)
