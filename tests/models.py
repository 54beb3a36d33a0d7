"""Test systems, and their Hankel singular values and responses by methods that the package does not use."""

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support import dense, remembered, second_difference, star


def unit(n, index):
    return np.eye(n, 1, -index)


def butterworth(order, cutoff):
    return scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff, analog=True))[:3]


def chain_in_si_units(n=1000, mass=1e-12):
    K, identity = -1e3 * second_difference(n), sp.identity(n)
    A = sp.bmat([[None, identity], [-K / mass, -1e4 * identity - 1e-7 * K / mass]], "csr")
    return A, unit(2 * n, n + n // 3) / mass, unit(2 * n, n // 2).T


def rod_with_far_ports(n=3000):
    return second_difference(n) - 100 / n**2 * sp.identity(n), unit(n, 0), unit(n, n - 1).T


def neumann(m):
    line = second_difference(m).tolil()
    line[0, 0] = line[m - 1, m - 1] = -1
    return sp.kronsum(line, line, "csr")


def held_plate(m, diagonal=1.0, mass=1.0, columns=False, penalty=None, driven=False):
    """Heat in bilinear elements on m×m nodes, with one edge held. Its rows get `diagonal` in K and `mass` in M.

    Or they keep their entries, and K gets the `penalty`. If `driven`, the edge's temperature is a second input.
    """
    stiff, heavy = -second_difference(m), sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (m, m)) / 6
    K, M = 0.9 * (sp.kron(stiff, heavy) + sp.kron(heavy, stiff)), 30 * sp.kron(heavy, heavy)
    edge = 1.0 * (np.arange(m * m) < m)
    held, free = sp.diags(edge), sp.diags(1 - edge)
    if penalty:
        K, M = K + penalty * held, M + (mass != 1) * mass * held
    else:
        K, M = (free @ X @ (free if columns else sp.eye(m * m)) + d * held for X, d in ((K, diagonal), (M, mass)))
    B = np.c_[unit(m * m, m * m - 2), (penalty or diagonal) * edge][:, : 1 + driven]
    return sp.csr_matrix(-K), B, np.stack([B[:, 0], np.ones(m * m) / m**2]), sp.csr_matrix(M)


def random_system(kind, n, seed, dtype=float):
    """A stable A, B, C and perhaps E, in moderate units."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)

    B, C, E = normal(n, rng.integers(1, 4)), normal(rng.integers(1, 4), n), None
    if kind == "full":
        A = normal(n, n) / n**0.5
        A -= (la.eigvals(A).real.max() + 0.2) * np.eye(n)
    elif kind == "diagonal":
        A = sp.diags(-(10 ** rng.uniform(-3, 3, n)), format="csr")
    elif kind == "oscillators":
        speeds = 10 ** rng.uniform(0, 2, n // 2)
        pairs = [w * np.array([[0, 1], [-1, -rng.uniform(0.1, 1)]]) for w in speeds]
        A = sp.block_diag([*pairs, *[[[-1.0]]] * (n % 2)], "csr")
    elif kind == "graph":
        rows, columns = rng.integers(0, n, (2, 3 * n))
        A = sp.csr_matrix((normal(3 * n), (rows, columns)), (n, n))
        A = A - sp.diags(np.ravel(abs(A).sum(axis=1)) + 0.05)
    else:
        drift = rng.uniform(0, 0.2)
        A = sp.diags([1 + drift, -2 - 10 ** rng.uniform(-4, -1), 1 - drift], [-1, 0, 1], (n, n), "csr")
        if kind == "mass":
            E = sp.diags([1.0, rng.uniform(4, 5, n), 1.0], [-1, 0, 1], (n, n), "csr")
    return A, B, C, E


def in_random_units(A, B, C, E, seed, decades=8):
    """The same system. With a mass matrix its equations get units of their own."""
    rng = np.random.default_rng(seed)
    states, equations = 10 ** rng.uniform(-decades, decades, (2, A.shape[0]))
    left, right = sp.diags(1 / states if E is None else equations), sp.diags(states)
    return left @ A @ right, left @ B, C @ right, None if E is None else left @ E @ right


def hammarling(T, B):
    """The triangular U with T U U* + U U* T* + B B* = 0, for a triangular T."""
    U, B = np.zeros_like(T), B.copy()
    for k in reversed(range(len(T))):
        size, root = la.norm(B[k]), np.sqrt(-2 * T[k, k].real)
        if size > 1e-140:
            U[k, k], direction = size / root, B[k] / size * root
            shifted = T[:k, :k].copy()
            shifted.flat[:: k + 1] += T[k, k].conj()
            if k:
                U[:k, k] = -la.solve_triangular(
                    shifted, B[:k] @ direction.conj() + T[:k, k] * U[k, k], check_finite=False
                )
            B[:k] -= np.outer(U[:k, k], direction)
    return U


@remembered
def reference_values(A, B, C, E=None):
    A, B, C = dense(A), dense(B), dense(C)
    A, B = (A, B) if E is None else (la.solve(dense(E), A), la.solve(dense(E), B))
    T, Q = la.schur(A, "complex") if A.imag.any() else la.rsf2csf(*la.schur(A.real))
    inputs = hammarling(T, star(Q) @ B)
    outputs = hammarling(star(T)[::-1, ::-1], star(C @ Q)[::-1])[::-1]
    return la.svdvals(star(outputs) @ inputs)


def largest_difference(values, expected):
    """Values that are left out count as zero."""
    size = max(len(values), len(expected))
    return abs(np.pad(values, (0, size - len(values))) - np.pad(expected, (0, size - len(expected)))).max()


def response(frequencies, A, B, C, E=None):
    A, E = sp.csc_matrix(A), sp.identity(A.shape[0]) if E is None else sp.csc_matrix(E)
    return np.array([C @ splu(sp.csc_matrix(1j * w * E - A)).solve(dense(B)) for w in frequencies])


def frequencies_for(*models, count=40):
    """Zero, a wide range, and where the reduced models resonate."""
    poles = np.concatenate([la.eigvals(model.A) for model in models])
    grid = np.geomspace(abs(poles).min() / 10, abs(poles).max() * 10, count)
    return np.r_[0, grid, -grid if np.iscomplexobj(models[0].A) else [], np.unique(poles.imag[poles.imag > 0])]


def sampled_error(model, frequencies, full):
    reduced = [model.C @ la.solve(1j * w * np.eye(model.order) - model.A, model.B) for w in frequencies]
    return np.linalg.norm(full - np.array(reduced), 2, axis=(1, 2)).max()
