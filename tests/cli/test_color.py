import json

import pytest
import scipy.io
import scipy.sparse as sp

from newtonx.cli.main import main
from problems import implicit_function
from tests.compression.patterns import arrowhead


@pytest.fixture
def arrow(tmp_path):
    scipy.io.mmwrite(tmp_path / "arrow.mtx", arrowhead(9))
    return str(tmp_path / "arrow.mtx")


def test_every_method_is_listed_and_drawn(arrow, tmp_path, capsys):
    assert main(["color", arrow, "--plot", str(tmp_path / "plot.png")]) == 0
    rows = {words[0]: words[1:5] for words in map(str.split, capsys.readouterr().out.splitlines()[3:13])}
    assert (rows["columns"], rows["star"], len(rows)) == (["9", "9", "0", "9"], ["2", "2", "0", "2"], 10)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_json_for_one_method(arrow, capsys):
    assert main(["color", arrow, "--method", "bidirectional", "--json"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["methods"]
    assert (record["passes"], record["bound"], record["optimal"]) == (3, 3, True)


def test_bad_input_takes_one_line(arrow, capsys):
    for arguments in ([arrow + "x"], [arrow, "--method", "best"], [arrow, "--effort", "-1"]):
        assert main(["color", *arguments]) == 2
        assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_the_implicit_model_takes_any_format(arrow, tmp_path):
    sp.save_npz(tmp_path / "arrow.npz", arrowhead(9))
    scipy.io.hb_write(tmp_path / "arrow.rua", arrowhead(9).tocsc())
    models = [implicit_function.build(matrix=tmp_path / f"arrow.{suffix}") for suffix in ("mtx", "npz", "rua")]
    assert len({program.evaluate(x0).tobytes() for program, x0 in models}) == 1
