"""Kernels that run as Python on tiny arguments must give what their machine code gives."""

import copy
import gc
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from newtonx._support import numba_kernels as compiled
from newtonx._support import vectors
from newtonx.linear.direct import backward_error, dense
from newtonx.linear.matrices import block_products as products
from newtonx.linear.matrices.layout import Block, Pattern

SCRIPT = """
import jax.numpy as jnp, newtonx as nx
f = lambda x: x**3 + x.sum() - jnp.arange(5.0)
nx.solve(f, [1.0] * 5)
nx.least_squares(lambda x: jnp.append(f(x), x[0]), [1.0] * 5)
nx.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)) + x.sum() ** 2, [1.0] * 5)
"""
PATTERNS = [np.ones((5, 5)), np.eye(5), np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1), np.ones((5, 1)), np.ones((1, 5))]


def calls(special, random):
    """Yield kernels with their arguments, some of whose elements are `special`."""

    def numbers(*shape):
        return np.where(random.random(shape) < random.choice([0.1, 0.9]), special, random.normal(size=shape))

    limits = (1e6, 0, 5)
    yield vectors.max_abs, (numbers(5),)
    yield vectors.copy_finite, (numbers(5), np.zeros(5))
    yield dense._scale_rows, (numbers(5, 5),)
    yield backward_error.max_ratio, (numbers(5), abs(numbers(5)))
    yield backward_error._summarize, (abs(numbers(2, 5)), abs(numbers(2, 5)))
    yield backward_error._add_to_totals, (numbers(2, 5), abs(numbers(2, 5)), numbers(2, 5), 0, limits, np.zeros((2, 5)))
    for mask in PATTERNS:
        block = Block(Pattern(sp.csr_array(mask.astype(bool))), 0)
        (term,) = products.BlockProduct([block], {0: numbers(1, block.nnz)}).terms
        yield backward_error._fused_totals, ((term,) * 6, 1, numbers(2, 5), numbers(2, 5), 0, 5, limits)
        for transpose, read, written in [(False, *term[1:]), (True, *term[:0:-1])]:
            arguments = term[0], transpose, numbers(2, 5), read, numbers(2, 5), written, np.zeros((2, 5)), 0
            yield products.subtract_steps, arguments


def assert_same(ours, theirs, rtol):
    assert type(ours) is type(theirs)
    if isinstance(ours, tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair, rtol)
    elif ours is not None:
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


@pytest.mark.slow_except("nan")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("special", [1.0, 0.0, np.nan, np.inf, -1e200, 1e-320])
def test_python_agrees_with_machine_code(special, monkeypatch):
    monkeypatch.setattr(compiled._TinyKernel, "python_elements_left", 0)
    random = np.random.default_rng(0)
    for kernel, arguments in (call for _ in range(4) for call in calls(special, random)):
        copies = copy.deepcopy(arguments)
        rtol = 0 if kernel is dense._scale_rows else 1e-12  # it decides the bits of an iterate
        assert_same((kernel.run_as_python(*copies), copies), (kernel(*arguments), arguments), rtol)


def test_every_kernel_that_may_run_as_python_is_compared():
    kernels = [item for item in gc.get_objects() if type(item) is compiled._TinyKernel]
    ours = {kernel for kernel in kernels if kernel.py_func.__module__.startswith("newtonx.")}
    assert ours == {kernel for kernel, _ in calls(0.0, np.random.default_rng(0))}


@pytest.mark.parametrize(("size", "calls_in_python"), [(30, 2), (3000, 0)])
def test_a_kernel_is_compiled_after_enough_work(size, calls_in_python, monkeypatch):
    monkeypatch.setattr(compiled._TinyKernel, "python_elements_left", 100)
    machine_code = compiled.compiled(lambda x: x[0])
    kernel = compiled.python_if_tiny(machine_code)
    for call in range(4):
        assert kernel(np.ones(size)) == 1.0
        assert bool(machine_code.signatures) == (call >= calls_in_python)


@pytest.mark.slow
def test_tiny_problems_compile_no_kernel(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
