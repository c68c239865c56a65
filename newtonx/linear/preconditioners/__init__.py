"""Approximate inverses for the Krylov solvers."""
