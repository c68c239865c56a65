"""The public names and signatures are exactly those of the reference page. Add to it, but change nothing in it."""

import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import newtonx as nx
from newtonx import linear

DOCS = Path(__file__).parent.parent / "docs"
SECTIONS = dict(zip((nx, linear), (DOCS / "reference.md").read_text().split("\n## ")[1:], strict=True))
NAMES = {name: getattr(module, name) for module in SECTIONS for name in module.__all__}


def rows(text):
    """The code in the first cell of each row, and the attributes in the second."""
    for first, second in re.findall(r"^\| (`.*?) \|(.*)\|$", text, re.MULTILINE):
        for entry in re.findall(r"`(.*?)`", first):
            yield entry, re.findall(r"`\.(\w+)`", second)


ROWS = [row for text in SECTIONS.values() for row in rows(text)]
SIGNATURES = dict(entry[:-1].split("(", 1) for entry, _ in ROWS if "(" in entry)


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values() if p.name != "self"]


def members(kind):
    annotated = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    own = {name for base in kind.__mro__ if base.__module__.startswith("newtonx") for name in vars(base)}
    return {name for name in annotated | own if not name.startswith("_")}


@pytest.mark.parametrize("module", SECTIONS, ids=lambda module: module.__name__)
def test_names(module):
    assert {re.match(r"\w+", entry)[0] for entry, _ in rows(SECTIONS[module])} == set(module.__all__) - {"linear"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    head, *rest = name.split(".")
    documented = eval(f"lambda {SIGNATURES[name]}: None", dict(NAMES))
    assert parameters(functools.reduce(getattr, rest, NAMES[head])) == parameters(documented)


def test_every_function_has_a_signature():
    assert {name for name, value in NAMES.items() if inspect.isfunction(value)} <= SIGNATURES.keys()


@pytest.mark.parametrize("name", ["Program", *(entry for entry, attributes in ROWS if attributes)])
def test_members(name):
    kind, p = NAMES[name], nx.Program()
    p.output(lambda x: x, x := p.input("x"))
    examples = (p, x, p.linearize(0.0), nx.compress(np.eye(2)))  # for attributes that only an instance has
    found = members(kind) | {key for one in examples if type(one) is kind for key in vars(one) if key[0] != "_"}
    lineage = {base.__name__ for base in kind.__mro__}
    listed = {attribute for entry, attributes in ROWS if entry in lineage for attribute in attributes}
    assert found == listed | {entry.partition(".")[2] for entry in SIGNATURES if entry.startswith(f"{name}.")}


@pytest.mark.parametrize("name", [name for name, value in NAMES.items() if isinstance(value, type)])
def test_classes_document_their_arguments_and_attributes(name):
    """The API reference is made from the docstrings. A result's attributes must be pinned by a row of the page too."""
    kind = NAMES[name]
    described = {key for base in kind.__mro__ for key in re.findall(r"^ +(\w+): ", base.__doc__ or "", re.MULTILINE)}
    mentioned = described | set(re.findall(r"`(\w+)`", kind.__doc__))
    attributes = {attribute for entry, listed in ROWS if entry == name for attribute in listed}
    assert attributes <= mentioned
    if "Attributes:" in kind.__doc__ and not issubclass(kind, Exception):
        assert attributes
    if name in SIGNATURES:
        assert set(inspect.signature(kind).parameters) <= described
