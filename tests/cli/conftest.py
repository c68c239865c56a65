import sys
import textwrap

import pytest

from newtonx.cli.main import main


@pytest.fixture
def newtonx(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, on a model given as text. Returns the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command, model, *arguments):
        header = "import numpy as np, jax.numpy as jnp, newtonx as nx\n"
        (tmp_path / "model.py").write_text(header + textwrap.dedent(model))
        status = main([command, "model.py", *arguments])
        return status, *capsys.readouterr()

    return run
