"""Compile the kernels that the host calls, with the options that shorten the wait for XLA."""

from collections.abc import Callable
from typing import Any

import jax

# Measured: XLA's older code generator, which newer JAX lacks, takes half the time and less memory, for as quick a code.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}  # measured: it halves the time again


def jit(function: Callable[..., Any], *, optimize: bool = True) -> Any:
    """Return `jax.jit(function)`, for calls outside any trace: JAX allows no options on a nested one.

    Unless it is to `optimize`, it compiles sooner and runs slower.
    """
    return jax.jit(function, compiler_options=_OPTIONS if optimize else _OPTIONS | _UNOPTIMIZED)
