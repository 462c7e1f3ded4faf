"""The compiled kernels against SciPy and against PETSc's own factors."""

from functools import reduce

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

import nls_fem
from helpers import MESHES, discretised, distance, line_data, solve, square_data
from nls_fem.carleman.assembly import Weights, assemble
from nls_fem.carleman.budget import Budget, Layout, precision_for
from nls_fem.carleman.functional import Functional
from nls_fem.carleman.preconditioner import SlicedPreconditioner
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.slices import frequency_slices
from nls_fem.discrete.basis import TimeBasis
from nls_fem.linalg.dense import Compact, Kronecker
from nls_fem.linalg.krylov import BlockSolver
from nls_fem.linalg.ldl import DOUBLE, PACKED, ROUNDED, SINGLE, Factor, Precision
from nls_fem.linalg.options import in_force
from nls_fem.linalg.supernodes import Supernodes
from nls_fem.priors.spectral import inverse
from nls_fem.runtime.parallel import silent


def symmetric_blocks(n, seed):
    random = np.random.default_rng(seed)
    links = sparse.random_array((n, n), density=min(4 / n, 1), rng=random)
    pattern = (links + links.T + sparse.eye_array(n)).toarray() != 0
    a, b, d = pattern * random.normal(size=(3, n, n))
    a, d = (m + m.T + np.diag(2 * np.abs(m + m.T).sum(1) + 1) for m in (a, d))
    graph = sparse.csr_array(pattern)
    return pattern, Supernodes(graph.indptr, graph.indices), a, b, d


@pytest.mark.parametrize("columns", [1, 2, 7, 30])
@pytest.mark.parametrize(
    ("precision", "tolerance"), [(DOUBLE, 1e-12), (ROUNDED, 1e-5), (SINGLE, 1e-5), (PACKED, 2e-4)]
)
@pytest.mark.parametrize("n", [2, 40, 400])
def test_factors_solve_like_a_dense_solver(n, precision, tolerance, columns):
    pattern, analysis, a, b, d = symmetric_blocks(n, n)
    right = np.random.default_rng(0).normal(size=(n, 2 * columns))
    right = right.view(complex).astype(precision.of_columns)
    if precision != PACKED:
        block = right.copy()
        Factor(analysis, [[a[pattern]]], precision).solve(block)
        assert distance(block, np.linalg.solve(a, right)) < tolerance

    block = right.copy()
    Factor(analysis, [[-a[pattern], b[pattern]], [b.T[pattern], d[pattern]]], precision).solve(
        block
    )
    assert distance(block, np.linalg.solve(d + b.T @ np.linalg.solve(a, b), right)) < tolerance


@pytest.mark.parametrize(("kind", "tolerance"), [(np.complex128, 1e-12), (np.complex64, 1e-5)])
def test_complex_symmetric_factors(kind, tolerance):
    pattern, analysis, a, b, _ = symmetric_blocks(400, 1)
    matrix = a + 3j * (b + b.T)
    right = np.random.default_rng(0).normal(size=(400, 4)).view(complex).astype(kind)
    block = right.copy()
    Factor(analysis, [[matrix[pattern]]], Precision(kind, kind)).solve(block)
    assert distance(block, np.linalg.solve(matrix, right)) < tolerance


def test_sorted_separators_give_longer_runs_and_no_more_fill(monkeypatch):
    pattern = discretised(nls_fem.Geometry(MESHES / "cube.geo").domain(0.4), 3).pattern
    ours = Supernodes(pattern.start, pattern.column)
    monkeypatch.setattr("nls_fem.linalg.supernodes._with_sorted_separators", lambda _, order: order)
    plain = Supernodes(pattern.start, pattern.column)
    assert np.sum(np.diff(ours.rows) != 1) < 0.7 * np.sum(np.diff(plain.rows) != 1)
    assert ours.panel_start[-1] < 1.01 * plain.panel_start[-1]


def test_recycled_directions_spare_a_restart():
    scales, steps = np.geomspace(1, 30, 400)[:, None], []

    for forgetful in (False, True):
        solver = BlockSolver(MPI.COMM_SELF, (400, 1), rtol=0.3, most_steps=50, prefix="again_")
        solver.set_operators(scales.__mul__, scales.astype("f4").__mul__, np.copy, recycle=True)
        x = np.zeros((400, 1), complex)
        steps.append(0)
        while np.linalg.norm(left := 1e30 * (1 + 2j) - scales * x) > 1e26:
            step = solver.solve(left)
            x, steps[-1] = x + step.x, steps[-1] + step.steps
            if forgetful:
                solver.forget()
    # Without a restart, CG needs at most √κ ln(2 √κ / reduction) / 2 steps.
    assert steps[0] <= 30**0.5 * np.log(2 * 30**0.5 * 45 / 1e-4) / 2
    assert steps[0] < 0.8 * steps[1]


def test_factors_that_do_not_fit_are_made_fewer(monkeypatch):
    coarse = nls_fem.Geometry(MESHES / "cube.geo").coarse
    layout, found = Layout(400, 24, 150, 4, 0.2, 70_000), []
    for gigabytes in (20, 5):
        monkeypatch.setenv("NLS_FEM_MEMORY_GB", str(gigabytes))
        budget = Budget(coarse, nls_fem.Method(), 0.2, 0.0)
        found.append(budget.arrange(layout, lambda widening: round(6 + 9 / widening)))
    assert found[0] == (None, 1) and found[1][0] is None and found[1][1] > 1


def test_a_large_solid_has_fewer_factors_whatever_the_memory(monkeypatch):
    monkeypatch.setenv("NLS_FEM_MEMORY_GB", "20")
    budget = Budget(nls_fem.Geometry(MESHES / "cube.geo").coarse, nls_fem.Method(), 0.2, 0.0)
    layout = Layout(400, 24, 150, 4, 0.18, 90_000)
    assert budget.arrange(layout, lambda widening: round(6 + 9 / widening)) == (None, 4)


def test_the_kernel_and_mumps_take_the_same_steps_to_the_same_field():
    kernel, mumps = (
        solve("square", square_data(), size=0.5, cutoff=14, factorisation=word)
        for word in ("auto", "mumps")
    )
    assert abs(kernel.krylov_iterations - mumps.krylov_iterations) <= 1
    assert distance(kernel.initial, mumps.initial) < 1e-4


def test_petsc_options_reach_the_solver():
    def steps(**options):
        geometry, method = MESHES / "interval.geo", nls_fem.Method(checks=False)
        result = nls_fem.reconstruct(
            geometry, nls_fem.Equation(), line_data(), method, petsc_options=options
        )
        return result.krylov_iterations

    assert steps(ksp_rtol=1e-8) > 3 * steps()
    with pytest.raises(nls_fem.InputError, match="PETSc"):
        steps(ksp_type="no-such-solver")


def test_a_kernel_refuses_an_array_of_another_type_or_with_gaps():
    pattern, analysis, a, *_ = symmetric_blocks(5, 0)
    factor = Factor(analysis, [[a[pattern]]])
    with pytest.raises(TypeError, match="contiguous array of double"):
        factor.solve(np.ones((5, 2), np.complex64))
    with pytest.raises(TypeError, match="contiguous array of double"):
        factor._sweep("lower", np.ones((5, 8))[:, ::2])


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "ksp_norm_type": "natural"}])
def test_a_quick_solve_spares_the_last_preconditioning_unless_it_has_options(options):
    scales, calls = np.linspace(1, 9, 400)[:, None], []

    def precondition(r):
        calls.append(1)
        return r

    with in_force("quick_", options):
        solver = BlockSolver(MPI.COMM_SELF, scales.shape, rtol=0.01, most_steps=50, prefix="quick_")
    solver.set_operators(scales.__mul__, None, precondition, recycle=False)
    found = solver.solve(np.ones(scales.shape, complex))
    assert len(calls) == found.steps + bool(options) and not found.exhausted
    left = np.linalg.norm(1 - scales * found.x)
    assert left < 0.01 * 20 and found.last / found.first == pytest.approx(left / 20, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "size", "spread"), [("cube", 0.6, 4.9e3), ("disc", 0.1, 4.9e4)])
def test_each_precision_holds_to_the_end_of_its_range(shape, size, spread):
    domain = nls_fem.Geometry(MESHES / f"{shape}.geo").domain(size)
    discrete = discretised(domain)
    duration = spread * np.pi / discrete.highest
    basis = TimeBasis(12, duration, 10 / duration, min(1, 1 / duration))
    weights = Weights(4, 5, [9.0, 0, 0][: domain.dim], 1e-7, 10)
    space = assemble(discrete, nls_fem.Method(), weights, domain.facets_in(None), "flux")[1]
    equation, shape = ReducedEquation(discrete, basis), (discrete.size, basis.size)
    functional, steps = Functional(space, equation), []
    right = functional(np.random.default_rng(0).normal(size=shape))
    for precision in (precision_for(domain.dim, spread), DOUBLE):
        slices = frequency_slices(basis)
        sliced = SlicedPreconditioner(space, equation, slices, precision, "", silent)
        solver = BlockSolver(domain.comm, shape, rtol=1e-5, most_steps=90, prefix="range_")
        solver.set_operators(functional, None, sliced, recycle=False)
        steps.append(solver.solve(right).steps)
    assert steps[0] <= 1.25 * steps[1] < 90


@pytest.mark.parametrize("shapes", [[(9, 5)], [(7, 4), (11, 6)], [(5, 3), (4, 4), (6, 2)]])
def test_a_matrix_of_modes_multiplies_like_its_array(shapes):
    random = np.random.default_rng(0)
    tables = [random.normal(size=shape) for shape in shapes]
    whole = reduce(np.kron, tables)
    columns = random.permutation(whole.shape[1])[:-1]
    whole = whole[:, columns]
    u, c = (random.normal(size=2 * n).view(complex) for n in whole.shape)
    for matrix in (Kronecker(tables, columns), Compact.of(whole)):
        assert distance(matrix.full, whole) < 1e-4
        assert distance(matrix.expand(c), whole @ c) < 1e-4
        assert distance(matrix.times(3.0).contract(u), 3 * whole.T @ u) < 1e-4


@pytest.mark.parametrize("place", [(0, 0), (2, 1), (3, 3)])
def test_a_nan_in_a_curvature_is_an_error(place):
    matrix = 5 * np.eye(4) + 1
    assert np.allclose(inverse(matrix) @ matrix, np.eye(4))
    matrix[place] = matrix[place[::-1]] = np.nan
    with pytest.raises(FloatingPointError):
        inverse(matrix)
