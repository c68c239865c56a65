"""Gauss collocation on an adaptive mesh, the default method of `shoot`."""
