"""The solves of a time step: b ↦ (M + τ (K − carrier M))⁻¹ b, for each of a few complex τ."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.ldl import Precision
from nls_fem.linalg.mumps import mend
from nls_fem.linalg.options import Options, explained, in_force
from nls_fem.linalg.pattern import SCALAR
from nls_fem.runtime.parallel import cached_communicator, largest

SINGLE_PRECISION_RANGE = 1e3  # of τ times the mesh's top eigenvalue

type Petsc = tuple[str, Options]  # a prefix, and the options under it


def step_matrix(discrete: Discretisation, tau: complex, carrier: complex) -> np.ndarray:
    """The step's matrix over i τ. Its real part is then definite, so it needs no pivoting."""
    mass, stiffness = discrete.evolving.mass, discrete.evolving.stiffness
    return -1j * (mass / tau + stiffness - carrier * mass)


class ByPetsc:
    """One KSP for each τ, spread over all ranks. Collective."""

    def __init__(
        self, discrete: Discretisation, taus: list[complex], carrier: complex, petsc: Petsc
    ) -> None:
        self.discrete, self._taus = discrete, taus
        self.unused: set[str] = set()
        self._ksps = [self._solver(step_matrix(discrete, tau, carrier), *petsc) for tau in taus]
        self._x, self._b = self._ksps[0].getOperators()[0].createVecs()

    def _solver(self, matrix: np.ndarray, prefix: str, options: Options) -> PETSc.KSP:
        discrete = self.discrete
        matrix = discrete.pattern.principal(matrix, discrete.free)
        # With real scalars, the conjugate of the product is a symmetric map of the real view.
        real = [[matrix.real, -matrix.imag], [-matrix.imag, -matrix.real]]
        ksp = PETSc.KSP().create(cached_communicator(discrete.comm))
        ksp.setOperators(discrete.pattern.to_petsc([[matrix]] if SCALAR.kind == "c" else real))
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")  # symmetric, not Hermitian
        if discrete.comm.size > 1 or discrete.domain.dim == 3:
            ksp.pc.setFactorSolverType("mumps")
            # Nested dissection and a central right-hand side halve a solve's time on two ranks.
            own = {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_20": 0, "mat_mumps_cntl_1": 0}
        else:
            own = {}
            ksp.pc.setFactorOrdering("nd")
            ksp.pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
        ksp.setOptionsPrefix(prefix)
        advice = "A time step's matrix is complex and symmetric, and by default it is factored."
        with in_force(prefix, {**own, **(options or {})}) as unused, explained(advice):
            ksp.setFromOptions()
            ksp.setUp()
        self.unused = set(unused) - set(own)
        if ksp.pc.getFailedReason() and ksp.pc.getFactorSolverType() == "mumps":
            mend(ksp.pc)
        return ksp

    def __call__(self, load: np.ndarray) -> list[np.ndarray]:
        """The solution for each τ, of one load or of a column each, which is zero on fixed dofs."""
        solutions = []
        for k, (tau, ksp) in enumerate(zip(self._taus, self._ksps, strict=True)):
            right = (load if load.ndim == 1 else load[:, k]) / (1j * tau)
            self._b.array_w.view(complex)[:] = right if SCALAR.kind == "c" else right.conj()
            ksp.solve(self._b, self._x)
            if ksp.reason < 0:
                message = f"A time step's solve failed with KSP reason {ksp.reason}."
                raise FloatingPointError(message)
            solutions.append(self._x.array_r.view(complex).astype(load.dtype))
        return solutions


class ByKernel:
    """The same by the compiled kernel. If not `exact`, it may take single precision."""

    def __init__(
        self, discrete: Discretisation, taus: list[complex], carrier: complex, exact: bool
    ) -> None:
        self.discrete, self._taus = discrete, taus
        self.unused: set[str] = set()
        single = not exact and abs(taus[0]) * discrete.highest < SINGLE_PRECISION_RANGE
        self._dtype = np.dtype(np.complex64 if single else complex)
        precision = Precision(self._dtype, self._dtype)
        rounded = (step_matrix(discrete, tau, carrier).astype(self._dtype) for tau in taus)
        matrices = (discrete.pattern.principal(matrix, discrete.free) for matrix in rounded)
        self._factors = discrete.direct.factor(([[matrix]], precision) for matrix in matrices)

    def __call__(self, load: np.ndarray) -> list[np.ndarray]:
        """The solution for each τ, of one load or of a column each, which is zero on fixed dofs."""
        # Single precision must not meet the units of a field that comes in double precision.
        scale = 1.0
        if load.dtype != self._dtype:
            scale = largest(self.discrete.comm, np.abs(load.view(load.real.dtype))) or 1.0
        columns = np.empty((len(self._taus), len(load)), self._dtype)
        columns[:] = load.T if scale == 1 else load.T * (1 / scale)
        self._factors.solve(list(columns[:, :, None]))
        return [
            solution.astype(load.dtype, copy=False) * complex(scale / (1j * tau))
            for tau, solution in zip(self._taus, columns, strict=True)
        ]
