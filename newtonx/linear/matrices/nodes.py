"""Recognise a mesh with several unknowns to a node, from the pattern alone."""

import numpy as np

from newtonx.linear.matrices.layout import Pattern

_MAX_NODE_SIZE = 8  # a heuristic: shells have six unknowns to a node, and more equal rows are a dense block


def find_nodes(pattern: Pattern) -> list[np.ndarray]:
    """Group the rows that have the same columns, wherever they lie. Return an array for each size, a node to a row."""
    size = pattern.shape[0]
    hashes = pattern.matrix(np.ones(pattern.nnz)) @ np.random.default_rng(0).uniform(1, 2, size)
    _, first, node, counts = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(first[node], kind="stable")  # which keeps the order of the mesh
    sizes = np.where(counts > _MAX_NODE_SIZE, 1, counts)[node[order]]
    return [order[sizes == each].reshape(-1, each) for each in np.unique(sizes)]
