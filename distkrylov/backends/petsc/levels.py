"""Multigrid levels on PETSc, with GAMG's prolongators."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...records import Reason, Stop
from ..backend import Backend
from ..compiled.level import CompiledLevel
from ..compiled.product import can_compile
from ..layout import Layout
from ..level import COARSEST, WEAK_COUPLING, Level, Transfer, lumped
from ..operator import Operator
from .operators import MatOperator, row_layout
from .views import column_pairs

#: -multigrid_pc_gamg_threshold and the like override these.
PREFIX = "multigrid_"
SETTINGS = {
    "pc_gamg_threshold": WEAK_COUPLING,
    "pc_gamg_coarse_eq_limit": COARSEST,
    # Without this on every level, the coarse ones have as many entries as the finest, and set-up takes twice as long.
    "pc_gamg_aggressive_coarsening": 10,
    "pc_gamg_esteig_ksp_max_it": 5,
    # Only the prolongators are used, so GAMG's own smoothers shall cost nothing to set up.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
SAME, SUBSET, DIFFERENT = (
    getattr(PETSc.Mat.Structure, f"{name}_NONZERO_PATTERN") for name in ("SAME", "SUBSET", "DIFFERENT")
)


def levels(A: Operator, E: Operator | None, guide: Operator | None, sign: float) -> list[Level]:
    """Collective."""
    backend = A.backend
    stiffness, mass = (M.mat for M in (A, E or backend.identity(A.layout)))  # type: ignore[attr-defined]
    pair = [M.convert("aij", PETSc.Mat()) if "dense" in M.getType() else M for M in (stiffness, mass)]
    borrowed = [new is old for new, old in zip(pair, (stiffness, mass), strict=True)]
    prolongators, galerkin = _gamg(guide.mat if guide else pair[0], sign, backend.group, not guide)  # type: ignore[attr-defined]
    found: list[Level] = []
    for depth, P in enumerate([*prolongators, None]):
        coarse = [galerkin[depth] or _galerkin(pair[0], P), _coarse_mass(pair[1], P, lump=not depth)] if P else []
        found.append(_level(row_layout(backend, pair[0]), pair, borrowed, PetscTransfer(backend, P) if P else None))
        pair, borrowed = coarse, [False, False]
    return found


def _level(layout: Layout, pair: list[Any], borrowed: list[bool], transfer: Transfer | None) -> Level:
    if not can_compile(layout):
        return PetscLevel(layout, pair, borrowed, transfer)
    rows = []
    for M, lent in zip(pair, borrowed, strict=True):
        with MatOperator(layout, M, owned=not lent) as operator:
            rows.append(operator.rows())
    return CompiledLevel(layout, rows, transfer)


def _coarse_mass(E: Any, P: Any, lump: bool) -> Any:
    if not lump:
        return _galerkin(E, P)
    rows, (sums, diagonal) = E.getOwnershipRange(), (E.getRowSum(), E.getDiagonal())
    values = lumped(sums.array_r, diagonal.array_r)
    csr = np.arange(len(values) + 1, dtype=PETSc.IntType), np.arange(*rows, dtype=PETSc.IntType), values
    D = PETSc.Mat().createAIJ(E.getSizes(), csr=csr, comm=E.getComm())
    coarse = _galerkin(D, P)
    for item in (D, sums, diagonal):
        item.destroy()
    return coarse


def _galerkin(M: Any, P: Any) -> Any:
    if M.getComm().size > 1:
        return M.ptap(P)
    # On one rank, two plain products measured twice as fast as PETSc's fused one.
    R, right = P.transpose(PETSc.Mat()), M.matMult(P)
    product = R.matMult(right)
    coarse = product.copy()  # a product keeps its operands alive
    for item in (product, R, right):
        item.destroy()
    return coarse


def _gamg(A: Any, sign: float, group: Any, with_operators: bool) -> tuple[list[Any], list[Any]]:
    """The prolongators, finest first, and perhaps A on each coarse level."""
    symmetric = A.copy()
    symmetric.scale(sign)
    symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    options, pc = PETSc.Options(PREFIX), PETSc.PC().create(A.getComm())
    ours = [name for name in SETTINGS if not options.hasName(name)]
    for name in ours:
        options[name] = SETTINGS[name]
    try:
        pc.setOptionsPrefix(PREFIX)
        pc.setType("gamg")
        pc.setOperators(symmetric)
        pc.setFromOptions()
        pc.setUp()
        steps = range(pc.getMGLevels() - 1, 0, -1)
        return [pc.getMGInterpolation(i) for i in steps], [
            _operator_of(pc, i - 1, sign) if with_operators else None for i in steps
        ]
    except PETSc.Error as error:
        group.end_unless_shared(error)
        raise Stop(Reason.INNER_SOLVE, f"GAMG could not coarsen the matrix (PETSc's error {error.ierr})") from None
    finally:
        for name in ours:
            options.delValue(name)
        pc.destroy()
        symmetric.destroy()


def _operator_of(pc: Any, level: int, sign: float) -> Any:
    smoother = pc.getMGSmoother(level)
    operator, twin = smoother.getOperators()
    for reference in (twin, smoother):
        reference.destroy()
    operator.scale(sign)
    return operator


class PetscTransfer(Transfer):
    def __init__(self, backend: Backend, P: Any) -> None:
        super().__init__(backend)
        self._P, self._vectors = P, P.createVecs()

    def release(self) -> None:
        for item in (*self._vectors, self._P):
            item.destroy()

    def restrict(self, R: np.ndarray, out: np.ndarray) -> None:
        for coarse, fine in column_pairs(self._vectors, out, R):
            self._P.multTranspose(fine, coarse)

    def add_prolonged(self, coarse: np.ndarray, X: np.ndarray) -> None:
        for correction, x in column_pairs(self._vectors, coarse, X):
            self._P.multAdd(correction, x, x)

    def copy(self) -> Transfer:
        return PetscTransfer(self.backend, self._P.copy())


class PetscLevel(Level):
    def __init__(self, layout: Layout, pair: list[Any], borrowed: list[bool], transfer: Transfer | None) -> None:
        """It takes over those of the `pair` A, E that are not `borrowed`."""
        super().__init__(layout, transfer)
        entries = [M.getValuesCSR() for M in pair]
        if layout.group.size > 1:
            self.outside = [_sums_outside(layout, *csr) for csr in entries]
        alike = all(layout.group.allgather(all(np.array_equal(entries[0][i], entries[1][i]) for i in range(2))))
        del entries
        self._pair = pair if alike else _on_one_pattern(pair, borrowed)
        self._owned = [M for M, old, lent in zip(self._pair, pair, borrowed, strict=True) if M is not old or not lent]
        self._shifted = self._pair[0].duplicate()
        self.operator = MatOperator(layout, self._shifted, owned=True)

    def release(self) -> None:
        self.operator.free()
        for item in self._owned:
            item.destroy()
        super().release()

    def diagonals(self) -> list[np.ndarray]:
        x = self.operator.vectors[0]  # type: ignore[attr-defined]
        return [M.getDiagonal(x).array_r.copy() for M in self._pair]

    def combine(self, alpha: complex, beta: complex) -> None:
        self._shifted.zeroEntries()
        for weight, M in zip((alpha, beta), self._pair, strict=True):
            self._shifted.axpy(weight, M, SAME)

    def sweep(self, B: np.ndarray, X: np.ndarray, forward: bool, damping: float) -> None:
        kinds = PETSc.Mat.SORType
        kind = kinds.LOCAL_FORWARD_SWEEP | kinds.ZERO_INITIAL_GUESS if forward else kinds.LOCAL_BACKWARD_SWEEP
        for b, x in column_pairs(self.operator.vectors, B, X):  # type: ignore[attr-defined]
            self._shifted.SOR(b, x, omega=damping, sortype=kind)

    def adjoint(self) -> Level:
        pair = [M.transpose(PETSc.Mat()) for M in self._pair]
        for M in pair:
            M.conjugate()
        return PetscLevel(self.layout, pair, [False, False], self.transfer and self.transfer.copy())


def _sums_outside(layout: Layout, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each own row, the moduli of its entries in other ranks' columns."""
    outside = np.flatnonzero((columns < layout.start) | (columns >= layout.stop))
    return np.bincount(np.searchsorted(starts, outside, "right") - 1, abs(values[outside]), layout.local_size)


def _on_one_pattern(pair: list[Any], borrowed: list[bool]) -> list[Any]:
    """A sum of matrices with one pattern is a sum of arrays, which is six times as fast."""
    A, E = pair
    union = E.duplicate()
    union.axpy(1.0, A, DIFFERENT)
    entries = [M.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] for M in (union, E)]
    if entries[0] > entries[1]:
        widened = union.duplicate()
        widened.axpy(1.0, E, SUBSET)
        pair = [A, widened]
    for old, new, lent in ((A, union, borrowed[0]), (E, pair[1], borrowed[1])):
        if old is not new and not lent:
            old.destroy()
    return [union, pair[1]]
