"""A camera's pixels as sensors of a field that is given by its coefficients in a box's modes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from nls_fem.discrete.waves import Axis, along
from nls_fem.forward.detector import optional, padded, real_part
from nls_fem.forward.model import (
    Derivative,
    Linearisation,
    Parameters,
    Part,
    chained,
    linear,
    linearised,
)

FAST_FROM = 48  # modes along an axis from which a fast transform beats a matrix


def pixels(axes: Sequence[Axis], centres: Sequence[np.ndarray], drifting: bool) -> Part:
    """From coefficients (times × modes) to the field at a grid's points (times × points).

    If the frames are `drifting`, each is displaced by its row of the parameter "drift".
    """
    before, wavenumbers, samplers = [], [], []
    for number, axis, x in zip(range(-len(axes), 0), axes, centres, strict=True):
        if axis.ends == "periodic":
            wavenumbers.append(axis.wavenumbers)
            samplers.append(_transform(axis, x, number) or _matrix(axis.values(x), number))
        elif drifting:  # a displaced sine is no sine, but its two plane waves only change phase
            k, to_waves = axis.plane_waves
            before.append(_matrix(to_waves, number))
            wavenumbers.append(k)
            samplers.append(_matrix(np.exp(1j * np.outer(x - axis.low, k)), number))
        else:
            samplers.append(_matrix(axis.values(x), number))
    if drifting:
        before.append(optional("drift", _drift(wavenumbers)))
    return _on_grids([axis.modes for axis in axes], [*before, *samplers], list(map(len, centres)))


def separable(matrices: Sequence[np.ndarray]) -> Part:
    """Apply one matrix along each axis of some frames."""
    parts = [_matrix(matrix, number) for number, matrix in enumerate(matrices, -len(matrices))]
    return _on_grids([m.shape[1] for m in matrices], parts, [len(m) for m in matrices])


def resampled(centres: Sequence[np.ndarray], blur: float, real: bool) -> Part:
    """Blur frames on an even grid by a Gaussian, and displace them, through their cosine series."""
    axes = [Axis(x[0] - (x[1] - x[0]) / 2, len(x) * (x[1] - x[0]), "NN", len(x)) for x in centres]
    analysis = [
        (axis.values(x) * np.exp(-0.5 * (blur * axis.wavenumbers) ** 2)).T / len(x)
        for axis, x in zip(axes, centres, strict=True)
    ]
    parts = [separable(analysis), pixels(axes, centres, drifting=True)]
    if real:
        return chained(linear(lambda values: values + 0j, np.real), *parts, real_part)
    return chained(*parts)


def _on_grids(given: Sequence[int], parts: Sequence[Part], made: Sequence[int]) -> Part:
    """Parts that turn frames of one shape into those of another, applied to frames as rows."""

    def flat(frames: np.ndarray) -> np.ndarray:
        return frames.reshape(len(frames), -1)

    unfold = linear(lambda rows: rows.reshape(-1, *given), flat)
    return chained(unfold, *parts, linear(flat, lambda rows: rows.reshape(-1, *made)))


def _drift(wavenumbers: Sequence[np.ndarray]) -> Part:
    """Displace each frame's plane waves: u(x) becomes u(x − drift)."""
    grids = [k.astype("f4") for k in np.ix_(*wavenumbers)]

    def angles(drift: np.ndarray) -> list[np.ndarray]:
        return [np.multiply.outer(d.astype("f4"), k) for d, k in zip(drift.T, grids, strict=True)]

    def displace(c: np.ndarray, parameters: Parameters) -> Linearisation:
        given = parameters["drift"]
        ramp = reduce(np.multiply, [np.exp(-1j * angle) for angle in angles(given[: len(c)])])
        moved = c * ramp

        def tangent(change: np.ndarray) -> np.ndarray:
            return -1j * sum(angles(change[: len(c)])) * moved

        def adjoint(weights: np.ndarray) -> np.ndarray:
            pull = (weights.conj() * moved).imag
            sums = [(pull * k).reshape(len(c), -1).sum(1) for k in grids]
            return padded(np.transpose(sums), given)

        by_input = Derivative(lambda change: change * ramp, lambda w: w * ramp.conj())
        return linearised(moved, by_input, {"drift": Derivative(tangent, adjoint)})

    return displace


def _matrix(matrix: np.ndarray, number: int) -> Part:
    matrix = matrix.astype("c8")
    adjoint = matrix.conj().T.copy()
    return linear(lambda c: along(matrix, c, number), lambda u: along(adjoint, u, number))


def _transform(axis: Axis, x: np.ndarray, number: int) -> Part | None:
    """A fast transform, if the points are the start of an even grid on the whole period."""
    if axis.modes < FAST_FROM or len(x) < 2:
        return None
    points = round(axis.length / (x[1] - x[0]))
    steps = np.arange(len(x)) * axis.length / points
    is_uneven = np.abs(x - x[0] - steps).max() > 1e-6 * axis.length
    if points < max(axis.modes, len(x)) or is_uneven:
        return None
    later_axes = -1 - number
    along_axis = (-1,) + (1,) * later_axes  # the shape in which a vector broadcasts along this one
    start = (points**0.5 * axis.values(x[0])).astype("c8").reshape(along_axis)
    carrier = np.exp(1j * axis.wavenumbers[0] * steps).astype("c8").reshape(along_axis)
    seen: Any = (..., slice(len(x))) + (slice(None),) * later_axes  # the given points of the grid

    def sample(c: np.ndarray) -> np.ndarray:
        return axis.synthesise(c * start, points, number)[seen] * carrier

    def adjoint(u: np.ndarray) -> np.ndarray:
        shape = list(u.shape)
        shape[number] = points
        whole = np.zeros(shape, u.dtype)
        np.multiply(u, carrier.conj(), out=whole[seen])
        return axis.analyse(whole, number) * start.conj()

    return linear(sample, adjoint)
