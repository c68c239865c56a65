import numpy as np
import scipy.sparse as sp


def random_matrix(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(1, 150 if seed % 5 == 0 else 25, 2)
    mask = rng.random((height, width)) < rng.choice([0.0, 0.05, 0.2, 0.6])
    mask[rng.random(height) < 0.05] = True
    mask[:, rng.random(width) < 0.05] = True
    mask[rng.random(height) < 0.1] = False
    mask[:, rng.random(width) < 0.1] = False
    return mask * rng.uniform(1, 2, mask.shape)


def symmetrized(matrix):
    square = matrix[: min(matrix.shape), : min(matrix.shape)]
    return np.triu(square) + np.triu(square, 1).T


def arrowhead(n, border=1):
    edge = np.ones((border, n - border))
    return sp.block_array([[np.ones((border, border)), sp.csr_array(edge)], [edge.T, sp.eye_array(n - border)]])


def band(n, half_width):
    offsets = range(-half_width, half_width + 1)
    return sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n), format="csr")


def of_rows(*rows):
    """A pattern from the columns of each row."""
    return np.array([[column in row for column in range(1 + max(map(max, rows)))] for row in rows], dtype=float)


EISENSTAT = of_rows((0, 3), (1, 4), (2, 5), (0, 1, 2), (0, 4, 5), (1, 3, 5), (2, 3, 4))
ALL_PAIRS = of_rows(*[(i, j) for i in range(6) for j in range(i)])  # the 15 x 6 example of Hossain and Steihaug
