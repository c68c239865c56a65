"""Orderings that reduce fill, and the symbolic analysis that predicts it."""
