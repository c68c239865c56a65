"""Catch what goes wrong on one mesh, so that shooting can try another, or return its best result."""

from typing import Self

from newtonx.errors import (
    EvaluationError,
    InputError,
    MissingExtraError,
    NewtonxError,
    PatternError,
    RankError,
    TracingError,
)
from newtonx.tracing.failures import summarize

# No other mesh can cure these. A warning is raised only if the user has asked for that.
_FATAL = (InputError, MissingExtraError, PatternError, RankError, TracingError, Warning)
ONLY_COLLOCATION = "Only collocation works under jit, vmap or grad, so leave out `integrator` and `lifted`."
NUMPY_CODE = 'give derivative="central" or `fun_jac`, with no `integrator` or `lifted`, and outside jit, vmap and grad.'


class FailureGuard:
    """A context that suppresses numerical failures and the errors of `fun`, `bc` and libraries, and keeps them."""

    error: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        # An `EvaluationError` is also of the kind that the user's function raised, whatever that was.
        if isinstance(error, EvaluationError) or (isinstance(error, Exception) and not isinstance(error, _FATAL)):
            self.error = error
        return self.error is not None

    @property
    def reason(self) -> str:
        """The caught error as a sentence, or "" if there was none."""
        if self.error is None:
            return ""
        return str(self.error) if isinstance(self.error, NewtonxError) else summarize(self.error)
