"""The field problems at their benchmark sizes, each with its tolerance and its peer."""

import importlib
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Case:
    model: str  # a module in `problems/field`, and a class in it
    peer: str  # a module in this folder, and a function from a model and `tol` to a function that solves it
    size: int  # the first argument of the class
    tol: float | None  # on the largest residual or gradient; None where newtonx's default test is the only fair one
    dimensions: int = 1  # the unknowns, or a fit's data, grow as this power of the size
    goal: str = "solve"  # the function of newtonx
    has_program: bool = False
    options: dict = field(default_factory=dict)

    def build(self):
        return _load("problems.field", self.model)(self.size, **self.options)

    def load_peer(self):
        return _load("experiments.field", self.peer)

    def scaled(self, factor):
        """The case with about `factor` times the unknowns."""
        return replace(self, size=max(round(self.size * factor ** (1 / self.dimensions)), 4))


def _load(package, name):
    module, attribute = name.split(".")
    return getattr(importlib.import_module(f"{package}.{module}"), attribute)


# The problems that newtonx is tuned on.
FIELD_CASES = {
    "grid-118": Case("power_flow.PowerFlow", "peers_numpy.pypower_newton", 118, 1e-8),
    "grid-9241": Case("power_flow.PowerFlow", "peers_numpy.pypower_newton", 9241, 1e-8),
    "cavity": Case("cavity.Cavity", "peers_jax.asdex_superlu", 128, 1e-8, 2),
    "elasticity": Case("elasticity.Elasticity", "peers_jax.element_hessians_cg", 25, 1e-9, 3),
    "distillation": Case("distillation.Distillation", "peers_numpy.casadi_newton", 120, 1e-8, has_program=True),
    "households": Case("households.Households", "peers_jax.dense_newton", 100, 1e-9),
    "periodic": Case("forced_reaction.Periodic", "peers_jax.jax_gmres", 46, 1e-9, 2, has_program=True),
    "periodic-implicit": Case(
        "forced_reaction.PeriodicImplicit", "peers_jax.scipy_gmres", 32, 1e-9, 2, has_program=True
    ),
    "rates": Case("forced_reaction.RateFit", "peers_jax.minpack", 32, None, 2, "least_squares", has_program=True),
    "liquid": Case("liquid.Liquid", "peers_jax.jax_gmres", 16384, 1e-9),
}

# Problems from other fields, which show whether that tuning carries over.
FURTHER_CASES = {
    "glass": Case("glass.Glass", "peers_numpy.dense_newton_by_hand", 1200, 1e-5),
    "diode": Case("diode.Diode", "peers_jax.logarithmic_damping", 60, None, 2),
    "epidemic": Case("epidemic.Epidemic", "peers_numpy.fixed_point", 100_000, 1e-10),
    "spectrum": Case("spectrum.Spectrum", "peers_numpy.bands_by_hand", 30, None, goal="least_squares"),
    "deblurring": Case("deblurring.Deblurring", "peers_jax.lbfgs", 128, 1e-7, 2, "minimize"),
}

CASES = FIELD_CASES | FURTHER_CASES
SCALING_CASES = ("grid-9241", "elasticity", "periodic", "liquid")
REAL_NETWORKS = {"grid-118": "case118", "grid-9241": "case9241pegase"}
