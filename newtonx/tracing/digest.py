"""Digests of traced functions and arrays that, unlike fingerprints, can be compared between processes."""

import enum
import hashlib
import numbers
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

from newtonx.tracing import jaxprs
from newtonx.tracing.fingerprint import fingerprint
from newtonx.tracing.function import TracedFunction

_PRINTABLE = (str, bytes, numbers.Number, np.generic, np.dtype, enum.Enum, slice, Primitive, jax.core.ShapedArray)


def digest(value: Any) -> bytes:
    """Hash nested lists of traced functions, arrays and plain values. Of an opaque object, only the type counts."""
    known: dict[int, tuple[Any, bytes]] = {}  # a jaxpr that is called many times is hashed once

    def of(item: Any) -> bytes:
        if id(item) in known:
            return known[id(item)][1]
        if isinstance(item, TracedFunction):
            key = fingerprint(item)
            data = of(key if isinstance(key, tuple) else _contents(item.jaxpr))
        elif isinstance(item, tuple | list):
            data = b"".join(map(of, item))
        elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            data = of(jax.random.key_data(item))
        elif isinstance(item, np.ndarray | jax.Array):
            data = f"{item.dtype}{item.shape}".encode() + np.asarray(item).tobytes()
        else:
            data = (repr(item) if isinstance(item, _PRINTABLE) else type(item).__name__).encode()
        return known.setdefault(id(item), (item, hashlib.blake2b(data, digest_size=16).digest()))[1]

    return of(value)


def _contents(jaxpr: jaxprs.Jaxpr) -> list[Any]:
    """List the constants and equations of a jaxpr that has no fingerprint, and of those inside it."""
    parts: list[Any] = []
    for inner in jaxprs.nested_jaxprs(jaxpr):
        body, constants = jaxprs.split_constants(inner)
        parts += [list(constants), [(e.primitive, list(e.params.items())) for e in body.eqns]]
        atoms = [*(atom for equation in body.eqns for atom in equation.invars), *body.outvars]
        parts.append([np.asarray(atom.val) if isinstance(atom, Literal) else atom.aval for atom in atoms])
    return parts
