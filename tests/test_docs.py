"""Every example in a docstring, the README or the manual is run. Those that need MPI run in `tests/mpi`."""

import doctest
import importlib
import inspect
import re
import shlex
import sys

import pytest

from newtonx.cli.main import main
from tests.pages import MPI_PAGE, PAGES, ROOT, blocks, commands, script

MODULES = [path for path in sorted((ROOT / "newtonx").rglob("*.py")) if ">>>" in path.read_text()]
SERIAL_PAGES = [page for page in PAGES if page != MPI_PAGE]
COMMANDS = [command for page in SERIAL_PAGES for command in commands(page)]


class FinderBySource(doctest.DocTestFinder):
    """Public classes name a public module as their own, so the standard finder would pass them over."""

    def _from_module(self, module, value):
        if isinstance(value, type):
            return re.search(rf"^ *class {value.__name__}\b", inspect.getsource(module), re.MULTILINE) is not None
        return super()._from_module(module, value)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    runner = doctest.DocTestRunner()
    for example in FinderBySource().find(module):
        runner.run(example)
    assert (runner.failures, runner.tries) == (0, len(re.findall(r"^ *>>> ", path.read_text(), re.MULTILINE)))


@pytest.mark.parametrize("page", [page for page in SERIAL_PAGES if script(page)], ids=lambda page: page.name)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(script(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("command", [command for command in COMMANDS if command.startswith("newtonx ")])
def test_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "problems").symlink_to(ROOT / "problems")
    assert main(shlex.split(command)[1:]) == 0


def test_no_block_is_left_unrun():
    """Installing, and the tests themselves, can only be run from outside."""
    assert {language for page in PAGES for language, _ in blocks(page)} == {"python", "sh"}
    outside = "".join(path.read_text() for path in (ROOT / ".ci").iterdir()).replace(" -q", "")
    assert [command for command in COMMANDS if not command.startswith("newtonx ") and command not in outside] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower().replace(",", "")
