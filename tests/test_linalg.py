"""The compiled kernels against SciPy and against PETSc's own factors."""

import numpy as np
import pytest
from scipy import sparse

import nls_fem
from helpers import MESHES, distance, line_data, solve, square_data
from nls_fem.linalg.ldl import Analysis, Factor


def symmetric_blocks(n, seed):
    random = np.random.default_rng(seed)
    links = sparse.random_array((n, n), density=min(4 / n, 1), rng=random)
    pattern = (links + links.T + sparse.eye_array(n)).toarray() != 0
    a, b, d = pattern * random.normal(size=(3, n, n))
    a, d = (m + m.T + np.diag(2 * np.abs(m + m.T).sum(1) + 1) for m in (a, d))
    graph = sparse.csr_array(pattern)
    return pattern, Analysis(graph.indptr, graph.indices), a, b, d


@pytest.mark.parametrize("columns", [1, 2, 7, 30])
@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize("n", [2, 40, 400])
def test_factors_solve_like_a_dense_solver(n, real, tolerance, columns):
    pattern, analysis, a, b, d = symmetric_blocks(n, n)
    right = np.random.default_rng(0).normal(size=(n, 2 * columns)).astype(real)
    right = right.view(np.result_type(real, np.complex64))

    block = right.copy()
    Factor(analysis, [[a[pattern]]], real).solve(block)
    assert distance(block, np.linalg.solve(a, right)) < tolerance

    block = right.copy()
    Factor(analysis, [[-a[pattern], b[pattern]], [b.T[pattern], d[pattern]]], real).solve(block)
    assert distance(block, np.linalg.solve(d + b.T @ np.linalg.solve(a, b), right)) < tolerance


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
    factor = Factor(analysis, [[a[pattern]]], np.float64)
    for block in (np.ones((5, 2), np.complex64), np.ones((5, 4), complex)[:, ::2]):
        with pytest.raises(TypeError, match="contiguous array of double"):
            factor.solve(block)
