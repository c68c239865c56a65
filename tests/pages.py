"""The code blocks of the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MPI_PAGE = ROOT / "docs" / "distributed.md"


def blocks(page):
    """The language and the text of each."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def script(page):
    """The Python blocks of a page run as one script, and check their own results with `assert`."""
    return "\n".join(text for language, text in blocks(page) if language == "python")


def commands(page):
    lines = (line for language, text in blocks(page) if language == "sh" for line in text.splitlines())
    return [line.partition("#")[0].strip() for line in lines]
