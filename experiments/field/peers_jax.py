"""The peers that differentiate with JAX. Each takes a model and a tolerance, and returns a function that solves it.

They need JAX's double precision to be on.
"""

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gmres, splu

from experiments.field.newton import MAX_STEPS, damped_newton
from problems.field.diode import THERMAL_VOLTAGE


def _newton(model, direction, tol):
    residual = jax.jit(model.residual)
    return lambda: damped_newton(residual, direction, model.start, tol)


def _asdex_jacobian(function, x0):
    """A function from x to the Jacobian in CSC format, by asdex's sparsity detection and colouring."""
    import asdex

    compiled = jax.jit(asdex.jacobian(function, x0))

    def jacobian(x):
        entries = compiled(x)
        return sp.csc_array((np.asarray(entries.data), tuple(np.asarray(entries.indices).T)), entries.shape)

    return jacobian


def dense_newton(model, tol):
    """`jacfwd` and LAPACK."""
    jacobian = jax.jit(jax.jacfwd(model.residual))
    return _newton(model, lambda x, value: np.linalg.solve(jacobian(x), -value), tol)


def jax_gmres(model, tol):
    """Newton-Krylov, with each step compiled whole."""

    @jax.jit
    def direction(x, value):
        _, product = jax.linearize(model.residual, x)
        options = {"tol": 1e-6, "restart": 30, "maxiter": 20, "solve_method": "incremental"}
        return jax.scipy.sparse.linalg.gmres(product, -value, **options)[0]

    return _newton(model, direction, tol)


def scipy_gmres(model, tol):
    """Newton-Krylov on compiled products, for a function that JAX's GMRES cannot transpose."""

    @jax.jit
    def product(x, vector):
        return jax.jvp(model.residual, [x], [vector.reshape(x.shape)])[1].ravel()

    def direction(x, value):
        jacobian = LinearOperator((x.size,) * 2, lambda vector: np.array(product(x, vector)), dtype=float)
        return gmres(jacobian, -value.ravel(), rtol=1e-6, restart=30)[0]

    return _newton(model, direction, tol)


def asdex_superlu(model, tol):
    """A sparse Jacobian by colouring, and SuperLU."""
    jacobian = _asdex_jacobian(model.residual, model.start)
    return _newton(model, lambda x, value: splu(jacobian(x)).solve(-value), tol)


def element_hessians_cg(model, tol):
    """For elasticity: assemble the stiffness from each element's Hessian, and run CG with Jacobi's preconditioner."""
    freedoms = (3 * model.elements[..., None] + np.arange(3)).reshape(-1, 12)
    rows, columns = np.repeat(freedoms, 12, axis=1).ravel(), np.tile(freedoms, 12).ravel()

    @jax.jit
    def hessians(x, *geometry):  # as arguments, since XLA is slow to compile large constants
        return jax.vmap(jax.hessian(model.element_energy))(model.element_displacements(x), *geometry)

    def direction(x, force):
        entries = np.asarray(hessians(x, model.shape_gradients, model.volumes)).ravel()
        stiffness = sp.csr_array((entries, (rows, columns)))[model.free][:, model.free]
        return cg(stiffness, -force, rtol=1e-8, M=sp.diags_array(1 / stiffness.diagonal()))[0]

    return _newton(model, direction, tol)


def minpack(model, _):
    """`jacfwd` and MINPACK's Levenberg-Marquardt."""
    residual, jacobian = jax.jit(model.residual), jax.jit(jax.jacfwd(model.residual))
    return lambda: scipy.optimize.least_squares(residual, model.start, jacobian, method="lm", ftol=1e-12, xtol=1e-12).x


def logarithmic_damping(model, _):
    """For the diode, as device simulators do: scale the rows, factor, and damp each update beyond a thermal voltage."""

    def flat_residual(x):
        return model.residual(x.reshape(model.start.shape)).ravel()

    residual, jacobian = jax.jit(flat_residual), _asdex_jacobian(flat_residual, model.start.ravel())

    def solve():
        x = model.start.ravel()
        for _ in range(MAX_STEPS):
            matrix = jacobian(x)
            scale = 1 / np.abs(matrix.diagonal())
            matrix.data *= scale[matrix.indices]
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            update = factors.solve(-scale * np.asarray(residual(x)))
            x = x + np.sign(update) * THERMAL_VOLTAGE * np.log1p(np.abs(update) / THERMAL_VOLTAGE)
            if np.abs(update).max() < 1e-7:  # V; the error that is left is about its square over the thermal voltage
                return x.reshape(model.start.shape)
        raise RuntimeError(f"no root in {MAX_STEPS} steps")

    return solve


def lbfgs(model, tol):
    """SciPy's L-BFGS-B on a compiled gradient. On the deblurring it is quicker than SciPy's CG and Newton-CG."""
    shape, options = model.start.shape, {"gtol": tol, "ftol": 0, "maxcor": 5}
    compiled = jax.jit(jax.value_and_grad(lambda x: model.objective(x.reshape(shape))))

    def solve():
        result = scipy.optimize.minimize(compiled, model.start.ravel(), method="L-BFGS-B", jac=True, options=options)
        if not result.success:
            raise RuntimeError(result.message)
        return result.x.reshape(shape)

    return solve
