import numpy as np
import pytest

from problems.field.networks import FOLDER_VARIABLE, find_network, read_network, synthetic_network

ARRAYS = synthetic_network(12)._asdict()


def saved(folder, **changes):
    np.savez(folder / "net.npz", **{name: a for name, a in (ARRAYS | changes).items() if a is not None})
    return folder / "net.npz"


def test_a_synthetic_network_is_seeded_sparse_and_has_a_few_hubs():
    network = synthetic_network(1500)
    np.testing.assert_array_equal(network.admittance, synthetic_network(1500).admittance)
    assert not np.array_equal(network.power, synthetic_network(1500, seed=1).power)
    degrees = np.bincount(network.rows) - 1
    assert 2.7 < degrees.mean() < 3.5
    assert 3 <= np.count_nonzero(degrees > 15) <= 10


@pytest.mark.parametrize("form", [np.asarray, np.squeeze, lambda a: a[:, None], lambda a: 1.0 * a])
def test_a_saved_network_is_read_back(form, tmp_path):
    network = read_network(saved(tmp_path, title="ignored", **{name: form(a) for name, a in ARRAYS.items()}))
    np.testing.assert_equal(network._asdict(), ARRAYS)
    assert network.rows.dtype.kind == network.ref.dtype.kind == "i"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pv": None}, "lacks pv"),
        ({"power": ARRAYS["power"][1:]}, "power has 11 entries, but V0 has 12"),
        ({"power": np.ones((12, 2))}, "power must be a vector"),
        ({"power": ARRAYS["power"].astype(str)}, "power must hold numbers"),
        ({"power": ARRAYS["power"].astype(object)}, "power cannot be read"),
        ({"V0": np.r_[1, np.nan, np.ones(10)]}, r"V0\[1\] is nan"),
        ({"V0": np.zeros(12)}, "flat start"),
        ({"rows": ARRAYS["rows"] + 1}, "is 12, but the buses of V0 are numbered 0 to 11"),
        ({"pq": ARRAYS["pq"] - 0.5}, "numbered 0 to 11"),
        ({"pq": ARRAYS["pq"][1:]}, "listed 0 times"),
        ({"ref": np.r_[ARRAYS["ref"], ARRAYS["pv"]]}, "listed 2 times"),
        ({"ref": np.arange(12), "pv": [], "pq": []}, "nothing to solve"),
        ({"admittance": ARRAYS["admittance"] * (ARRAYS["rows"] <= ARRAYS["columns"])}, "both triangles"),
        ({"admittance": ARRAYS["admittance"] * (ARRAYS["rows"] == ARRAYS["columns"])}, "Each island needs"),
    ],
)
def test_a_bad_network_is_refused_with_the_reason(changes, message, tmp_path):
    with pytest.raises(ValueError, match=f"net.npz: .*{message}"):
        read_network(saved(tmp_path, **changes))


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-50], lambda b: b[:300] + b"damaged" + b[307:], lambda b: b"1,2,0.1\n"]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    path = saved(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"net.npz: .*(not a whole .npz|cannot be read)"):
        read_network(path)


def test_the_folder_is_named_by_an_option_or_by_the_environment(tmp_path, monkeypatch):
    path = saved(tmp_path)
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    with pytest.raises(ValueError, match=FOLDER_VARIABLE):
        find_network("net")
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    assert find_network("net") == find_network("net.npz") == path
    with pytest.raises(ValueError, match="Its networks are: net"):
        find_network("case118")
    with pytest.raises(ValueError, match="no folder"):
        find_network("net", tmp_path / "elsewhere")
