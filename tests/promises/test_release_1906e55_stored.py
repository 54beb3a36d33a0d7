"""What the release 1906e55 stored, in format versions 1 and 2, opens whole and continues."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from support import python

import distkrylov

SAMPLES = Path(__file__).parents[1] / "samples" / "v2"


def system_of(n):
    A = sp.diags([1.4, -2.3 - np.linspace(0, 1, n), 0.6], [-1, 0, 1], (n, n), "csr")
    return A, np.c_[np.ones(n), np.arange(n) / n], np.cos(np.arange(n))[None]


# The samples' systems. The small one has no E.
SMALL, (A, B, C) = system_of(12), system_of(40)
D, E = np.array([[1.0, 2.0]]), sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (40, 40), "csr")
INVERSE = la.inv(E.toarray())
P = la.solve_continuous_lyapunov(INVERSE @ A, -INVERSE @ B @ B.T @ INVERSE.T)
Q = la.solve_continuous_lyapunov((INVERSE @ A).T, -C.T @ C)
VALUES = np.sort(abs(la.eigvals(P @ Q)) ** 0.5)[::-1]
STEIN = la.solve_discrete_lyapunov(SMALL[0].toarray() / 6, SMALL[1] @ SMALL[1].T)


def close(X, expected, tol=1e-6):
    return la.norm(X - expected) <= tol * la.norm(expected)


def feedback(A, B, C):
    return B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(2))


SMALL_FEEDBACK, FEEDBACK = feedback(SMALL[0].toarray(), *SMALL[1:]), feedback(INVERSE @ A, INVERSE @ B, C)


def assert_is_the_model(rom):
    """Of order 4, balanced, and within the theorem's bound."""
    assert close(la.solve_continuous_lyapunov(rom.A, -rom.B @ rom.B.conj().T), np.diag(VALUES[:4]), 1e-4)
    for s in 1j * np.r_[0, np.geomspace(0.01, 100, 12)]:
        full, reduced = C @ la.solve((s * E - A).toarray(), B), rom.C @ la.solve(s * np.eye(4) - rom.A, rom.B)
        assert la.norm(full + D - reduced - rom.D) <= 2 * VALUES[4:].sum()


def copied(name, comm, folder):
    if comm is None or comm.rank == 0:
        shutil.copytree(SAMPLES / name, folder / "c")
    return folder / "c"


@pytest.mark.parametrize("name", ["riccati-result", "riccati-result.mat", "stein-result"])
def test_results_open_whole(name):
    path, x = SAMPLES / name, distkrylov.load_solution(SAMPLES / name)
    report = json.loads((path / "report.json").read_text() if path.is_dir() else scipy.io.loadmat(path)["report"][0])
    assert close(x.to_dense(), STEIN) if "stein" in name else close(x.feedback, SMALL_FEEDBACK)
    plain = "equation converged reason method residual residual_bound message notes rank settings"
    assert all(getattr(x, member) == report[member] for member in plain.split())
    assert x.feedback_error == report.get("feedback_error") and vars(x.history).items() >= report["history"].items()
    assert all(report.get(counter, value) == value for counter, value in vars(x.stats).items())


@pytest.mark.parametrize("name", ["model", "model.mat"])
def test_reduced_models_open(name):
    system = distkrylov.read_system(SAMPLES / name)
    assert_is_the_model(system)
    assert system.E is None and system.dt is None


@pytest.mark.parametrize("name", ["discrete-model", "discrete-model.mat"])
def test_models_in_discrete_time_open(name):
    system = distkrylov.read_system(SAMPLES / name)
    stored = scipy.io.loadmat(SAMPLES / name)["A"] if name.endswith(".mat") else np.load(SAMPLES / name / "A.npy")
    assert system.dt == 0.5 and np.array_equal(system.A, stored)


def test_reduced_models_are_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    done = python("-m", "distkrylov.plot", SAMPLES / "model", SAMPLES / "model.mat", "--out", tmp_path / "p.svg")
    assert done.returncode == 0 and (tmp_path / "p.svg").stat().st_size, done.stderr


def test_a_pickled_model_opens_and_saves(tmp_path):
    rom = pickle.loads((SAMPLES / "model.pickle").read_bytes())
    assert isinstance(rom, distkrylov.ReducedModel) and (rom.order, rom.dt) == (4, None) and rom.notes
    assert close(rom.hsv[:5], VALUES[:5]) and close(rom.left.T @ A @ rom.right, rom.A)
    assert rom.hsv_error < 1e-9 and rom.error_bound == pytest.approx(2 * VALUES[4:].sum(), rel=0.01)
    rom.save(tmp_path / "x")
    assert_is_the_model(distkrylov.read_system(tmp_path / "x"))


def test_a_pickled_system_opens():
    system = pickle.loads((SAMPLES / "system.pickle").read_bytes())
    assert isinstance(system, distkrylov.System) and (system.dt, system.notes) == (0.5, ["a note"])
    expected = A.toarray()[:6, :6], B[:6], C[:, :6], D, E.toarray()[:6, :6]
    assert all(close(getattr(system, name), M) for name, M in zip("ABCDE", expected, strict=True))
    system.dt = None
    assert distkrylov.balanced_truncation(system, order=2).order == 2


def test_a_pickled_regulator_opens_and_saves(tmp_path):
    pickle.loads((SAMPLES / "riccati.pickle").read_bytes()).save(tmp_path)
    x = distkrylov.load_solution(tmp_path)
    assert x.equation == "riccati" and close(x.feedback, FEEDBACK)


@pytest.mark.parametrize("name", ["stein", "riccati", "adi", "riccati-adi"])
def test_checkpoints_continue(comm, shared_path, name):
    stored = json.loads((SAMPLES / f"{name}-checkpoint" / "checkpoint.json").read_text())
    options = {"checkpoint": copied(f"{name}-checkpoint", comm, shared_path), "tol": 1e-10, "comm": comm}
    if name == "stein":
        x = distkrylov.solve_stein(SMALL[0] / 6, SMALL[1], method="restarted", **options)
        assert close(x.to_dense(), STEIN)
    elif name == "riccati":
        x = distkrylov.solve_riccati(*SMALL, method="restarted", **options)
        assert close(x.feedback, SMALL_FEEDBACK)
    elif name == "adi":
        x = distkrylov.solve_lyapunov(A, B, E=E, method="adi", **options)
        assert close(x.to_dense(), P)
    else:
        x = distkrylov.solve_riccati(A, B, C, E, method="adi", **options)
        assert close(x.feedback, FEEDBACK)
    assert x.resumed_from == stored["stats"]["iterations"] < x.stats.iterations


# Both were stopped under "auto": one in the first Gramian, the later one in the second.
@pytest.mark.parametrize("name", ["reduction-checkpoint", "later-reduction-checkpoint"])
class TestAStoppedReduction:
    def test_it_gives_the_model(self, comm, shared_path, name):
        checkpoint = copied(name, comm, shared_path)
        for _ in range(2):  # what the first run leaves in the old folder must serve too
            rom = distkrylov.balanced_truncation(A, B, C, E, D=D, order=4, checkpoint=checkpoint, comm=comm)
            assert_is_the_model(rom)
            assert abs(rom.hsv[:4] - VALUES[:4]).max() <= 1e-6 * VALUES[0] and rom.error_bound < 3 * VALUES[4:].sum()

    def test_it_continues(self, tmp_path, name):
        scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "C": C, "E": E})
        flags = ["--system", tmp_path / "m.mat", "--checkpoint", copied(name, None, tmp_path), "--hsv", "--json"]
        done = python("-m", "distkrylov.run", *flags)
        assert done.returncode == 0, done.stderr
        summary = json.loads(done.stdout)
        assert summary["controllability"]["resumed_from"] and summary["observability"]["resumed_from"]
        assert abs(summary["hsv"][:4] - VALUES[:4]).max() <= 1e-6 * VALUES[0]

    def test_it_is_refused_for_another_system(self, tmp_path, name):
        with pytest.raises(distkrylov.InputError):
            distkrylov.balanced_truncation(2 * A, B, C, E, order=4, checkpoint=copied(name, None, tmp_path))
