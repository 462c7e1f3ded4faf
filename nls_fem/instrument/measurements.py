"""Readings of the wall flux, and the paper's noise model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.errors import InputError

FEWEST_SAMPLES = 8


@dataclass(frozen=True, init=False, eq=False)
class Measurements:
    """The outward normal derivative at points of the wall, the same on every rank.

    Args:
        points: Sensors × coordinates, in any order and at any spacing.
        times: The times of the samples, evenly spaced or not.
        flux: Complex, times × sensors. NaN marks a missing value.
        name: What messages call these data.
    """

    points: np.ndarray
    times: np.ndarray
    flux: np.ndarray
    name: str
    notes: tuple[str, ...]

    def __init__(
        self, points: ArrayLike, times: ArrayLike, flux: ArrayLike, name: str = "The data"
    ) -> None:
        try:
            arrays = _tidy(
                _numbers("points", points, float),
                _numbers("times", times, float),
                _numbers("flux", flux, complex),
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for key, value in zip(("points", "times", "flux", "notes"), arrays, strict=True):
            object.__setattr__(self, key, value)
        object.__setattr__(self, "name", name)

    def with_noise(self, level: float, seed: int = 0) -> Measurements:
        """The flux times 1 + level z, with z uniform in the complex unit disc."""
        if not 0 <= level < math.inf:
            raise InputError(f"noise must not be negative, but is {level}.")
        area, turn = np.random.default_rng(seed).random((2, *self.flux.shape))
        noisy = self.flux * (1 + level * np.sqrt(area) * np.exp(2j * np.pi * turn))
        return Measurements(self.points, self.times, noisy, self.name)


def _numbers(key: str, values: ArrayLike, dtype: type) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"`{key}` has rows of unequal length.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"`{key}` must hold numbers, not {array.dtype}.")
    if dtype is float and np.any(array.imag):
        raise InputError(f"`{key}` must be real.")
    array = (array.real if dtype is float else array).astype(dtype, order="C")
    if np.ma.is_masked(values):
        array[np.ma.getmaskarray(values)] = np.nan
    if dtype is float and not np.isfinite(array).all():
        raise InputError(f"`{key}` holds values that are not finite.")
    return array


def _tidy(
    points: np.ndarray, times: np.ndarray, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    times, notes = np.atleast_1d(times.squeeze()), []
    if times.ndim != 1:
        raise InputError(f"`times` must be a list, but has the shape {times.shape}.")
    flux = flux[:, None] if flux.ndim == 1 else flux
    if flux.ndim != 2 or len(times) not in flux.shape:
        raise InputError(f"`flux` has the shape {flux.shape}, not {len(times)} times × sensors.")
    if len(flux) != len(times):
        flux = np.ascontiguousarray(flux.T)
        notes.append("The flux array was sensors × times, and has been transposed.")
    sensors, shape = flux.shape[1], points.shape
    if points.ndim < 2:
        points = points.reshape((1, -1) if sensors == 1 else (-1, 1))
    if points.ndim == 2 and len(points) != sensors:
        points = np.ascontiguousarray(points.T)
    if points.ndim != 2 or len(points) != sensors or not 1 <= points.shape[1] <= 3:
        raise InputError(f"`points` has the shape {shape}, not {sensors} sensors × coordinates.")
    if len(times) == sensors and _roughness(flux) > 4 * _roughness(flux.T):
        notes.append("The flux array is square, and smoother along its rows: is it transposed?")

    if np.any(np.diff(times) <= 0):
        order = np.argsort(times)
        times, flux = times[order], flux[order]
        if len(repeated := times[1:][np.diff(times) == 0]):
            raise InputError(f"`times` must increase, but {repeated[0]:g} occurs twice.")
    if len(times) < FEWEST_SAMPLES:
        raise InputError(f"{len(times)} times are too few; at least {FEWEST_SAMPLES} are needed.")
    present = np.isfinite(flux)
    if not present.any():
        raise InputError("the flux has no finite value.")
    flux[~present] = np.nan
    return points, times, flux, tuple(notes)


def _roughness(flux: np.ndarray) -> float:
    return float(np.nansum(np.abs(np.diff(flux, axis=0))))
