"""Factorisations of one square block, each suited to a kind of pattern."""
