"""Solves that PETSc shares out among the ranks of an MPI job."""
