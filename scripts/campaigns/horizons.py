"""Solve seeded differential equations of many kinds, and compare each with the exponential of its Hamiltonian.

Usage: python scripts/campaigns/horizons.py [--first SEED] [--count N]

It fails if one does not converge, or if its error or its gain is worse than it says.
"""

import argparse
import time

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distkrylov import solve_differential_lyapunov, solve_differential_riccati

KINDS = ("diffusion", "transport", "structure", "unstable", "network", "waves")


def plant(kind, rng):
    """A, and a mass matrix that suits it."""
    m = int(rng.integers(40, 120))
    n, ones = 2 * m, np.ones(2 * m)
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    mass = sp.diags([0.2, rng.uniform(0.8, 3, n), 0.2], [-1, 0, 1], (n, n))
    if kind == "structure":
        K, M, I = -second.tocsr()[:m, :m] * 10 ** rng.uniform(-1, 1), sp.diags(rng.uniform(1, 3, m)), sp.identity(m)
        return sp.bmat([[None, I], [-K, -(10 ** rng.uniform(-3, 0)) * K]]), sp.block_diag([I, M])
    if kind == "network":
        W = sp.random(n, n, 3 / n, random_state=rng) + sp.diags([ones[1:]], [1])
        return W - sp.diags(W @ ones), sp.diags(rng.uniform(1, 5, n))
    if kind == "transport":
        drift = sp.diags([1.0, -1.0], [-1, 0], (n, n))
        return drift + 10 ** rng.uniform(-2, 1) * second, mass + sp.diags([0.1 * ones[1:]], [1])
    return second * (1j + 0.01 if kind == "waves" else 1) + (kind == "unstable") * 0.01 * sp.identity(n), mass


def exact(A, E, G, F, X, times):
    """E X' E* = A X E* + E X A* - E X G X E* + F, by steps in which the exponential stays small."""
    A, F = la.solve(E, A), la.solve(E, la.solve(E, F).conj().T)
    hamiltonian, n = np.block([[-A.conj().T, G], [F, A]]), len(A)
    for interval in np.diff(times, prepend=0):
        steps = int(interval * (la.norm(A, 2) + (la.norm(F, 2) * la.norm(G, 2)) ** 0.5) / 3) + 1
        exponential = la.expm(interval / steps * hamiltonian)
        for _ in range(steps):
            both = exponential[:, :n] + exponential[:, n:] @ X
            X = la.solve(both[:n].T, both[n:].T).T
            X = (X + X.conj().T) / 2
        yield X


def trial(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    A, E = plant(kind, rng)
    n, E, tol = A.shape[0], E if rng.random() < 0.5 else None, 10.0 ** -rng.integers(3, 10)

    def block(scale):
        columns = rng.standard_normal((n, rng.integers(1, 4)))
        return scale * columns * (rng.random(columns.shape) < 0.05 if rng.random() < 0.5 else n**-0.5)

    B, C, X0 = block(10 ** rng.uniform(-2, 0)), block(1.0), block(10 ** rng.uniform(-1, 2)) if seed % 5 < 2 else None
    end = 10 ** rng.uniform(0, 2.7)
    times = np.geomspace(end / 1e4, end, 9) if rng.random() < 0.5 else np.linspace(0, end, rng.integers(2, 12))
    regulates, started = rng.random() < 0.6, time.perf_counter()
    if regulates:
        found = solve_differential_riccati(A, B, C.T, times, E, X0=X0, tol=tol, check=False)
    else:
        found = solve_differential_lyapunov(A, C, times, E=E, X0=X0, tol=tol, check=False)
    name = f"{seed} {kind} {found.equation} n={n} tol={tol:g} rank {found.rank} {time.perf_counter() - started:.1f} s"
    if not found.converged:
        return f"{name}: {found.message}"
    A, E = A.toarray(), np.eye(n) if E is None else E.toarray()
    A, E = (A.conj().T, E.conj().T) if regulates else (A, E)
    start = np.zeros((n, n)) if X0 is None else X0 @ X0.T
    answers = list(exact(A, E, B @ B.T * regulates, C @ C.T, start, times))
    error = max(la.norm(found.at(t).to_dense() - X) / (la.norm(X) or 1) for t, X in zip(times, answers, strict=True))
    if error > max(found.error, 1e-11):  # the exponential's own
        return f"{name}: the error is {error:.1e}, and it says {found.error:.1e}"
    if regulates:
        gains = np.array([B.T @ X @ E.conj().T for X in answers])
        missed = la.norm(gains - [found.at(t).feedback for t in times], axis=2).max(axis=0)
        if np.any(missed > max(found.feedback_error, 1e-9) * la.norm(gains, axis=2).max(axis=0)):
            return f"{name}: the gain is worse than its {found.feedback_error:.1e}"
    return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args()
    seeds, faults = range(args.first, args.first + args.count), 0
    for fault in filter(None, map(trial, seeds)):
        faults += 1
        print(fault, flush=True)
    print(f"{faults} faults in {len(seeds)} cases")
    raise SystemExit(bool(faults))
