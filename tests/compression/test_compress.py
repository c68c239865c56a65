import numpy as np
import pytest
import scipy.sparse as sp

import newtonx as nx
from newtonx.compression.coloring.orders import ORDERS, Incidence, column_order
from tests.compression.patterns import arrowhead, random_matrix

METHODS = ["columns", "rows", "auto"]


def neighbours(matrix):
    graph = (matrix != 0).T.astype(int) @ (matrix != 0) > 0
    np.fill_diagonal(graph, False)
    return graph


@pytest.mark.slow_except("dsatur-columns")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [None, *ORDERS, "dsatur"])
def test_a_random_matrix_is_recovered_exactly(method, order):
    for seed in range(40):
        matrix = random_matrix(seed)
        c = nx.compress(matrix, method, order=order, effort=0)
        assert c.passes == c.forward_seed.shape[1] + c.reverse_seed.shape[1]
        assert method != "columns" or c.reverse_seed.shape == (matrix.shape[0], 0)
        assert method != "rows" or c.forward_seed.shape == (matrix.shape[1], 0)
        np.testing.assert_array_equal(c.recover(matrix @ c.forward_seed, c.reverse_seed.T @ matrix).toarray(), matrix)


def test_auto_is_never_worse_than_one_direction():
    for seed in range(60):
        matrix = random_matrix(seed)
        assert nx.compress(matrix).passes <= min(nx.compress(matrix, m, effort=0).passes for m in ("columns", "rows"))


@pytest.mark.parametrize("order", ORDERS[1:])
def test_each_order_meets_its_definition(order):
    for seed in range(1, 25):
        matrix = random_matrix(seed)
        graph = neighbours(matrix)
        visits = column_order(Incidence.of(sp.csr_array(matrix)), order)
        assert sorted(visits) == list(range(matrix.shape[1]))
        for turn, column in enumerate(visits):
            earlier, later = visits[:turn], visits[turn:]
            if order == "largest-first":
                assert graph[column].sum() == graph[later].sum(axis=1).max()
            elif order == "smallest-last":
                kept = visits[: turn + 1]
                assert graph[column, kept].sum() == graph[np.ix_(kept, kept)].sum(axis=1).min()
            else:
                assert graph[column, earlier].sum() == graph[np.ix_(later, earlier)].sum(axis=1).max()


@pytest.mark.parametrize("half_width", [0, 1, 2, 40])
def test_a_band_needs_its_width(half_width):
    offsets = range(-half_width, half_width + 1)
    band = sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(300, 300))
    assert [nx.compress(band, method).passes for method in METHODS] == [len(offsets)] * 3


@pytest.mark.parametrize(("border", "passes"), [(1, 3), (3, 7)])
def test_an_arrowhead_costs_a_few_passes(border, passes):
    assert nx.compress(arrowhead(100_000, border)).passes == passes


def test_stored_zeros_count_and_the_callers_matrix_is_unchanged():
    indices = np.array([1, 0, 1, 1], dtype=np.int64)
    matrix = sp.csr_array((np.array([1.0, 0.0, -1.0, 2.0]), indices, np.array([0, 3, 4])), shape=(2, 2))
    assert nx.compress(matrix, "columns").pattern.nnz == 3
    assert matrix.indices.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (2, 2)])
def test_an_empty_pattern_needs_no_pass(shape):
    c = nx.compress(np.zeros(shape))
    assert c.passes == 0
    assert c.recover().shape == shape


def test_bad_arguments_are_named():
    with pytest.raises(nx.InputError, match="method must be one of 'auto'"):
        nx.compress(np.eye(2), "colums")
    with pytest.raises(nx.InputError, match="order must be one of"):
        nx.compress(np.eye(2), order="random")
    with pytest.raises(nx.InputError, match="pattern must be a matrix"):
        nx.compress(np.ones(3))
    with pytest.raises(nx.InputError, match=r"forward_seed must be a real array of shape \(2, 1\)"):
        nx.compress(np.eye(2)).recover(np.ones((1, 2)))


@pytest.mark.slow
def test_a_seed_that_cannot_fit_is_refused():
    with pytest.raises(nx.TooLargeError, match="1,000,000 x 1,000,000 seed"):
        _ = nx.compress(arrowhead(10**6), "columns").forward_seed
