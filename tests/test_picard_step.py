"""One Picard step against a dense solve of the mixed problem, assembled from its formulas."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx import fem, mesh
from numpy.polynomial import Legendre
from scipy import linalg

import nls_fem
from helpers import distance

T, MODES, CARRIER, P, DEGREE = 0.3, 3, 7.0, 2.5, 2
SETTINGS = {"epsilon": 0.5, "lam": 1.5, "beta": 2.0, "x0": (0.2, 1.9)}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(2 * MODES)
TIMES = (NODES + 1) * T / 2
Q = [Legendre.basis(n, [0, T]) * np.sqrt((2 * n + 1) / T) for n in range(MODES)]


def psi(t):
    return np.array([np.exp((1 - 1j * CARRIER) * t) * q(t) for q in Q])


def coefficients(samples):
    return samples @ (psi(TIMES).conj() * WEIGHTS * T / 2 * np.exp(-2 * TIMES)).T


def strength(x, t):
    return 3 + x[0] - 5 * t


def potential(x):
    return 4 + 3 * x[1]


def previous(x, t):
    return (1 - x[0] ** 2) * (1 - x[1] ** 2) * (1 + 2j * t + x[0]) * np.exp((1 - 1j * CARRIER) * t)


def flux(x, t):
    return (1 + 0.5 * x[0] + 0.3j * x[1]) * (1 - 4j * t) * np.exp((1 - 1j * CARRIER) * t)


def tabulate(space):
    """Points, weights, values and gradients in the cells; points, weights, values on the wall."""
    element, x = space.element.basix_element, space.tabulate_dof_coordinates()[:, :2]
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * DEGREE + 2)
    s, edge_weights = basix.make_quadrature(basix.CellType.interval, 2 * DEGREE + 2)
    corners, inside, wall = basix.geometry(basix.CellType.triangle), [], []
    for dofs in space.dofmap.list:
        place, origin = np.eye(len(x))[dofs], x[dofs[0]]
        edges = x[dofs[1:3]] - origin
        table = element.tabulate(1, points)[..., 0] @ place
        slopes = np.einsum("xa,apn->pxn", np.linalg.inv(edges), table[1:])
        inside.append(
            (origin + points @ edges, weights * abs(np.linalg.det(edges)), table[0], slopes)
        )
        for a, b in [(0, 1), (1, 2), (0, 2)]:
            if np.isclose(np.abs(x[dofs[[a, b]]].mean(0)).max(), 1):
                local = corners[a] + s * (corners[b] - corners[a])
                length = np.linalg.norm(x[dofs[a]] - x[dofs[b]])
                values = element.tabulate(0, local)[0, ..., 0] @ place
                wall.append((origin + local @ edges, edge_weights * length, values))
    return [np.concatenate(part) for parts in (inside, wall) for part in zip(*parts, strict=True)]


def lumped(values, weights):
    """The diagonal of a mass matrix, scaled so that a constant keeps its norm."""
    diagonal, sums = weights @ values**2, weights @ values
    used = diagonal > 1e-20
    return diagonal * np.sum(sums[used] ** 2 / diagonal[used]) / weights.sum()


def dense_step(space, epsilon, lam, beta, x0):
    """Minimise the weak residual in the norm of C⁻¹, and the penalty."""
    x, dx, value, slope, y, ds, trace = tabulate(space)
    dofs = space.tabulate_dof_coordinates()[:, :2]
    inner = np.abs(dofs).max(1) < 0.999
    w, wall_w = (np.exp(2 * lam * np.linalg.norm(z - x0, axis=1) ** -beta) for z in (x, y))
    mass, stiffness = value.T * dx @ value, np.einsum("p,pxm,pxn->mn", dx, slope, slope)
    m, k = mass[inner][:, inner], stiffness[inner][:, inner]
    rates = [
        1j * np.exp((1 - 1j * CARRIER) * TIMES) * ((1 - 1j * CARRIER) * q + q.deriv())(TIMES)
        for q in Q
    ]
    z, eye = coefficients(np.array(rates)).T, np.eye(MODES)
    phi = previous(dofs.T[..., None], TIMES)
    b = coefficients(strength(dofs.T[..., None], TIMES) * np.abs(phi) ** (P - 1) * phi)

    weighted = value.T * (potential(x.T) * dx) @ value
    operator = np.kron(mass[:, inner], z) - np.kron((stiffness + weighted)[:, inner], eye)
    known = mass @ b + trace.T * ds @ coefficients(flux(y.T[..., None], TIMES))
    gram = lumped(value, dx / w) + lumped(trace, ds / (lam**3 * wall_w))
    root = np.repeat(gram**-0.5, MODES)
    penalty = np.kron(linalg.cholesky(m + k + k / lumped(value, dx)[inner] @ k), eye)
    matrix = np.vstack([root[:, None] * operator, epsilon**0.5 * penalty])
    right = np.r_[-root * known.ravel(), np.zeros(len(penalty))]
    found = np.zeros((len(dofs), MODES), complex)
    found[inner] = linalg.lstsq(matrix, right)[0].reshape(-1, MODES)
    return found @ psi(np.array([0, T / 2, T]))


@pytest.fixture(scope="module")
def step():
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [3, 2])
    s, one, times = np.linspace(-0.9995, 0.9995, 600), np.ones(600), np.linspace(0, T, 400)
    points = np.vstack([np.c_[s, one], np.c_[s, -one], np.c_[one, s], np.c_[-one, s]])
    data = nls_fem.Measurements(points, times, flux(points.T, times[:, None]))
    basis = {"degree": DEGREE, "cutoff": MODES - 1, "carrier": CARRIER}
    method = nls_fem.Method(**SETTINGS, **basis, max_iterations=1, checks=False)
    equation = nls_fem.Equation(p=P, q=strength, potential=potential)
    options = {"ksp_rtol": 1e-11, "ksp_max_it": 2000}
    result = nls_fem.InverseProblem(domain, equation, data, method, petsc_options=options).solve(
        start=previous
    )
    fields = np.transpose([result.field(t).x.array for t in (0, T / 2, T)])
    return result.initial.function_space, fields


def test_the_step_minimises_the_mixed_functional(step):
    space, fields = step
    assert isinstance(space, fem.FunctionSpace)
    assert distance(fields, dense_step(space, **SETTINGS)) < 1e-5


@pytest.mark.parametrize(
    "change", [{"epsilon": 0.4}, {"lam": 1.6}, {"beta": 2.5}, {"x0": (-0.2, 1.9)}]
)
def test_every_setting_matters_in_that_comparison(step, change):
    space, fields = step
    assert distance(fields, dense_step(space, **SETTINGS | change)) > 5e-3
