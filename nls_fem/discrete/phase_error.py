"""How far a mesh's eigenvalues lie above the domain's own, from elements of the next degree.

A wave's phase goes wrong long before its shape does. So a long record needs a far finer mesh,
unless this error is taken off the eigenvalues.

An eigenpair of the mesh leaves a residual r among the richer elements, and its eigenvalue is too
high by about rᵀ (K − λ M)⁻¹ r. That varies slowly with λ, so a few random sums of modes tell it.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.pattern import as_function, owned
from nls_fem.runtime.parallel import allreduce

STRETCHES = 16  # of the band, each of which has one sum
STEPS = 10  # of CG, which have then found nine tenths of the error


def corrected(discrete: Discretisation, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The rising eigenvalues without the mean error of their stretch. Collective."""
    richer = discrete.with_degree(discrete.degree + 1)
    stretches = np.array_split(np.arange(len(values)), STRETCHES)
    shares = np.zeros((len(values), STRETCHES))
    random = np.random.default_rng(0)
    for column, members in enumerate(stretches):
        shares[members, column] = random.choice([-1, 1], len(members)) / np.sqrt(len(members))
    middles = values @ shares**2

    def times(matrix: np.ndarray, c: np.ndarray) -> np.ndarray:
        sums = [_raised(discrete, richer, field) for field in (vectors @ c).T]
        return richer.pattern.multiply(matrix, np.column_stack(sums))

    residuals = times(richer.stiffness, shares) - times(richer.mass, values[:, None] * shares)
    errors = _energies(richer, richer.constrained(residuals), middles)
    heights = np.log(values - values[0] + 1)
    known = np.log(middles - values[0] + 1)
    return values - np.exp(np.interp(heights, known, np.log(errors)))


def _raised(discrete: Discretisation, richer: Discretisation, field: np.ndarray) -> np.ndarray:
    """The same function at the dofs of the richer elements."""
    function = fem.Function(richer.space, dtype=float)
    function.interpolate(as_function(discrete.space, field))
    return owned(function)


def _energies(richer: Discretisation, residuals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each column's rᵀ (K − shift M)⁻¹ r, by conjugate gradients under Jacobi's preconditioner.

    r consists of waves as short as a cell, on which the matrix is definite. A step that gains more
    than the one before has met the band's own waves, and counts for no more than that one.
    """
    pattern = richer.pattern
    diagonal = pattern.diagonal(richer.stiffness - richer.lowest * richer.mass)[:, None]

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return allreduce(richer.comm, np.einsum("nk,nk->k", a, b))

    direction = residuals / diagonal
    size = dot(residuals, direction)
    energies, gains = np.zeros(len(shifts)), np.inf
    for _ in range(STEPS):
        image = pattern.multiply(richer.stiffness, direction)
        image = richer.constrained(pattern.multiply(richer.mass, -shifts * direction, image))
        step = size / dot(direction, image)
        gains = np.clip(step * size, 1e-300, gains)
        energies += gains
        residuals = residuals - step * image
        before, size = size, dot(residuals, residuals / diagonal)
        direction = residuals / diagonal + size / before * direction
    return energies
