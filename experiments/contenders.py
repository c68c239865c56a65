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

# The same at ten times the size, and at a size where only the overhead counts.
WORKLOADS |= {
    "implicit-10x": Workload("implicit, n = 400,000", "implicit_function", {"n": 400_000}),
    "dynamical-10x": Workload("dynamical, 10,000 x 400", "dynamical_system", {"n": 10_000, "steps": 400}),
    "rank-one-10x": Workload("rank one, n = 10,000,000", "rank_one", {"n": 10_000_000}),
    "bratu-10x": Workload("Bratu, m = 949", "bratu", {"m": 949}),
    "implicit-tiny": Workload("implicit, n = 10", "implicit_function", {"n": 10}),
    "dynamical-tiny": Workload("dynamical, 10 x 10", "dynamical_system", {"n": 10, "steps": 10}),
    "rank-one-tiny": Workload("rank one, n = 10", "rank_one", {"n": 10}),
    "bratu-tiny": Workload("Bratu, m = 3", "bratu", {"m": 3}),
}

# Each contender's module in `experiments`, and its function of a workload if it has no function for each model.
PEERS = {
    "baseline": ("baselines", None),
    "casadi": ("peer_casadi", None),
    "asdex": ("peer_asdex", None),
    "jax-gmres": ("peer_jax", "gmres"),
    "jax-dense": ("peer_jax", "dense"),
}
CONTENDERS = ("newtonx", "traced", *PEERS)


def load(contender):
    """Import a contender, and return its function from a workload to a function from x to the step."""
    if contender in PEERS:
        name, function = PEERS[contender]
        module = importlib.import_module(f"experiments.{name}")
        return getattr(module, function) if function else lambda work: getattr(module, work.model)(**work.options)
    importlib.import_module("newtonx.api")

    def prepare(workload):
        program, x0 = workload.build()
        if contender == "traced":
            functions = importlib.import_module("experiments.plain_functions")
            program = importlib.import_module("newtonx").trace(
                getattr(functions, workload.model)(**workload.options), x0
            )
        return lambda x: program.linearize(x).newton_step().dx

    return prepare
