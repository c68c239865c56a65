"""The Newton iteration that the peers share."""

import numpy as np

MAX_STEPS = 100


def damped_newton(residual, direction, x, tol):
    """Return a root, halving each step until the residual's norm falls. `direction(x, F)` gives the full step."""
    value = np.asarray(residual(x))
    for _ in range(MAX_STEPS):
        if np.abs(value).max() <= tol:
            return x
        step, norm = np.asarray(direction(x, value)).reshape(x.shape), np.linalg.norm(value)
        for length in 0.5 ** np.arange(34):
            trial = x + length * step
            value = np.asarray(residual(trial))
            if np.linalg.norm(value) < (1 - 1e-4 * length) * norm:
                break
        else:
            raise RuntimeError("the line search stalled")
        x = trial
    raise RuntimeError(f"no root in {MAX_STEPS} steps")
