"""A Griffe extension that turns docstrings, which are written for `help()`, into Markdown."""

import re
import textwrap

import griffe

EXAMPLE = re.compile(r"^(?:Example:\n)?(?P<code>(?P<indent> *)>>> .*(?:\n(?P=indent).+)*)", re.MULTILINE)


class DocstringsAsMarkdown(griffe.Extension):
    def on_package(self, *, pkg, **_):
        modules = (pkg, pkg["linear"])
        classes = {name: f"{m.path}.{name}" for m in modules for name in m.exports if name[0].isupper()}
        for item in _objects(pkg):
            if item.docstring:
                item.docstring.value = _markdown(item.docstring.value, classes, item.name)
            if item.is_function:
                _drop_vague_types(item)


def _objects(parent):
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from _objects(member)


def _markdown(text, classes, own_name):
    """Fence the examples, and link the names of the other public classes."""

    def link(name):
        return f"[{name[0]}][{classes[name[1]]}]" if name[1] in classes and name[1] != own_name else name[0]

    text = EXAMPLE.sub(lambda match: f"**Example:**\n\n```pycon\n{textwrap.dedent(match['code'])}\n```", text)
    return re.sub(r"`(\w+)`", link, re.sub(r"^Reference:", "**Reference:**", text, flags=re.MULTILINE))


def _drop_vague_types(function):
    """`Any` tells a reader nothing, and the type of a result is often private. The descriptions say what they are."""
    for parameter in function.parameters:
        if str(parameter.annotation) == "Any":
            parameter.annotation = None
    function.returns = None
