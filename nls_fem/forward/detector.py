"""What a detector does to the complex signal at its sensors. Arrays are times × sensors.

    reading = saturation(exposure · binning(part(gain · signal)) + offset + background)

Each function here is a part of the forward model, or makes one. A model chains those it needs.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from nls_fem.errors import InputError
from nls_fem.forward.model import Derivative, Linearisation, Parameters, Part, linear
from nls_fem.model.extensions import Detector

IDENTITY = Derivative(lambda change: change, lambda weights: weights)


def chain(
    part: str, names: Collection[str], points: np.ndarray, averaging: Part | None = None
) -> list[Part]:
    """The detector that reads a part of the signal at some points, with the named parameters."""
    parts = {
        "gains": gains,
        "part": PARTS[part],
        "averaging": averaging,
        "exposure": exposure,
        "offsets": offsets,
        "background": background(smooth_shapes(points)) if "background" in names else None,
    }
    return [made for name, made in parts.items() if made and name in ("part", "averaging", *names)]


def gains(signal: np.ndarray, parameters: Parameters) -> Linearisation:
    """Multiply each sensor's signal by its own complex gain."""
    gain = parameters["gains"]
    by_gain = Derivative(lambda change: change * signal, lambda w: np.sum(w * signal.conj(), 0))
    return Linearisation(gain * signal, _multiplying(gain), {"gains": by_gain})


def whole(signal: np.ndarray, _: Parameters) -> Linearisation:
    """Read the real and the imaginary part."""
    return Linearisation(signal, IDENTITY)


def real_part(signal: np.ndarray, _: Parameters) -> Linearisation:
    return Linearisation(signal.real, Derivative(np.real, lambda weights: weights + 0j))


def intensity(signal: np.ndarray, _: Parameters) -> Linearisation:
    """Read the squared modulus."""

    def tangent(change: np.ndarray) -> np.ndarray:
        return 2 * (signal.real * change.real + signal.imag * change.imag)

    derivative = Derivative(tangent, lambda weights: (2 * weights) * signal)
    return Linearisation(signal.real**2 + signal.imag**2, derivative)


PARTS: dict[str, Part] = {"complex": whole, "real": real_part, "intensity": intensity}


def binning(shape: tuple[int, ...], pixels: int) -> Part:
    """Turn values at the centres of bins, each so many pixels wide, into means over the bins.

    To second order, the mean exceeds the central value by (1 − pixels⁻²) h² Δ / 24.
    """
    weight = (1 - pixels**-2) / 24

    def mean(values: np.ndarray) -> np.ndarray:
        frames = values.reshape(-1, *shape)
        means = frames.copy()
        for axis in range(1, frames.ndim):
            step = np.moveaxis(weight * np.diff(frames, axis=axis), axis, 0)
            along = np.moveaxis(means, axis, 0)
            along[:-1] += step
            along[1:] -= step
        return means.reshape(values.shape)

    return linear(mean, mean)


def exposure(readings: np.ndarray, parameters: Parameters) -> Linearisation:
    """Multiply each frame by its exposure. The parameter is the logarithm of that factor."""
    factor = np.exp(parameters["exposure"][: len(readings), None]).astype(readings.real.dtype)
    exposed = factor * readings
    by_exposure = Derivative(
        lambda change: change[: len(factor), None].astype(factor.dtype) * exposed,
        lambda w: _padded(np.einsum("ts,ts->t", w.conj(), exposed).real, parameters["exposure"]),
    )
    return Linearisation(exposed, _multiplying(factor), {"exposure": by_exposure})


def offsets(readings: np.ndarray, parameters: Parameters) -> Linearisation:
    """Add each sensor's own constant."""
    by_offset = Derivative(
        lambda change: np.broadcast_to(change, readings.shape), lambda w: np.sum(w, 0)
    )
    return Linearisation(readings + parameters["offsets"], IDENTITY, {"offsets": by_offset})


def background(shapes: np.ndarray) -> Part:
    """Add to each frame its own combination of smooth shapes, given as shapes × sensors."""

    def add(readings: np.ndarray, parameters: Parameters) -> Linearisation:
        def combined(coefficients: np.ndarray) -> np.ndarray:
            return coefficients[: len(readings)].astype(shapes.dtype) @ shapes

        given = parameters["background"]
        by_background = Derivative(combined, lambda w: _padded(w.real @ shapes.T, given))
        return Linearisation(readings + combined(given), IDENTITY, {"background": by_background})

    return add


def smooth_shapes(points: np.ndarray) -> np.ndarray:
    """Polynomials up to degree 2 in each point's coordinates, the constant first: shapes × points.

    They are nearly orthogonal if the points fill their bounding box.
    """
    low, high = points.min(0), points.max(0)
    x = ((2 * points - low - high) / np.maximum(high - low, 1e-300)).T
    products = [x[i] * x[j] - (i == j) / 3 for i in range(len(x)) for j in range(i + 1)]
    return np.array([np.ones(len(points)), *x, *products], "f4")


def curve(own: Detector | None, unit: float) -> list[Part]:
    """The part for a user's detector, if there is one. A reading of 1 is `unit` in its units."""

    def respond(readings: np.ndarray, _: Parameters) -> Linearisation:
        assert own is not None
        ideal = unit * _as_reals(readings).astype(float)
        value = np.asarray(own.response(ideal)) / unit
        slope = np.asarray(own.slope(ideal))
        if value.shape != ideal.shape or np.iscomplexobj(value) or np.iscomplexobj(slope):
            raise InputError("response and slope must give a real number for each reading.")

        def like_readings(reals: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(reals, readings.real.dtype).view(readings.dtype)

        def scaled(change: np.ndarray) -> np.ndarray:
            return like_readings(slope * _as_reals(change.astype(readings.dtype)))

        return Linearisation(like_readings(value), Derivative(scaled, scaled))

    return [] if own is None else [respond]


def _as_reals(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).view(values.real.dtype)


def saturation(ceiling: np.ndarray) -> Part:
    """Cut each reading off at its own ceiling, which is infinite where it did not saturate."""
    return lambda readings, _: Linearisation(
        np.minimum(readings, ceiling), _multiplying(readings < ceiling)
    )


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
        return Linearisation(value, _multiplying(slope))

    return transform


def _multiplying(factor: np.ndarray) -> Derivative:
    conjugate = factor.conj() if np.iscomplexobj(factor) else factor
    return Derivative(lambda change: factor * change, lambda weights: conjugate * weights)


def _padded(gradient: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """A gradient for all frames, from that for the first few, which a model may be limited to."""
    return np.concatenate([gradient, np.zeros_like(parameter[len(gradient) :])])
