"""Checks of a matrix or a solution: backward error, refinement, singularity and symmetry."""
