"""Benchmarks and studies. Run them from the checkout, as `python -m experiments.NAME` or by their path."""
