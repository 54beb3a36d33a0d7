"""Flows and circuits, and their ordinary forms by dense algebra."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from support import second_difference


def flow(nx, ny, wind=0.0, enclosed=False, pressure_unit=1.0):
    """A, E and the number of velocities, on a staggered grid of nx×ny cells. Unless `enclosed`, one end is open."""
    h, faces = 1 / ny, nx - enclosed

    def transport(columns, rows):
        along = second_difference(columns) / h**2 + wind / h * sp.diags([1.0, -1.0], [-1, 0], (columns, columns))
        return sp.kron(sp.identity(rows), along) + sp.kron(second_difference(rows) / h**2, sp.identity(columns))

    def difference(count, cells):
        return sp.diags([1.0, -1.0], [0, 1], (count, cells)) / h

    F = sp.block_diag([transport(faces, ny), transport(nx, ny - 1)])
    G = sp.vstack([sp.kron(sp.identity(ny), difference(faces, nx)), sp.kron(difference(ny - 1, ny), sp.identity(nx))])
    M = sp.diags([0.1, 1.0, 0.1], [-1, 0, 1], F.shape)
    A = sp.bmat([[F, pressure_unit * G], [G.T, None]], "csr")
    return A, sp.block_diag([M, sp.csr_matrix((nx * ny, nx * ny))], "csr"), F.shape[0]


def on_null_space(A, B, C, E, velocities):
    """The ordinary A, B, C and D of a flow, and the basis of its velocities. Its input's own flow is taken out."""
    A, E, v, p = A.toarray(), E.toarray(), slice(velocities), slice(velocities, None)
    F, M, G, H = A[v, v], E[v, v], A[v, p], A[p, v]
    pressure = -la.pinv(H @ la.solve(M, G), atol=0, rtol=1e-10)
    direct, V, W = la.solve(M, G) @ pressure @ B[p], la.null_space(H), la.null_space(G.conj().T)
    force, seen = B[v] + F @ direct, C[:, p] @ pressure @ H @ la.inv(M)
    W = W @ la.inv(V.conj().T @ M.conj().T @ W)
    return W.conj().T @ F @ V, W.conj().T @ force, (C[:, v] + seen @ F) @ V, C[:, v] @ direct + seen @ force, V


class Circuit:
    """Modified nodal analysis. Node -1 is the ground. Ports are named by their rows, which the parts return."""

    def __init__(self, nodes):
        self.size, self._a, self._e = nodes, [], []

    def _across(self, entries, i, j, value):
        entries += [(p, q, value * (1 if p == q else -1)) for p in (i, j) for q in (i, j)]

    def resistor(self, i, j, value):
        self._across(self._a, i, j, -1 / value)

    def capacitor(self, i, j, value):
        self._across(self._e, i, j, value)

    def inductor(self, i, j, value):
        row, self.size = self.size, self.size + 1
        self._a += [(i, row, -1), (j, row, 1), (row, i, 1), (row, j, -1)]
        self._e.append((row, row, value))
        return row

    def source(self, i, j):
        return self.inductor(i, j, 0.0)

    def system(self, inputs, outputs):
        def matrix(entries):
            rows, columns, values = np.array([entry for entry in entries if min(entry[:2]) >= 0]).T
            return sp.csr_matrix((values, (rows.astype(int), columns.astype(int))), (self.size, self.size))

        return matrix(self._a), np.eye(self.size)[:, inputs], np.eye(self.size)[outputs], matrix(self._e)


def ladder(sections, spare=0):
    """A lossy line in nanoseconds, whose first nodes have capacitors to ground. The last `spare` nodes are unused."""
    random, circuit = np.random.default_rng(0), Circuit(2 * sections + spare)
    for k in range(sections):
        circuit.capacitor(k, -1, random.uniform(0.5e-12, 2e-12))
        circuit.resistor(k, -1, random.uniform(200, 400))
        circuit.resistor(k, sections + k, random.uniform(10, 30))
        circuit.inductor(sections + k, k + 1 if k + 1 < sections else -1, random.uniform(1e-10, 5e-10))
    return circuit


def finite_part(A, B, C, E, rate):
    """The ordinary A, B, C and D of any pencil of index 2 at most, from the QZ form. `rate` is typical of its poles."""
    A, E = A.toarray(), E.toarray() * rate
    S, T, alpha, beta, Q, Z = la.ordqz(A, E, sort=lambda a, b: abs(a) < 1e4 * abs(b), output="complex")
    k = int(np.sum(abs(alpha) < 1e4 * abs(beta)))
    S, T = la.solve(S - T, S), la.solve(S - T, T)  # these commute, so one change of basis parts both
    inputs, X = la.solve(Q.conj().T @ (A - E) @ Z, Q.conj().T @ B), la.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    small = rate * la.solve(T[:k, :k], S[:k, :k]), rate * la.solve(T[:k, :k], inputs[:k] + X @ inputs[k:]), C @ Z[:, :k]
    return *small, C @ la.solve(E - A, B) - small[2] @ la.solve(rate * np.eye(k) - small[0], small[1])
