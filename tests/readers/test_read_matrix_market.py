import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from distkrylov.errors import InputError
from distkrylov.readers import matrix_market
from distkrylov.readers.matrix_market_header import Header
from distkrylov.readers.matrix_market_scipy import is_plain
from distkrylov.readers.read import open_rows, read_matrix

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = GENERAL + "% a comment\n2 3 3\n1 1 -1.5e-02\n2 3 4\n1 2 250.5\n"
CLEAN_VALUES = [[-0.015, 250.5, 0], [0, 0, 4]]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.fixture(params=[8, 1 << 21], ids=["line-chunks", "one-chunk"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(matrix_market, "CHUNK_CHARACTERS", request.param)

    def read_content(content):
        path = tmp_path / "model.A"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        assert open_rows(path) is None
        return read_matrix(path)

    return read_content


RESAVED = {
    "clean": CLEAN,
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "BOM": "\ufeff" + CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "indented and blank": "\n  " + CLEAN.replace("\n", " \n\n\t"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no last line end": CLEAN.rstrip(),
    "D exponent": CLEAN.replace("e-02", "D-02"),
    "d exponent": CLEAN.replace("250.5", "2.505d2"),
    "plus sign": CLEAN.replace(" 4", " +4."),
    "float indices": CLEAN.replace("2 3 4", "2.0 3.000e+00 4"),
    "comments in the body": CLEAN.replace("4\n", "4 % four\n% more\n"),
    "comment above the banner": "% made by hand\n" + CLEAN,
    "integer banner on fractions": CLEAN.replace("real", "integer"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Latin-1": CLEAN.replace("comment", "Größe").encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", RESAVED)
def test_a_resaved_file_gives_the_same_matrix(read, name):
    matrix = read(RESAVED[name])
    assert isinstance(matrix, scipy.sparse.csr_matrix)
    assert matrix.dtype == np.float64
    assert matrix.toarray().tolist() == CLEAN_VALUES


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("matrix array real symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("matrix array real skew-symmetric\n3 3\n1\n2\n3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("matrix array complex hermitian\n2 2\n1 0\n2 5\n3 0", [[1, 2 - 5j], [2 + 5j, 3]]),
        ("matrix coordinate complex symmetric\n2 2 1\n1 2 1 1", [[0, 1 + 1j], [1 + 1j, 0]]),
        ("matrix coordinate real symmetric\n3 3 2\n1 2 1\n3 1 2", [[0, 1, 2], [1, 0, 0], [2, 0, 0]]),
        ("matrix coordinate pattern general\n1 2 2\n1 2\n1 2", [[0, 2]]),
        ("matrix coordinate real general\n1 2 0", [[0, 0]]),
        ("vector coordinate pattern general\n2 1\n2", [[0], [1]]),
        (
            "vector array real general\n4\nNaN\n-Inf\n0.15-101\n1e999",
            [[np.nan], [-np.inf], [0.15e-101], [np.inf]],
        ),
    ],
)
def test_layouts_fields_and_symmetries(read, content, expected):
    np.testing.assert_array_equal(dense(read(f"%%MatrixMarket {content}\n")), expected)


@pytest.mark.parametrize("value", ["1,5", "1.5x", "1.5.2", "1e", "1-5", "0x10", "1_0", "-", "1.5;", "1d"])
def test_a_number_is_never_read_in_part(read, value):
    with pytest.raises(InputError, match=rf"model\.A: line 5: '{value}' is not a number"):
        read(CLEAN.replace("2 3 4", f"2 3 {value}"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2 3 4", "2 3 4 5"), "line 5: .* has 4 numbers"),
        (CLEAN.replace("2 3 4", "2 3"), "line 5: .* has 2 numbers"),
        (CLEAN.replace("2 3 4", "\n3 3 4"), "line 6: row index 3 is out of range"),
        (CLEAN.replace("2 3 4", "2 0 4"), "line 5: column index 0 is out of range"),
        (CLEAN.replace("2 3 4", "1.5 1 4"), "line 5: row index 1.5"),
        (CLEAN.replace("2 3 3", "2 3 2"), "line 6: more entries than the 2"),
        (CLEAN.replace("2 3 3", "2 3 4"), "line 3: .* 4 entries, but the file ends after 3"),
        (CLEAN.replace("2 3 3", "2 3"), "line 3: the size line must give rows, columns, entries"),
        (CLEAN.replace("real", "quaternion"), "line 1: the banner's field is 'quaternion'"),
        (CLEAN.replace("general", "symmetric"), "line 3: a symmetric matrix must be square"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n2 1 7\n1 2 7\n", "line 4: .* both given"),
        ('"' + CLEAN, "line 1: something precedes the Matrix Market banner"),
        (GENERAL, "ends before the Matrix Market size line"),
        (CLEAN.removeprefix(GENERAL), "line 2: .* Matrix Market without its first line"),
        (GENERAL + "9 9 1000000000000\n1 1 1\n", "line 2: .* 5999999999999 bytes, but the file has 70"),
        (GENERAL + f"{10**15} 1 1\n1 1 1\n", "line 2: .* needs 8 PB of memory"),
        (gzip.compress(f"{GENERAL}9 9 {10**15}\n".encode(), mtime=0), "line 2: .* PB of memory"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.floats(), min_size=1, max_size=8), st.sampled_from(["{!r}", "{:+.17E}", "{:26.17e}"]))
def test_every_double_survives_exactly(tmp_path_factory, values, spelling):
    path = tmp_path_factory.getbasetemp() / "doubles.mtx"
    body = "".join(spelling.format(value) + "\n" for value in values)
    path.write_text(f"%%MatrixMarket matrix array real general\n{len(values)} 1\n{body}")
    np.testing.assert_array_equal(read_matrix(path)[:, 0], values)


def test_scipy_gets_only_lines_that_it_reads_to_their_end():
    grammar = re.compile(r" *(\d+ +\d+ +(?=\S)[-+]?\d*\.?\d*([eE][-+]?\d+)? *)?")
    generator, header, verdicts = np.random.default_rng(0), Header((9, 9), 9, 2, 1, "general", 2), set()
    for _ in range(1500):
        line = list("12 3 -1.25e-07")
        for place in generator.integers(len(line), size=2):
            line[place] = generator.choice(["", *" .eE+-x,1"])
        content = " " * generator.integers(64) + "\n1 1 1\n" * 9 + "".join(line) + "\n"
        verdicts.add((is_plain(content.encode(), header), bool(grammar.fullmatch("".join(line)))))
    assert verdicts == {(True, True), (False, False)}


@pytest.mark.parametrize("scale", [1, 1 + 2j])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_matrix])
def test_files_written_by_scipy(tmp_path, monkeypatch, store, scale):
    monkeypatch.setattr(matrix_market, "CHUNK_CHARACTERS", 1000)
    square = scale * scipy.sparse.random(30, 30, 0.2, random_state=1).toarray()
    for expected in (square[:, :7], square + square.T, (square - square.T).real, square + square.conj().T):
        scipy.io.mmwrite(tmp_path / "a.mtx", store(expected), precision=17)
        np.testing.assert_array_equal(dense(read_matrix(tmp_path / "a.mtx")), expected)


def test_the_public_format_samples(data):
    nist = np.diag([1, 10.5, 0.015, -280, 12])
    nist[3, 1], nist[0, 3], nist[3, 4] = 250.5, 6, 33.32
    # SciPy 1.10 cannot read these, so their values are written out.
    literal = {
        "nist_ex1": nist,
        "vector_coordinate_complex": [[101], [202 + 1j], [0], [404]],
        "vector_": [[101], [202], [0], [404]],
        "eye3": np.eye(3),
        "lines_indented": [[1]],
    }
    paths = sorted((data / "matrix-market").rglob("*.mtx*"))
    assert len(paths) > 40
    for path in paths:
        expected = next((values for key, values in literal.items() if key in path.name), None)
        if expected is None:
            general = path.with_name(f"{path.stem}_general.mtx")
            expected = dense(scipy.io.mmread(str(general if general.exists() else path)))
        np.testing.assert_array_equal(dense(read_matrix(path)), expected, err_msg=path.name)
