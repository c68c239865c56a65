"""Dependence through a linear step that repeats, found from the pattern of one step without a pass for each."""

import numpy as np
from scipy.sparse import csgraph

from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.boolean import Matrix
from newtonx.tracing.sparsity.index_sets import IndexSets, union

_CALL_COST = 20_000  # the overhead of one sparse product, in multiplications; a heuristic
_SAMPLED_ROWS = 16  # for an estimate of size; a heuristic, since each costs a search of the graph
_SIZE_CHECK_DEPTH = 32  # steps, from which the final size is estimated; a heuristic that spares short recurrences
_SEARCH_WORK = 20.0  # measured, for each node and edge of a search of a graph, in the unit of `newtonx.cost`


def closure(step: IndexSets, start: IndexSets, size: int) -> IndexSets:
    """Return the transitive closure: what each of `size` elements depends on after any number of steps, or none.

    The seeds of `step` are the elements themselves, and `start` is what they depend on at first.
    """
    if not step or not start:
        return start
    # The rows of the tables are nodes too, so that a shared row is never copied out.
    tails, heads, nodes = [], [], size
    for term in step.terms:
        if term.is_shared:
            elements = np.flatnonzero(term.index >= 0)
            used, index = np.unique(term.index[elements], return_inverse=True)
            rows, columns = boolean.pairs(boolean.select_rows(term.table, used))
            tails += [elements, nodes + rows]
            heads += [nodes + index, columns]
            nodes += len(used)
        else:
            rows, columns = boolean.pairs(boolean.select_rows(term.table, term.index))
            tails.append(rows)
            heads.append(columns)
    tail, head = np.concatenate(tails), np.concatenate(heads)
    budget.spend(_SEARCH_WORK * (nodes + len(tail)))
    count, component = csgraph.connected_components(boolean.from_pairs(tail, head, (nodes, nodes)), connection="strong")
    component = component.astype(np.intp)
    crossing = component[tail] != component[head]
    edges = boolean.from_pairs(component[tail[crossing]], component[head[crossing]], (count, count))

    reached = start.link(component[:size], np.arange(size), count)
    paths, length = edges, 1
    while paths.nnz:  # the components form no cycle, so paths run out
        if length == _SIZE_CHECK_DEPTH:
            _require_closure_fits(edges, reached)
        reached = union([reached, apply(paths, reached)])
        paths, length = boolean.product(paths, paths), 2 * length
    return reached.take(component[:size])


def _require_closure_fits(edges: Matrix, reached: IndexSets) -> None:
    """Refuse a closure early if a sample of its rows shows that it is far too large."""
    count = edges.shape[0]
    if boolean.fits(count * reached.terms[0].table.shape[1]):
        return
    budget.spend(_SAMPLED_ROWS * _SEARCH_WORK * (count + edges.nnz))
    entries = []
    for node in np.linspace(0, count - 1, _SAMPLED_ROWS).astype(int):
        sources = csgraph.breadth_first_order(edges, node, return_predecessors=False)
        entries.append(reached.take(sources).spread(1).min_entries)
    boolean.require_entries(np.median(entries) * count / 2, count)  # a mean would be swayed by one dense row


def apply(matrix: Matrix, sets: IndexSets) -> IndexSets:
    """Return the boolean product of a matrix and some index sets."""
    if len(sets.terms) == 1 and not sets.terms[0].is_shared:
        return IndexSets.of(boolean.product(matrix, boolean.select_rows(sets.terms[0].table, sets.terms[0].index)))
    return sets.link(*boolean.pairs(matrix), matrix.shape[0])


def _worth_squaring(step: Matrix, cost_of_a_step: float, steps_saved: int) -> bool:
    """Return whether squaring `step` costs less than the steps that it saves, and fits with room to spare."""
    cost = boolean.product_cost(step, step)
    return cost <= (cost_of_a_step + _CALL_COST) * steps_saved and boolean.fits(4 * cost)


def advance(step: Matrix, state: Matrix, count: int) -> Matrix:
    """Return step^count @ state, by repeated squaring where that is cheaper."""
    _require_advance_fits(step, state, count)
    while count:
        if count % 2 == 0 and _worth_squaring(step, boolean.product_cost(step, state), count // 2):
            squared = boolean.product(step, step)
            step, count = squared, 1 if boolean.equal(squared, step) else count // 2
            continue
        following = boolean.product(step, state)
        if boolean.equal(following, state):
            break
        state, count = following, count - 1
    return state


def _require_advance_fits(step: Matrix, state: Matrix, count: int) -> None:
    """Refuse early if sampled rows show far too many entries. With a full diagonal, a row is a ball in the graph."""
    size = step.shape[0]
    if count < _SIZE_CHECK_DEPTH or boolean.fits(float(size) * state.shape[1]) or not step.diagonal().all():
        return
    budget.spend(_SAMPLED_ROWS * _SEARCH_WORK * (size + step.nnz))
    sample = np.linspace(0, size - 1, _SAMPLED_ROWS).astype(int)
    balls = Matrix(np.isfinite(csgraph.dijkstra(step, indices=sample, unweighted=True, limit=count)))
    boolean.require_entries(np.median(np.diff((balls @ state).indptr)) * size / 2, size)


def power_sequence(start: Matrix, step: Matrix, count: int) -> Matrix:
    """Return the matrices start @ step^k for k below `count`, one under another."""
    height = start.shape[0]
    blocks, covered, entries = [start], 1, start.nnz  # each block spans `covered` values of k, as `step` does
    while (missing := count - covered * len(blocks)) > 0:
        last = blocks[-1] if missing >= covered else blocks[-1][: missing * height]
        blocks.append(boolean.product(last, step))
        entries += blocks[-1].nnz
        if not boolean.fits(entries + blocks[-1].nnz * (missing // covered - 1)) and blocks[-1].nnz >= last.nnz:
            # Rows that have stopped shrinking will fill the remaining blocks at least as much.
            boolean.require_entries(entries + blocks[-1].nnz * (missing // covered - 1))
        if len(blocks) == 2 and missing > covered and _worth_squaring(step, 0, missing // covered // 2):
            blocks, covered, step = [boolean.stack(blocks)], 2 * covered, boolean.product(step, step)
    return boolean.stack(blocks)


def side_by_side(stacked: Matrix, count: int, reverse: bool = False) -> Matrix:
    """Put the `count` stacked blocks of a `power_sequence` next to each other."""
    height, width = stacked.shape[0] // count, stacked.shape[1]
    rows, columns = boolean.pairs(stacked)
    block, row = np.divmod(rows, max(1, height))
    return boolean.from_pairs(row, (count - 1 - block if reverse else block) * width + columns, (height, count * width))


def toeplitz(stacked: Matrix, count: int) -> Matrix:
    """Return the block lower triangular matrix whose k-th block diagonal repeats the k-th of `count` blocks."""
    height, width = stacked.shape[0] // count, stacked.shape[1]
    rows, columns = boolean.pairs(stacked)
    repeats = count - rows // max(1, height)
    boolean.require_entries(repeats.sum(), count * height)
    shifts = boolean.ranges(np.zeros_like(repeats), repeats)
    shape = (count * height, count * width)
    return boolean.from_pairs(
        np.repeat(rows, repeats) + shifts * height, np.repeat(columns, repeats) + shifts * width, shape
    )
