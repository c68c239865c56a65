"""Every example in a docstring, the README or the manual is run. Those that need MPI run in `tests/mpi`."""

import doctest
import importlib
import inspect
import re
import shlex
import sys

import pytest

from newtonx.cli.main import main
from tests.pages import MPI_PAGE, PAGES, ROOT, anchors, blocks, commands, links, script

MODULES = [path for path in sorted((ROOT / "newtonx").rglob("*.py")) if ">>>" in path.read_text()]
SERIAL_PAGES = [page for page in PAGES if page != MPI_PAGE]
GALLERY = ROOT / "docs" / "gallery.md"
COMMAND_BLOCKS = [
    pytest.param(block, id=f"{page.name}:{block.line}", marks=[pytest.mark.slow] if page == GALLERY else [])
    for page in SERIAL_PAGES
    for block in blocks(page)
    if any(command.startswith("newtonx ") for command in block.commands)
]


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


@pytest.fixture
def _beside_the_problems(tmp_path, monkeypatch):
    """Work in an empty folder in which `problems/` is found, as it is in a checkout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "problems").symlink_to(ROOT / "problems")


@pytest.mark.slow_except("README.md", "tutorial.md")
@pytest.mark.usefixtures("_beside_the_problems")
@pytest.mark.parametrize("page", [page for page in SERIAL_PAGES if script(page)], ids=lambda page: page.name)
def test_python_blocks(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if block.language == "python":
            exec(compile("\n" * block.line + block.code, str(page), "exec"), namespace)
            block.check_output(capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.usefixtures("_beside_the_problems")
@pytest.mark.parametrize("block", COMMAND_BLOCKS)
def test_commands(block, capsys):
    for command in block.commands:
        if command.startswith("newtonx "):
            assert main(shlex.split(command)[1:]) == 0
    block.check_output(capsys.readouterr().out)


def test_no_block_is_left_unrun():
    """Installing, and the tests themselves, can only be run from outside, where nothing compares their output."""
    assert {block.language for page in PAGES for block in blocks(page)} == {"python", "sh"}
    outside = "".join(path.read_text() for path in (ROOT / ".ci").iterdir()).replace(" -q", "")
    others = {command for page in SERIAL_PAGES for command in commands(page) if not command.startswith("newtonx ")}
    assert [command for command in others if command not in outside] == []
    unchecked = blocks(MPI_PAGE) + [block for page in PAGES for block in blocks(page) if others & set(block.commands)]
    assert [block.code for block in unchecked if block.output is not None] == []


def test_shown_output_is_compared(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nf()\n```\n\n```text\nx =  1.4...\n```\n\nWords.\n\n```text\nastray\n```\n")
    example, astray = blocks(page)
    assert astray.language == "text"
    example.check_output("x = 1.4142\n")
    with pytest.raises(AssertionError, match="line 1 shows"):
        example.check_output("x = 1.5\n")


@pytest.mark.parametrize(
    "page", [*PAGES, *(ROOT / "problems").rglob("*.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links(page):
    assert [str(path) for path, _ in links(page) if not path.exists()] == []
    assert [f"{path.name}#{anchor}" for path, anchor in links(page) if anchor and anchor not in anchors(path)] == []
