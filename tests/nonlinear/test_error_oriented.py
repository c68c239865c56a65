"""The error-oriented Newton method on the core, with a dense model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from newtonx.nonlinear.core import converge
from newtonx.nonlinear.error_oriented import ErrorOrientedNewton, StepLimits
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import Verdict


class Arctangent:
    """The model and the goal of A arctan(x - 1) = 0, on which full Newton steps diverge from |x - 1| > 1.4."""

    def __init__(self, matrix, limits):
        self.matrix, self.limits, self.path, self.jacobians = np.array(matrix, float), limits, [], 0

    def solved_from(self, x):
        return converge(self, self.moved(Point(np.array(x), None, None), 0.0))

    def moved(self, point, step):
        return Point(point.x + step, self.matrix @ np.arctan(point.x + step - 1), None)

    def newton_correction(self, point):
        self.jacobian, self.jacobians = self.matrix / (1 + (point.x - 1) ** 2), self.jacobians + 1
        return self.simplified_correction(point)

    def simplified_correction(self, point):
        return np.linalg.solve(self.jacobian, -point.residual)

    def norm(self, change):
        return np.linalg.norm(change)

    def may_be_noise(self, point, correction):
        return False

    def globalisations(self, start):
        return [ErrorOrientedNewton(self, self.limits, start, self.newton_correction(start))]

    def examine(self, step, is_stalled):
        self.path.append(step.point.x)
        return Verdict(Status.CONVERGED, step.point) if np.abs(step.point.x - 1).max() < 1e-12 else None


def test_damped_steps_do_not_depend_on_how_the_equations_are_scaled_or_mixed():
    plain, mixed = (Arctangent(matrix, StepLimits(0.05, 1e-6, 100)) for matrix in (np.eye(2), [[1e9, 3e9], [1e-9, 0]]))
    assert plain.solved_from([10.0, -3.0])
    assert mixed.solved_from([10.0, -3.0])
    assert_allclose(plain.path, mixed.path, atol=1e-9)


def test_steps_that_contract_quickly_keep_their_jacobian():
    model = Arctangent(np.eye(2), StepLimits(0.05, 1.0, 100))
    assert model.solved_from([1.1, 0.95])
    assert model.jacobians == 1


@pytest.mark.parametrize(
    "limits", [StepLimits(0.05, 1.0, 100), StepLimits(0.05, 1e-6, 4)], ids=["no damping", "few trials"]
)
def test_it_gives_up_at_its_limits(limits):
    assert Arctangent(np.eye(2), limits).solved_from([10.0, -3.0]) is None
