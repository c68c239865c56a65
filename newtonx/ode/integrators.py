"""Runge-Kutta integrators. Each takes one step of an ODE, as the function of a repeated stage."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from newtonx._support.reprs import function_name
from newtonx.errors import InputError


@dataclass(frozen=True)
class Integrator:
    """The base of the one-step methods for y' = fun(t, y, *args)."""

    fun: Callable[..., Any]

    order: ClassVar[int]
    implicit: ClassVar[bool] = False
    _abscissae: ClassVar[tuple[float, ...]]  # the fractions of a step at which `fun` is evaluated

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise InputError(f"{type(self).__name__} needs a function fun(t, y), not {self.fun!r:.60}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({function_name(self.fun)})"

    def _rate(self, t: jax.Array | float, y: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        """Evaluate `fun`, and check that its result is shaped like y."""
        rate = jnp.asarray(self.fun(t, y, *args))
        if rate.shape != jnp.shape(y) and not rate.size == 1 == jnp.size(y):
            raise InputError(f"fun(t, y) must have the shape of y, {jnp.shape(y)}, but it has shape {rate.shape}.")
        return rate.reshape(jnp.shape(y))


class _RungeKutta(Integrator):
    """An explicit Runge-Kutta method, given by its Butcher tableau: `_couplings` is A, and `_weights` is b."""

    _couplings: ClassVar[tuple[tuple[float, ...], ...]]
    _weights: ClassVar[tuple[float, ...]]

    def __init_subclass__(cls) -> None:
        cls._abscissae = tuple(sum(row) for row in cls._couplings)

    def __call__(self, y: jax.Array, t: jax.Array | float, h: jax.Array | float, *args: Any) -> jax.Array:
        """Take one step.

        Args:
            y: The state at time t.
            t: The time at the start of the step.
            h: The length of the step.
            *args: Further arguments of `fun`.

        Returns:
            The state at time t + h.

        Raises:
            InputError: If the result of `fun` is not shaped like y.
        """
        rates: list[jax.Array] = []

        def advanced(coefficients: tuple[float, ...]) -> jax.Array:
            return y + h * sum(c * rate for c, rate in zip(coefficients, rates, strict=True) if c)

        for row in self._couplings:
            rates.append(self._rate(t + sum(row) * h, advanced(row), args))
        return advanced(self._weights)


class Euler(_RungeKutta):
    """Euler's method, of order 1. Use it as `p.repeat("y", Euler(fun), y0, h, *args, per_step=times)`.

    Args:
        fun: The rates, as a JAX function `fun(t, y, *args)` whose result is shaped like y.

    Raises:
        InputError: If `fun` is not callable.

    >>> import newtonx as nx
    >>> print(nx.Euler(lambda t, y: -y)(1.0, 0.0, 0.25))
    0.75
    """

    order = 1
    _couplings = ((),)
    _weights = (1.0,)


class RK4(_RungeKutta):
    """The classical Runge-Kutta method, of order 4. It is used as `Euler` is.

    Args:
        fun: The rates, as a JAX function `fun(t, y, *args)` whose result is shaped like y.

    Raises:
        InputError: If `fun` is not callable.

    Reference: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, table II.1.2.

    >>> import newtonx as nx
    >>> print(f"{nx.RK4(lambda t, y: -y)(1.0, 0.0, 0.25):.5f}")
    0.77881
    """

    order = 4
    _couplings = ((), (1 / 2,), (0, 1 / 2), (0, 0, 1))
    _weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class DormandPrince(_RungeKutta):
    """The Dormand-Prince method of order 5, with fixed steps. It is used as `Euler` is.

    Args:
        fun: The rates, as a JAX function `fun(t, y, *args)` whose result is shaped like y.

    Raises:
        InputError: If `fun` is not callable.

    Reference: Dormand and Prince, A family of embedded Runge-Kutta formulae, 1980.

    >>> import newtonx as nx
    >>> print(f"{nx.DormandPrince(lambda t, y: -y)(1.0, 0.0, 0.25):.5f}")
    0.77880
    """

    order = 5
    _couplings = (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    )
    _weights = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)


class Radau(Integrator):
    """Two-stage Radau IIA: implicit, L-stable and of order 3, for stiff problems. It is used as `Euler` is.

    It is called as `residual(y_new, y, t, h, *args)`. Its inner stage is written in terms of the new state, so a step
    has no other unknown.

    Args:
        fun: The rates, as a JAX function `fun(t, y, *args)` whose result is shaped like y.

    Raises:
        InputError: If `fun` is not callable.

    Reference: Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.5.5.

    >>> import newtonx as nx
    >>> print(nx.Radau(lambda t, y: 2.0)(1.5, 1.0, 0.0, 0.25))
    0.0
    """

    order = 3
    implicit = True
    _abscissae = (1 / 3, 1)

    def __call__(
        self, new: jax.Array, y: jax.Array, t: jax.Array | float, h: jax.Array | float, *args: Any
    ) -> jax.Array:
        """Evaluate the equations of one step.

        Args:
            new: A candidate for the state at time t + h.
            y: The state at time t.
            t: The time at the start of the step.
            h: The length of the step.
            *args: Further arguments of `fun`.

        Returns:
            The residual, which is zero if `new` is the result of the step.

        Raises:
            InputError: If the result of `fun` is not shaped like y.
        """
        last = self._rate(t + h, new, args)
        inner = self._rate(t + h / 3, (4 * y + 5 * new - 2 * h * last) / 9, args)
        return new - y - h * (3 * inner + last) / 4


def checked_integrator(integrator: Any) -> type[Integrator]:
    """Return the integrator class that a user gave or named, or raise `InputError`."""
    classes = {cls.__name__.lower(): cls for cls in (Euler, RK4, DormandPrince, Radau)}
    if isinstance(integrator, str):
        integrator = classes.get("".join(filter(str.isalnum, integrator)).lower(), integrator)
    if not any(integrator is cls for cls in classes.values()):
        raise InputError(f"integrator must be Euler, RK4, DormandPrince or Radau, or its name, not {integrator!r:.60}.")
    return integrator
