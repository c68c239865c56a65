"""A Brusselator on n x n cells with closed walls, fed at one spot with a period of 2.

    u' = D_u laplace(u) + A + spot (1 + sin(pi t)) + u^2 v - (B + 1) u
    v' = D_v laplace(v) + B u - u^2 v

Three problems come of it: the state that returns after one period, by explicit or by implicit Euler steps, and a fit of
the rates (A, B, D_u, D_v) to the state after one period. A cell is 1/32 wide for any n, which keeps the steps stable.
"""

import jax
import jax.numpy as jnp
import numpy as np

import newtonx as nx

RATES = np.array([1.0, 1.5, 0.01, 0.02])
PERIOD, CELLS_PER_LENGTH = 2.0, 32


class Reaction:
    def __init__(self, n, steps):
        self.time_step = PERIOD / steps
        self.times = self.time_step * np.arange(1, steps + 1)
        x, y = (np.indices((n, n)) + 0.5) / n
        self.spot = np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
        self.start = np.multiply.outer([1.0, 1.5], np.ones((n, n)))  # the steady state without the spot

    def time_derivative(self, state, t, rates):
        padded = jnp.pad(state, ((0, 0), (1, 1), (1, 1)), mode="edge")
        neighbours = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
        laplace_u, laplace_v = CELLS_PER_LENGTH**2 * (neighbours - 4 * state)
        (u, v), (a, b, diffusivity_u, diffusivity_v) = state, rates
        feed, conversion = a + self.spot * (1 + jnp.sin(np.pi * t)), u * u * v - b * u
        return jnp.stack([diffusivity_u * laplace_u + feed + conversion - u, diffusivity_v * laplace_v - conversion])

    def step(self, state, t, rates=RATES):
        return state + self.time_step * self.time_derivative(state, t, rates)

    def after_one_period(self, state, *rates):
        return jax.lax.scan(lambda state, t: (self.step(state, t, *rates), None), state, self.times)[0]


class Periodic(Reaction):
    def __init__(self, n=46, steps=200):
        super().__init__(n, steps)

    def residual(self, state):
        return self.after_one_period(state) - state

    def repeated_stage(self, p, first):
        return p.repeat("state", self.step, first, per_step=self.times)

    def program(self):
        p = nx.Program()
        first = p.input("first", self.start.shape)
        p.output(jnp.subtract, self.repeated_stage(p, first), first)
        return p, self.start


class PeriodicImplicit(Periodic):
    def __init__(self, n=32, steps=20):
        super().__init__(n, steps)

    def step_equation(self, new, old, t):
        return new - old - self.time_step * self.time_derivative(new, t, RATES)

    def step(self, state, t):
        """Newton's method with BiCGSTAB, differentiated by the implicit function theorem."""

        def linear_solve(product, right_side):
            return jax.scipy.sparse.linalg.bicgstab(product, right_side, tol=1e-12, maxiter=200)[0]

        def newton(equation, guess):
            def improve(new):
                defect, product = jax.linearize(equation, new)
                return new - linear_solve(product, defect)

            return jax.lax.while_loop(lambda new: jnp.abs(equation(new)).max() > 1e-12, improve, guess)

        return jax.lax.custom_root(lambda new: self.step_equation(new, state, t), state, newton, linear_solve)

    def repeated_stage(self, p, first):
        return p.repeat("state", self.step_equation, first, per_step=self.times, implicit=True)


class RateFit:
    def __init__(self, n=32, steps=200):
        self.reaction = Reaction(n, steps)
        with jax.enable_x64(True):
            self.observed = np.asarray(self.reaction.after_one_period(self.reaction.start))
        self.start = RATES * [1.2, 0.8, 1.3, 0.7]

    def residual(self, rates):
        return (self.reaction.after_one_period(self.reaction.start, rates) - self.observed).ravel()

    def program(self):
        p, reaction = nx.Program(), self.reaction
        last = p.repeat("state", reaction.step, reaction.start, p.input("rates", 4), per_step=reaction.times)
        p.output(lambda last: last - self.observed, last)
        return p, self.start


def build(kind="periodic", n=None, declared=False):
    """`kind` is periodic, periodic-implicit or rates. Solve the last with `--least-squares`."""
    kinds = {"periodic": Periodic, "periodic-implicit": PeriodicImplicit, "rates": RateFit}
    if kind not in kinds:
        raise ValueError(f"kind must be periodic, periodic-implicit or rates, not {kind!r}")
    model = kinds[kind]() if n is None else kinds[kind](n)
    return model.program() if declared else (model.residual, model.start)
