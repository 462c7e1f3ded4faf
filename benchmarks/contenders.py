"""Each method, from a mesh and data in memory to the initial field.

A contender is a generator of fields. The clock stops while one is scored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

import nls_fem
from benchmarks.problems import Problem, seen
from benchmarks.reference.pade import PadeAdjoint
from benchmarks.reference.sketch import Sketch, TimeBasis
from nls_fem.carleman.slices import frequency_slices
from nls_fem.geometry.trace import Trace
from nls_fem.instrument.sensors import Sensors

type Contender = Callable[[], Iterator[tuple[fem.Function, int]]]
"""Yields fields, each with the steps taken so far."""

DIRECT_CAP = 10_000  # megabytes


def ours(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    data, method = problem.data(), nls_fem.Method(**settings, checks=False, refine=False)

    def run() -> Iterator[tuple[fem.Function, int]]:
        frequency_slices.cache_clear()  # a repeat must not profit from the one before
        result = nls_fem.reconstruct(domain, problem.equation, data, method)
        yield result.initial, result.krylov_iterations

    return run


def automatic(
    problem: Problem, _: nls_fem.Domain, sensors: int | None = None, **settings: Any
) -> Contender:
    """What a user gets: from the geometry's file, with nothing set and every check made."""
    data, method = problem.data(), nls_fem.Method(**settings)
    if sensors:
        data = seen(data, np.random.default_rng(0).choice(len(data.points), sensors, replace=False))

    def run() -> Iterator[tuple[fem.Function, int]]:
        frequency_slices.cache_clear()
        result = nls_fem.reconstruct(problem.geometry, problem.equation, data, method)
        yield result.initial, result.krylov_iterations

    return run


def _at_wall_dofs(
    problem: Problem, domain: nls_fem.Domain, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the flux at the wall's dofs. The rivals get this for free."""
    data = problem.data()
    trace = Trace(domain, fem.functionspace(domain.mesh, ("Lagrange", degree)))
    nodal = Sensors(domain, trace, data.points).spread(data.flux.T)
    return data.times, nodal[np.unique(trace.dof, return_index=True)[1]].T.copy()


def pade(
    problem: Problem, domain: nls_fem.Domain, degree: int, steps: int, band: float, carrier: float
) -> Contender:
    """The adjoint fit, through our own Padé step."""
    times, flux = _at_wall_dofs(problem, domain, degree)

    def run() -> Iterator[tuple[fem.Function, int]]:
        rival = PadeAdjoint(domain.mesh, degree, problem.p, problem.final_time, steps, carrier)
        rival.set_data(times, flux[:, np.argsort(np.argsort(rival.wall))], band)
        for number, u in zip(range(1, 41), rival.fit(), strict=False):
            yield rival.initial_field(u), number

    return run


def sketch(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    degree, lam, x0 = settings["degree"], settings["lam"], settings["x0"]
    times, flux = _at_wall_dofs(problem, domain, degree)

    def weight(x: Any) -> Any:
        return ufl.exp(
            2 * lam * ((x[0] - x0[0]) ** 2 + (x[1] - x0[1]) ** 2) ** (-settings["beta"] / 2)
        )

    def run() -> Iterator[tuple[fem.Function, int]]:
        basis = TimeBasis(settings["cutoff"], problem.final_time, settings["carrier"])
        rival = Sketch(domain.mesh, degree, basis, lam**3, settings["epsilon"], weight)
        data = rival.data_term(times, flux[:, np.argsort(np.argsort(rival.wall))])
        u = next(u for u, change in rival.picard(data, problem.p) if change < 1e-3)
        yield rival.initial_field(u), rival.iterations

    return run


def direct(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    """One sparse LU of all the modes together, reused by every Picard step.

    In its favour, the penalty lacks the term K M⁻¹ K, which would widen the stencil.
    """
    data, method = problem.data(), nls_fem.Method(**settings, refine=False)
    stage = nls_fem.InverseProblem(domain, problem.equation, data, method)._stages.solver
    f, record = stage.factored.functional, stage.plan.record
    discrete, basis, pattern = f.discrete, f.basis, f.discrete.pattern
    mass, stiffness = (
        pattern.restrict(a, f.tested, discrete.free) for a in (discrete.mass, discrete.stiffness)
    )

    def run() -> Iterator[tuple[fem.Function, int]]:
        def kron(space: np.ndarray, time: np.ndarray) -> sparse.csr_array:
            matrix = sparse.csr_array((space, pattern.column, pattern.start))
            return sparse.kron(matrix, sparse.csr_array(time), "csr")

        eye = np.eye(basis.size)
        a = kron(mass, basis.z) - kron(stiffness, eye)
        gram = pattern.identity * f.gram[pattern.row]
        penalty = pattern.principal(f.epsilon * (discrete.mass + discrete.laplace), discrete.free)
        solve = _factor(
            sparse.block_array([[-kron(gram, eye), a], [a.conj().T, kron(penalty, eye)]])
        )
        load, u = stage.factored.load(stage.sensors, record.times, record.values), f.zeros()
        for number in range(1, method.max_iterations + 1):
            right = -load[0] - pattern.multiply(mass, f.nonlinear_term(u, f.sampling))
            before, u = u, solve(np.r_[right.ravel(), 0 * right.ravel()])[u.size :].reshape(u.shape)
            if (
                discrete.norm(u - before) < method.tolerance * discrete.norm(u)
                or number == method.max_iterations
            ):
                yield discrete.function(u @ basis.values(np.zeros(1))[0]), number
                return

    return run


def _factor(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    rows = matrix.tocsr()
    rows.sort_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ(rows.shape, csr=arrays, comm=MPI.COMM_SELF)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(mat)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(23, DIRECT_CAP)
    pc.getFactorMatrix().setMumpsCntl(1, 0.0)  # quasi-definite, so it needs no pivoting
    pc.setUp()
    if pc.getFailedReason():
        raise MemoryError
    x, b = mat.createVecs()

    def solve(right: np.ndarray) -> np.ndarray:
        b.array[:] = right
        pc.apply(b, x)
        return x.array.copy()

    return solve
