"""A Gaussian prior that follows the field's own spread, in wavenumber and in space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nls_fem.forward.fourier import FourierBasis

SMOOTHING = 2.0  # in modes, or in grid points: the width over which squared moduli are averaged
STIFFEST = 0.5  # the prior's precision in space, over the data's; more would darken dim parts
WINGS = 5.0  # the modes that a field reaches, over the few that hold most of its power
FLOOR = 0.02  # of the variance that the data alone leave a mode; under it, it could not grow again


@dataclass(frozen=True, eq=False)
class Prior:
    """The precision is the sum of a diagonal in the modes and a diagonal at the grid's points."""

    basis: FourierBasis
    in_modes: np.ndarray
    in_space: np.ndarray | None = None

    def mult(self, c: np.ndarray) -> np.ndarray:
        """The precision times coefficients."""
        product = self.in_modes * c
        if self.in_space is not None:
            product += self.basis.analyse(self.in_space * self.basis.synthesise(c))
        return product

    def root_mult(self, random: np.random.Generator) -> np.ndarray:
        """A draw whose real and imaginary parts have the precision as their covariance."""
        draw = np.sqrt(self.in_modes) * white(random, self.in_modes.shape)
        if self.in_space is not None:
            points = len(self.in_space)
            draw += self.basis.analyse(np.sqrt(points * self.in_space) * white(random, (points,)))
        return draw


def white(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Complex numbers whose two parts have unit variance."""
    return random.standard_normal((*shape, 2), "f4").view("c8")[..., 0]


def prior_for(
    basis: FourierBasis,
    c: np.ndarray,
    information: np.ndarray | float,
    density: np.ndarray | None,
    adaptive: bool,
) -> Prior:
    """The prior for a field like `c`.

    Args:
        basis: The modes.
        c: The present coefficients.
        information: The data's precision of each coefficient's real part.
        density: The |u|² to expect at the grid's points, if anything is known of it. Intensities
            say little about a dark region, and a fit would fill it with a copy of their noise.
        adaptive: Whether each mode's variance follows the field. That is empirical Bayes, and suits
            a fit that is near its answer. Earlier on, it would hold the fit in a false minimum.
    """
    power = smoothed(np.abs(c.astype(complex)) ** 2, basis.shape) + 1e-300
    variance = np.full(len(c), power.max())
    if adaptive:
        # A fitted mode is shrunk by its share γ of data, and MacKay's variance is |c|² / γ.
        variance = power / 2 + np.sqrt(power**2 / 4 + 2 * power / information)
    variance = np.maximum(variance, FLOOR * 2 / information)
    if density is None:
        return Prior(basis, (2 / variance).astype("f4"))
    # A field that is spread over n modes has n independent values in the box. The prior on the
    # modes counts them too, so this one takes no more than half of the band.
    modes = min(WINGS * power.sum() ** 2 / np.sum(power**2), np.count_nonzero(c) / 2)
    typical = float(np.average(information + 0 * power, weights=power))
    in_space = 2 * modes / (density + 2 * modes / (STIFFEST * typical))
    return Prior(basis, (2 / variance).astype("f4"), in_space.astype("f4"))


def smoothed(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ndimage.gaussian_filter(values.reshape(shape), SMOOTHING, mode="nearest").ravel()
