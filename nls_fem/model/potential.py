"""A smooth potential that is not known: a series of cosines on the domain's bounding box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Along each axis. The shortest has a period of a quarter of the box in 2D.
COSINES = {1: 24, 2: 9, 3: 5}


def orders(dim: int) -> np.ndarray:
    """The half periods of each product of cosines along each axis: shapes × axes."""
    return np.array(list(np.ndindex((COSINES[dim],) * dim)))


def shapes(bounds: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The products at points [n, axis], as points × shapes. Each has the mean square 1."""
    axes = varying_axes(bounds)
    angles = np.pi * (x[:, axes] - bounds[0, axes]) / np.ptp(bounds, axis=0)[axes]
    values = np.ones((len(x), 1))
    for angle, order in zip(angles.T, orders(len(axes)).T, strict=True):
        values = values * np.cos(np.outer(angle, order)) * np.where(order, 2**0.5, 1)
    return values


def varying_axes(bounds: np.ndarray) -> np.ndarray:
    """The axes along which a box [low or high, axis] extends."""
    extent = np.ptp(bounds, axis=0)
    return np.flatnonzero(extent > 1e-9 * extent.max())


@dataclass(frozen=True, eq=False)
class FittedPotential:
    """What a fit adds to the stated potential, in the case's units."""

    bounds: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray

    def at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Its values and their standard deviations at points [n, xyz], under their names."""
        table = shapes(self.bounds, x)
        variance = np.einsum("nk,nk->n", table @ self.covariance, table)
        return {
            "potential": table @ self.coefficients,
            "potential_std": np.sqrt(np.maximum(variance, 0)),
        }
