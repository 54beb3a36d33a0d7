"""Systems as users hold them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from models import response
from support import dense, mass, random_block, second_difference

from distkrylov import InputError, hankel_singular_values, read_system

A, E, B, C = second_difference(6), mass(6), random_block(6, 2), random_block(3, 6)


def saved(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "model.mat", variables)
    return read_system(tmp_path / "model.mat")


def files(folder, pattern, **matrices):
    for name, matrix in matrices.items():
        (path := folder / pattern.format(name)).parent.mkdir(exist_ok=True)
        with path.open("wb") as stream:
            scipy.io.mmwrite(stream, matrix)


def same(found, expected):
    return np.allclose(dense(found), dense(expected))


@pytest.mark.parametrize(
    ("variables", "notice"),
    [
        ({"A": A, "M": E, "B": B, "C": C}, "M (6×6) as the mass matrix E"),
        ({"sys": {"A": A, "B": B, "C": C}, "E": E}, "E (6×6)"),
        ({"sys": {"A": A, "B": B, "C": C}, "M": E}, "M (6×6) as the mass matrix E"),
        ({"sys": {"A": A, "B": B, "C": C, "M": E}, "E": A}, "left unused: E"),
        ({"A": A, "E": E, "M": A, "B": B, "C": C, "x0": B}, "left unused: M, x0"),
    ],
)
def test_the_mass_matrix_is_found_and_named(tmp_path, variables, notice):
    system = saved(tmp_path, **variables)
    assert same(system.E, E) and notice in system.notes[0]


def test_namesakes_that_do_not_fit_are_left_unused(tmp_path):
    system = saved(tmp_path, A=A, B=B, C=C, m=2, D=np.eye(6), K="gain", Ts=0)
    assert system.E is system.D is system.dt is None and system.notes[0].endswith("left unused: m, D, K")
    assert saved(tmp_path, sys={"A": A, "B": B, "C": C}, E=2.1e11).E is None


def test_feedthrough_and_transposed_ports(tmp_path):
    system = saved(tmp_path, A=A, B=B.T, C=C.T, D=np.ones((3, 2)))
    assert same(system.B, B) and same(system.C, C) and system.D.all() and "stored as 2×6" in system.notes[1]
    assert saved(tmp_path, A=A, B=B, C=C, D=0).D.shape == (3, 2)


@pytest.mark.parametrize(
    "variables", [{"sys": {"A": A, "B": B, "C": C, "Ts": 0.1}}, {"A": A, "B": B, "C": C, "dt": -1}]
)
def test_a_discrete_system_is_never_solved_as_continuous(tmp_path, variables):
    with pytest.raises(InputError, match="inside the unit circle"):
        hankel_singular_values(saved(tmp_path, **variables))


@pytest.mark.parametrize("damping", ["D", "E"])
@pytest.mark.parametrize("outputs", [{"C": C}, {"Cp": C, "Cv": 2 * C}, {"Cv": 2 * C}])
def test_second_order(tmp_path, damping, outputs):
    system = saved(tmp_path, M=E, K=-A, B=B, **{damping: 0.1 * sp.eye(6)}, **outputs)
    s = 0.7j
    output = (C if outputs.keys() & {"C", "Cp"} else 0) + s * outputs.get("Cv", 0)
    expected = output @ np.linalg.solve(dense(s * s * E + 0.1 * s * sp.eye(6) - A), B)
    assert same(response([0.7], system.A, system.B, system.C, system.E)[0], expected)
    assert system.D is None and f"{damping} (6×6) as the damping" in system.notes[0]


def test_second_order_mistakes(tmp_path):
    with pytest.raises(InputError, match="not square matrices of one size"):
        saved(tmp_path, M=E, K=B, B=B, C=C)
    with pytest.raises(InputError, match="Cv is 6×2"):
        saved(tmp_path, M=E, K=-A, B=B, Cv=B)
    with pytest.raises(InputError, match="no variable A.*second-order"):
        saved(tmp_path, K=-A, B=B, C=C)
    assert "no damping" in saved(tmp_path, M=E, K=-A, B=B, C=C).notes[1]


@pytest.mark.parametrize("name", ["set/heat", "set", "set/heat_A.mtx"])
def test_a_mass_matrix_among_files(tmp_path, name):
    files(tmp_path, "set/heat_{}.mtx", A=A, M=E, B=B, C=C)
    (tmp_path / "set" / "heat.m").write_text("disp('the script that made them')")
    system = read_system(tmp_path / name)
    assert same(system.E, E) and "heat_M.mtx (6×6) as the mass matrix E" in system.notes[0]


@pytest.mark.parametrize("name", ["ober/heat", "ober"])
def test_the_layout_of_the_oberwolfach_collection(tmp_path, name):
    files(tmp_path, "ober/heat.{}", A=A, E=E, B=B, C=C)
    (tmp_path / "ober" / "heat.C.names").write_text("Tmean\n")
    system = read_system(tmp_path / name)
    assert same(system.C, C) and same(system.E, E)


def test_folders(tmp_path):
    files(tmp_path, "chain/{}.mtx", M=E, D=E, K=-A, B=B, C=C)
    assert read_system(tmp_path / "chain").A.shape == read_system(tmp_path / "chain" / "K.mtx").E.shape == (12, 12)
    for stem in ("one", "two"):
        files(tmp_path, f"both/{stem}.{{}}", A=A, B=B)
    with pytest.raises(InputError, match=r"several systems \(one, two\)"):
        read_system(tmp_path / "both")
