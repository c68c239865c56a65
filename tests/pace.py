import pytest


def slow_after(count, cases):
    """`make test` runs only the first `count` of these cases."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (place >= count)) for place, case in enumerate(cases)]
