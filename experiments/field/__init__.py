"""The cases of `benchmark_field.py`, and their peers: what a competent user would write in place of newtonx."""
