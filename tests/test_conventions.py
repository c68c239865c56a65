"""The conventions that keep the source readable."""

import ast
import inspect
from collections import Counter

import pytest

from tests.pages import ROOT
from tests.test_interface import NAMES

TREES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in sorted((ROOT / "newtonx").rglob("*.py"))}
CLASSES = [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def test_no_two_classes_share_a_name():
    counts = Counter(node.name.lstrip("_") for _, node in CLASSES)
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_module_and_class_has_a_docstring():
    assert [path for path, tree in TREES.items() if not ast.get_docstring(tree)] == []
    assert [(path, node.name) for path, node in CLASSES if not ast.get_docstring(node)] == []


@pytest.mark.parametrize("name", [name for name, value in NAMES.items() if inspect.isfunction(value)])
def test_public_functions_document_their_arguments_result_and_errors(name):
    text = NAMES[name].__doc__
    assert [part for part in ("Args:", "Returns:", "Raises:", ">>>") if part not in text] == []
    assert [argument for argument in inspect.signature(NAMES[name]).parameters if argument not in text] == []
