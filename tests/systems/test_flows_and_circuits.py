"""Descriptor systems beyond zero rows of index 1, against dense forms in which the constraints are eliminated."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from constrained_models import Circuit, finite_part, flow, ladder, on_null_space
from models import largest_difference, reference_values, response, sampled_error
from scipy.sparse.linalg import aslinearoperator, splu
from support import dense_regulator, need_direct_solver, random_block, relative_error, star

from distkrylov import (
    InputError,
    balanced_truncation,
    frequency_response,
    hankel_singular_values,
    read_system,
    solve_riccati,
)


def flow_system(kind, dtype=float, size=(6, 4)):
    """The system with its rows and columns shuffled, its ordinary form, and that form's states in the given ones."""
    A, E, k = flow(*size, wind=8.0, enclosed="enclosed" in kind, pressure_unit=1e5)
    n = A.shape[0]
    B, C = random_block(n, 2, dtype), random_block(2, n, dtype, seed=1)
    B[k:] = (B[k:] - B[k:].mean(axis=0)) * ("inflow" in kind)
    C[:, k:] = (C[:, k:] - C[:, k:].mean(axis=1, keepdims=True)) * 1e3 * ("pressure" in kind)
    *small, V = on_null_space(A, B, C, E, k)
    rows, columns = (np.random.default_rng(seed).permutation(n) for seed in (0, "rows" in kind))
    return (
        (A[rows][:, columns], B[rows], C[:, columns], E[rows][:, columns]),
        small,
        np.pad(V, ((0, n - k), (0, 0)))[columns],
    )


def assert_reduces(system, small, rate=1.0, **options):
    (A, _, _, E), rom = system, balanced_truncation(*system, order=6, **options)
    expected, frequencies = reference_values(*small[:3]), rate * np.geomspace(1e-2, 1e5, 15)
    assert largest_difference(rom.hsv, expected) <= 1e-6 * expected[0]
    np.testing.assert_allclose(rom.D, small[3], atol=1e-8 * expected[0])
    assert (
        sampled_error(rom, frequencies, response(frequencies, *small[:3])) <= rom.error_bound < 3 * expected[6:].sum()
    )
    assert relative_error(star(rom.left) @ (E @ rom.right), np.eye(6)) < 1e-7
    assert relative_error(star(rom.left) @ (A @ rom.right), rom.A) < 1e-7
    return rom


@pytest.mark.parametrize("kind", ["rows", "inflow", "pressure", "enclosed inflow", "enclosed pressure rows"])
def test_a_flow_is_reduced(comm, dtype, kind):
    need_direct_solver(comm)
    system, small, _ = flow_system(kind, dtype)
    rom = assert_reduces(system, small, method="adi" if "enclosed" in kind else "auto", comm=comm)
    assert any("index 2" in note for note in rom.notes) and any("gauge" in n for n in rom.notes) == ("enclosed" in kind)
    assert (
        relative_error(system[2] @ rom.right, rom.C) < 1e-7 and relative_error(star(rom.left) @ system[1], rom.B) < 1e-7
    )


@pytest.mark.parametrize(("kind", "method"), [("rows", "auto"), ("enclosed inflow", "adi"), ("pressure", "restarted")])
def test_a_flow_gets_its_regulator(comm, dtype, kind, method):
    need_direct_solver(comm)
    (A, B, C, E), small, V = flow_system(kind, dtype)
    shift = 40.0 * (kind == "rows")
    x = solve_riccati(A + shift * E, B, C, E, tol=1e-10, method=method, comm=comm)
    expected = dense_regulator(small[0] + shift * np.eye(V.shape[1]), *small[1:3])[1]
    assert relative_error(x.feedback @ V, expected) < 1e-6 and not x.feedback[:, abs(E).sum(axis=0).A1 == 0].any()
    assert any("straight to the output" in note for note in x.notes) == (kind != "rows")


def test_a_flow_with_the_users_solver_and_by_products():
    (A, B, C, E), small, _ = flow_system("pressure")

    def shifted_solver(shift):
        factors = splu(sp.csc_matrix(A + shift * E, dtype=complex))
        return lambda X, adjoint=False: (np.asarray if shift.imag else np.real)(factors.solve(X + 0j, "NH"[adjoint]))

    assert "a shifted_solver was given" in assert_reduces((A, B, C, E), small, shifted_solver=shifted_solver).notes[1]
    A, E, k = flow(3, 2)
    B, C = np.eye(A.shape[0], 1), np.eye(1, A.shape[0], k)
    values = hankel_singular_values(aslinearoperator(A), B, C, aslinearoperator(E))
    assert largest_difference(values, reference_values(*on_null_space(A, B, C, E, k)[:3])) <= 1e-6 * values[0]


def test_the_response_of_an_enclosed_flow(comm):
    need_direct_solver(comm)
    system, small, _ = flow_system("enclosed pressure")
    found = frequency_response(SimpleNamespace(**dict(zip("ABCE", system, strict=True))), [0, 30], comm=comm)
    assert relative_error(found, response([0, 30], *small[:3]) + small[3]) < 1e-9


def circuit_system(kind):
    circuit, (a, b), source = ladder(8, spare=2), (16, 17), 2
    if kind == "cutset":  # an inductor, a resistor and another inductor in series
        circuit.inductor(1, a, 2e-10), circuit.resistor(a, b, 15.0), circuit.inductor(b, 6, 3e-10)
    elif kind == "two sources":  # in series across a capacitor, with a node between them
        source = circuit.source(3, a)
        circuit.source(a, -1), circuit.resistor(a, b, 50.0), circuit.resistor(b, 5, 20.0)
    elif kind == "no ground":  # a part that nothing connects
        circuit.capacitor(a, b, 1e-12), circuit.resistor(a, b, 70.0)
    else:
        circuit.resistor(a, 4, 30.0), circuit.resistor(b, -1, 60.0), circuit.capacitor(a, b, 3e-13)
        circuit.capacitor(9, 12, 1e-13), circuit.capacitor(12, 14, 4e-13)
        source = circuit.source(0, -1) if kind == "floating and source" else 9
    return circuit.system([source, 5], [6, 12])


@pytest.mark.parametrize("kind", ["floating", "floating and source", "cutset", "two sources", "no ground"])
def test_a_circuit_is_reduced_and_regulated(comm, kind):
    need_direct_solver(comm)
    A, B, C, E = system = circuit_system(kind)
    kept = np.delete(np.arange(len(B)), [16, 17] * (kind == "no ground"))
    small = finite_part(A[kept][:, kept], B[kept], C[:, kept], E[kept][:, kept], 1e10)
    rom = assert_reduces(system, small, 1e9, method="adi" if kind == "cutset" else "auto", comm=comm)
    assert any(f"index {1 + (kind not in ('floating', 'no ground'))}" in note for note in rom.notes)

    # Two gains are the same if their loops are, from the input back to it.
    K, expected = solve_riccati(*system, tol=1e-10, comm=comm).feedback, dense_regulator(*small[:3])[1]
    loop = response([1e9, 3e10], A[kept][:, kept], B[kept], K[:, kept], E[kept][:, kept])
    assert relative_error(loop, response([1e9, 3e10], *small[:2], expected)) < 1e-6


def test_each_refusal_has_its_own_name(comm):
    need_direct_solver(comm)
    circuit = ladder(4)
    across = circuit.source(0, -1)
    A, E, k = flow(3, 3, enclosed=True)
    force, level = np.eye(A.shape[0], 1), np.eye(A.shape[0], 1, -k)
    pendulum = [[0, 1, 0], [-1, -1, 1], [1, 0, 0]], np.ones(3), np.ones(3), np.diag([1.0, 1, 0])
    missing = [[0, 1, 0], [0, 0, 1], [0, 0, -1]], np.ones(3), np.ones(3), np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1]])
    for system, words in [
        (circuit.system([across], [across]), r"grows with frequency.* up to 1\.46e-12 .*resistor in series"),
        ((A, force, level.T, E), r"pencil is singular.*pressure's level"),
        ((A, level, force.T, E), r"pencil is singular.*net inflow"),
        (pendulum, r"index above 2.*velocities in place of positions"),
        (missing, r"pencil is singular.*equation that is missing"),
    ]:
        for call in (hankel_singular_values, solve_riccati):
            with pytest.raises(InputError, match=words):
                call(*system, comm=comm)


def test_a_gauge_of_many_dimensions_is_named():
    A, _, k = flow(7, 7, enclosed=True)
    G = A[:k, k:]  # G Gᵀ is blind to every flow without sources, as curl curl is to gradients
    E, b = sp.diags(1.0 * (np.arange(k) < 1)), G @ np.eye(49, 1)
    with pytest.raises(InputError, match=r"pencil is singular.*gauge.*conductivity"):
        balanced_truncation(-G @ G.T, b, b.T, E, order=2)


def test_the_circuit_mna5_grows_by_its_ports_capacitance(data):
    system = read_system(data / "mna5.mat")
    slope = abs(frequency_response(system, 1e12)).max() / 1e12
    with pytest.raises(InputError, match=f"grows with frequency.* up to {slope:.3g} "):
        balanced_truncation(system, order=20)


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits_get_a_model_or_a_true_refusal(seed):
    assert check_random_circuit(seed) in ("model", "grows")


def check_random_circuit(seed):
    random = np.random.default_rng(seed)
    nodes = random.integers(4, 14)
    circuit, ports = Circuit(nodes + nodes), list(range(nodes))
    for node in range(nodes):  # a tree of sources and lossy inductors
        other = random.integers(-1, node)
        if random.random() < 0.25:
            ports.append(circuit.source(node, other))
            circuit.resistor(node, nodes + node, 1.0)
        else:
            circuit.inductor(node, nodes + node, 10 ** random.uniform(-1, 1))
            circuit.resistor(nodes + node, other, 10 ** random.uniform(-1, 1))
    for part in random.choice([circuit.capacitor] * 2 + [circuit.resistor], nodes):
        part(*random.choice(np.arange(-1, nodes), 2, replace=False), 10 ** random.uniform(-1, 1))
    system, frequencies = circuit.system(random.choice(ports, 1), random.choice(ports, 2)), np.geomspace(1e-3, 1e3, 13)
    full = response(frequencies, *system)
    try:
        rom = balanced_truncation(*system, order=3)
    except InputError as error:
        assert (
            "grows with frequency" in str(error)
            and abs(response([1e5], *system)).max() > 9 * abs(response([1e4], *system)).max()
        )
        return "grows"
    assert sampled_error(rom, frequencies, full - rom.D) <= rom.error_bound + 1e-8 * abs(full).max(initial=1)
    return "model"


def test_a_flow_in_discrete_time():
    (A, B, C, E), (F, G, H, D), _ = flow_system("pressure")
    rom = balanced_truncation(E + A / 1000, B / 1000, C, E, dt=1e-3, order=6)
    full = np.array(
        [H @ np.linalg.solve(1000 * (np.exp(1e-3j * w) - 1) * np.eye(len(F)) - F, G) + D for w in (0, 50, 3000)]
    )
    assert abs(full - frequency_response(rom, [0, 50, 3000])).max() <= rom.error_bound < 0.1 * abs(full).max()
