"""Solves under `jit`, `vmap` and `grad`."""
