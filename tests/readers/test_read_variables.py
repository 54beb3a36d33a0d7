import gzip
import struct
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from distkrylov.errors import InputError
from distkrylov.readers.read import open_rows, read_matrix
from distkrylov.readers.system import read_system

A = scipy.sparse.csc_matrix([[-1, 2j, 0], [0, -3, 0], [4, 0, -5]])
B = np.array([[1, 2], [3, 4], [5, 6]], np.uint8)
C = np.array([[1j, 0, 2]])
MATLAB_73_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


def save_v73(path, variables):
    h5py = pytest.importorskip("h5py")

    def stored(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag") if values.dtype == complex else values

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value:
                put(node, field, value[field])
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([list(value.encode())], "u2").T), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype("u8"), stored(value.data)
        elif not value.size:
            node, kind = group.create_dataset(name, data=np.array(value.shape, "u8")), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node, kind = group.create_dataset(name, data=stored(value.T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name in variables:
            put(file, name, variables[name])
    with path.open("r+b") as stream:
        stream.write(MATLAB_73_HEADER)


def save_npz(path, variables):
    with path.open("wb") as stream:
        np.savez(stream, **{name: A.toarray() if value is A else value for name, value in variables.items()})


SAVERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
    "v4": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "npz": save_npz,
}
WITH_STRUCTS = ["v5", "v7", "v7.3"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run 12:30.mat"


def values(matrix):
    assert matrix.dtype in (np.float64, np.complex128)
    return (matrix.toarray() if isinstance(matrix, scipy.sparse.csr_matrix) else matrix).tolist()


def assert_system(system):
    found = [values(matrix) for matrix in (system.A, system.B, system.C)]
    assert found == [A.toarray().tolist(), B.tolist(), C.tolist()]


@pytest.mark.parametrize("form", SAVERS)
def test_choosing_a_variable(path, form):
    SAVERS[form](path, {"B": B, "note": "text"})
    assert values(read_matrix(path)) == B.tolist()
    SAVERS[form](path, {"A": A, "B": B, "note": "text"})
    assert values(read_matrix(f"{path}:A")) == A.toarray().tolist()
    assert scipy.sparse.issparse(read_matrix(f"{path}:A")) == (form != "npz")
    assert open_rows(f"{path}:A") is None
    for suffix, message in {
        "": r"several matrices.* A \(3×3\), B \(3×2\)",
        ":Q": r"no variable Q; it holds A \(3×3\)",
        ":note": "note is not a matrix",
    }.items():
        with pytest.raises(InputError, match=message):
            read_matrix(f"{path}{suffix}")


@pytest.mark.parametrize("form", SAVERS)
def test_a_system_in_any_letter_case_with_empty_e(path, form):
    SAVERS[form](path, {"a": A, "B": B, "b": C, "c": C, "E": np.zeros((0, 0))})
    system = read_system(path)
    assert_system(system)
    assert system.E is None


@pytest.mark.parametrize("form", SAVERS)
def test_a_truncated_file_never_loses_e_in_silence(path, form):
    SAVERS[form](path, {"A": A, "B": B, "C": C, "E": A})
    content = path.read_bytes()
    for lost in (1, 30, 100, len(content) // 2, len(content) - 25):
        path.write_bytes(content[:-lost])
        with pytest.raises(InputError, match="truncated"):
            read_system(path)


@pytest.mark.parametrize("form", WITH_STRUCTS)
def test_structs(path, form):
    model = {"A": A, "B": B, "C": C, "name": "rod", "more": {"zero": scipy.sparse.csc_matrix((2, 1))}}
    SAVERS[form](path, {"sys": model})
    assert_system(read_system(path))
    assert values(read_matrix(f"{path}:sys.B")) == B.tolist()
    assert values(read_matrix(f"{path}:sys.more.zero")) == [[0], [0]]
    SAVERS[form](path, {"full": model, "reduced": {"A": C, "B": C}})
    with pytest.raises(InputError, match=r"several systems \(full, reduced\)"):
        read_system(path)
    assert_system(read_system(f"{path}:full"))
    assert read_system(f"{path}:reduced").C is None


@pytest.mark.parametrize(("position", "byte"), [(176, 200), (145, 8)], ids=["value type", "complex flag"])
def test_damage_that_would_crash_scipy(path, position, byte):
    scipy.io.savemat(path, {"B": B, "C": C})
    content = bytearray(path.read_bytes())
    content[position] = byte
    path.write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        read_matrix(f"{path}:B")


def test_an_object_beside_the_matrices(path):
    def element(kind, content):
        return struct.pack("=2I", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path, {"B": B})
    content = path.read_bytes()
    opaque_flags = element(6, struct.pack("=2I", 17, 0))
    names = b"".join(element(1, name) for name in (b"model", b"MCOS", b"ss"))
    path.write_bytes(content + element(14, opaque_flags + names + content[128:]))
    assert values(read_matrix(path)) == B.tolist()
    with pytest.raises(InputError, match="no variable A; .* MATLAB object"):
        read_system(path)


def test_v73_without_h5py(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    path.write_bytes(MATLAB_73_HEADER)
    with pytest.raises(InputError, match=r"needs h5py: install distkrylov\[hdf5\]"):
        read_matrix(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_save_npz(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "a.npz", A.asformat(layout))
    assert values(read_matrix(tmp_path / "a.npz")) == A.toarray().tolist()


def test_duplicates_are_summed_in_double_precision(tmp_path):
    twice = scipy.sparse.coo_matrix((np.array([200, 200], np.uint8), ([0, 0], [0, 0])))
    scipy.sparse.save_npz(tmp_path / "a.npz", twice)
    assert read_matrix(tmp_path / "a.npz").data.tolist() == [400]


def test_a_sparse_index_out_of_range(tmp_path):
    np.savez(tmp_path / "a.npz", format="csc", shape=[2, 1], data=[1.0], indices=[9], indptr=[0, 1])
    with pytest.raises(InputError, match="index out of range"):
        read_matrix(tmp_path / "a.npz")


def test_a_pickled_e_is_neither_loaded_nor_ignored(tmp_path):
    np.savez(tmp_path / "a.npz", A=B, B=B, E=scipy.sparse.eye(3))
    with pytest.raises(InputError, match="E is not a matrix but pickled"):
        read_system(tmp_path / "a.npz")


@pytest.mark.parametrize("pattern", ["rod.{}", "rod.{}.mtx", "rod_{}.mtx", "rod.{}.mtx.gz", "rod/{}.mtx"])
def test_a_stem(tmp_path, pattern):
    for letter, matrix in {"A": A, "B": B, "C": C}.items():
        file = tmp_path / pattern.format(letter)
        file.parent.mkdir(exist_ok=True)
        with (gzip.open if pattern.endswith("gz") else open)(file, "wb") as stream:
            scipy.io.mmwrite(stream, matrix)
    (tmp_path / "rod.A.info").write_text("-matload_block_size 1")
    (tmp_path / "rod2.E").write_text("1")
    for name in ("rod", pattern.format("A")):
        system = read_system(tmp_path / name)
        assert_system(system)
        assert system.E is None


def test_a_stem_that_is_missing_or_ambiguous(tmp_path):
    with pytest.raises(InputError, match=r"no such file, nor is there a rod\.A"):
        read_system(tmp_path / "rod")
    for number, name in enumerate(["rod.A", "rod.A.txt", "rod.B", "rod.B.txt"]):
        (tmp_path / name).write_text(str(number))
    with pytest.raises(InputError, match=r"several files may be A \(rod\.A, rod\.A\.txt\)"):
        read_system(tmp_path / "rod")
    assert read_system(tmp_path / "rod.A.txt").B.tolist() == [[3]]
    with pytest.raises(InputError, match="one matrix, not a system"):
        read_system(tmp_path / "rod.B")


@pytest.mark.parametrize(
    "name",
    ["slicot/build", "slicot/CDplayer", "slicot/heat-cont", "slicot/iss", "slicot/pde", "rail/rail_5177"],
)
def test_public_matlab_systems(data, name):
    system, stored = read_system(data / f"{name}.mat"), scipy.io.loadmat(data / f"{name}.mat")
    assert (system.E is not None) == ("E" in stored)
    for letter in stored.keys() & set("ABCE"):
        assert getattr(system, letter).dtype == np.float64
        assert abs(getattr(system, letter) - stored[letter]).max() == 0


def test_public_rail_stem(data):
    system = read_system(data / "rail/rail_371_c60")
    for letter in "ABCE":
        expected = scipy.io.mmread(str(data / f"rail/rail_371_c60.{letter}"))
        assert abs(getattr(system, letter) - expected).max() == 0
