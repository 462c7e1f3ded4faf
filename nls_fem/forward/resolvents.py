"""The solves of a time step: u ↦ (M + τ (K − carrier M))⁻¹ M u, for each of a few complex τ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.krylov import Options, configure
from nls_fem.linalg.ldl import Precision
from nls_fem.linalg.mumps import mend
from nls_fem.linalg.pattern import SCALAR
from nls_fem.runtime.parallel import cached_communicator, together

SINGLE_PRECISION_RANGE = 1e3  # of τ times the mesh's top eigenvalue


def _matrix(discrete: Discretisation, tau: complex, carrier: float) -> np.ndarray:
    """The step's matrix over i τ. Its real part is then definite, so it needs no pivoting."""
    matrix = discrete.mass / tau + discrete.stiffness - carrier * discrete.mass
    return discrete.pattern.principal(-1j * matrix, discrete.free)


class ByPetsc:
    """One KSP for each τ, spread over all ranks. Collective."""

    def __init__(
        self,
        discrete: Discretisation,
        taus: Sequence[complex],
        carrier: float,
        petsc: tuple[str, Options] = ("nls_fem_check_", None),
    ) -> None:
        self.discrete, self._taus = discrete, taus
        self.unused: set[str] = set()
        self._ksps = [self._solver(_matrix(discrete, tau, carrier), *petsc) for tau in taus]
        self._x, self._b = self._ksps[0].getOperators()[0].createVecs()

    def _solver(self, matrix: np.ndarray, prefix: str, options: Options) -> PETSc.KSP:
        discrete, own = self.discrete, {}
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
            ksp.pc.setFactorOrdering("nd")
            ksp.pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
        self.unused = set(configure(ksp, prefix, {**own, **(options or {})})) - set(own)
        if ksp.pc.getFailedReason() and ksp.pc.getFactorSolverType() == "mumps":
            mend(ksp.pc)
        return ksp

    def __call__(self, u: np.ndarray) -> list[np.ndarray]:
        discrete, solutions = self.discrete, []
        weak = discrete.constrained(discrete.pattern.multiply(discrete.mass, u))
        for tau, ksp in zip(self._taus, self._ksps, strict=True):
            right = weak / (1j * tau)
            self._b.array_w.view(complex)[:] = right if SCALAR.kind == "c" else right.conj()
            ksp.solve(self._b, self._x)
            if ksp.reason < 0:
                raise FloatingPointError(
                    f"A time step's solve failed with KSP reason {ksp.reason}."
                )
            solutions.append(self._x.array_r.view(complex).copy())
        return solutions


class ByKernel:
    """The same, side by side on a rank each, and only as exactly as a check needs. Collective."""

    def __init__(self, discrete: Discretisation, taus: Sequence[complex], carrier: float) -> None:
        self.discrete, groups = discrete, discrete.groups
        self._shares = np.array_split(np.asarray(taus), min(len(taus), groups.count))
        single = abs(taus[0]) * discrete.highest < SINGLE_PRECISION_RANGE
        self._dtype = np.dtype(np.complex64 if single else complex)
        mass = discrete.pattern.restrict(discrete.mass, discrete.free, discrete.free)
        self._mass = mass.astype("f4" if single else "f8")
        busy, precision = len(self._shares), Precision(self._dtype, self._dtype)
        factorise = groups.factoriser(busy)
        matrices = [
            [groups.collect(_matrix(discrete, tau, carrier), busy) for tau in share]
            for share in self._shares
        ]
        with together(discrete.comm):
            self._factors = (
                [factorise([[matrix]], precision) for matrix in matrices[groups.index]]
                if factorise
                else []
            )

    def __call__(self, u: np.ndarray) -> list[np.ndarray]:
        scale = self.discrete.peak(u) or 1.0  # single precision must not meet the field's units
        weak = self.discrete.pattern.multiply(self._mass, (u / scale).astype(self._dtype))
        parts = [np.repeat(weak[:, None], len(taus), axis=1) for taus in self._shares]
        self.discrete.groups.apply(parts, self._solve)
        return [
            column * (scale / (1j * tau))
            for taus, part in zip(self._shares, parts, strict=True)
            for tau, column in zip(taus, part.T, strict=True)
        ]

    def _solve(self, block: np.ndarray) -> None:
        for k, factor in enumerate(self._factors):
            factor.solve(block[:, k : k + 1])
