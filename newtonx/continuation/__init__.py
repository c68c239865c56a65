"""Pseudo-arclength continuation: follow the roots of F(x, parameter) through folds."""
