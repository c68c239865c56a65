"""A fault in Numba's disk cache must cost no more than a compilation."""

import runpy
import shutil

import numba
import pytest

SOURCE = """
from newtonx._support.compiled import compiled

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
    for hits in (0, 1):
        function = fresh()
        assert (function(1.5), len(function.stats.cache_hits)) == (3.0, hits)


def test_code_that_is_filed_under_another_signature_is_not_run(fresh, tmp_path):
    """Two processes that compile at once can choose the same name for their files."""
    fresh()(1), fresh()(1.0)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert fresh()(1.25) == 2.5


def test_a_cache_that_cannot_be_written_is_done_without(fresh, tmp_path):
    function = fresh()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").write_text("a file in the way, which stops even root")
    assert function(1.5) == 3.0
