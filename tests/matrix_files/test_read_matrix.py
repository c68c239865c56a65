import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx

LOWER = np.array([[0, 0, 0], [-1500.0, 0, 0], [0.25, 4e-120, 0]])
DIAGONAL = np.diag([2.0, 0, 7])
MARKET = """%%MatrixMarket matrix coordinate real symmetric
% a comment
3 3 5
1 1 2.0
2 1 -1.5e+03
3 1 .25
3 2 4e-120
3 3 7
"""
BOEING = """A title                                                                 KEY
             5             1             1             2             1
RSA                        3             3             5             0
(4I2)           (5i1)           (1P,3D11.4)         (3E11.4)
F                          1             0
 1 4 5 6
12333
 2.0000D+00-1.5000D+03     2.5000
 4.0000-120 7.0000D 00 9.9999D+99
 1.0000E+00 1.0000E+00 1.0000E+00
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "matrix").write_bytes(content.encode() if isinstance(content, str) else content)
        return nx.read_matrix(tmp_path / "matrix")

    return read


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize("text", [MARKET, BOEING], ids=["market", "boeing"])
@pytest.mark.parametrize(
    "disguise",
    [
        str,
        str.upper,
        str.lower,
        str.rstrip,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n" + text.replace("\n", "  \n\n"),
        lambda text: text.replace("e+03", "D+03").replace(".25\n", "+.2500000000000000000000001\n"),
        lambda text: text.replace("title", "títle").replace("comment", "cómment").encode("cp1252"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
    ],
)
def test_every_spelling_gives_the_same_matrix(read, text, disguise):
    matrix = read(disguise(text))
    assert (type(matrix), matrix.dtype) == (sp.csr_array, np.float64)
    assert_array_equal(matrix.toarray(), LOWER + DIAGONAL + LOWER.T)


def boeing(kind, matrix):
    by_column = sp.csc_array(matrix)
    values = "" if kind[0] == "p" else "".join(f"{v:25.16E}\n" for v in by_column.data.view(float))
    indices = ["".join(f"{i + 1:3}" for i in part) for part in (by_column.indptr, by_column.indices)]
    return f"\n1 1 1 1\n{kind} 3 3 {by_column.nnz} 0\n(20I3) (20I3) (E25.16)\n{indices[0]}\n{indices[1]}\n{values}"


@pytest.mark.parametrize(
    ("kind", "field", "symmetry", "whole"),
    [
        ("rsa", "real", "symmetric", LOWER + DIAGONAL + LOWER.T),
        ("rza", "real", "skew-symmetric", LOWER - LOWER.T),
        ("cha", "complex", "hermitian", 1j * LOWER + DIAGONAL - 1j * LOWER.T),
        ("psa", "pattern", "symmetric", 1.0 * (LOWER + DIAGONAL + LOWER.T != 0)),
    ],
)
def test_a_triangle_is_mirrored_with_its_sign(read, kind, field, symmetry, whole):
    stored = [sp.coo_array(whole)] + [whole] * (field != "pattern")
    files = [saved(scipy.io.mmwrite, matrix, field=field, symmetry=symmetry) for matrix in stored]
    for content in (*files, boeing(kind, np.tril(whole)), boeing(kind, np.triu(whole)), boeing(kind, whole)):
        assert_allclose(read(content).toarray(), whole, rtol=1e-15)


def test_what_scipy_writes_is_read_back(read, rng, tmp_path):
    matrix = sp.random_array(
        (9, 9), density=0.4, rng=rng, format="csc", data_sampler=lambda size: rng.normal(size=size)
    )
    scipy.io.hb_write(tmp_path / "written", matrix)
    files = [saved(sp.save_npz, matrix.asformat(form)) for form in ("csr", "csc", "coo", "dia", "bsr")]
    files += [saved(np.savez, matrix.toarray()), saved(scipy.io.mmwrite, matrix.toarray())]
    for content in (*files, (tmp_path / "written").read_bytes()):
        assert_allclose(read(content).toarray(), matrix.toarray(), rtol=1e-15)


def market(symmetry, *entries, field="real"):
    return f"%%MatrixMarket matrix coordinate {field} {symmetry}\n3 3 {len(entries)}\n" + "\n".join(entries)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (market("symmetric", "2 1 5", "1 2 5", "3 1 7"), [[0, 5, 7], [5, 0, 0], [7, 0, 0]]),
        (market("symmetric", "2 1 2", "2 1 3", "1 2 5", "1 3 7"), [[0, 5, 7], [5, 0, 0], [7, 0, 0]]),
        (market("symmetric", "2 1 5", "1 2 5.000000000000001"), [[0, 5, 0], [5, 0, 0], [0, 0, 0]]),
        (market("symmetric", "2 1", "1 2", "3 1", field="pattern"), [[0, 1, 1], [1, 0, 0], [1, 0, 0]]),
        (market("skew-symmetric", "2 1 5", "1 2 -5", "1 3 7"), [[0, -5, 7], [5, 0, 0], [-7, 0, 0]]),
        (
            market("hermitian", "2 1 0 5", "1 2 0 -5", "3 1 0 7", field="complex"),
            [[0, -5j, -7j], [5j, 0, 0], [7j, 0, 0]],
        ),
    ],
)
def test_an_entry_that_is_listed_in_both_triangles_counts_once(read, content, expected):
    assert_array_equal(read(content).toarray(), expected)


def diagonal(form, *lines, right_hand_side=""):
    """A Harwell-Boeing file of a 4 x 4 diagonal matrix."""
    header = f"title\n9 1 1 2 {right_hand_side.count(chr(10))}\nRUA 4 4 4 0\n(5I2) (4I2) {form}\n"
    body = " 1 2 3 4 5\n 1 2 3 4\n" + "".join(f"{line}\n" for line in lines)
    return header + "F  1 0\n" * bool(right_hand_side) + body + right_hand_side


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (diagonal("(1X,2E12.4)", "   1.0000E+00  2.0000E+00", " -3.00000E+00-4.00000E+00"), [1, 2, -3, -4]),
        (diagonal("(4X,2F4.1)", "  17     2.0", "  18 3.0 4.0"), [0, 2, 3, 4]),
        (diagonal("(2X,2(F3.1))", "  1.02.0", "3.04.0"), [1, 2, 3, 4]),  # later lines start at the group
        (diagonal("(2(F3.1,1X))", "1.0,2.0", "3.0,4.0"), [1, 2, 3, 4]),
        (diagonal("(2(1X,2(F2.1)))", " 1020 3040"), [1, 2, 3, 4]),
        (diagonal("(F3.1,1P,F4.1)", "1.020.0", "30.40.0"), [1, 2, 3, 4]),  # the scale stays in force
        (diagonal("(T3,F3.1,TR1,F3.1)", "xx1.0x2.0", "xx3.0x4.0"), [1, 2, 3, 4]),
        (diagonal("(BZ,4F3.0)", "1   2   3  4"), [100, 20, 3, 4]),
        (diagonal("(2E12.4)", "              2.0000E+00", "  3.0000E+00"), [0, 2, 3, 0]),
        (diagonal("(2E12.4)", "", "  3.0000E+00  4.0000E+00"), [0, 0, 3, 4]),
        (diagonal("(2F4.1)", " 1.0 2.0", " " * 8), [1, 2, 0, 0]),
        (diagonal("(2F4.1)", " 1.0 2.0", "", right_hand_side=" 9.0 9.0\n 9.0 9.0\n"), [1, 2, 0, 0]),
        (diagonal("(2F4.1)", " 1.0 2.0", "", " 3.0 4.0"), [1, 2, 3, 4]),
    ],
)
def test_values_are_read_as_fortran_reads_them(read, content, expected):
    assert_array_equal(read(content).diagonal(), expected)


def test_stored_zeros_are_kept(read):
    assert read(MARKET.replace(".25", "0")).nnz == read(BOEING.replace("2.5000", "0.0000")).nnz == 8


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MARKET[:-6], "line 7: the file ends after 4 of the 5 entries"),
        (MARKET[:-3], "line 8: expected 3 numbers"),
        (MARKET + "1 1 1\n", "line 9: there are more entries"),
        (MARKET.replace("3 2 4", "4 2 4"), r"line 7: the index \(4, 2\) is outside"),
        (MARKET.replace("1 1 2", "\n0 1 2"), r"line 5: the index \(0, 1\) is outside"),
        (MARKET.replace("2.0", "2,5"), "line 4: expected 3 numbers for an entry, but found '1 1 2,5'"),
        (MARKET.replace("3 3 5", f"3 3 {10**12}"), "line 8: the file ends after 5 of the 1,000,000,000,000"),
        (MARKET.replace("3 3 5", "3 4 5"), "line 3: a symmetric matrix must be square"),
        (MARKET.replace("symmetric", "skew-symmetric"), "line 4: a skew-symmetric matrix has only zeros"),
        (MARKET.replace("3 3 5", "4 4 7") + "4 1 1\n1 4 1\n", r"line 10: \(1, 4\) is listed as well as \(4, 1\)"),
        (market("symmetric", "2 1 5", "1 2 9"), r"line 4: \(1, 2\) is 9.0 but \(2, 1\) is 5.0"),
        (market("skew-symmetric", "1 2 5", "3 1 1", "2 1 5"), r"line 5: \(2, 1\) is 5.0 but \(1, 2\) is 5.0"),
        (market("hermitian", "2 2 1 1", field="complex"), "line 3: a hermitian matrix has only real numbers"),
        (MARKET.partition("\n")[2], "line 1: the banner is missing"),
        (MARKET.partition("comment")[2], "line 2: the banner is missing"),
        (diagonal("(2F4.1)", " 1.0 2.0", ""), "line 7: the file ends before all 4 values"),
        (diagonal("(4E12.4)", "1 2 3"), "line 7: expected 4 values, but field 1 is '1 2 3'"),
        (diagonal("(9999(9999(F4.1)))", "1 2 3 4"), "line 4: expected a format"),
        (MARKET.replace("real", "quaternion"), "line 1: expected a banner"),
        (BOEING[: BOEING.index(" 4.0000-")], "line 8: the file ends before all 5 values"),
        (BOEING[: BOEING.index("D 00")], "line 9: the file ends before all 5 values"),
        (BOEING.replace("12333", "12433"), "line 7: the row index 4 is outside 1 to 3"),
        (BOEING.replace(" 4 5 6", " 5 4 6"), "line 6: column pointers must rise"),
        (BOEING.replace("2.5000", "2,5000"), "line 8: expected 3 values, but field 3 is '2,5000'"),
        (BOEING.replace("3             5", f"{10**12} {10**12}").replace("RSA", "RUA"), "line 10: the file ends"),
        (BOEING.replace("RSA", "RSE"), "line 3: this file lists finite elements"),
        (BOEING.replace("(5i1)", "(5A1)"), "line 4: expected a format"),
        ("", "line 1: this is not a Matrix Market file"),
        (gzip.compress(MARKET.encode(), mtime=0)[:-9], "it cannot be read"),
        (b"PK\x03\x04", "this is not a matrix as scipy"),
    ],
    ids=lambda value: str(value)[:20] if "line" in str(value) else "",
)
def test_a_fault_is_named_with_its_file_and_line(read, content, message):
    with pytest.raises(nx.InputError, match=f"matrix(, |: ){message}"):
        read(content)


def test_what_is_not_there_or_cannot_fit_is_refused(read, tmp_path):
    with pytest.raises(nx.InputError, match=r"absent\.mtx: it cannot be read"):
        nx.read_matrix(tmp_path / "absent.mtx")
    with pytest.raises(nx.TooLargeError, match="matrix: A 1,000,000,000,000 x"):
        read(MARKET.replace("3 3 5", f"{10**12} {10**12} 5"))


@pytest.mark.slow_except("market")
@pytest.mark.parametrize(
    "clean",
    [MARKET.encode(), BOEING.encode(), saved(sp.save_npz, sp.csr_array(LOWER), compressed=False)],
    ids=["market", "boeing", "npz"],
)
def test_damaged_files_raise_only_our_error(read, clean, rng, monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.01")
    pieces = [b"", b" ", b"\n", b"-", b"0", b"9" * 11, b"9" * 30, b".", b"E", b"(", b")", b"%", b"\0", "²".encode()]
    refusals = 0
    for _ in range(1500):
        content = bytearray(clean)
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(content) + 1)
            piece = pieces[rng.integers(len(pieces))] if rng.random() < 0.7 else rng.bytes(1)
            content[start : start + rng.choice([0, 1, 1, 1, 3, 1000])] = piece
        try:
            read(bytes(content)).check_format(full_check=True)
        except nx.NewtonxError:
            refusals += 1
    assert 500 < refusals < 1500


def test_the_published_files_equal_their_twins(matrices):
    for path in sorted((matrices / "hb").iterdir()):
        matrix, twin = nx.read_matrix(path), matrices / f"{path.stem}.mtx"
        if twin.exists():
            expected = sp.csr_array(scipy.io.mmread(twin, spmatrix=False))
            assert_array_equal(matrix.indices, expected.indices)
            assert_array_equal(matrix.toarray(), expected.toarray())
        else:
            assert (matrix.shape, matrix.nnz) == {"illc1033": ((1033, 320), 4732), "young3c": ((841, 841), 3988)}[
                path.stem
            ]
