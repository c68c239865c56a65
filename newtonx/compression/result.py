"""`Scheme`, which every compression method returns, and `Compression`, its public form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import positive_number
from newtonx._support.vectors import max_norm
from newtonx.compression.graphs import transpose_permutation
from newtonx.compression.recovery import Recovery
from newtonx.compression.seeds import Seeds
from newtonx.errors import InputError, PatternError

SYMMETRIC_METHODS = ("star", "acyclic")
_ROUNDING = 1e-14  # the relative error assumed in a product; a heuristic of about 50 machine epsilons


@dataclass(frozen=True)
class Scheme:
    """The seeds of both directions, the way to recover from them, and a lower bound on the passes."""

    forward: Seeds
    reverse: Seeds
    recovery: Callable[[], Recovery]  # made only for the scheme that wins
    lower_bound: int = 0

    @property
    def passes(self) -> int:
        return self.forward.passes + self.reverse.passes

    def transposed(self, pattern: sp.csr_array) -> "Scheme":
        """Turn this forward scheme for `pattern` into a reverse scheme for its transpose."""

        def recovery() -> Recovery:
            own = self.recovery()
            return replace(own, places=own.places[transpose_permutation(pattern)])

        return Scheme(self.reverse, self.forward, recovery, self.lower_bound)


def fewest_passes(candidates: Iterable[tuple[int, Callable[[], Scheme]]]) -> Scheme:
    """Return the first scheme of fewest passes, from pairs of a lower bound and a function that builds one.

    A candidate is built only if its bound is below the best so far.
    """
    best = None
    for least, make in candidates:
        if best is None or least < best.passes:
            scheme = make()
            best = scheme if best is None or scheme.passes < best.passes else best
    assert best is not None
    return best


class Compression:
    """Seeds whose products with a matrix of known pattern determine the whole matrix. `compress` makes it.

    Attributes:
        pattern: The boolean sparse array that was compressed.
        method: The name of the method.
        passes: The number of products needed: the widths of `forward_seed` and `reverse_seed` together.
        lower_bound: The method cannot do with fewer passes, at any effort.
        optimal: Whether `passes` meets that bound.
        amplification: About how much larger the error of an entry can be than that of the products. 1 if direct.
        forward_seed: The n x p matrix to multiply from the right.
        reverse_seed: The m x q matrix whose transpose multiplies from the left.

    >>> import numpy as np, newtonx as nx
    >>> c = nx.compress(np.eye(3))
    >>> c
    Compression(3 x 3, 'auto', 1 forward + 0 reverse passes, optimal)
    >>> c.forward_seed.T
    array([[1., 1., 1.]])
    """

    def __init__(self, pattern: sp.csr_array, method: str, scheme: Scheme, verify: bool = False) -> None:
        self.pattern, self.method = pattern, method
        self._forward, self._reverse, self._recovery = scheme.forward, scheme.reverse, scheme.recovery()
        self.passes, self.lower_bound = scheme.passes + verify, scheme.lower_bound + verify
        self.optimal = self.passes == self.lower_bound
        self.amplification = self._recovery.amplification
        # The extra pass goes in a direction that is used anyway.
        self._checks_reverse = bool(verify and scheme.reverse.passes and not scheme.forward.passes)
        self._checks_forward = verify and not self._checks_reverse

    @cached_property
    def forward_seed(self) -> np.ndarray:
        """The n x p matrix to multiply from the right."""
        return _with_probe(self._forward.dense(), self._checks_forward)

    @cached_property
    def reverse_seed(self) -> np.ndarray:
        """The m x q matrix whose transpose multiplies from the left."""
        return _with_probe(self._reverse.dense(), self._checks_reverse)

    def recover(self, forward: Any = None, reverse: Any = None, *, rtol: float = 1e-9) -> sp.csr_array:
        """Recover a matrix A from its products with the seeds.

        Args:
            forward: `A @ forward_seed`. It may be left out if there are no forward passes.
            reverse: `reverse_seed.T @ A`. It may be left out if there are no reverse passes.
            rtol: With `verify=True`, how far the extra pass may disagree, relative to the size of its terms.

        Returns:
            A, as a CSR array with the entries of `pattern`.

        Raises:
            InputError: A product is missing, is not real, or has the wrong shape.
            PatternError: The extra pass of `verify=True` disagrees with the recovered matrix.

        >>> import numpy as np, newtonx as nx
        >>> A = np.diag([1.0, 2.0, 3.0])
        >>> c = nx.compress(A)
        >>> c.recover(A @ c.forward_seed).diagonal()
        array([1., 2., 3.])
        """
        (height, width), p, q = self.pattern.shape, self._forward.passes, self._reverse.passes
        forward = _products(forward, "A @ forward_seed", (height, p + self._checks_forward))
        reverse = _products(reverse, "reverse_seed.T @ A", (q + self._checks_reverse, width))
        products = np.concatenate([forward[:, :p].T, reverse[:q]], axis=None, dtype=np.float64)
        values = self._recovery.entries(products[None])[0]
        matrix = sp.csr_array((values, self.pattern.indices.copy(), self.pattern.indptr.copy()), shape=(height, width))
        if self._checks_forward:
            self._verify(matrix, forward[:, p], "row", positive_number(rtol, "rtol"))
        elif self._checks_reverse:
            self._verify(matrix.T, reverse[q], "column", positive_number(rtol, "rtol"))
        return matrix

    def _verify(self, matrix: sp.sparray, product: np.ndarray, line: str, rtol: float) -> None:
        """Raise `PatternError` unless the recovered matrix reproduces `product`, the extra pass."""
        vector = probe(matrix.shape[1])
        noise = 0.0 if self._recovery.is_direct else _ROUNDING * self.amplification * max_norm(matrix.data)
        allowed = rtol * (abs(matrix) @ np.abs(vector)) + noise * (matrix.astype(bool) @ np.abs(vector))
        for index in np.flatnonzero(~(np.abs(matrix @ vector - product) <= allowed))[:1]:
            other = ", or the matrix is not symmetric" if self.method in SYMMETRIC_METHODS else ""
            raise PatternError(
                f"The extra pass disagrees with the recovered matrix in {line} {index}, so the pattern lacks an "
                f"entry{other}. If the products are inexact, raise `rtol`."
            )

    def __repr__(self) -> str:
        (height, width), reverse = self.pattern.shape, self._reverse.passes + self._checks_reverse
        bound = "optimal" if self.optimal else f"lower bound {self.lower_bound}"
        passes = f"{self.passes - reverse} forward + {reverse} reverse passes"
        return f"Compression({height} x {width}, {self.method!r}, {passes}, {bound})"


def probe(size: int) -> np.ndarray:
    """Return a fixed pseudo-random test vector, whose elements have magnitudes between 1 and 2.

    None is small and no two are equal, so entries that are missing from a product are unlikely to cancel.
    """
    rng = np.random.default_rng(0)
    return rng.uniform(1, 2, size) * rng.choice([-1.0, 1.0], size)


def _with_probe(seed: np.ndarray, is_wanted: bool) -> np.ndarray:
    return np.column_stack([seed, probe(len(seed))]) if is_wanted else seed


def _products(given: Any, name: str, shape: tuple[int, int]) -> np.ndarray:
    """Check the user's products of one direction, and return them as a dense array."""
    if given is None and 0 in shape:
        return np.zeros(shape)
    products = given.toarray() if sp.issparse(given) else np.asarray(given)
    if products.shape != shape or products.dtype.kind not in "biuf":
        found = "it is missing" if given is None else f"it is {products.dtype} of shape {products.shape}"
        raise InputError(f"{name} must be a real array of shape {shape}, but {found}.")
    return products
