"""Solve with a function's Jacobian inside compiled code, in any of the three ways, and differentiate a root by that."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.compiled.control import random_signs, run_if, safe_norm
from newtonx.derivatives.one_mode import dense_jvp, is_forward_only, is_reverse_only, matrix_of
from newtonx.derivatives.products import Flat
from newtonx.linear.jacobians.form import Way
from newtonx.linear.policy import StaticChoice
from newtonx.tracing.jaxprs import restricted

TracedSolve = Callable[[jax.Array, bool], jax.Array]  # (right-hand side, transpose) -> solution, or NaN

# Heuristics.
_RESTART = 40  # vectors of GMRES; every iteration reads them all, since shapes are fixed
_RTOL, _ACCEPTED = 1e-13, 1e-10  # the relative residual that is aimed at, and that rounding errors may leave
_SINGULAR = 0.02  # as on the host: J is singular if its rounding errors change the solution by this share
_MOST_UNROLLED = 4  # unknowns, up to which a call of LAPACK for each lane of a batch costs more than the arithmetic


class TracedJacobian:
    """The Jacobian of `function` at `x`, inside compiled code. `sparse` makes the solver of the sparse way."""

    def __init__(self, function: Flat, x: jax.Array, choice: StaticChoice, sparse: Callable[[], TracedSolve]) -> None:
        self._x, self._choice, self._sparse = x, choice, sparse
        self._multiply = jax.linearize(function, x)[1]
        self._matrix = self._dense() if choice == (0, Way.DENSE) else None
        self._exact = None if choice.products else self._exact_solver()

    def solve(self, rhs: jax.Array, transpose: bool) -> jax.Array:
        """Solve by GMRES while that is the cheaper way, and then by the other. A failure gives NaN."""
        if self._exact is not None:
            return self._exact(rhs, transpose)
        x, is_solved = _gmres(self._product(transpose), rhs, self._choice.products)
        if self._choice.exact is None:
            return jnp.where(is_solved, x, jnp.nan)
        return run_if(~is_solved & jnp.isfinite(rhs).all(), lambda: self._exact_solver()(rhs, transpose), x + 0 * rhs)

    def terms(self, sizes: jax.Array) -> jax.Array:
        """Return |J| sizes or, without the matrix, an estimate from below by products with random signs."""
        if self._matrix is not None:
            return _times(jnp.abs(self._matrix), sizes[: len(self._x)])
        probes = random_signs(len(self._x)) * sizes[: len(self._x)]
        return jnp.abs(jax.vmap(self._product(False))(probes)).max(axis=0)

    def _product(self, transpose: bool) -> Flat:
        """Return the product with J or its transpose: by the dense matrix, if JAX lacks that mode."""
        if (is_forward_only if transpose else is_reverse_only)(self._multiply, self._x):
            return functools.partial(jnp.matmul, self._dense().T if transpose else self._dense())
        return self._multiply_transposed if transpose else self._multiply

    def _multiply_transposed(self, w: jax.Array) -> jax.Array:
        return jax.linear_transpose(self._multiply, self._x)(w)[0]

    def _exact_solver(self) -> TracedSolve:
        if self._choice.exact is Way.SPARSE:
            return self._sparse()
        return _lu_solver(self._dense() if self._matrix is None else self._matrix)

    def _dense(self) -> jax.Array:
        if is_reverse_only(self._multiply, self._x):
            return matrix_of(self._multiply_transposed, len(self._x)).T
        return matrix_of(self._multiply, len(self._x))


def implicit_value(
    residual: Callable[[jax.Array, Any], jax.Array],
    root: jax.Array,
    operands: Any,
    solver_at: Callable[[jax.Array, Any], TracedSolve],
) -> jax.Array:
    """Return a known flat `root` of `residual(y, operands)`, with its derivatives by the implicit function theorem."""

    @jax.custom_jvp
    def value(y: jax.Array, operands: Any) -> jax.Array:
        return y

    def value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        """Solve (dR/dy) dy = -(dR/dp) dp, for the residual R and those of its operands p that vary."""
        y, operands = value(*primals), primals[1]
        fixed = jax.lax.stop_gradient(y)
        solve = solver_at(fixed, jax.lax.stop_gradient(operands))
        # A linear residual's derivatives do not read y, and must not look sound after a failure.
        poison = jnp.where(jnp.isfinite(fixed).all(), 1.0, jnp.nan)
        (leaves, structure), changes = jax.tree.flatten(operands), jax.tree.leaves(tangents[1])
        varied = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        of_varied = restricted(lambda *leaves: residual(y, jax.tree.unflatten(structure, leaves)), varied, leaves)

        def product(jvp: Callable[..., Any], dy: jax.Array) -> jax.Array:
            return jvp(lambda y: residual(y, operands), [y], [dy])[1]

        # `custom_linear_solve` transposes its operator, although a first derivative never runs it.
        jvp: Callable[..., Any] = dense_jvp if is_forward_only(functools.partial(product, jax.jvp), y) else jax.jvp
        forcing = jvp(of_varied, [leaves[place] for place in varied], [changes[place] for place in varied])[1]
        return y, poison * jax.lax.custom_linear_solve(
            functools.partial(product, jvp),
            -poison * forcing,
            lambda _, rhs: solve(rhs, False),
            lambda _, rhs: solve(rhs, True),
        )

    value.defjvp(value_jvp, symbolic_zeros=True)
    return value(root, operands)


def _lu_solver(matrix: jax.Array) -> TracedSolve:
    """Factor a dense matrix with scaled rows. Its solves are refined once, and give NaN if it is singular."""
    scales = 1 / (jnp.abs(matrix).sum(axis=1) + UNDERFLOW)
    is_tiny = len(matrix) <= _MOST_UNROLLED
    factors = (_inverse if is_tiny else lu_factor)(scales[:, None] * matrix)

    def solve(rhs: jax.Array, transpose: bool) -> jax.Array:
        def substitute(b: jax.Array) -> jax.Array:
            if is_tiny:
                return scales * _times(factors.T, b) if transpose else _times(factors, scales * b)
            return scales * lu_solve(factors, b, trans=1) if transpose else lu_solve(factors, scales * b)

        operator = matrix.T if transpose else matrix
        x = substitute(rhs)
        x += substitute(rhs - _times(operator, x))
        # Two steps of the power method on eps |J^-1| |J|, since one also finds an unknown that cancels to zero.
        terms, is_unstable = _times(jnp.abs(operator), jnp.abs(x)), jnp.asarray(True)
        for signs in random_signs(len(x))[:2]:
            terms, before = _times(jnp.abs(operator), jnp.abs(substitute(EPSILON * signs * terms))), terms
            is_unstable &= ~(terms <= _SINGULAR * before)
        return jnp.where(is_unstable.any(), jnp.nan, x)

    return solve


def _inverse(matrix: jax.Array) -> jax.Array:
    """Invert a tiny matrix by Gauss-Jordan elimination with partial pivoting, in operations that a batch shares."""
    size = len(matrix)
    rows = list(jnp.concatenate([matrix, jnp.eye(size)], axis=1))
    for k in range(size):
        for i in range(k + 1, size):
            is_larger = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(is_larger, rows[i], rows[k]), jnp.where(is_larger, rows[k], rows[i])
        pivot_row = rows[k] / rows[k][k]
        rows = [pivot_row if i == k else row - row[k] * pivot_row for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Return a product. XLA fuses a sum of a few columns, whereas it calls a library for each `dot` of a batch."""
    if len(vector) > _MOST_UNROLLED:
        return matrix @ vector
    return functools.reduce(jnp.add, (matrix[:, k] * vector[k] for k in range(len(vector))))


def _gmres(multiply: Flat, rhs: jax.Array, most_products: int) -> tuple[jax.Array, jax.Array]:
    """Run restarted GMRES. Return x, and whether its true residual is small, in norm and beside each row's terms.

    JAX's own transposes its operator, which not every function allows, and has no limit in products.
    """
    length, size = min(_RESTART, len(rhs)), safe_norm(rhs)
    b = rhs / jnp.where(size > 0, size, 1.0)

    def expand(state: Any) -> Any:
        """Add the image of a direction to the orthonormal images, and project the residual."""
        k, directions, images, triangle, residual, direction = state
        image = multiply(direction)
        parts = images @ image
        again = images @ (image := image - parts @ images)
        left = safe_norm(image := image - again @ images)
        image = image / (left + UNDERFLOW)
        triangle = triangle.at[:, k].set((parts + again).at[k].set(left))
        following = residual - (image @ residual) * image
        has_gained = safe_norm(following) < 0.9 * safe_norm(residual)
        basis = directions.at[k].set(direction), images.at[k].set(image), triangle
        return k + 1, *basis, following, jnp.where(has_gained, following / (safe_norm(following) + UNDERFLOW), image)

    def restart(state: Any) -> Any:
        """Run one cycle from the true residual."""
        x, residual, spent, _ = state
        before, empty = safe_norm(residual), jnp.zeros((length, len(b)))
        k, directions, images, triangle, *_ = jax.lax.while_loop(
            lambda s: (s[0] < jnp.minimum(length, most_products - spent)) & (safe_norm(s[4]) > _RTOL),
            expand,
            (jnp.zeros((), int), empty, empty, jnp.eye(length), residual, residual / before),
        )
        x = x + solve_triangular(triangle, images @ residual) @ directions
        residual = b - multiply(x)
        return x, residual, spent + k + 1, safe_norm(residual) < 0.9 * before

    x, residual, *_ = jax.lax.while_loop(
        lambda s: s[3] & (s[2] < most_products) & (safe_norm(s[1]) > 10 * _RTOL),
        restart,
        (jnp.zeros_like(b), b, jnp.zeros((), int), jnp.asarray(True)),
    )
    # A row that is small only because of its units would pass the test of the norm unsolved.
    one, other = random_signs(len(b))[:2] * x
    first, second, total, difference = jax.lax.map(multiply, jnp.stack([one, other, one + other, one - other]))
    noise = jnp.maximum(jnp.abs(total - first - second), jnp.abs(difference - first + second))
    terms = jnp.abs(b) + jnp.maximum(jnp.abs(first), jnp.abs(second))
    rows_pass = (jnp.abs(residual) <= jnp.sqrt(EPSILON) * terms + noise / jnp.sqrt(EPSILON) + UNDERFLOW).all()
    return size * x, (safe_norm(residual) <= _ACCEPTED) & rows_pass
