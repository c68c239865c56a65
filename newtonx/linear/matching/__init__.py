"""Bipartite matchings of rows to columns, and the scalings that come with them."""
