"""Globalisations: each turns the steps of the linear model into moves that make progress."""
