"""Newton's method with a line search, as a loop that JAX can compile. Implicit stages and small batched roots use it.

It applies the test of `nonlinear/convergence.py`, but takes the latest step in place of a further correction. Each
place that evaluates the residual adds a copy of it to the compiled code, so there are few. The factors
written out in the test are heuristic margins, which trade a further step against a false root.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.vectors import UNDERFLOW
from newtonx.nonlinear import noise
from newtonx.nonlinear.convergence import CRUDE, NEARLY_SOLVED, SUPERLINEAR, Tolerance, relative_change, tends_to_zero
from newtonx.nonlinear.scatter import MARGIN, hidden_terms, is_within
from newtonx.nonlinear.stage_newton import MOST_FULL_STEPS
from newtonx.nonlinear.trials import MOST_HALVINGS, SUFFICIENT_DECREASE
from newtonx.program.xla.control import random_signs, run_if, safe_max_norm, safe_norm, select

Terms = Callable[[jax.Array], jax.Array]  # |J| s, for sizes s of the inputs and stages

_CONTRACTED = 1e-3  # a heuristic: a residual that has fallen this much is not that of a pole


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
        measures_scatter: Whether the equations may share their rounding errors, as after a transform. Those are then
            measured at each step, since they may outweigh an equation's own terms.
    """

    evaluate: Callable[[jax.Array], TracedPoint]
    linearize: Callable[[TracedPoint], tuple[jax.Array, Terms]]
    tolerance: Tolerance
    scale: np.ndarray | None = None
    measures_scatter: bool = False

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

        is_root, zero = ~start.residual.any(), jnp.zeros((), int)
        is_open = is_wanted & ~is_root & jnp.isfinite(start.residual).all()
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
        scatter = None
        if self.measures_scatter:
            scatter, terms = self._with_scatter(point.z[:size], step, terms)
        trial, halvings, found, sizes = self._line_search(state, step, terms)
        new, is_full = select(found, trial, point), found & (halvings == 1)
        x, typical = new.z[:size], jnp.maximum(state.typical, jnp.abs(new.z))
        before, after, first = (safe_max_norm(p.residual / sizes) for p in (point, new, start))

        # A step this small, from a fresh Jacobian, leaves an error of its own size times the residual's contraction.
        change = safe_max_norm(relative_change(step, x))
        is_settled = is_full & (change <= np.sqrt(tolerance.accuracy)) & (after <= _CONTRACTED * first)
        is_settled &= change * jnp.minimum(4 * after, before * jnp.where(after > before / 20, 4, 1)) <= (
            tolerance.accuracy * before
        )
        own_terms = terms(jnp.abs(new.z))
        is_exact = (jnp.abs(new.residual) <= noise.LAST_DIGITS * own_terms).all()
        is_root = is_settled & self._passes(new) & (tolerance.is_loose | is_exact | (after <= SUPERLINEAR * before))

        if scatter is not None:
            # In a chaotic function the scatter is all that there is, and the residual never contracts.
            is_root |= (
                self._is_only_scatter(new, scatter) & self._passes(new) & is_full & (after <= _CONTRACTED * first)
            )

        may_be_linear = is_full & (after <= noise.LINEAR_REDUCTION * before) & self._passes(new)
        may_be_linear &= (jnp.abs(new.residual) <= noise.FLOOR * own_terms + UNDERFLOW).all()

        def was_linear() -> jax.Array:
            """Return whether the step solved a linear system to rounding level."""
            # Those terms are from the Jacobian before the step, so they are measured again by a difference.
            shift = noise.LINEARITY_PROBE * random_signs(size)[0] * x
            change = jnp.abs(self.evaluate(x + shift).residual - new.residual)
            is_solved = (jnp.abs(new.residual) * noise.LINEARITY_PROBE < noise.FLOOR * change) | (own_terms == 0)
            return (is_solved | (jnp.abs(point.residual) + jnp.abs(new.residual) <= UNDERFLOW)).all()

        is_root |= run_if(may_be_linear & ~is_root & state.is_open, was_linear, jnp.asarray(False))

        scaled_change = safe_max_norm(relative_change(step, typical[:size]))
        is_stagnant = (after <= NEARLY_SOLVED) & (scaled_change > 0.9 * state.last_change)
        is_stagnant |= ~found | ~new.residual.any() | ((after <= noise.FLOOR) & (scaled_change <= noise.FLOOR))
        vanishing = tends_to_zero(step, point.z[:size], typical[:size]) & (jnp.abs(x) <= jnp.abs(point.z[:size]))
        vanishing &= (after <= NEARLY_SOLVED) & found & (jnp.abs(x) <= jnp.abs(step) * 100)
        # Zeros and noise take turns, in case an unknown that seems to vanish is only very small.
        vanishing &= ~is_stagnant | (state.steps % 2 == 0)
        is_fine = self._passes(new) | (scaled_change <= CRUDE)
        # After a step that gained nothing, the point before it is tested, since the step is that point's correction.
        is_stalled = ~found | ((after >= before) & ~vanishing.any())
        candidate, is_noise = run_if(
            (is_stagnant | vanishing.any()) & ~is_root & state.is_open,
            lambda: self._is_noise(
                jnp.where(is_stalled, point.z[:size], jnp.where(vanishing, 0.0, x)),
                step,
                terms,
                start,
                typical[:size],
                is_stalled & is_fine,
                is_full | (scaled_change <= CRUDE),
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

    def _with_scatter(self, x: jax.Array, step: jax.Array, terms: Terms) -> tuple[jax.Array, Terms]:
        """Return the scatter of F on either side of a step's end, and the sizes of the terms with those it reveals."""
        end = x + jnp.where(jnp.isfinite(step), step, 0.0)
        offsets = noise.SPACING * jnp.concatenate([jnp.arange(1.0, 8), -jnp.arange(1.0, 8)])
        samples = jax.lax.map(lambda k: self.evaluate(end * (1 + k * random_signs(len(x))[0])).residual, offsets)
        scatter = jnp.nan_to_num(jnp.abs(jnp.diff(samples.reshape(2, 7, -1), 2, axis=1)).max(axis=1), posinf=0)
        hidden = hidden_terms(scatter.min(axis=0), jnp)  # a jump in F spoils only one side
        return scatter, lambda sizes: jnp.maximum(terms(sizes), hidden)

    @staticmethod
    def _is_only_scatter(new: TracedPoint, scatter: jax.Array) -> jax.Array:
        """Tell whether every residual is within the scatter on both sides, as in `nonlinear/scatter.py`."""
        sizes = jnp.abs(new.residual) - UNDERFLOW
        return is_within(sizes, scatter.min(axis=0), jnp) & (sizes <= MARGIN * scatter.max(axis=0)).all()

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
        step: jax.Array,
        terms: Terms,
        start: TracedPoint,
        typical_x: jax.Array,
        is_stalled: Any,
        is_determined: Any,
    ) -> tuple[TracedPoint, jax.Array]:
        """Evaluate at x, and tell whether every residual there is noise, by the tests of `nonlinear/noise.py`."""
        signs = random_signs(len(x))
        shifts = noise.PROBE * signs * x
        lengths = (noise.FAR, -noise.FAR, 1 / noise.FAR, -1 / noise.FAR)
        way = noise.AHEAD * jnp.copysign(signs[0] * typical_x, x - start.z[: len(x)])
        step = jnp.where(jnp.isfinite(step), step, 0.0)
        offsets = jnp.concatenate([jnp.stack([0 * x, way, *(length * step for length in lengths)]), shifts, -shifts])
        points = jax.lax.map(lambda offset: self.evaluate(x + offset), offsets)
        point, (residual, ahead), along = (
            TracedPoint(points.z[0], points.residual[0]),
            points.residual[:2],
            points.residual[2:6],
        )
        one_side, other_side = jnp.split(points.residual[6:], 2)
        one_side, other_side = (
            jnp.where(jnp.isnan(a), 2 * residual - b, a) for a, b in ((one_side, other_side), (other_side, one_side))
        )
        explained = noise.is_rounding(residual, one_side, other_side).any(axis=0)
        explained |= noise.is_last_digits(residual, terms(jnp.abs(point.z)), one_side).any(axis=0)
        follows = [noise.follows_model(residual, moved, length) for moved, length in zip(along, lengths, strict=True)]
        is_unresolved = is_stalled & follows[0] & follows[1] & ~follows[2] & ~follows[3]
        explained = (explained | is_unresolved) & (is_determined | is_unresolved.any() | ~residual.any())
        has_decayed = noise.has_vanished(start.residual, residual) & (jnp.abs(ahead) <= UNDERFLOW)
        is_enough = self._passes(point) | (not self.tolerance.is_strict)
        return point, (explained & ~has_decayed).all() & is_enough

    def _passes(self, point: TracedPoint) -> jax.Array:
        limit = self.tolerance.residual * (1.0 if self.scale is None else self.scale)
        return (jnp.abs(point.residual) <= limit).all()
