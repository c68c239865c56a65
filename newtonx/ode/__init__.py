"""Integrators, and boundary-value problems by collocation or shooting."""

from newtonx._support.pickles import publish_classes
from newtonx.ode.integrators import RK4, DormandPrince, Euler, Radau
from newtonx.ode.result import ShootingSolution
from newtonx.ode.shooting import shoot

__all__ = ["RK4", "DormandPrince", "Euler", "Radau", "ShootingSolution", "shoot"]

publish_classes(globals(), __all__, "newtonx")
