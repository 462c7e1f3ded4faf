"""The prior on the eigen-coefficients: a variance that varies smoothly with the wavenumber."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

SMOOTHING = 0.9  # of the scaled wavenumber: half the spacing of an interval's modes
FLOOR = 0.02  # of the variance that the data alone leave a mode; under it, it could not grow again
FALL = 7  # e-foldings of the first variances, from the band's bottom to its top
LEAST = 1e-12  # of the variance that the data leave the mode which they see best


def smoother(frequencies: np.ndarray) -> np.ndarray:
    """The matrix of a running mean over the wavenumber, at least a few modes wide."""
    k = np.sqrt(frequencies - frequencies[0] + 2.5)
    index = np.arange(len(frequencies))
    spacing = (k[np.minimum(index + 2, index[-1])] - k[np.maximum(index - 2, 0)]) / 4
    widths = np.maximum(SMOOTHING, 1.2 * spacing)
    window = np.exp(-0.5 * ((k[:, None] - k) / widths[:, None]) ** 2)
    return window / window.sum(1, keepdims=True)


def falling(frequencies: np.ndarray) -> np.ndarray:
    """The shares of the mass that a field which fits in the band might give its modes."""
    shares = np.exp(-FALL * (frequencies - frequencies[0]) / max(np.ptp(frequencies), 1e-300))
    return shares / shares.sum()


def updated(
    prior: np.ndarray,
    smoothed: Callable[[np.ndarray], np.ndarray],
    components: int,
    information: np.ndarray,
    c: np.ndarray,
    steps: int,
) -> np.ndarray:
    """MacKay's update of the evidence, about the most probable `c` under the present prior."""
    x = c.view(float)
    evidence = information @ x + 2 * x / np.repeat(prior, 2)
    alone = 4 / np.maximum(_paired(information.diagonal()), 1e-300)  # a mode's variance, unaided
    for _ in range(steps):
        root = inverse_root(information, 2 / np.repeat(prior, 2))
        variances = np.einsum("ij,ij->j", root, root)
        mean = (root @ evidence) @ root
        seen = np.maximum(1 - _paired(variances) / prior, 1e-9)
        prior = smoothed(_paired(mean**2)) / smoothed(seen)
        # Modes that no sensor sees are no weaker for that than those above them.
        above = np.maximum.accumulate(prior.reshape(components, -1)[:, ::-1], 1)[:, ::-1].ravel()
        most = above.max()
        unseen = np.minimum(above, alone) + FLOOR * smoothed(np.minimum(alone, most))
        floor = np.where(alone > above, np.minimum(unseen, most), FLOOR * alone)
        prior = np.minimum(np.maximum(prior, floor), x @ x)
        # A field that is pressed to nothing, as by a user's wrong prior, must stay a number.
        prior = np.maximum(prior, LEAST * alone.min())
    return prior


def inverse_root(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The matrix R with Rᵀ R = (matrix + diagonal)⁻¹."""
    return linalg.lapack.dtrtri(_cholesky(matrix, diagonal), lower=True, overwrite_c=True)[0]


def inverse(matrix: np.ndarray) -> np.ndarray:
    """That of a positive-definite matrix."""
    lower = linalg.lapack.dpotri(_cholesky(matrix), lower=True, overwrite_c=True)[0]
    whole = lower + lower.T
    whole[np.diag_indices_from(whole)] /= 2
    return whole


def _cholesky(matrix: np.ndarray, diagonal: np.ndarray | float = 0.0) -> np.ndarray:
    """The lower factor of a matrix plus a diagonal, which rounding may have made indefinite."""
    for lift in (0, 1e-12, 1e-9, 1e-6, 1e-3):
        lifted = np.array(matrix.T, order="F")
        lifted[np.diag_indices_from(lifted)] = (matrix.diagonal() + diagonal) * (1 + lift)
        root, failed = linalg.lapack.dpotrf(lifted, lower=True, overwrite_a=True)
        if not failed and np.isfinite(root.diagonal()).all():  # not every LAPACK fails at a NaN
            return root
    raise FloatingPointError("The fit's curvature is not finite. Check q, the units and the data.")


def _paired(parts: np.ndarray) -> np.ndarray:
    return parts[::2] + parts[1::2]
