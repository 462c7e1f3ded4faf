"""The mixed system as one PETSc matrix: the method's definition, and the fast solver's oracle.

A dof's unknowns lie side by side, as Y, U and S for all time modes. So the rows keep DOLFINx's
distribution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from nls_fem.carleman.forms import S, U, Y, mixed_system
from nls_fem.carleman.functional import Functional, Load
from nls_fem.linalg.krylov import Solution, solved
from nls_fem.linalg.mumps import mend
from nls_fem.linalg.options import explained
from nls_fem.linalg.pattern import SCALAR, square_mat
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import cached_communicator

WHAT_WORKS = "The matrix is Hermitian and indefinite. By default, pc_type lu factors it with MUMPS."


class AssembledSystem:
    """It solves and takes gradients by the matrix alone. Every method is collective.

    Make it while its options are in force.
    """

    def __init__(self, functional: Functional, prefix: str) -> None:
        self.comm = functional.space.pattern.comm
        self.ksp = ksp = PETSc.KSP().create(cached_communicator(self.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        with explained(WHAT_WORKS):
            ksp.setFromOptions()
        if ksp.pc.getType() == "cholesky" and SCALAR.kind == "c":
            raise InputError(f"PETSc's cholesky would take this matrix for symmetric. {WHAT_WORKS}")
        if ksp.getType() == "preonly" and ksp.pc.getType() not in ("lu", "cholesky", "svd"):
            raise InputError(f"pc_type {ksp.pc.getType()} needs a ksp_type, such as gmres.")
        self.set_functional(functional)

    def set_functional(self, functional: Functional) -> None:
        self._functional = functional
        self._matrix = _matrix(functional)
        self.ksp.setOperators(self._matrix)
        with explained(WHAT_WORKS):
            self.ksp.setUp()
        if self.ksp.pc.getFailedReason() and self.ksp.pc.getFactorSolverType() == "mumps":
            mend(self.ksp.pc)

    def forget(self) -> None:
        """Each solve is independent of the earlier ones anyway."""

    def solve(self, right: np.ndarray, rtol: float | None = None, floor: float = 0.0) -> Solution:
        """The U for a right-hand side in the second row alone, to the KSP's own tolerance."""
        found = solved(self.ksp, self.comm, _placed(right, U), WHAT_WORKS)
        return replace(found, x=found.x[:, U].copy())

    def gradient(self, u: np.ndarray, load: Load, nonlinear: float) -> tuple[np.ndarray, float]:
        """The second row's residual, for the Y and S that satisfy the other two."""
        space, equation = self._functional.space, self._functional.equation
        flux, values = load
        rate = equation.rate(u, nonlinear)
        known = space.pattern.multiply(space.mass, rate - equation.rate(u, 0.0))
        known += 0 if flux is None else flux
        x = _placed(u, U)
        rows = self._times(x)
        x[:, Y] = (rows[:, Y] + known * space.tested[:, None]) / space.gram[:, None]
        x[:, S] = rows[:, S] / space.volumes[:, None]
        gradient = self._times(x)[:, U].copy()
        if values is not None and space.values is not None:
            gradient -= space.pattern.multiply(space.values, values)
        return gradient, self._functional.residual(u, rate, x[:, Y])

    def _times(self, x: np.ndarray) -> np.ndarray:
        vector, product = self._matrix.createVecs()
        vector.array_w.view(complex)[:] = x.ravel()
        self._matrix.mult(vector, product)
        return product.array_r.view(complex).reshape(x.shape).copy()


def _placed(block: np.ndarray, row: int) -> np.ndarray:
    """A vector of the system, as dofs × 3 × modes, that has this block and zeros."""
    x = np.zeros((len(block), 3, block.shape[1]), complex)
    x[:, row] = block
    return x


def _matrix(functional: Functional) -> PETSc.Mat:
    space, pattern = functional.space, functional.space.pattern
    z, pointwise = functional.equation.z, functional.equation.pointwise
    if pointwise is None:
        pointwise = np.zeros(pattern.size)
    shape = pattern.size, pattern.sizes.sum()
    rows = sparse.csr_array(tuple(3 * len(z) * n for n in shape), dtype=complex)
    for row, column, in_time, in_space in mixed_system(space, z, pointwise):
        place = sparse.coo_array(([1.0], ([row], [column])), (3, 3))
        matrix = sparse.csr_array((in_space, pattern.global_column, pattern.start), shape)
        rows += sparse.kron(matrix, sparse.kron(place, in_time, "csr"), "csr")
    if SCALAR.kind != "c":  # on the real view
        rows = sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, [[0, -1], [1, 0]])
    return square_mat(cached_communicator(pattern.comm), sparse.csr_array(rows))
