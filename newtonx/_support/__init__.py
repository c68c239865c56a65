"""Private helpers beneath every other package: validation, vector kernels, Numba, memory and MPI."""
