"""The prior of an unknown potential: a Gaussian process whose size and smoothness the data choose.

A cosine with the wavenumber k gets a variance in proportion to exp(−k² ℓ² / 2). The size and the
length ℓ maximise the evidence, so a potential that the data do not call for shrinks to nothing.
"""

from __future__ import annotations

import itertools

import numpy as np

from nls_fem.model import potential
from nls_fem.priors.spectral import inverse

# The potential's root mean square in radians over the record: at first, and those that are tried.
FIRST_SIZE, SIZES = 3.0, np.geomspace(0.003, 100, 16)
# ℓ, in units of the shortest cosine's 1 / k.
FIRST_LENGTH, LENGTHS = 3.0, np.geomspace(1, 10, 7)


def wide(bounds: np.ndarray, duration: float) -> np.ndarray:
    """The variances to start from."""
    return _variances(bounds, FIRST_SIZE / duration, FIRST_LENGTH)


def updated(
    bounds: np.ndarray,
    duration: float,
    variances: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray:
    """The variances of greatest evidence, given the posterior under the present ones."""
    precision = inverse(covariance)
    information = precision - np.diag(1 / variances)
    evidence = precision @ mean

    def log_evidence(tried: np.ndarray) -> float:
        root = np.sqrt(tried)
        matrix = np.eye(len(root)) + root[:, None] * information * root
        sign, logarithm = np.linalg.slogdet(matrix)
        gain = (root * evidence) @ np.linalg.solve(matrix, root * evidence)
        return float(gain - logarithm) if sign > 0 else -np.inf

    pairs = itertools.product(SIZES / duration, LENGTHS)
    return max((_variances(bounds, size, length) for size, length in pairs), key=log_evidence)


def _variances(bounds: np.ndarray, size: float, length: float) -> np.ndarray:
    orders = potential.orders(len(potential.varying_axes(bounds)))
    shares = np.exp(-0.5 * length**2 * np.sum(orders**2, axis=1) / orders.max() ** 2) + 1e-8
    return size**2 * shares / shares.sum()
