"""What holds for every method, on patterns that nobody chose."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx
from newtonx.compression.methods import DIRECTIONS
from tests.compression.patterns import ALL_PAIRS, EISENSTAT, arrowhead, band, random_matrix, symmetrized

DIRECT = ["auto", "columns", "rows", "bidirectional", "segments", "star"]
SYMMETRIC = ["star", "acyclic"]


def recovered(c, matrix):
    return c.recover(matrix @ c.forward_seed, c.reverse_seed.T @ matrix).toarray()


def scattered(seed):
    """No dense line, so that greedy colouring is seldom at its bound."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(5, 40), rng.integers(5, 20)
    return (rng.random(shape) < 0.2) * rng.uniform(1, 2, shape)


@pytest.mark.slow_except("auto-any", "auto-reverse", "segments-reverse")
@pytest.mark.parametrize(("method", "direction"), [(m, d) for m in DIRECTIONS for d in DIRECTIONS[m]])
def test_a_random_matrix_is_recovered(method, direction):
    for seed in range(40):
        matrix = scattered(seed) if seed % 2 else random_matrix(seed)
        matrix = symmetrized(matrix) if method in SYMMETRIC else matrix
        c = nx.compress(matrix, method, direction=direction, effort=0.005 * (seed % 3), verify=seed % 7 == 0)
        assert c.lower_bound <= c.passes == c.forward_seed.shape[1] + c.reverse_seed.shape[1]
        assert c.optimal == (c.passes == c.lower_bound)
        assert direction != "forward" or not c.reverse_seed.size or not matrix.any()
        assert direction != "reverse" or not c.forward_seed.size or not matrix.any()
        assert_allclose(recovered(c, matrix), matrix, rtol=0, atol=0 if method in DIRECT else 1e-14 * c.amplification)


@pytest.mark.parametrize("method", DIRECTIONS)
@pytest.mark.parametrize("shape", [(0, 0), (3, 3)])
def test_nothing_needs_no_pass(method, shape):
    c = nx.compress(np.zeros(shape), method)
    assert (c.passes, c.optimal, c.recover().shape) == (0, True, shape)


@pytest.mark.parametrize("method", DIRECTIONS)
def test_the_result_is_the_same_every_time(method):
    matrix = symmetrized(scattered(3) @ scattered(3).T) if method in SYMMETRIC else scattered(3)
    first, second = (nx.compress(matrix, method, effort=0.05) for _ in range(2))
    assert_array_equal(first.forward_seed, second.forward_seed)
    assert_array_equal(first.reverse_seed, second.reverse_seed)


@pytest.mark.slow
def test_a_wider_method_never_needs_more_passes():
    for seed in range(12):
        matrix, square = scattered(seed), symmetrized(scattered(seed))
        n = {m: nx.compress(square if m in SYMMETRIC else matrix, m, effort=0.02).passes for m in DIRECTIONS}
        assert n["bidirectional-substitution"] <= n["bidirectional"] <= min(n["columns"], n["rows"])
        assert n["substitution"] <= n["bidirectional"]
        assert n["newsam-ramsdell"] == np.count_nonzero(matrix, axis=1).max() <= n["segments"] <= n["columns"]
        assert n["acyclic"] <= n["star"] <= nx.compress(square, "columns", effort=0.02).passes


@pytest.mark.slow
def test_an_optimal_colouring_has_the_chromatic_number(rng):
    for _ in range(15):
        edges = [pair for pair in itertools.combinations(range(7), 2) if rng.random() < 0.55]
        c = nx.compress(np.array([[v in edge for v in range(7)] for edge in edges]), "columns")
        every = np.array(list(itertools.product(range(6), repeat=7)), dtype=np.int8)
        valid = every[np.all([every[:, i] != every[:, j] for i, j in edges], axis=0)]
        assert (c.passes, c.optimal) == (valid.max(axis=1).min() + 1, True)


@pytest.mark.parametrize("half_width", [0, 1, 2, 5])
def test_a_symmetric_band_even_if_shuffled(half_width, rng):
    order = rng.permutation(60)
    for matrix in (band(60, half_width), band(60, half_width)[order][:, order]):
        assert nx.compress(matrix, "star", effort=0.1).passes == 2 * half_width + 1
        assert (c := nx.compress(matrix, "acyclic", effort=0.1)).passes == half_width + 1
        assert c.optimal


@pytest.mark.slow_except(
    "6-bidirectional-3", "6-bidirectional-substitution-3", "6-substitution-3", "6-star-2", "6-acyclic-2"
)
@pytest.mark.parametrize(
    ("method", "passes"),
    [("bidirectional", 3), ("bidirectional-substitution", 3), ("substitution", 3), ("star", 2), ("acyclic", 2)],
)
@pytest.mark.parametrize("n", [6, 100_000])
def test_an_arrowhead(method, passes, n):
    c = nx.compress(arrowhead(n), method)
    assert (c.passes, c.optimal) == (passes, True)


def test_eisenstats_matrix_needs_fewer_passes_with_finer_blocks():
    assert nx.compress(EISENSTAT, "columns").passes == 6
    for blocks, passes in [(1, 6), ([0, 0, 0, 1, 1, 1, 1], 5), (None, 4)]:
        c = nx.compress(EISENSTAT, "segments", row_blocks=blocks)
        assert (c.passes, c.optimal) == (passes, True)
        assert_array_equal(recovered(c, EISENSTAT * np.arange(1, 7)), EISENSTAT * np.arange(1, 7))


def test_merged_groups_on_all_pairs_of_six():
    assert nx.compress(ALL_PAIRS, "substitution", direction="forward").passes == 4


def test_groups_are_reordered_to_lengthen_the_runs_of_zeros():
    interleaved = np.vstack([np.arange(8) % 2 == 0, np.arange(8) % 2 == 1])
    pairs = [np.isin(np.arange(8), pair) for pair in itertools.combinations(range(8), 2)]
    matrix = np.vstack([interleaved, *pairs])
    assert [nx.compress(matrix, "substitution", direction="forward", effort=e).passes for e in (0, 1)] == [7, 6]


@pytest.mark.parametrize("method", DIRECTIONS)
def test_the_extra_pass_finds_every_missing_entry(method):
    c = nx.compress(band(9, 1), method, verify=True, effort=0.01)
    assert c.passes == 1 + nx.compress(band(9, 1), method, effort=0.01).passes
    for row, column in zip(*np.nonzero(band(9, 1).toarray() == 0), strict=True):
        matrix = band(9, 1).toarray()
        matrix[row, column] = 1e-4
        with pytest.raises(nx.PatternError, match="lacks an entry"):
            recovered(c, matrix)


def test_a_large_amplification_is_reported_and_real(rng):
    matrix = sp.random_array((150, 150), density=0.12, rng=rng).toarray()
    with pytest.warns(nx.NewtonxWarning, match="amplifies the errors"):
        c = nx.compress(matrix, "newsam-ramsdell", effort=0)
    assert 1e-4 < np.abs(recovered(c, matrix) - matrix).max() / (1e-16 * c.amplification) < 100


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("star", {}, r"has \(0, 1\) without \(1, 0\)"),
        ("columns", {"effort": -1}, "effort must be"),
        ("columns", {"direction": "reverse"}, "must be one of 'forward'"),
        ("columns", {"row_blocks": 2}, 'is for method "segments"'),
        ("segments", {"row_blocks": [[0], [1, 2]]}, "label for each of the 3 rows"),
        ("segments", {"row_blocks": 0}, "at least 1"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.compress(np.triu(np.ones((3, 3))), method, **options)
