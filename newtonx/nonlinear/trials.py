"""The errors that reject a trial point or a step, and the constants that the line searches share."""

from newtonx.errors import AccuracyError, EvaluationError, NonFiniteError, SingularError, StageError

# What evaluating a trial point raises when the point lies outside the function's domain.
OUTSIDE_DOMAIN = (NonFiniteError, StageError, SingularError, AccuracyError, EvaluationError)
# What is raised when no step can be computed at a point.
NO_STEP = (SingularError, NonFiniteError, AccuracyError, EvaluationError)

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, as in Dennis and Schnabel
MOST_HALVINGS = 40  # a heuristic: the shortest step is 2^-40, or about 1e-12, of the full one
