"""Declare a staged program, and evaluate and differentiate it."""

from newtonx._support.pickles import publish_classes
from newtonx.program.linearization import Linearization, NewtonStep
from newtonx.program.program import Program
from newtonx.program.variables import Variable

__all__ = ["Linearization", "NewtonStep", "Program", "Variable"]

publish_classes(globals(), __all__, "newtonx")
