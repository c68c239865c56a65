"""The cost of a Newton step with and without a further stage, in the unit of `newtonx.cost`.

The weights are heuristics. A wrong estimate gives a slower program, never another Jacobian.
"""

STAGE = 500_000.0  # a further stage at each step: the calls of its kernels, their checks, and its block in a solve
INNER_STAGE = 60_000.0  # stages inside a loop's step or a solve's residual, which then needs a sparse solve of its own

_UNKNOWN = 100.0  # each row of the extended Jacobian
_ENTRY = 40.0  # each entry, from its recovery to the check of a solve
_ELIMINATION = 0.25  # each multiplication of a factorisation, which makes the square of a row's length for each row
# Stages that shorten the rows by less than this factor only move entries from one block to another.
_LEAST_SHORTENING = 2.0
# A loop that stays whole rules out the sparse extended system, whereas a stage rules out nothing.
_WHOLE_LOOP_MARGIN = 2.0


def block_work(rows: float, length: float, evaluation: float = 0.0) -> float:
    """Return the work of a block with rows of this `length`, which takes a pass of `evaluation` for each entry."""
    return length * evaluation + rows * (_UNKNOWN + _ENTRY * length + _ELIMINATION * length**2)


def shortens_rows(whole: float, staged: float) -> bool:
    """Return whether stages make enough difference to the length of the rows, and so to the passes."""
    return whole >= _LEAST_SHORTENING * staged


def reduction_pays(size: int, length: float, uses: float, evaluation: float, overhead: float) -> bool:
    """Return whether to make a stage of `size` elements, each with `length` entries that are copied `uses` times."""
    whole = min(length, uses) * evaluation + block_work(size * uses, length)
    staged = size * (_UNKNOWN + _ENTRY * length) + block_work(size * uses, 1) + overhead
    return shortens_rows(length * uses, length + uses) and staged < whole


def chain_pays(rows: int, added: int, whole: float, staged: float, evaluation: float, overhead: float) -> bool:
    """Return whether cuts with `added` unknowns pay, if they bring the length of `rows` from `whole` to `staged`."""
    return block_work(rows + added, staged, evaluation) + overhead < block_work(rows, whole, evaluation)


def loop_pays(
    *, state: int, steps: int, results: int, length: float, reach: float, step: float, overhead: float
) -> bool:
    """Return whether to repeat a `step` with rows of this `length`, if the loop's `results` would `reach` further."""
    staged = steps * block_work(state, length, step) + overhead
    return staged < _WHOLE_LOOP_MARGIN * block_work(results, reach, steps * step)


def solve_pays(*, size: int, length: float, reach: float, residual: float, solve: float, overhead: float) -> bool:
    """Return whether a `residual` with rows of this `length` beats a `solve` whose rows `reach` further."""
    return block_work(size, length, residual) + block_work(size, 1) + overhead < block_work(size, reach, solve)


def may_hold_stages(size: int) -> bool:
    """Return whether a step or a residual of this size, even if it is dense, could repay stages inside it."""
    return block_work(size, size) > INNER_STAGE
