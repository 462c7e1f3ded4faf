"""The eigenmodes of −Δ + V under the wall's condition, from SLEPc.

Lanczos's cost grows with the square of the modes that it seeks, so the band is cut into windows.
Each is one rank's own problem, shifted to its centre and inverted by the compiled kernel.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.ldl import Analysis, Factor
from nls_fem.linalg.pattern import symmetric_mat
from nls_fem.runtime.parallel import joined, together, total

WINDOW = {1: 40, 2: 40, 3: 90}  # modes; fewer pay for more factors, more for longer Lanczos bases
DENSE = 500  # free dofs up to which LAPACK is quicker


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    values: np.ndarray  # rising, and scaled
    vectors: np.ndarray  # owned dofs × modes, real and orthonormal under M


def weyl_count(discrete: Discretisation, height: float) -> float:
    """About how many eigenvalues lie within `height` of the potential's least value."""
    dim, domain = discrete.domain.dim, discrete.domain
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (2 * math.pi) ** dim
    kinetic = np.maximum(height + discrete.lowest - discrete.potential, 0) ** (dim / 2)
    mean = float(total(discrete.comm, kinetic.sum())) / discrete.dofs
    return ball * domain.volume / domain.length**dim * mean


def eigenmodes(discrete: Discretisation, height: float) -> Eigenmodes:
    """All modes up to `height` above the potential's least value. Collective."""
    comm, pattern, ladder = discrete.comm, discrete.pattern, np.linspace(0, height, 101)
    counts = [weyl_count(discrete, rung) for rung in ladder]
    windows = 2 * math.ceil(counts[-1] / WINDOW[discrete.domain.dim] / 2) or 1
    ends = np.r_[-1, np.interp(np.linspace(0, counts[-1], windows + 1), counts, ladder)[1:]]
    free, x = joined(comm, discrete.free), joined(comm, discrete.x) / discrete.domain.length
    rows = (
        joined(comm, pattern.global_column),
        np.r_[0, joined(comm, np.diff(pattern.start)).cumsum()],
    )
    mass, stiffness = (
        sparse.csr_array((joined(comm, matrix), *rows))[free][:, free]
        for matrix in (discrete.mass, discrete.stiffness - discrete.lowest * discrete.mass)
    )
    found = [(np.zeros(0), np.zeros((free.sum(), 0)))]
    with together(comm):
        if free.sum() > DENSE:
            analysis = Analysis(mass.indptr, mass.indices)
            for k in range(comm.rank, windows, comm.size):
                window = _Window(analysis, stiffness, mass, ends[k], ends[k + 1])
                found.append(window.solve(x[free], math.ceil(counts[-1] / windows)))
        elif comm.rank == 0 and free.any():
            band = (-np.inf, height)
            found.append(linalg.eigh(stiffness.toarray(), mass.toarray(), subset_by_value=band))
    values, vectors = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
    owners = np.cumsum(comm.allgather(discrete.free.sum()))[:-1]
    values, mine = joined(comm, values), np.hstack(comm.alltoall(np.split(vectors, owners)))
    block = np.zeros((discrete.size, len(values)))
    block[discrete.free] = mine[:, np.argsort(values)]
    return Eigenmodes(np.sort(values) + discrete.lowest, block)


class _Window:
    """The eigenpairs between two values, on one rank. It is also their solver's preconditioner."""

    def __init__(
        self, analysis: Analysis, k: sparse.csr_array, m: sparse.csr_array, low: float, high: float
    ) -> None:
        self.k, self.m, self.low, self.high, self.centre = k, m, low, high, (low + high) / 2
        self.factor = Factor(analysis, [[k.data - self.centre * m.data]], float)

    def apply(self, _: PETSc.PC, right: PETSc.Vec, left: PETSc.Vec) -> None:
        column = right.array_r.astype(complex)[:, None]
        self.factor.solve(column)
        left.array_w[:] = column[:, 0]

    def solve(self, x: np.ndarray, expected: int) -> tuple[np.ndarray, np.ndarray]:
        """One start can miss a repeated eigenvalue, so new ones follow until one finds nothing."""
        k, m = (symmetric_mat(MPI.COMM_SELF, a.indptr, a.indices, a.data) for a in (self.k, self.m))
        known: list[PETSc.Vec] = []
        for attempt in itertools.count(1):
            eps, start = SLEPc.EPS().create(MPI.COMM_SELF), m.createVecRight()
            start.array[:] = np.sin(
                1e3 * np.sin(x @ [12.9, 78.2, 37.7] + attempt)
            )  # by place, not rank
            eps.setOperators(k, m)
            eps.setProblemType(eps.ProblemType.GHEP)
            eps.setTarget(self.centre)
            eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
            eps.setDimensions(expected, min(2 * expected + 16, len(x) - len(known)))
            eps.setTolerances(1e-8)
            eps.setInitialSpace([start])
            eps.setDeflationSpace(known)
            eps.st.setType("sinvert")
            eps.st.ksp.setType("preonly")
            eps.st.ksp.pc.setType("python")
            eps.st.ksp.pc.setPythonContext(self)
            eps.solve()
            if eps.getConvergedReason() <= 0:
                raise FloatingPointError("The eigenmodes did not converge. Look for flat cells.")
            values = np.real([eps.getEigenvalue(i) for i in range(eps.getConverged())])
            inside = np.flatnonzero((self.low < values) & (values <= self.high))
            for i in inside:
                eps.getEigenvector(i, vector := m.createVecRight())
                known.append(vector)
            eps.destroy()
            expected = min(8 if len(inside) == len(values) else 1, len(x) - len(known) - 1)
            if not len(inside) or expected < 1:
                break
        # Their real and imaginary parts span the same space, in which the pairs are found again.
        span = np.reshape(
            [part(v.array_r) for v in known for part in (np.real, np.imag)], (-1, len(x))
        ).T
        span = span @ linalg.eigh(span.T @ (self.m @ span))[1][:, len(known) :]
        values, rotation = linalg.eigh(span.T @ (self.k @ span), span.T @ (self.m @ span))
        return values, span @ rotation
