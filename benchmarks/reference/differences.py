"""The paper's own inverse solver: the Carleman–Picard iteration in finite differences.

It follows the paper's text: its grid, five-point Laplacian, time basis and parameters, with the
Dirichlet condition imposed and ten steps from zero. The text leaves open how the flux is
differenced, which Sobolev norm is penalised, and whether the rows of the least-squares system carry
quadrature weights. We take the second-order difference that made the data, and the H² norm.

The paper's weight varies by 0.2 % over the square, and is taken as constant. Sines then diagonalise
all but the wall's term, and Woodbury's identity gives each step's exact minimiser.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

CELLS, CUTOFF, FINAL_TIME, EPSILON, LAMBDA, STEPS = 60, 65, 0.2, 1e-6, 20.0, 10
H = 2 / CELLS
NODES = np.arange(1, CELLS) * H - 1
SINES = np.sqrt(2 / CELLS) * np.sin(np.pi * np.outer(*[np.arange(1, CELLS)] * 2) / CELLS)
PARITIES = (slice(0, None, 2), slice(1, None, 2))  # the sines that are even, and those that are odd


def basis(t: np.ndarray) -> np.ndarray:
    """Ψₙ(t) = eᵗ Qₙ(t): times × modes."""
    scale = np.sqrt((2 * np.arange(CUTOFF + 1) + 1) / FINAL_TIME)
    return legendre.legvander(2 * t / FINAL_TIME - 1, CUTOFF) * scale * np.exp(t)[:, None]


class Quarter:
    """The least-squares problem of the sines with one parity in x and one in y."""

    def __init__(self, x: slice, y: slice, wall_weight: float, exact: bool) -> None:
        m, n = np.indices((CUTOFF + 1,) * 2)
        s = (m == n) + 2 / FINAL_TIME * np.sqrt((2 * m + 1) * (2 * n + 1)) * (n > m) * ((n - m) % 2)
        k = np.pi * np.arange(1, CELLS) / 2
        line = k**2 if exact else (2 / H * np.sin(k * H / 2)) ** 2
        mu = np.add.outer(line[x], line[y])[..., None]
        self.operator = 1j * s - mu[..., None] * np.eye(CUTOFF + 1)
        _, singular, right = np.linalg.svd(self.operator)
        gains = 1 / (singular**2 + EPSILON * (1 + mu + mu**2))
        self.inverse = right.conj().swapaxes(2, 3) @ (gains[..., None] * right)

        slope = -k * np.sqrt(2 / CELLS) if exact else (SINES[1] - 4 * SINES[0]) / (2 * H)
        slope *= 2**0.5
        self.gx, self.gy = gx, gy = slope[x], slope[y]
        across_x = linalg.block_diag(*np.einsum("i,ijmn->jmn", gx**2, self.inverse))
        across_y = linalg.block_diag(*np.einsum("j,ijmn->imn", gy**2, self.inverse))
        mixed = np.einsum("i,j,ijmn->jmin", gx, gy, self.inverse).reshape(len(across_x), -1)
        capacitance = np.block([[across_x, mixed], [mixed.conj().T, across_y]])
        capacitance[np.diag_indices_from(capacitance)] += 1 / wall_weight
        self.factor = linalg.cho_factor(capacitance, overwrite_a=True, check_finite=False)

    def minimiser(self, frozen: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """For the frozen nonlinear term, and the flux through the walls across x and then y."""
        u = -np.matvec(self.inverse, np.vecmat(frozen, self.operator).conj())
        gap = flux - np.vstack([np.tensordot(self.gx, u, (0, 0)), np.tensordot(self.gy, u, (0, 1))])
        pull = linalg.cho_solve(self.factor, gap.ravel(), check_finite=False).reshape(gap.shape)
        on_x, on_y = np.split(pull, [len(self.gy)])
        load = self.gx[:, None, None] * on_x + self.gy[:, None] * on_y[:, None]
        return u + np.matvec(self.inverse, load)


class Differences:
    """With `quadrature`, the functional's integrals are sums times h² and h. Else plain sums.

    With `exact`, the sines have their true derivatives, in place of the differences of the data.
    """

    def __init__(self, quadrature: bool = True, exact: bool = False) -> None:
        weight = LAMBDA**3 / (H if quadrature else 1)
        pairs = itertools.product(range(2), repeat=2)
        self.quarters = {(a, b): Quarter(PARITIES[a], PARITIES[b], weight, exact) for a, b in pairs}

    def solve(self, times: np.ndarray, flux: np.ndarray, p: float) -> np.ndarray:
        """The initial field at NODES × NODES, from the data of `simulate_as_published`."""
        weighted = basis(times)[:, None] * (flux * np.exp(-2 * times)[:, None])[..., None]
        walls = SINES @ np.trapezoid(weighted, times, axis=0).reshape(4, CELLS - 1, -1)
        gauss, weights = legendre.leggauss(3 * CUTOFF)
        t = (gauss + 1) * FINAL_TIME / 2
        values = basis(t)
        project = values * (weights * FINAL_TIME / 2 * np.exp(-2 * t))[:, None]
        u = np.zeros((CELLS - 1, CELLS - 1, CUTOFF + 1), complex)
        for _ in range(STEPS):
            field = _sine_transform(u) @ values.T
            frozen = _sine_transform((np.abs(field) ** (p - 1) * field) @ project)
            for (a, b), quarter in self.quarters.items():
                x, y = PARITIES[a], PARITIES[b]
                pairs = (walls[0] + (-1) ** a * walls[1])[y], (walls[2] + (-1) ** b * walls[3])[x]
                u[x, y] = quarter.minimiser(frozen[x, y], np.vstack(pairs) / 2**0.5)
        return _sine_transform(u) @ basis(np.zeros(1))[0]


def _sine_transform(u: np.ndarray) -> np.ndarray:
    """Along the first two axes. It is its own inverse."""
    return SINES @ np.tensordot(SINES, u, 1)
