"""Turn an error that a user's function raises while it runs into an `EvaluationError` that names the stage."""

import contextlib
import re
from collections.abc import Iterator

from newtonx._support import ranks
from newtonx._support.naming import capitalized
from newtonx.errors import EvaluationError, NewtonxError, NewtonxWarning

# XLA reports an error in a callback as one of its own, with the whole traceback as its text.
_EXCEPTION_LINE = re.compile(r"^[\w.]*(?:Error|Exception|Interrupt)\b.*", re.MULTILINE)


@contextlib.contextmanager
def naming_errors(label: str) -> Iterator[None]:
    """Raise any foreign error from this block as an `EvaluationError` of the stage with this label."""
    try:
        yield
    except (NewtonxError, NewtonxWarning):
        raise
    except Exception as error:
        if ranks.shares_solver():  # a rank that alone shortened its step would part from the others
            raise
        summary = _summary(error)
        if summary.startswith("KeyboardInterrupt"):
            raise KeyboardInterrupt from None
        message = f"{capitalized(label)} raised an error at this point: {summary}"
        try:
            kind = _of_both_kinds(type(error))
            named = kind.__new__(kind)
            named.args = (message,)
            vars(named).update(vars(error))
        except TypeError:  # the class of the error admits no subclass
            named = EvaluationError(message)
        raise named from error


def _summary(error: Exception) -> str:
    """Return one line with the error's class and message, taken from the traceback if XLA has wrapped it."""
    text = str(error).strip()
    if "Traceback (most recent call last)" in text and (lines := _EXCEPTION_LINE.findall(text)):
        return lines[-1].strip()
    first_line = text.partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def _of_both_kinds(kind: type[Exception]) -> type[EvaluationError]:
    """Return a class that is caught as an `EvaluationError`, and as the kind of error that the user's code raised."""
    members = {
        "__module__": EvaluationError.__module__,
        "__str__": Exception.__str__,
        "__reduce__": lambda self: (EvaluationError, self.args),
    }
    return type(EvaluationError.__name__, (EvaluationError, kind), members)
