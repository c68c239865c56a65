"""The Newton core, its termination test and the methods for roots, which see only values and derivatives."""

from newtonx._support.pickles import publish_classes
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.methods.continuation import Continuation
from newtonx.nonlinear.methods.dogleg import Dogleg
from newtonx.nonlinear.methods.fallback import Fallback
from newtonx.nonlinear.methods.levenberg_marquardt import LevenbergMarquardt
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.methods.pseudo_transient import PseudoTransient
from newtonx.nonlinear.methods.watchdog import Watchdog

__all__ = [
    "Continuation",
    "Dogleg",
    "Fallback",
    "Iteration",
    "LevenbergMarquardt",
    "LineSearch",
    "Newton",
    "PseudoTransient",
    "Status",
    "Watchdog",
]

publish_classes(globals(), __all__, "newtonx")
