"""Least-squares fits and minima, on the Newton core."""
