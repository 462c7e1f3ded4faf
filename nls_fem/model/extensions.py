"""What a user may write outside the package and pass in: a sensor, a detector and a prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from nls_fem.geometry.points import in_3d
from nls_fem.model.coefficients import one_for_each
from nls_fem.runtime.errors import InputError


@runtime_checkable
class Sensor(Protocol):
    """A sensor that reads a weighted sum of the field, or of the flux, at several points."""

    def footprint(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points [n, coordinate] and the weights [n] of the sensor at `point`."""


@runtime_checkable
class Detector(Protocol):
    """A curve that every real reading passes through. A complex reading's two parts each do."""

    def response(self, readings: np.ndarray) -> np.ndarray:
        """What is recorded for these ideal readings, entry by entry."""

    def slope(self, readings: np.ndarray) -> np.ndarray:
        """The derivative of `response`."""


@runtime_checkable
class Prior(Protocol):
    """Knowledge of where the initial field lies."""

    def deviation(self, x: np.ndarray) -> np.ndarray:
        """The |u₀| to expect at the points x[3, n]: 0 where it vanishes, inf if it is not known."""


@dataclass(frozen=True)
class Extensions:
    """Those that were passed in. Each is called with the same arguments on every rank."""

    sensor: Sensor | None = None
    detector: Detector | None = None
    prior: Prior | None = None

    def __post_init__(self) -> None:
        for name, protocol in {"sensor": Sensor, "detector": Detector, "prior": Prior}.items():
            given = getattr(self, name)
            if given is not None and not isinstance(given, protocol):
                methods = " and ".join(f"`{key}`" for key in vars(protocol) if key[0] != "_")
                raise InputError(f"{name} must be an object whose methods include {methods}.")

    def __bool__(self) -> bool:
        return bool(self.given)

    @property
    def given(self) -> list[str]:
        return [name for name, part in vars(self).items() if part is not None]


def footprints(sensor: Sensor, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """All the points that some sensors read, and the matrix from those values to the readings."""
    places, weights = [], []
    for point in points:
        where, share = (np.asarray(array) for array in sensor.footprint(point.copy()))
        sound = share.ndim == 1 and where.size > 0 and where.size == share.size * len(point)
        if not (sound and np.isrealobj(where) and np.isfinite([where.sum(), share.sum()]).all()):
            raise InputError(
                f"footprint must give finite points [n, {len(point)}] and weights [n], but "
                f"gave the shapes {where.shape} and {share.shape} at {point.tolist()}."
            )
        places.append(where.reshape(len(share), -1))
        weights.append(sparse.coo_array(1.0 * share[None]))
    return np.concatenate(places).astype(float), sparse.block_diag(weights, "csr")


def variance_of(prior: Prior, x: np.ndarray) -> np.ndarray:
    """The |u₀|² that a prior expects at the points x[n, coordinate]."""
    padded = in_3d(x).T
    deviation = one_for_each("deviation", prior.deviation(padded), len(x))
    if np.iscomplexobj(deviation) or not np.all(deviation >= 0):
        raise InputError("deviation must be real, and neither negative nor NaN.")
    return deviation.astype(float) ** 2
