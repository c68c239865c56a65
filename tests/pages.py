"""The examples, headings and links of the README and the manual.

A `text` block directly after a `python` or `sh` block is what that block prints. In it, `...` stands for any text, and
all runs of white space are alike.
"""

import doctest
import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MPI_PAGE = ROOT / "docs" / "distributed.md"

_FENCED = r"^```(\w*)\n((?:(?!```).*\n)*)```\n"
_EXAMPLE = re.compile(_FENCED + r"(?:\n*```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE)


class Block(NamedTuple):
    language: str
    code: str
    output: str | None  # None if the page shows none
    line: int  # of the opening fence

    @property
    def commands(self):
        lines = self.code.splitlines() if self.language == "sh" else []
        return [command for line in lines if (command := line.partition("#")[0].strip())]

    def check_output(self, printed):
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.DONT_ACCEPT_TRUE_FOR_1
        if self.output is not None and not doctest.OutputChecker().check_output(self.output, printed, flags):
            raise AssertionError(f"The block at line {self.line} shows\n{self.output}\nbut prints\n{printed}")


def blocks(page):
    text = page.read_text()
    return [Block(*match.groups(), text.count("\n", 0, match.start()) + 1) for match in _EXAMPLE.finditer(text)]


def script(page):
    """The Python blocks of a page, which run as one script."""
    return "\n".join(block.code for block in blocks(page) if block.language == "python")


def commands(page):
    return [command for block in blocks(page) for command in block.commands]


def _prose(page):
    return re.sub(_FENCED, "", page.read_text(), flags=re.MULTILINE)


def anchors(page):
    """The anchor of each heading, as GitHub and the site make it."""
    headings = re.findall(r"^#+ (.*)", _prose(page), re.MULTILINE)
    titles = (re.sub(r"\]\(.*?\)", "", heading) for heading in headings)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def links(page):
    """The file and the anchor, which may be empty, of each link or image that stays in the project."""
    targets = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", _prose(page)))
    parts = (target.partition("#") for target in targets if not re.match(r"\w+:", target))
    return [(page.parent / path if path else page, anchor) for path, _, anchor in parts]
