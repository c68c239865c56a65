"""JAX alone: Jacobian-free GMRES, and a dense Jacobian."""

import jax
import jax.numpy as jnp

from experiments import plain_functions
from newtonx._support.memory import require_memory

jax.config.update("jax_enable_x64", True)


def gmres(workload):
    function = getattr(plain_functions, workload.model)(**workload.options)

    def step(x):
        value, product = jax.linearize(function, x)
        return jax.scipy.sparse.linalg.gmres(product, -value, tol=1e-10, restart=30, solve_method="incremental")[0]

    return jax.jit(step)


def dense(workload):
    function = getattr(plain_functions, workload.model)(**workload.options)

    def step(x):
        require_memory(24.0 * x.size**2, "J", "")
        return jnp.linalg.solve(jax.jacfwd(function)(x).reshape(x.size, x.size), -function(x).ravel())

    return jax.jit(step)
