"""Minimisation, within any bounds, by a modified Newton method."""
