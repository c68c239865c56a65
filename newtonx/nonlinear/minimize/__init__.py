"""Unconstrained minimisation by a modified Newton method."""
