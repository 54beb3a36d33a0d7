"""PETSc and SLEPc objects as input, on real ranks."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import (
    can_factor,
    dense,
    dense_lyapunov,
    dense_regulator,
    dense_sylvester,
    mass,
    need_direct_solver,
    random_block,
    relative_error,
    stable,
    star,
)

from distkrylov import (
    InputError,
    Reason,
    System,
    balanced_truncation,
    hankel_singular_values,
    heat_model,
    load_solution,
    solve_differential_riccati,
    solve_lyapunov,
    solve_riccati,
    solve_stein,
    solve_sylvester,
)
from distkrylov.api.factor import gramian_factor, riccati_factor
from distkrylov.backends.caller_factors import whole

pytestmark = pytest.mark.mpi

TIGHT = {"tol": 1e-9, "method": "restarted", "mem_max": 40}


class Shell:
    """Multiplies by a small matrix that every rank knows."""

    def __init__(self, M, comm):
        self.M, self.comm = M, comm

    def product(self, M, x, y):
        y.setArray((M @ np.concatenate(self.comm.allgather(x.array_r)))[slice(*y.getOwnershipRange())])

    def mult(self, mat, x, y):
        self.product(self.M, x, y)


class TransposeShell(Shell):
    def multTranspose(self, mat, x, y):
        self.product(self.M.T, x, y)


class HermitianShell(Shell):
    def multHermitian(self, mat, x, y):
        self.product(star(self.M), x, y)


class Maker:
    """Builds PETSc objects from whole arrays, and destroys them after the test."""

    def __init__(self, comm):
        from petsc4py import PETSc
        from slepc4py import SLEPc

        self.PETSc, self.SLEPc, self.comm, self.made = PETSc, SLEPc, comm, []
        self.dtype = complex if PETSc.ScalarType(0).dtype.kind == "c" else float

    def span(self, n, layout):
        size, rank = self.comm.size, self.comm.rank
        shares = {"even": np.ones(size), "uneven": np.arange(1, size + 1) ** 2, "last": np.eye(size)[-1]}[layout]
        edges = np.r_[0, np.round(n * np.cumsum(shares) / shares.sum())].astype(int)
        return slice(edges[rank], edges[rank + 1])

    def keep(self, item):
        self.made.append(item)
        return item

    def __call__(self, kind, M, layout="even"):
        PETSc, rows = self.PETSc, self.span(M.shape[0], layout)
        own = (int(rows.stop - rows.start), M.shape[0])
        sizes = (own, own if M.shape[0] == M.shape[1] else (PETSc.DECIDE, M.shape[1]))
        values = dense(M)[rows] if self.dtype is complex else dense(M)[rows].real
        if isinstance(kind, type):
            mat = PETSc.Mat().createPython(sizes, kind(M, self.comm), comm=self.comm)
            mat.setUp()
            return self.keep(mat)
        if kind == "vec":
            return self.keep(PETSc.Vec().createWithArray(values[:, 0].copy(), size=own, comm=self.comm))
        mat = self.keep(PETSc.Mat().createDense(sizes, comm=self.comm))
        mat.setUp()
        if values.size:
            mat.getDenseArray()[:] = values
        mat.assemble()
        if kind == "bv":
            bv = self.keep(self.SLEPc.BV().createFromMat(mat))
            bv.setType("vecs")
            return bv
        return mat if kind == "dense" else self.keep(mat.convert(kind, PETSc.Mat()))


@pytest.fixture
def make(world):
    maker = Maker(world)
    yield maker
    for item in maker.made:
        item.destroy()


@pytest.mark.parametrize("layout", ["even", "uneven", "last"])
@pytest.mark.parametrize("kind", ["aij", "dense", TransposeShell, HermitianShell])
def test_every_kind_of_matrix_and_layout(make, kind, layout):
    A, B = stable(40, make.dtype, shift=2), stable(27, make.dtype, -0.3, shift=2)
    C, D = random_block(40, 2, make.dtype), random_block(27, 2, make.dtype)
    inputs = make(kind, A, layout), make(kind, B, layout), make("dense", C, layout), make("dense", D, "uneven")
    with solve_sylvester(*inputs, **TIGHT) as x:
        assert isinstance(x.left, make.SLEPc.BV) and x.left.getSizes() == (inputs[0].getSizes()[0], x.rank)
        assert relative_error(x.to_dense(), dense_sylvester(A, B, C, D)) < 1e-8
    assert not x.left.handle and not x.right.handle


@pytest.mark.parametrize("kind", ["dense", "aij", "bv", "vec", "array"])
def test_every_kind_of_block(make, kind):
    A, C = stable(30, make.dtype), random_block(30, 1 if kind == "vec" else 3, make.dtype)
    with solve_lyapunov(make("aij", A, "uneven"), C if kind == "array" else make(kind, C), tol=1e-10) as x:
        Z, (left, right) = make.keep(x.psd_factor()), map(make.keep, x.factors())
        X = dense_lyapunov(A, C)
        assert x.right is x.left and relative_error(x.to_dense(), X) < 1e-9
        assert Z.norm() ** 2 == pytest.approx(np.trace(X).real) == left.norm() * right.norm()


@pytest.mark.parametrize("method", ["eksm", "adi", "two-pass"])
@pytest.mark.parametrize("kind", ["aij", "dense", TransposeShell])
def test_mass_matrix_and_inner_solves_with_empty_ranks(make, world, kind, method):
    A, E, C = stable(16, make.dtype, 1.5, shift=2), mass(16, make.dtype), random_block(16, 1, make.dtype)
    inputs = make(kind, A, "last"), make("vec", C), None, make(kind, E, "last" if kind is TransposeShell else "even")
    inner = None if can_factor(world) else "iterative"
    with solve_lyapunov(*inputs, trans=True, method=method, tol=1e-9, inner=inner) as x:
        assert relative_error(x.to_dense(), dense_lyapunov(A, C, E=E, trans=True)) < 1e-8


def test_each_half_of_the_ranks_solves_its_own_equation(world):
    half = world.Split(world.rank % 2)
    make, A, C = Maker(half), stable(30 + 7 * (world.rank % 2)), np.ones((30 + 7 * (world.rank % 2), 1))
    with solve_lyapunov(make("aij", A), make("vec", C), **TIGHT) as x:
        assert x.left.getComm().getSize() == half.size
        assert relative_error(x.to_dense(), dense_lyapunov(A, C)) < 1e-8
    for item in make.made:
        item.destroy()
    half.Free()


def test_rank_zero_solution_as_a_bv(make):
    with solve_lyapunov(make("aij", stable(9)), np.zeros(9)) as x:
        assert x.rank == 0 and x.left.getActiveColumns() == (0, 0) and not x.to_dense().any()


def test_save_from_bv_factors(make, world, tmp_path):
    folder, A, C = world.bcast(tmp_path), stable(30), random_block(30, 2)
    with solve_sylvester(make("aij", A, "last"), make("aij", A), C, C) as x:
        for name in ("result", "result.mat"):
            x.save(folder / name)
            np.testing.assert_array_equal(load_solution(folder / name).to_dense(), x.to_dense())


def test_hankel_singular_values_of_petsc_objects(make):
    A, B, C = stable(30), random_block(30, 2), random_block(3, 30)
    expected = np.sort(np.sqrt(abs(la.eigvals(dense_lyapunov(A, B) @ dense_lyapunov(A, C.T, trans=True)))))[::-1]
    values = hankel_singular_values(make("aij", A), make("dense", B), make("dense", C), tol=1e-11)
    np.testing.assert_allclose(values[:6], expected[:6], rtol=1e-7)


def test_bad_input_on_one_rank_raises_on_all(make, world):
    A, C, last = stable(20), np.ones((20, 1)), world.rank == world.size - 1
    bad = C.copy()
    bad[-1] = np.nan
    with pytest.raises(InputError, match="C holds NaN or infinity.* row 19"):
        solve_lyapunov(make("aij", A), make("dense", bad))
    with pytest.raises(InputError, match="product with A gave NaN"):
        solve_lyapunov(make("dense", dense(A) * bad), C)
    with pytest.raises(InputError, match="tol must be"):
        solve_lyapunov(A, C, tol=-1 if last else 1e-6, comm=world)
    with pytest.raises(InputError, match="multTranspose"):
        solve_sylvester(make(Shell, A), make(Shell, A), C, C)
    with pytest.raises(InputError, match="matrix-free"):
        solve_lyapunov(make(Shell, A), C, method="eksm", inner="direct")
    if world.size > 1:
        with pytest.raises(InputError, match="disagree on the shape of C"):
            solve_lyapunov(A, np.ones((20, 1 + last)), comm=world)
        with pytest.raises(InputError, match="disagree on tol"):
            solve_lyapunov(A, C, tol=1e-5 if last else 1e-6, comm=world)
    if make.dtype is float:
        with pytest.raises(InputError, match="complex build"):
            solve_lyapunov(make("aij", A), 1j * C)


def test_a_build_without_a_parallel_direct_solver_says_so(world, monkeypatch):
    monkeypatch.setattr("distkrylov.backends.petsc.direct.parallel_package", lambda: None)
    A, C = stable(500), np.ones(500)
    assert solve_lyapunov(A, C, E=mass(500), comm=world).converged
    if world.size > 1:
        with pytest.raises(InputError, match="MUMPS or SuperLU_DIST"):
            solve_lyapunov(A, C, method="eksm", comm=world)


def test_petsc_options_choose_the_inner_solver(make):
    options = make.PETSc.Options()
    options["inner_ksp_type"], options["inner_pc_type"] = "bcgs", "jacobi"
    try:
        with solve_lyapunov(make("aij", stable(50)), np.ones(50), method="eksm") as x:
            assert x.stats.factorizations == 0 and x.stats.a_calls > 5 * x.stats.inner_solves
        with solve_lyapunov(make("aij", stable(50)), np.ones(50), E=mass(50), method="eksm") as x:
            assert relative_error(x.to_dense(), dense_lyapunov(stable(50), np.ones((50, 1)), E=mass(50))) < 1e-5
        options["inner_ksp_max_it"] = 1
        with solve_lyapunov(make("aij", stable(50)), np.ones(50), method="eksm", check=False) as x:
            assert x.reason is Reason.INNER_SOLVE and "DIVERGED" in x.message
    finally:
        for name in ("ksp_type", "pc_type", "ksp_max_it"):
            options.delValue(f"inner_{name}")


def test_a_callback_on_one_rank_stops_all(world):
    callback = (lambda record: record.iteration == 3) if world.rank == world.size - 1 else None
    x = solve_lyapunov(stable(90), np.ones(90), method="restarted", callback=callback, check=False, comm=world)
    assert world.allgather((x.reason, x.stats.iterations)) == [(Reason.CALLBACK, 3)] * world.size


@pytest.mark.parametrize("kind", ["aij", TransposeShell])
def test_balanced_truncation_of_petsc_objects(make, world, tmp_path, kind):
    A, B, C = stable(30, make.dtype), random_block(30, 2, make.dtype), random_block(3, 30, make.dtype)
    expected, path = balanced_truncation(A, B, C, order=4), world.bcast(tmp_path) / "rom.mat"
    system = System(make(kind, A, "last"), make("bv", B), make("bv", star(C)))
    method = "adi" if kind == "aij" and can_factor(world) else "restarted"
    with balanced_truncation(system, order=4, method=method) as model:
        assert model.right.getSizes() == (system.A.getSizes()[0], 4)
        np.testing.assert_allclose(
            model.C @ la.solve(model.A, model.B), expected.C @ la.solve(expected.A, expected.B), atol=1e-4
        )
        model.save(path)
    np.testing.assert_allclose(C @ scipy.io.loadmat(path)["right"], model.C, atol=1e-10)
    assert not model.left.handle and not model.right.handle


def test_a_factor_for_a_plug_in_whose_vectors_are_distributed(make, world):
    A, B, rows = stable(30), random_block(30, 2), make.span(30, "uneven")
    Z = np.vstack(
        world.allgather(gramian_factor({"A": make("aij", A, "uneven"), "C": B[rows]}, True, False, {"tol": 1e-9}))
    )
    assert relative_error(Z @ star(Z), dense_lyapunov(A, B, trans=True)) < 1e-9
    inputs = {"A": make("aij", A, "uneven"), "B": B[rows, :1], "C": B[rows]}
    Z = np.vstack(world.allgather(riccati_factor(inputs, True, {})))
    assert relative_error(Z @ star(Z), dense_regulator(A, B[:, :1], B.T)[0]) < 1e-9


@pytest.mark.parametrize(
    ("kind", "layout", "method"), [("aij", "last", "adi"), (HermitianShell, "uneven", "restarted")]
)
def test_a_regulator_gives_and_takes_a_bv_of_the_feedbacks_adjoint(make, world, tmp_path, kind, layout, method):
    need_direct_solver(world)
    A, B, C, path = stable(30), random_block(30, 2), random_block(3, 30), world.bcast(tmp_path / "lqr")
    system = make(kind, A, layout), make("dense", B), make("bv", C.T)
    rough = make.keep(solve_riccati(*system, method=method, tol=1e-3))
    with solve_riccati(*system, K0=rough.feedback, method=method, tol=1e-9) as x:
        x.save(path)
    assert not x.feedback.handle and relative_error(load_solution(path).feedback, dense_regulator(A, B, C)[1]) < 1e-7


@pytest.mark.parametrize("method", ["restarted", "adi"])
def test_a_stein_equation_in_a_shell(make, method):
    A, C = stable(30) / 5.6, random_block(30, 2)
    with solve_stein(make(Shell, A), make("dense", C), method=method, tol=1e-9) as x:
        assert relative_error(x.to_dense(), la.solve_discrete_lyapunov(A.toarray(), C @ C.T)) < 1e-7


def test_multigrid_with_empty_ranks(make):
    model = heat_model(8)
    A, E, B = (make(kind, M, "last") for kind, M in (("aij", model.A), ("aij", model.E), ("dense", model.B)))
    with solve_lyapunov(A, B, E=E, method="adi", pc="multigrid", tol=1e-9) as x:
        assert relative_error(x.to_dense(), dense_lyapunov(model.A, model.B, E=model.E)) < 1e-7


@pytest.mark.parametrize("kind", ["nest", "is", "hypre", "transpose"])
def test_an_assembled_matrix_of_another_type_is_factored(make, world, kind):
    need_direct_solver(world)
    PETSc, A, C = make.PETSc, stable(60, make.dtype), random_block(60, 2, make.dtype)
    if kind == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    if kind == "nest":
        mat = make.keep(PETSc.Mat().createNest([[make("aij", A)]], comm=world))
    elif kind == "transpose":
        mat = make.keep(PETSc.Mat().createTranspose(make("aij", A.T)))
    else:
        mat = make.keep(make("aij", A).convert(kind, PETSc.Mat()))
    with solve_lyapunov(mat, make("dense", C), method="adi", inner="direct", tol=1e-9) as x:
        assert x.stats.factorizations and relative_error(x.to_dense(), dense_lyapunov(A, C)) < 1e-8


@pytest.mark.parametrize("kind", ["aij", TransposeShell])
def test_terms(make, kind):
    A, B, L, R, C = stable(12), stable(7), mass(12) / 9, mass(7), random_block(19, 1)
    terms = [(make("aij", L, "last"), make(kind, R))]
    with solve_sylvester(make("aij", A, "last"), make("aij", B), C[:12], C[12:], terms=terms, **TIGHT) as x:
        X = x.to_dense()
    assert la.norm(A @ X + X @ B + L @ X @ R + C[:12] @ C[12:].T) <= 1e-9 * la.norm(C[:12] @ C[12:].T)


def test_a_trajectory_of_bvs(make, world, tmp_path):
    need_direct_solver(world)
    A, E, B, path = stable(12), mass(12), random_block(12, 1), world.bcast(tmp_path) / "t"
    system = make("aij", A, "last"), make("bv", B, "last"), make("vec", B, "last")
    with solve_differential_riccati(*system, [1, 200], make("aij", E, "last"), X0=make("dense", B)) as found:
        found.save(path)
        with found.at(1) as early:
            X, gain = early.to_dense(), whole(early.feedback)
    assert relative_error(star(gain), B.T @ X @ E) < 1e-12 > relative_error(load_solution(path).at(1).to_dense(), X)
    assert relative_error(load_solution(path).feedback, dense_regulator(A, B, B.T, E)[1]) < 1e-6
