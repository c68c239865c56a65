"""Estimate the work of running a jaxpr from its operations and their sizes."""

import math
from typing import Any

from newtonx import cost
from newtonx.cost import KernelWork
from newtonx.tracing import jaxprs


def operation_count(jaxpr: jaxprs.Jaxpr) -> KernelWork:
    """Return the estimated work of one run. A `while` loop counts as `cost.ASSUMED_TRIPS` iterations."""
    return _count(jaxpr, {})


def equation_work(equation: jaxprs.Equation) -> KernelWork:
    """Return the estimated work of one equation."""
    return _of_equation(equation, {})


def _count(jaxpr: jaxprs.Jaxpr, known: dict[int, KernelWork]) -> KernelWork:
    """Sum the work of the equations. `known` holds that of inner jaxprs, which may be called many times."""
    if id(jaxpr) not in known:
        known[id(jaxpr)] = sum((_of_equation(equation, known) for equation in jaxpr.eqns), KernelWork())
    return known[id(jaxpr)]


def _of_equation(equation: jaxprs.Equation, known: dict[int, KernelWork]) -> KernelWork:
    """Return the work of one equation, with that of the jaxprs inside it."""
    name = equation.primitive.name
    if name == "custom_linear_solve":
        return _count(equation.params["jaxprs"].solve, known)
    inner = [_count(jaxpr, known) for jaxpr in jaxprs.inner_jaxprs(equation)]
    if name == "cond":
        return max(inner, key=lambda work: work.total)
    if inner and not name.startswith(("scatter", "reduce")):  # theirs only say how to combine two numbers
        repeats = {"scan": equation.params.get("length", 1), "while": cost.ASSUMED_TRIPS}.get(name, 1)
        return sum(inner, KernelWork()) * repeats
    return cost.of_primitive(name, _elements(name, equation))


def _elements(name: str, equation: jaxprs.Equation) -> float:
    """Return the number of elementary operations in a primitive, counting a complex one as two."""
    operands, results = ([_shape(atom) for atom in atoms] for atoms in (equation.invars, equation.outvars))
    produced = max(map(math.prod, results), default=0)
    largest = max([produced, *map(math.prod, operands)])
    count: float = largest
    if name == "dot_general":
        count = produced * math.prod(operands[0][axis] for axis in equation.params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        count = produced * math.prod(operands[1]) / operands[1][equation.params["dimension_numbers"].rhs_spec[0]]
    elif name in ("fft", "sort"):
        count = largest * math.log2(largest + 2)
    elif name in cost.DENSE_FACTORIZATIONS:
        count = largest * min(operands[0][-2:])
    elif name == "triangular_solve":
        count = produced * operands[0][-1]
    elif name in ("gather", "dynamic_slice", "slice"):
        count = produced
    elif name.startswith("scatter") or name == "dynamic_update_slice":
        count = math.prod(operands[2 if name.startswith("scatter") else 1])
    is_complex = any((dtype := jaxprs.numeric_dtype(atom)) and dtype.kind == "c" for atom in equation.outvars)
    return count * (2 if is_complex else 1)


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
