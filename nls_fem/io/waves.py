"""A series of waves, to and from the arrays of a result's archive."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from nls_fem.discrete.evolution import Waves
from nls_fem.discrete.waves import Axis

_OF_AXES = ("low", "length", "ends", "modes")
_ARRAYS = ("rates", "knots", "envelopes", "window")


def arrays_of_waves(waves: Waves) -> dict[str, np.ndarray]:
    axes = {key: np.array([getattr(axis, key) for axis in waves.axes]) for key in _OF_AXES}
    arrays = {key: getattr(waves, key) for key in _ARRAYS}
    return axes | arrays | {"duration": np.array(waves.duration)}


def waves_of(arrays: dict[str, np.ndarray], space: fem.FunctionSpace) -> Waves:
    axes = [Axis(*row) for row in zip(*(arrays[key].tolist() for key in _OF_AXES), strict=True)]
    stored = {key: arrays[key] for key in _ARRAYS}
    return Waves(axes, duration=float(arrays["duration"]), space=space, **stored)
