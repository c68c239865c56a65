"""The papers' tables, on the public matrices."""

import numpy as np
import pytest

import newtonx as nx
from experiments.compression_tables import CANNES, PUBLISHED
from newtonx._support.validation import sparsity_pattern
from newtonx.compression.schemes.column_segments import segment_graph

EFFORT = 0.2  # less than the default, to keep the suite quick


def checked_passes(path, method, effort=EFFORT):
    matrix = nx.read_matrix(path)
    matrix.data = np.random.default_rng(0).uniform(-1, 1, matrix.nnz)
    c = nx.compress(matrix, method, effort=effort)
    assert abs(c.recover(matrix @ c.forward_seed, c.reverse_seed.T @ matrix) - matrix).max() < 1e-12
    return c.passes


@pytest.mark.slow_except(
    "columns-abb313-10",
    "columns-ash219-4",
    "columns-ash331-6",
    "columns-ash608-6",
    "columns-ash958-6",
    "columns-will199-7",
    "segments-ash219-4",
    "segments-ash331-4",
    "segments-will199-7",
    "substitution-ash219-3",
    "substitution-will199-6",
    "substitution-impcol_b-9",
    "newsam-ramsdell-west0067-6",
    "newsam-ramsdell-west0381-25",
)
@pytest.mark.parametrize(
    ("method", "name", "published"),
    [(method, *row) for method, rows in PUBLISHED.items() for row in rows.items() if row[0] not in CANNES],
)
def test_no_more_passes_than_published(matrices, method, name, published):
    assert checked_passes(matrices / f"{name}.mtx", method, 1 if method == "segments" else EFFORT) <= published


@pytest.mark.slow_except("columns-467")
@pytest.mark.parametrize(("method", "total"), [("columns", 467), ("bidirectional", 280)])
def test_the_totals_of_the_cannes_matrices(matrices, method, total):
    assert sum(checked_passes(matrices / f"{name}.mtx", method) for name in CANNES) <= total


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("ash219", 438, 2205),
        ("ash331", 662, 4185),
        ("ash608", 1216, 7844),
        ("ash958", 1916, 12506),
        ("abb313", 1557, 53356),
        ("will199", 701, 6771),
    ],
)
def test_the_size_of_the_element_isolation_graph(matrices, name, nodes, edges):
    pattern = sparsity_pattern(nx.read_matrix(matrices / f"{name}.mtx"), name)
    graph, _ = segment_graph(pattern, np.arange(pattern.shape[0]))
    assert (graph.shape[0], graph.nnz // 2) == (nodes, edges)
