"""Newton loops. They see a problem only through its residual and its linearization."""

from newtonx.nonlinear.history import Iteration, Status

__all__ = ["Iteration", "Status"]
