"""Newton's method with a line search, as a loop that JAX can compile. Implicit stages and small batched roots use it.

It applies the tests of `nonlinear/termination.py` with the same predicates, but predicts the correction from the latest
step and the fall of the residual. What it gives up goes to the host. Each place that evaluates the residual adds a copy
of it to the compiled code, so there are few.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.vectors import UNDERFLOW
from newtonx.compiled.control import random_signs, run_if, safe_max_norm, safe_norm, select
from newtonx.nonlinear import noise
from newtonx.nonlinear.core import MOST_HALVINGS, SUFFICIENT_DECREASE
from newtonx.nonlinear.stage_newton import MOST_FULL_STEPS
from newtonx.nonlinear.termination import (
    CONTRACTION,
    LOCAL,
    NEARLY_SOLVED,
    Tolerance,
    has_contracted,
    relative_change,
    tends_to_zero,
)

Terms = Callable[[jax.Array], jax.Array]  # |J| s, for sizes s of the inputs and stages

_CONTRACTED = 1e-3  # a heuristic: a residual that has fallen this much is not that of a pole
_LINEAR = 1e-10  # a heuristic: a step that leaves this share of the residual met no nonlinearity that matters


class TracedPoint(NamedTuple):
    """An iterate of the compiled loop, with its residual."""

    z: jax.Array  # the unknowns, and then any stages
    residual: jax.Array  # NaN if anything is not finite


class _LoopState(NamedTuple):
    """What the compiled loop carries from one Newton step to the next."""

    point: TracedPoint
    typical: jax.Array  # the largest magnitude of each element of z so far
    last_change: jax.Array  # the size of the latest step, beside `typical`
    steps: jax.Array
    level: jax.Array  # the share of the residual that is left since it was last halved
    evaluations: jax.Array  # since then
    full_steps: jax.Array  # 0 while the line search lasts; then 1 more than the full steps taken
    is_open: jax.Array
    is_root: jax.Array


@dataclass(frozen=True)
class CompiledNewton:
    """Newton's method with a backtracking line search, as a `while_loop`.

    Attributes:
        evaluate: Returns the point at x, with its residual.
        linearize: Returns the Newton step at a point, and the function that gives the sizes of the terms there.
        tolerance: When a point counts as a root.
        scale: The user's size of each equation, for the tolerance and the merit function.
        measures_noise: Whether the equations may share their rounding errors, as after a transform. Those are then
            measured at each step, since they may outweigh an equation's own terms.
    """

    evaluate: Callable[[jax.Array], TracedPoint]
    linearize: Callable[[TracedPoint], tuple[jax.Array, Terms]]
    tolerance: Tolerance
    scale: np.ndarray | None = None
    measures_noise: bool = False

    def root(
        self, x0: jax.Array, is_wanted: Any, *, most_steps: int, patience: int, takes_full_steps: bool
    ) -> tuple[TracedPoint, jax.Array]:
        """Return the last iterate, and whether it is a root.

        The line search is given up after `patience` evaluations that do not halve the residual. If it then
        `takes_full_steps` from x0, each has to be shorter than the last, so that they find no distant root.
        """
        start = self.evaluate(x0)

        def advance(state: _LoopState) -> _LoopState:
            """Take one step, and restart from x0 with full steps if the line search has failed."""
            following, has_failed = self._advance(state, start, len(x0))
            is_searching = state.full_steps == 0
            has_failed |= is_searching & (following.evaluations >= patience)
            has_failed |= ~is_searching & ~(following.last_change < state.last_change)
            has_failed |= following.full_steps > MOST_FULL_STEPS
            again = first._replace(steps=following.steps, full_steps=jnp.ones((), int))
            following = following._replace(is_open=~following.is_root & ~has_failed)
            if not takes_full_steps:
                return following
            return select(has_failed & is_searching & ~following.is_root, again, following)

        # Even a start whose residual is zero is tested, since it may lie on an asymptote.
        is_root, zero = jnp.asarray(False), jnp.zeros((), int)
        is_open = is_wanted & jnp.isfinite(start.residual).all()
        first = _LoopState(
            start, jnp.abs(start.z), jnp.asarray(np.inf), zero, jnp.ones(()), zero, zero, is_open, is_root
        )
        end = jax.lax.while_loop(lambda state: state.is_open & (state.steps < most_steps), advance, first)
        return end.point, end.is_root & is_wanted

    def _advance(self, state: _LoopState, start: TracedPoint, size: int) -> tuple[_LoopState, jax.Array]:
        """Take one step and test its end. Also return whether the line search failed.

        Under `vmap` a lane that is no longer open still comes here, and must set off none of the inner loops.
        """
        point, tolerance = state.point, self.tolerance
        step, terms = self.linearize(point)
        measured = None
        if self.measures_noise:
            measured, terms = self._with_noise(point.z[:size], step, terms)
        trial, halvings, found, sizes = self._line_search(state, step, terms)
        new, is_full = select(found, trial, point), found & (halvings == 1)
        x, typical = new.z[:size], jnp.maximum(state.typical, jnp.abs(new.z))
        before, after, first = (safe_max_norm(p.residual / sizes) for p in (point, new, start))

        # A step this small, from a fresh Jacobian, leaves an error of its own size times the residual's contraction.
        change, scaled_change = (safe_max_norm(relative_change(step, own)) for own in (x, typical[:size]))
        rate, has_fallen = after / (before + UNDERFLOW), is_full & (after <= _CONTRACTED * first) & self._passes(new)
        error = change * jnp.minimum(4 * rate, jnp.where(rate > CONTRACTION / 2, 4, 1))  # 4 s at a multiple root
        is_settled = has_fallen & (change <= np.sqrt(tolerance.accuracy)) & (error <= tolerance.accuracy)
        own_terms = terms(jnp.abs(new.z))
        is_regular = has_contracted(rate * scaled_change, scaled_change, state.last_change, after / first)
        is_regular &= state.steps > 0
        is_root = is_settled & (tolerance.is_loose | is_regular | noise.is_last_digits(new.residual, own_terms).all())
        if measured is not None:  # in a chaotic function the noise is all that there is, and the residual never falls
            is_root |= has_fallen & (jnp.abs(new.residual) <= noise.MARGIN * measured + UNDERFLOW).all()

        may_be_linear = is_full & (rate <= _LINEAR) & self._passes(new)
        may_be_linear &= (jnp.abs(new.residual) <= noise.FLOOR * own_terms + UNDERFLOW).all()

        def was_linear() -> jax.Array:
            """Return whether the step solved a linear system to rounding level."""
            # Those terms are from the Jacobian before the step, so they are measured again by a difference.
            change = jnp.abs(self.evaluate(x + noise.PROBE * random_signs(size)[0] * x).residual - new.residual)
            is_solved = (jnp.abs(new.residual) * noise.PROBE < noise.FLOOR * change) | (own_terms == 0)
            return (is_solved | (jnp.abs(point.residual) + jnp.abs(new.residual) <= UNDERFLOW)).all()

        is_root |= run_if(may_be_linear & ~is_root & state.is_open, was_linear, jnp.asarray(False))

        is_stagnant = (after <= NEARLY_SOLVED) & (scaled_change > 0.9 * state.last_change)
        is_stagnant |= ~found | ~new.residual.any() | ((after <= noise.FLOOR) & (scaled_change <= noise.FLOOR))
        vanishing = tends_to_zero(step, point.z[:size], typical[:size]) & (jnp.abs(x) <= jnp.abs(point.z[:size]))
        vanishing &= (after <= NEARLY_SOLVED) & found & (jnp.abs(x) <= jnp.abs(step) * 100)
        # Zeros and noise take turns, in case an unknown that seems to vanish is only very small.
        vanishing &= ~is_stagnant | (state.steps % 2 == 0)
        is_fine = self._passes(new) | (scaled_change <= LOCAL)
        # After a step that gained nothing, the point before it is tested, since the step is that point's correction.
        is_stalled = ~found | ((after >= before) & ~vanishing.any())
        is_due = (is_stagnant | vanishing.any()) & ~is_root & state.is_open
        candidate, is_noise = run_if(
            is_due,
            lambda: self._is_noise(
                jnp.where(is_stalled, point.z[:size], jnp.where(vanishing, 0.0, x)),
                jnp.where(jnp.isfinite(step) & is_stalled & is_fine, step, 0.0),
                terms,
                start,
                typical[:size],
                is_determined=is_full | (scaled_change <= LOCAL),
                may_measure=is_due & is_stagnant,
            ),
            (new, jnp.asarray(False)),
        )
        # That step is kept all the same, since it may have refined a small unknown.
        keeps_step = found & is_stalled & (self._passes(new) | (not tolerance.is_strict))
        new, is_root = select(is_noise & ~keeps_step, candidate, new), is_root | is_noise
        level = state.level * safe_norm(new.residual / sizes) / safe_norm(point.residual / sizes)
        level, evaluations = select(level <= 0.5, (1.0, 0), (level, state.evaluations + halvings))
        counts = state.steps + 1, level, evaluations, state.full_steps + (state.full_steps > 0)
        return _LoopState(new, typical, scaled_change, *counts, state.is_open, is_root), ~found

    def _with_noise(self, x: jax.Array, step: jax.Array, terms: Terms) -> tuple[jax.Array, Terms]:
        """Return the noise of F at a step's end, and the sizes of the terms with those that it reveals."""
        end = x + jnp.where(jnp.isfinite(step), step, 0.0)
        lines = jnp.concatenate([_on_nodes(_last_digits(end, line)) for line in range(2)])
        samples = jax.lax.map(lambda offset: self.evaluate(end + offset).residual, lines)
        measured = jnp.maximum(*map(_noise_of, jnp.split(samples, 2)))
        hidden = noise.hidden_terms(measured, jnp)
        return measured, lambda sizes: jnp.maximum(terms(sizes), hidden)

    def _line_search(self, state: _LoopState, step: jax.Array, terms: Terms) -> tuple[TracedPoint, Any, Any, jax.Array]:
        """Return the last trial, the number of trials, whether it is accepted, and the sizes of the equations."""
        point, x = state.point, state.point.z[: len(step)]

        def halve(search: Any) -> Any:
            """Try the next step length, and test it for sufficient decrease."""
            length = 0.5 ** search[1]
            trial = self.evaluate(x + length * step)
            sizes = terms(jnp.fmax(state.typical, jnp.abs(trial.z))) + jnp.abs(point.residual) + UNDERFLOW
            before, after = (
                safe_norm(p.residual / (sizes if self.scale is None else self.scale)) for p in (point, trial)
            )
            is_better = after <= (1 - SUFFICIENT_DECREASE * length) * before
            is_better |= (state.full_steps > 0) | (safe_max_norm(trial.residual / sizes) <= noise.FLOOR)
            return trial, search[1] + 1, is_better & jnp.isfinite(trial.residual).all(), sizes

        def goes_on(search: Any) -> jax.Array:
            return ~search[2] & (search[1] < MOST_HALVINGS) & jnp.isfinite(step).all() & state.is_open

        first = point, jnp.zeros((), int), jnp.asarray(False), jnp.abs(point.residual) + UNDERFLOW
        return jax.lax.while_loop(goes_on, halve, first)

    def _is_noise(
        self,
        x: jax.Array,
        correction: jax.Array,
        terms: Terms,
        start: TracedPoint,
        typical_x: jax.Array,
        *,
        is_determined: jax.Array,
        may_measure: jax.Array,
    ) -> tuple[TracedPoint, jax.Array]:
        """Evaluate at x, and tell whether each residual is within the last digits of its terms, or else its noise.

        The `correction` is zero if it is not that of x. The samples for the noise are taken only if they are needed.
        """
        signs, digits = random_signs(len(x)), _last_digits(x, 0)
        way = noise.AHEAD * jnp.copysign(signs[0] * jnp.where(typical_x, typical_x, 1.0), x - start.z[: len(x)])
        first = jnp.concatenate([jnp.stack([0 * x, way]), noise.PROBE * signs * x])
        lines = [_on_nodes(spacing) for spacing in (digits, -digits, correction, -correction)]
        offsets = jnp.concatenate([first, *lines, noise.FAR * jnp.stack([correction, -correction])])

        def within_terms(z: jax.Array, samples: jax.Array) -> jax.Array:
            has_grown = jnp.abs(samples[2 : len(first)]) + noise.GROWTH * UNDERFLOW >= noise.GROWTH * jnp.abs(
                samples[0]
            )
            return noise.is_last_digits(samples[0], terms(jnp.abs(z))) & has_grown.any(axis=0)

        def sample(taken: Any) -> Any:
            """Evaluate at the next offset. After the first few, end the loop unless the noise is needed."""
            count, z, samples, _ = taken
            point = self.evaluate(x + offsets[count])
            z, samples = jnp.where(count == 0, point.z, z), samples.at[count].set(point.residual)
            goes_on = (count + 1 != len(first)) | (may_measure & ~within_terms(z, samples).all())
            return count + 1, z, samples, goes_on & (count + 1 < len(offsets))

        empty = jnp.full((len(offsets), len(start.residual)), jnp.nan)
        _, z, samples, _ = jax.lax.while_loop(lambda taken: taken[3], sample, (0, start.z, empty, True))
        (residual, ahead), point = samples[:2], TracedPoint(z, samples[0])
        # F may jump on one side, so the lesser noise of both counts.
        sides = jax.vmap(_noise_of)(samples[len(first) : -2].reshape(4, len(noise.NODES), -1))
        is_linear = noise.follows_model(residual, samples[-2], noise.FAR)
        is_linear &= noise.follows_model(residual, samples[-1], -noise.FAR)
        by_digits = jnp.abs(residual) <= noise.MARGIN * sides[:2].min(axis=0)
        by_digits &= jnp.abs(ahead) >= noise.SIGNAL * sides[:2].min(axis=0)
        by_correction = is_linear & (jnp.abs(residual) <= noise.MARGIN * sides[2:].min(axis=0))
        is_determined |= by_correction.any() | ~residual.any()
        is_root = (within_terms(z, samples) | by_digits | by_correction) & is_determined
        is_flat = (jnp.abs(residual) <= UNDERFLOW) & (jnp.abs(ahead) <= UNDERFLOW)  # the host looks for an asymptote
        return point, (is_root & ~is_flat).all() & (self._passes(point) | (not self.tolerance.is_strict))

    def _passes(self, point: TracedPoint) -> jax.Array:
        limit = self.tolerance.residual * (1.0 if self.scale is None else self.scale)
        return (jnp.abs(point.residual) <= limit).all()


def _last_digits(x: jax.Array, line: int) -> jax.Array:
    """Return a spacing of a few units in the last place, as `noise.last_digits` does."""
    return jnp.round(7 * random_signs(len(x))[line]) * jnp.where(x, jnp.spacing(x), 0.0)


def _on_nodes(spacing: jax.Array) -> jax.Array:
    return noise.NODES[:, None] * spacing


def _noise_of(samples: jax.Array) -> jax.Array:
    return jnp.nan_to_num(noise.noise_of(samples), posinf=0)
