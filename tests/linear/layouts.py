"""Random extended Jacobians, made without JAX, each beside the same matrix written out densely."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Axis, Segment
from newtonx.linear.matrices.layout import Block, BlockLayout, Pattern, StageSpan
from newtonx.linear.matrices.matrix import BlockMatrix


def random_mask(rng, height, width):
    kinds = ["diagonal", "band", "periodic", "scattered"] if height == width else ["scattered"]
    kind = "full" if min(height, width) <= 2 else rng.choice(kinds)
    i, j = np.indices((height, width))
    if kind == "diagonal":
        return i == j
    if kind == "band":
        return (j - i <= rng.integers(3)) & (i - j <= rng.integers(3))
    if kind == "periodic":
        return np.isin((i - j) % width, [0, 1, width - 1])
    return (i % width == j) | (j % height == i) | (rng.random((height, width)) < (1 if kind == "full" else 3 / width))


class Builder:
    def __init__(self, rng, input_sizes):
        self.rng = rng
        self.columns = [Segment(f"x{i}", (size,)) for i, size in enumerate(input_sizes)]
        self.rows, self.stages, self.blocks, self.values, self.pieces = [], [], [], {}, []
        self.variables = list(zip(Axis(self.columns).offsets, input_sizes, strict=False))

    def add(self, row, height, column, width, count=1, strides=(0, 0), strong=False):
        mask = random_mask(self.rng, height, width)
        numbers = mask * self.rng.uniform(-1, 1, (count, height, width)) / mask.sum(axis=1, keepdims=True)
        if strong:
            numbers = np.eye(height, width) + 0.3 * numbers
        source = len(self.values)
        self.values[source] = numbers[:, mask]
        self.blocks.append(Block(Pattern(sp.csr_array(mask)), source, row, column, count, *strides))
        self.pieces += [(row + i * strides[0], column + i * strides[1], numbers[i]) for i in range(count)]

    def some_variables(self):
        return [variable for variable in self.variables if self.rng.random() < 0.25]

    def stage(self, size, steps, explicit):
        row, column = Axis(self.rows).size, Axis(self.columns).size
        if explicit:
            self.blocks.append(Block(Pattern.identity(size), None, row, column, steps, size, size))
            self.pieces.append((row, column, np.eye(size * steps)))
        else:
            self.add(row, size, column, size, steps, (size, size), strong=True)
        self.add(row, size, *self.variables[-1], strong=True)
        if steps > 1:
            self.add(row + size, size, column, size, steps - 1, (size, size), strong=True)
        for start, width in self.some_variables():
            per_step = steps > 1 and width == steps * size and self.rng.random() < 0.7
            self.add(row, size, start, size if per_step else width, steps, (size, size if per_step else 0))
        name = f"y{len(self.stages)}"
        self.stages.append(
            StageSpan(name, range(row, row + size * steps), range(column, column + size * steps), steps, explicit)
        )
        self.rows.append(Segment(name, (steps, size)))
        self.columns.append(Segment(name, (steps, size)))
        if steps > 1:
            self.variables.append((column, size * steps))
        self.variables.append((column + size * (steps - 1), size))

    def output(self, size, variable):
        row = Axis(self.rows).size
        self.add(row, size, *variable, strong=True)
        for other in self.some_variables():
            self.add(row, size, *other)
        self.rows.append(Segment(f"F{len(self.rows)}", (size,)))

    def finish(self):
        layout = BlockLayout("J", Axis(self.rows), Axis(self.columns), tuple(self.blocks), tuple(self.stages))
        dense = np.zeros(layout.shape)
        for row, column, piece in self.pieces:
            dense[row : row + piece.shape[0], column : column + piece.shape[1]] += piece
        return BlockMatrix(layout, self.values), dense


def random_system(seed):
    """A well-conditioned block matrix and its dense twin."""
    rng = np.random.default_rng(seed)
    while True:
        n, steps = int(rng.choice([1, 3, 20, 70])), int(rng.choice([2, 3, 4, 6]))
        extra = int(rng.choice([0, 0, 1, 2]))
        builder = Builder(rng, [extra, n] if extra else [n])
        main = builder.variables[-1]
        for _ in range(rng.integers(4)):
            builder.stage(n, int(rng.choice([1, steps])), explicit=rng.random() < 0.6)
            main = builder.variables[-1]
            if rng.random() < 0.3:
                builder.stage(1, 1, explicit=rng.random() < 0.7)
                builder.variables.append(main)
        builder.output(n, main)
        if extra:
            builder.output(extra, builder.variables[0])
        matrix, dense = builder.finish()
        if np.linalg.cond(dense, 1) < 1e6:
            return matrix, dense
