"""The workloads in CasADi, as graphs of whole vectors, with J_E stacked by hand and solved by MUMPS."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from problems.implicit_function import off_diagonal_pattern
from problems.rank_one import coefficients


def constant(matrix):
    return ca.DM(sp.csc_matrix(matrix))


def shifted(v):
    return ca.vertcat(0, v[:-1]), ca.vertcat(v[1:], 0)


def extended_step(x, stages, residual, values):
    """`residual` is that of the extended system, and `values` computes `stages` from x."""
    n = x.numel()
    both = ca.Function("both", [x, *stages], [residual, ca.jacobian(residual, ca.veccat(x, *stages))])
    value, jacobian = both(x, *values)
    step = ca.Function("step", [x], [ca.solve(jacobian, -value, "mumps")[:n]])
    return lambda point: step(np.ravel(point)).full()


def implicit_function(n=1000):
    rows, columns = off_diagonal_pattern(n).coords
    own, other = (constant(sp.eye_array(n).tocsr()[places]) for places in (rows, columns))
    x, y1, y2 = (ca.MX.sym(name, n) for name in ("x", "y1", "y2"))

    def g(v):
        before, after = shifted(v)
        return (3 - 2 * v**3) * v - before - 2 * after + 1

    a = (own + other) @ x
    product = y2 + own.T @ (2 * a**2 * (own @ y2) + a * (other @ y2))
    system = ca.Function("A", [x, y2], [ca.jacobian(product, y2)])(x, 0)
    return extended_step(
        x, [y1, y2], ca.vertcat(y1 - g(x), product - y1, g(y2)), [g(x), ca.solve(system, g(x), "mumps")]
    )


def dynamical_system(n=1000, steps=400):
    y, x, states = ca.SX.sym("y", n), ca.MX.sym("x", n), ca.MX.sym("states", n, steps)
    advance = ca.Function("advance", [y], [y + (sum(shifted(y)) - 2 * y - y**3) / steps])
    run = advance.mapaccum(steps)
    target = run(0.8 * np.sin(np.arange(n) / 5))[:, -1]
    defects = states - advance.map(steps)(ca.horzcat(x, states[:, :-1]))
    return extended_step(x, [states], ca.veccat(defects, states[:, -1] - target), [run(x)])


def rank_one(n=100_000):
    """The arrowhead is given block by block, since colouring it whole would take n passes."""
    (d, a, b), x, s = map(ca.DM, coefficients(n)), ca.MX.sym("x", n), ca.MX.sym("s")
    output = d * x + x**3 + b * s - 1
    jacobian = ca.blockcat([[ca.jacobian(output, x), ca.jacobian(output, s)], [-a.T, 1]])
    value, matrix = ca.Function("both", [x, s], [ca.vertcat(output, 0), jacobian])(x, ca.dot(a, x))
    step = ca.Function("step", [x], [ca.solve(matrix, -value, "mumps")[:n]])
    return lambda point: step(point).full()


def bratu(m=100):
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    u = ca.MX.sym("u", m * m)
    return extended_step(u, [], constant(sp.kronsum(second, second)) @ u - 6 * ca.exp(u) / (m + 1) ** 2, [])
