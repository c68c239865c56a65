"""Fit the advice in a message to a caller that lacks some of the options which it names."""

import contextlib
import re
from collections.abc import Iterator

from newtonx.errors import TooLargeError


def without_sentences(message: str, pattern: str) -> str:
    """Return a message without those sentences after the first in which a regular expression is found."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z`])", message)
    return " ".join([first, *(sentence for sentence in others if not re.search(pattern, sentence))])


@contextlib.contextmanager
def instead_of_solver_advice(remedy: str = "") -> Iterator[None]:
    """Replace the advice on linear solvers in a `TooLargeError`, where the call's own solver is not the one at work."""
    try:
        yield
    except TooLargeError as error:
        if (fact := without_sentences(str(error), r"solver|[A-Z]\w+\(\)")) != str(error):
            error.args = (f"{fact} {remedy}".rstrip(),)
        raise
