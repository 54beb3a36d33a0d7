import csv
import io
import json
import os
import pty
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import (
    command,
    dense_lyapunov,
    dense_sylvester,
    environment,
    mass,
    python,
    random_block,
    relative_error,
    run,
    run_json,
    second_difference,
    stable,
)

from distkrylov import load_solution

A, B, E, C, D = stable(40), stable(25, drift=-0.2), mass(40), random_block(40, 2), random_block(25, 2)


@pytest.fixture
def files(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    sp.save_npz(tmp_path / "b.npz", B)
    scipy.io.savemat(tmp_path / "model.mat", {"A": A, "E": E, "B": C, "C": C.T[::-1] + 1})
    np.save(tmp_path / "c.npy", C)
    np.save(tmp_path / "wide.npy", C.T)
    np.savetxt(tmp_path / "d.csv", D.T, delimiter=",")
    np.save(tmp_path / "nan.npy", np.r_[C[:-1], [[0, np.nan]]])
    return tmp_path


@pytest.fixture(params=[None, 3])
def ranks(request):
    if request.param:
        request.getfixturevalue("launcher")
    return request.param


def test_sylvester_from_files_to_plain_npy(files, ranks):
    flags = "--A a.mtx --B b.npz --C wide.npy --D d.csv --tol 1e-9 --method restarted --out out"
    result = run_json(*flags.split(), cwd=files, ranks=ranks)
    left, core, right = (np.load(files / "out" / f"{name}.npy") for name in ("left", "core", "right"))
    assert relative_error(left @ core @ right.conj().T, dense_sylvester(A, B, C, D)) < 1e-8
    assert result["ranks"] == (ranks or 1) and len(result["notes"]) == 2 and "stored as 2×40" in result["notes"][0]
    report = json.loads((files / "out" / "report.json").read_text())
    assert report.items() >= result.items() and report["format_version"] == 1
    assert report["history"]["residuals"] and report["settings"]["A"] == "a.mtx" and report["versions"]["numpy"]


@pytest.mark.parametrize(
    ("flags", "block", "trans"),
    [
        ("--A a.mtx --C model.mat:B --E model.mat:E --trans", C, True),
        ("--system model.mat", C, False),
        ("--system model.mat --gramian observability", C[:, ::-1] + 1, True),
    ],
)
def test_lyapunov_from_files_to_matlab(files, ranks, flags, block, trans):
    run_json(*flags.split(), "--tol", 1e-9, "--out", "x.mat", cwd=files, ranks=ranks)
    x = scipy.io.loadmat(files / "x.mat")
    assert relative_error(x["left"] @ x["core"] @ x["left"].conj().T, dense_lyapunov(A, block, E=E, trans=trans)) < 1e-8


def test_petsc_binary_files_load_in_parallel(launcher, files):
    def integers(*values):
        return np.concatenate([np.atleast_1d(v) for v in values]).astype(">i4").tobytes()

    (files / "a.bin").write_bytes(
        integers(1211216, 40, 40, A.nnz, np.diff(A.indptr), A.indices) + A.data.astype(">f8").tobytes()
    )
    run_json("--A", "a.bin", "--C", "c.npy", "--out", "out", cwd=files, ranks=3)
    assert relative_error(load_solution(files / "out").to_dense(), dense_lyapunov(A, C)) < 1e-8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--A missing.mtx --C c.npy", "missing.mtx"),
        ("--A a.mtx --C nan.npy", "NaN"),
        ("--A a.mtx --C d.csv", "needs 40 rows"),
        ("--n 5 --mem-max 11", "at least 12"),
        ("--n 5 --out a.mtx/out", "cannot write"),
        ("--n 5 --out .", "holds other files"),
        ("--tol abc", "invalid float"),
    ],
)
def test_bad_input_is_one_message_and_status_2(files, ranks, flags, cause):
    before = sorted(files.iterdir())
    done = run(*flags.split(), cwd=files, ranks=ranks, timeout=60)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("distkrylov: error:") == 1 and cause in done.stderr and "Traceback" not in done.stderr
    assert sorted(files.iterdir()) == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--A a.mtx", "needs --A and --C"),
        ("--A a.mtx --B b.npz --C c.npy", "both --B and --D"),
        ("--A a.mtx --C c.npy --n 9", "different equations"),
        ("--hsv", "need --system"),
        ("-n 9", "two dashes"),
        ("--n 100000", "is available"),
        ("--n 5 --out model.mat", "not a distkrylov result"),
        ("--n 5 --out x --checkpoint x", "different folders"),
        ("--n 5 --method eksm --checkpoint x", "cannot checkpoint"),
        ("--backend serial -log_view", "option of PETSc"),
    ],
)
def test_contradictory_flags(files, flags, cause):
    done = run(*flags.split(), cwd=files)
    assert done.returncode == 2 and cause in done.stderr


def test_not_converged_is_status_3_and_still_written(tmp_path):
    scipy.io.mmwrite(tmp_path / "t.mtx", second_difference(2000))
    np.save(tmp_path / "e.npy", np.eye(2000, 1))
    flags = "--A t.mtx --C e.npy --method restarted --tol 1e-12 --mem-max 8 --max-restarts 1 --out out"
    result = run_json(*flags.split(), status=3, cwd=tmp_path)
    assert result["reason"] == "max_restarts" and load_solution(tmp_path / "out").residual == result["residual"] < 1


def test_several_copies_are_never_run():
    done = run("--n", 4, MV2_COMM_WORLD_SIZE="4", MV2_COMM_WORLD_RANK="0")
    assert done.returncode == 2 and "4 processes were started" in done.stderr


def test_serial_back_end_under_mpiexec_is_refused_once(launcher):
    done = run("--backend", "serial", ranks=2)
    assert done.returncode == 2 and done.stderr.count("2 processes were started") == 1


def test_log_view_shows_the_stages_and_events(launcher):
    done = run("--n", 6, "-log_view", ranks=2)
    assert "DKOrthogonalization"[:16] in done.stdout and "restarted" in done.stdout.split("Summary of Stages")[1]


def test_progress_is_live_on_a_terminal_and_plain_in_a_log():
    flags = ("--n", 8, "--mem-max", 120, "--backend", "serial")
    reader, terminal = pty.openpty()
    subprocess.run(
        command("-m", "distkrylov.run", *flags), stderr=terminal, stdout=subprocess.DEVNULL, env=environment()
    )
    live, log = os.read(reader, 4096), run(*flags).stderr
    for descriptor in (reader, terminal):
        os.close(descriptor)
    assert live.startswith(b"\riteration") and b"\n" not in live
    assert "\r" not in log and all(line.startswith("iteration") for line in log.splitlines()) and log


def test_compare_prints_each_method_and_survives_a_refusal(tmp_path, ranks):
    methods = ["restarted", "two-pass", "eksm:iterative:ilu", "adi:iterative"]
    words = ["-m", "distkrylov.compare", "--problem", "laplace", "--n", 6, "--methods", *methods]
    rows = json.loads(python(*words, "--json", "--out", tmp_path, ranks=ranks).stdout)
    assert [row["method"] for row in rows] == methods and all(row["residual"] <= 1e-6 for row in rows)
    assert load_solution(tmp_path / "eksm-iterative-ilu").stats.a_matvecs == rows[2]["a_matvecs"]
    table = python(*words, "--csv", "--mem-max", 11, "--max-restarts", 5, ranks=ranks).stdout
    tight = list(csv.DictReader(io.StringIO(table)))
    assert tight[2]["reason"] == "refused" and int(tight[0]["peak_vectors"]) <= 11


def test_compare_gives_each_method_its_own_time_limit():
    flags = "--problem laplace --n 150 --tol 1e-13 --mem-max 12 --max-restarts 999999 --max-time 1 --backend serial"
    done = python("-m", "distkrylov.compare", *flags.split(), "--methods", "restarted", "two-pass", "--json")
    assert all(row["iterations"] > 1 for row in json.loads(done.stdout))


def test_plot_and_scaling_read_the_reports(tmp_path):
    image = pytest.importorskip("matplotlib.image")
    for n in (10, 14):
        run_json("--problem", "laplace", "--n", n, "--mem-max", 30, "--out", tmp_path / str(n))
    python("-m", "distkrylov.plot", "10/report.json", "14", "--out", "history.png", cwd=tmp_path)
    lines = python("-m", "distkrylov.scaling", ".", "--plot", "sweep.png", cwd=tmp_path).stdout.splitlines()
    assert [line.split("|")[2].strip() for line in lines[2:]] == ["100", "196"]
    wide, narrow = (image.imread(tmp_path / name).shape[1] for name in ("history.png", "sweep.png"))
    assert wide / narrow == pytest.approx(3 / 2, rel=0.01)
    assert python("-m", "distkrylov.plot", "nowhere", cwd=tmp_path).returncode == 2


def test_triplets_and_a_table_from_r_are_read_with_a_notice(tmp_path, ranks):
    (tmp_path / "a.dat").write_text("1 1 -2\n2 1 1\n1 2 1\n2 2 -2\n3 3 -2\n")
    (tmp_path / "c.txt").write_text('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n"3" 5 6\n')
    result = run_json("--A", "a.dat", "--C", "c.txt", "--out", "out", cwd=tmp_path, ranks=ranks)
    expected = dense_lyapunov(np.array([[-2, 1, 0], [1, -2, 0], [0, 0, -2]]), [[1.5, 2], [3, 4], [5, 6]])
    assert relative_error(load_solution(tmp_path / "out").to_dense(), expected) < 1e-12
    assert "row, column and value of a 3×3 matrix" in result["notes"][0]
