"""The seed matrix of one direction, stored as a colouring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import require_memory


@dataclass(frozen=True, eq=False)
class Seeds:
    """A seed matrix whose row j is `mixing[groups[j]]`, or zero if that group is -1. No mixing means the identity."""

    groups: np.ndarray
    mixing: np.ndarray | None = None

    @classmethod
    def none(cls, size: int) -> "Seeds":
        """Return seeds with no passes."""
        return cls(np.full(size, -1, np.int32))

    @cached_property
    def passes(self) -> int:
        return color_count(self.groups) if self.mixing is None else self.mixing.shape[1]

    def column(self, index: int) -> np.ndarray:
        """Return the seed vector of one pass."""
        if self.mixing is None:
            return (self.groups == index).astype(np.float64)
        return np.append(self.mixing[:, index], 0.0)[self.groups]

    def dense(self) -> np.ndarray:
        require_room_for_seeds(len(self.groups), self.passes)
        return self.sparse().toarray()

    def sparse(self) -> sp.csr_array:
        """Return the seed matrix in CSR form."""
        used = np.flatnonzero(self.groups >= 0)
        shape = (len(self.groups), self.passes if self.mixing is None else len(self.mixing))
        members = sp.csr_array((np.ones(len(used)), (used, self.groups[used])), shape=shape)
        return members if self.mixing is None else members @ sp.csr_array(self.mixing)


def require_room_for_seeds(size: int, passes: int) -> None:
    """Raise `TooLargeError` if a dense seed matrix of this shape would not fit in memory."""
    remedy = 'If you named a compression method, replace it by "auto".'
    require_memory(8.0 * size * passes, f"A {size:,} x {passes:,} seed matrix", remedy)


def color_count(colors: np.ndarray) -> int:
    return int(colors.max(initial=-1)) + 1


def renumbered(colors: np.ndarray) -> np.ndarray:
    """Renumber the colours so that none is unused. The colour -1 stays."""
    return (np.unique(np.append(colors, -1), return_inverse=True)[1][:-1] - 1).astype(np.int32)
