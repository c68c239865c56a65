"""Every error and warning that newtonx raises on purpose."""

from typing import Any


class NewtonxError(Exception):
    """The base of every deliberate error.

    >>> import newtonx as nx
    >>> try:
    ...     nx.compress([[1.0]], effort=-1)
    ... except nx.NewtonxError as error:
    ...     print(type(error).__name__, error)
    InputError effort must be a finite number that is not negative, not -1.
    """


class InputError(NewtonxError, ValueError):
    """A declaration, an argument or a value cannot be used as given."""


class TracingError(NewtonxError):
    """JAX cannot trace or differentiate a user's function."""


class PatternError(NewtonxError):
    """A sparsity pattern lacks an entry that the Jacobian has."""


class NonFiniteError(NewtonxError):
    """A value or a derivative is NaN or infinite."""


class SingularError(NewtonxError):
    """A linear system has no unique solution, by its pattern or to working precision."""


class AccuracyError(NewtonxError):
    """A linear solver could not bring the true residual down far enough."""


class StageError(NewtonxError):
    """The equations of an implicit stage could not be solved at this point."""


class EvaluationError(NewtonxError):
    """A user's function raised an error at this point. That error is the `__cause__`."""


class TooLargeError(NewtonxError, MemoryError):
    """The work would not fit in memory, so it was not started."""


class ConvergenceError(NewtonxError):
    """A nonlinear solve failed.

    Args:
        message: Why it failed.
        solution: The result so far.

    Attributes:
        solution: The result that `throw=False` would return, with the last accepted iterate and the history.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class IterationError(ConvergenceError, AccuracyError):
    """An iterative linear solver did not reach its tolerance.

    Attributes:
        solution: The best iterate.
    """


class BreakdownError(IterationError):
    """A Krylov recurrence divided by zero, and did so again after each restart."""


class PreconditionerError(AccuracyError):
    """A preconditioner could not be built or applied, although the matrix may be sound."""


class NotDefiniteError(AccuracyError):
    """A solver for symmetric definite matrices was given another kind."""


class MissingExtraError(NewtonxError, ImportError):
    """An optional dependency is not installed. The message gives the command."""


class RankError(NewtonxError):
    """Another process of the MPI job failed or ended, so this one cannot go on."""


class NewtonxWarning(UserWarning):
    """The result is computed, but may be slower or less accurate than the user expects."""
