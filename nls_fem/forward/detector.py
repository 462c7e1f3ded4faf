"""What a detector does to the complex signal at its sensors. Arrays are times × sensors.

    reading = saturation(exposure · sums(part(gain · signal)) + offset + background)

Each function here is a part of the forward model, or makes one. The sums are those of bins, of a
line of sight, of a blur and of a slow shutter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from nls_fem.forward.model import Derivative, Linearisation, Parameters, Part, linear, linearised
from nls_fem.model.extensions import Detector
from nls_fem.runtime.errors import InputError

IDENTITY = Derivative(lambda change: change, lambda weights: weights)
whole = linear(IDENTITY.apply, IDENTITY.adjoint)  # reads the real and the imaginary part
real_part = linear(np.real, lambda weights: weights + 0j)


def chain(
    part: str, points: np.ndarray, sums: Sequence[Part] = (), even: bool = True
) -> list[Part]:
    """The detector that reads a part of the signal at some points.

    Its background has a constant part only if `even`.
    """
    shapes = smooth_shapes(points)
    if not even:
        shapes[0] = 0
    after = {"exposure": exposure, "offsets": offsets, "background": background(shapes)}
    corrections = [optional(name, effect) for name, effect in after.items()]
    return [optional("gains", gains), PARTS[part], *sums, *corrections]


def optional(name: str, part: Part) -> Part:
    """A part that does nothing unless its parameter is given."""
    return lambda x, given: part(x, given) if name in given else whole(x, given)


def gains(signal: np.ndarray, parameters: Parameters) -> Linearisation:
    """Multiply each sensor's signal by its own complex gain."""
    gain = parameters["gains"]
    by_gain = Derivative(lambda change: change * signal, lambda w: np.sum(w * signal.conj(), 0))
    return linearised(gain * signal, _multiplying(gain), {"gains": by_gain})


def intensity(signal: np.ndarray, _: Parameters) -> Linearisation:
    def tangent(change: np.ndarray) -> np.ndarray:
        return 2 * (signal.real * change.real + signal.imag * change.imag)

    derivative = Derivative(tangent, lambda weights: (2 * weights) * signal)
    return linearised(signal.real**2 + signal.imag**2, derivative)


PARTS: dict[str, Part] = {"complex": whole, "real": real_part, "intensity": intensity}


def binning(within: np.ndarray, pixels: int) -> Part:
    """Turn values at the centres of bins, each so many pixels wide, into means over the bins.

    To second order, the mean exceeds the central value by (1 − pixels⁻²) h² Δ / 24. `within` is a
    mask of the bins that have a value.
    """
    views = (np.moveaxis(within, axis, -1) for axis in range(within.ndim))
    weights = [np.float32((1 - pixels**-2) / 24) * (v[..., 1:] & v[..., :-1]) for v in views]

    def mean(values: np.ndarray) -> np.ndarray:
        frames = values.reshape(-1, *within.shape)
        means = frames.copy()
        for axis, weight in enumerate(weights, 1):
            step = weight * np.moveaxis(np.diff(frames, axis=axis), axis, -1)
            along = np.moveaxis(means, axis, -1)
            along[..., :-1] += step
            along[..., 1:] -= step
        return means.reshape(values.shape)

    return linear(mean, mean)


def column_sums(shape: tuple[int, ...], axis: int, spacing: float) -> Part:
    """Integrate frames of some shape along one of their axes."""

    def integrate(values: np.ndarray) -> np.ndarray:
        return spacing * values.reshape(-1, *shape).sum(1 + axis).reshape(len(values), -1)

    def spread(weights: np.ndarray) -> np.ndarray:
        columns = spacing * weights.reshape(-1, *shape[:axis], 1, *shape[axis + 1 :])
        return np.repeat(columns, shape[axis], 1 + axis).reshape(len(weights), -1)

    return linear(integrate, spread)


def shutter(shares: np.ndarray) -> Part:
    """Each reading is a mean over so many moments in a row, with these weights."""
    shares = shares.astype("f4")[:, None]
    return linear(
        lambda values: np.sum(values.reshape(-1, len(shares), values.shape[1]) * shares, 1),
        lambda weights: (weights[:, None] * shares).reshape(-1, weights.shape[1]),
    )


def exposure(readings: np.ndarray, parameters: Parameters) -> Linearisation:
    """Multiply each frame by its exposure. The parameter is the logarithm of that factor."""
    factor = np.exp(parameters["exposure"][: len(readings), None]).astype(readings.real.dtype)
    exposed = factor * readings
    by_exposure = Derivative(
        lambda change: change[: len(factor), None].astype(factor.dtype) * exposed,
        lambda w: padded(np.einsum("ts,ts->t", w.conj(), exposed).real, parameters["exposure"]),
    )
    return linearised(exposed, _multiplying(factor), {"exposure": by_exposure})


def offsets(readings: np.ndarray, parameters: Parameters) -> Linearisation:
    """Add each sensor's own constant."""
    by_offset = Derivative(partial(np.broadcast_to, shape=readings.shape), lambda w: np.sum(w, 0))
    return linearised(readings + parameters["offsets"], IDENTITY, {"offsets": by_offset})


def background(shapes: np.ndarray) -> Part:
    """Add to each frame its own combination of smooth shapes, given as shapes × sensors."""

    def add(readings: np.ndarray, parameters: Parameters) -> Linearisation:
        def combined(coefficients: np.ndarray) -> np.ndarray:
            return coefficients[: len(readings)].astype(shapes.dtype) @ shapes

        given = parameters["background"]
        by_background = Derivative(combined, lambda w: padded(w.real @ shapes.T, given))
        return linearised(readings + combined(given), IDENTITY, {"background": by_background})

    return add


def smooth_shapes(points: np.ndarray) -> np.ndarray:
    """Polynomials up to degree 2 in each point's coordinates, the constant first: shapes × points.

    They are nearly orthogonal if the points fill their bounding box.
    """
    low, high = points.min(0), points.max(0)
    x = ((2 * points - low - high) / np.maximum(high - low, 1e-300)).T
    # A square less its mean over (−1, 1) is orthogonal to the constant.
    pairs = zip(*np.tril_indices(len(x)), strict=True)
    products = [x[i] ** 2 - 1 / 3 if i == j else x[i] * x[j] for i, j in pairs]
    return np.array([np.ones(len(points)), *x, *products], "f4")


def curve(own: Detector | None, unit: float) -> list[Part]:
    """The part for a user's detector, if there is one. A reading of 1 is `unit` in its units."""
    if own is None:
        return []

    def respond(readings: np.ndarray, _: Parameters) -> Linearisation:
        ideal = unit * _as_reals(readings).astype(float)
        value = np.asarray(own.response(ideal)) / unit
        slope = np.asarray(own.slope(ideal))
        if value.shape != ideal.shape or np.iscomplexobj(value) or np.iscomplexobj(slope):
            raise InputError("response and slope must give a real number for each reading.")

        def like_readings(reals: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(reals, readings.real.dtype).view(readings.dtype)

        def scaled(change: np.ndarray) -> np.ndarray:
            return like_readings(slope * _as_reals(change.astype(readings.dtype)))

        return linearised(like_readings(value), Derivative(scaled, scaled))

    return [respond]


def _as_reals(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).view(values.real.dtype)


def saturation(ceiling: np.ndarray) -> Part:
    """Cut each reading off at its own ceiling, which is infinite where it did not saturate."""

    def cut(readings: np.ndarray, _: Parameters) -> Linearisation:
        own = ceiling[: len(readings)]
        return linearised(np.minimum(readings, own), _multiplying(readings < own))

    return cut


def anscombe(knee: np.ndarray) -> Part:
    """Anscombe's transform √(reading + knee), continued as a straight line below zero.

    It gives equal variance to readings whose own is in proportion to reading + knee, as that of
    photon noise and read noise together is.
    """

    def transform(readings: np.ndarray, _: Parameters) -> Linearisation:
        positive = np.maximum(readings, 0)
        root = np.sqrt(positive + knee)
        slope = 0.5 / root
        # This form of √(reading + knee) − √knee keeps its digits under a large knee.
        value = positive / (root + np.sqrt(knee)) + slope * (readings - positive)
        return linearised(value, _multiplying(slope))

    return transform


def _multiplying(factor: np.ndarray) -> Derivative:
    conjugate = factor.conj()
    return Derivative(lambda change: factor * change, lambda weights: conjugate * weights)


def padded(gradient: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """A gradient for all frames, from that for the first few, which a model may be limited to."""
    return np.concatenate([gradient, np.zeros_like(parameter[len(gradient) :])])
