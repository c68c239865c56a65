"""The workloads, and the ways to take a Newton step on each."""

import importlib
from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    title: str
    model: str  # a file in `problems/`, and a function of the same name in each contender's module
    options: dict

    def build(self):
        return importlib.import_module(f"problems.{self.model}").build(**self.options)


WORKLOADS = {
    "implicit": Workload("implicit, n = 40,000", "implicit_function", {"n": 40_000}),
    "dynamical": Workload("dynamical, 1000 x 400", "dynamical_system", {"n": 1000, "steps": 400}),
    "rank-one": Workload("rank one, n = 1,000,000", "rank_one", {"n": 1_000_000}),
    "bratu": Workload("Bratu, m = 300", "bratu", {"m": 300}),
}

# The module in `experiments` that holds each contender's formulations.
MODULES = {"baseline": "baselines"}
CONTENDERS = ("newtonx", *MODULES)


def load(contender):
    """Import a contender, and return its function from a workload to a function from x to the step."""
    if contender != "newtonx":
        module = importlib.import_module(f"experiments.{MODULES[contender]}")
        return lambda workload: getattr(module, workload.model)(**workload.options)
    importlib.import_module("newtonx.program")

    def prepare(workload):
        program, _ = workload.build()
        return lambda x: program.linearize(x).newton_step().dx

    return prepare
