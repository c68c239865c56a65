"""A fault in Numba's disk cache must cost no more than a compilation."""

import errno
import os
import runpy
import shutil

import numba
import pytest
from numba.core import event

SOURCE = """
from newtonx._support.numba_kernels import compiled

@compiled
def doubled(x):
    return 2 * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Declare the function anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["doubled"]


def zeroed_in_the_middle(content):
    start = max(content.find(b"ELF"), len(content) // 8)
    return content[:start] + bytes(40) + content[start + 40 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-20], zeroed_in_the_middle])
def test_a_damaged_file_is_replaced(fresh, tmp_path, suffix, damage):
    fresh()(1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for is_compiled in (True, False):
        with event.install_recorder("numba:run_pass") as passes:
            assert fresh()(1.5) == 3.0
        assert bool(passes.buffer) == is_compiled


def test_code_that_is_filed_under_another_signature_is_not_run(fresh, tmp_path):
    """Two processes that compile at once can choose the same name for their files."""
    fresh()(1), fresh()(1.0)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert (fresh()(1.25), fresh()(3)) == (2.5, 6)


def test_a_cache_that_cannot_be_written_is_done_without(fresh, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__"):
        (tmp_path / name).write_text("a file in the way, which stops even root")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert fresh()(1.5) == 3.0


def test_a_full_disk_is_done_without(fresh, monkeypatch):
    def replace(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", replace)
    assert fresh()(1.5) == 3.0
