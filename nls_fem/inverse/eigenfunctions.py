"""The Dirichlet eigenfunctions below a frequency, by filtered subspace iteration."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from nls_fem.discretisation import Discretisation
from nls_fem.parallel import total

GUARD = 1.3  # the subspace reaches this far above the band, which sets the rate of convergence


def weyl_count(on: Discretisation, height: float) -> float:
    """About how many eigenvalues lie within `height` of the potential's least value."""
    dim, domain = on.domain.dim, on.domain
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return ball * domain.volume / domain.length**dim * (math.sqrt(height) / (2 * math.pi)) ** dim


def eigenfunctions(on: Discretisation, height: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues up to `height` above the potential, and an M-orthonormal block. Collective."""
    pattern, inner = on.pattern, on.inner
    free = int(total(on.comm, inner.sum()))
    count = 2 * (min(math.ceil(weyl_count(on, GUARD * height)) + 12, free) // 2)
    mass = pattern.restrict(on.mass, inner, inner)
    solve = on.inverse(on.stiffness + (height - on.lowest) * on.mass)

    def mapped(block: np.ndarray) -> np.ndarray:
        """The resolvent, shifted so that the unwanted spectrum lies in [−1, 1]."""
        image = solve(pattern.multiply(mass, block).view(complex)).view(float)
        image *= 2 * (1 + GUARD) * height
        image -= block
        return image

    block = np.random.default_rng(on.comm.rank).normal(size=(on.size, count)) * inner[:, None]
    for _ in range(3):
        before, block = block, mapped(block)
        for _ in range(4):  # Chebyshev's recurrence
            before, block = block, 2 * mapped(block) - before
        gram, form = (
            total(on.comm, block.T @ pattern.multiply(a, block)) for a in (mass, on.stiffness)
        )
        values, rotation = linalg.eigh(form, gram)
        block = block @ rotation
    kept = values - on.lowest <= height
    return values[kept] - on.lowest, np.ascontiguousarray(block[:, kept])
