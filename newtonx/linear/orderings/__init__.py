"""Permutations and scalings that come before a factorisation: matchings, and orders that reduce fill."""
