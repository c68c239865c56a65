"""Factorisations of one square block, and the checks of their solutions."""
