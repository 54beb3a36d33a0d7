"""Test matrices, independent dense answers, and a way to run the programs."""

import atexit
import copy
import hashlib
import json
import os
import pickle
import shutil
import socket
import subprocess
import sys
import tempfile
from functools import cache, wraps
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import distkrylov

METHODS = ["auto", "restarted", "sksm", "two-pass", "eksm", "restarted-eksm", "adi"]


def random_block(rows, columns, dtype=float, seed=0):
    real, imag = np.random.default_rng(seed).standard_normal((2, rows, columns))
    return real + 1j * imag if dtype is complex else real


def second_difference(n):
    return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n), format="csr")


def stable(n, dtype=float, drift=0.4, shift=0.3):
    """Tridiagonal and dissipative. Hermitian without drift."""
    twist = np.exp(0.3j) if dtype is complex else 1.0
    diagonal = -2 - shift - np.linspace(0, 1, n)
    return sp.diags([(1 + drift) * twist, diagonal, (1 - drift) * np.conj(twist)], [-1, 0, 1], (n, n), "csr", dtype)


def mass(n, dtype=float):
    """Well conditioned, and neither diagonal nor Hermitian."""
    below = 0.2j if dtype is complex else 0.2
    return sp.diags([below, np.linspace(1, 3, n), 0.1], [-1, 0, 1], (n, n), "csr", dtype)


def dense(M):
    return np.asarray(M.toarray() if sp.issparse(M) else M, complex)


def star(M):
    return M.conj().T


def remembered(reference):
    """Tests of several methods ask for the same dense answer, which takes longer than their own."""
    answers = {}

    @wraps(reference)
    def call(*given, **keywords):
        key = hashlib.sha256(pickle.dumps((given, keywords))).digest()
        if key not in answers:
            answers[key] = reference(*given, **keywords)
        return copy.deepcopy(answers[key])

    return call


@remembered
def dense_sylvester(A, B, C, D):
    given = dense(A), dense(B), -dense(C) @ star(dense(D))
    return dense(la.solve_sylvester(*(given if any(M.imag.any() for M in given) else (M.real for M in given))))


def dense_lyapunov(A, C, S=None, E=None, trans=False):
    A, E = dense(A), np.eye(A.shape[0]) if E is None else dense(E)
    A, E = (star(A), star(E)) if trans else (A, E)
    M, G = la.solve(E, A), la.solve(E, dense(C))
    return dense_sylvester(M, star(M), G if S is None else G @ S, G)


def relative_error(X, expected):
    return la.norm(X - expected) / la.norm(expected)


def factored_residual(A, B, C, D, x):
    """‖A X + X B + C D*‖ / ‖C D*‖ by plain QR, for a solution with NumPy factors."""

    def norm(L, R):
        return la.norm(np.linalg.qr(L, mode="r") @ star(np.linalg.qr(R, mode="r")))

    L = x.left @ x.core
    return norm(np.c_[A @ L, L, C], np.c_[x.right, star(B) @ x.right, D]) / norm(C, D)


def can_factor(comm):
    if comm is None or comm.size == 1:
        return True
    from distkrylov.backends.petsc.direct import parallel_package

    return parallel_package() is not None


@cache
def on_this_workers_core():
    """A rank that shares a core with another worker loses a time slice at each message. Among themselves they don't."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not (worker and "OMPI_MCA_mpi_yield_when_idle" in os.environ and shutil.which("taskset")):
        return []
    version = subprocess.run(["mpiexec", "--version"], env=environment(), capture_output=True, text=True, timeout=60)
    if "open-mpi" not in version.stdout:  # MPICH's ranks never yield
        return []
    cores = sorted(os.sched_getaffinity(0))
    return ["taskset", "-c", str(cores[int(worker.removeprefix("gw")) % len(cores)])]


def command(*words, ranks=None):
    launcher = [*on_this_workers_core(), "mpiexec", "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, words)]


def environment(**extra):
    """Given explicitly, since a process that has started MPI passes on variables that confuse mpiexec."""
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    # Open MPI 4 and 5. MPICH oversubscribes by itself, and refuses the flag.
    crowded = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    return dict(os.environ) | as_root | crowded | extra


@cache
def stand_in():
    """The interpreter's arguments in place of -m, for a fork of a warm process. The first call starts that."""
    script, folder = Path(__file__).with_name("warm.py"), tempfile.TemporaryDirectory()
    address = f"{folder.name}/socket"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        server = subprocess.Popen(
            command(script, "serve", listener.fileno(), Path(distkrylov.__file__).parents[1]),
            env=environment(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"),  # as the programs would set them
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
    atexit.register(folder.cleanup)
    atexit.register(server.communicate, timeout=60)
    return "-S", script, "stand-in", address


def python(*words, ranks=None, timeout=120, cwd=None, cold=False, **variables):
    """One of our programs skips its imports, unless it is to start `cold` or has variables that they may depend on."""
    if words[0] == "-m" and words[1].startswith("distkrylov") and sys.platform == "linux" and not (cold or variables):
        words = *stand_in(), *words[1:]
    return subprocess.run(
        command(*words, ranks=ranks),
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
    )


def run(*words, **keywords):
    return python("-m", "distkrylov.run", *words, **keywords)


def run_json(*words, status=0, **keywords):
    done = run(*words, "--json", **keywords)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def need_direct_solver(comm):
    if not can_factor(comm):
        pytest.skip("this PETSc has no parallel direct solver")


def need_multigrid(comm):
    if comm is None:
        pytest.importorskip("pyamg")


def lyapunov_residual(A, C, E, x):
    """‖A X E* + E X A* + C C*‖ / ‖C C*‖ by plain QR, for a solution with NumPy factors."""
    R = np.linalg.qr(np.c_[A @ x.left, x.left if E is None else E @ x.left, C], mode="r")
    product, image, block = np.hsplit(R, [x.rank, 2 * x.rank])
    half = product @ x.core @ star(image)
    return la.norm(half + star(half) + block @ star(block)) / la.norm(block @ star(block))


@remembered
def dense_regulator(A, B, C, E=None, R=None):
    """X and K, by SciPy. It gets the system with E inverted, on which it is more reliable."""
    E, R = np.eye(A.shape[0]) if E is None else E, np.eye(B.shape[1]) if R is None else R
    A, B, C, E = (M if (M := dense(item)).imag.any() else M.real for item in (A, B, C, E))
    inverse = la.inv(E)
    Y = la.solve_continuous_are(inverse @ A, inverse @ B, star(C) @ C, R)
    return star(inverse) @ Y @ inverse, la.solve(R, star(inverse @ B) @ Y)
