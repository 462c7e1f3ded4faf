"""A camera's pixels as sensors of a field that is given by its coefficients in a box's modes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nls_fem.discrete.waves import Axis, along
from nls_fem.forward.model import Derivative, Linearisation, Parameters, Part, linear

FAST_FROM = 48  # modes along an axis from which a fast transform beats a matrix


def pixels(axes: Sequence[Axis], centres: Sequence[np.ndarray], drifting: bool) -> list[Part]:
    """The parts from coefficients (times × modes) to the field at a grid's points (times × points).

    If the frames are `drifting`, each is displaced by its row of the parameter "drift".
    """
    shape = tuple(axis.modes for axis in axes)
    parts = [linear(lambda c: c.reshape(-1, *shape), lambda c: c.reshape(len(c), -1))]
    wavenumbers, samplers = [], []
    for number, axis, x in zip((-2, -1), axes, centres, strict=True):
        if axis.ends == "periodic":
            wavenumbers.append(axis.wavenumbers)
            samplers.append(_transform(axis, x, number) or _matrix(axis.values(x), number))
        elif drifting:  # a displaced sine is no sine, but its two plane waves only change phase
            k, to_waves = axis.plane_waves
            parts.append(_matrix(to_waves, number))
            wavenumbers.append(k)
            samplers.append(_matrix(np.exp(1j * np.outer(x - axis.low, k)), number))
        else:
            samplers.append(_matrix(axis.values(x), number))
    grid = tuple(map(len, centres))
    flatten = linear(lambda u: u.reshape(len(u), -1), lambda u: u.reshape(-1, *grid))
    return [*parts, *([_drift(*wavenumbers)] if drifting else []), *samplers, flatten]


def _drift(kx: np.ndarray, ky: np.ndarray) -> Part:
    """Displace each frame's plane waves: u(x) becomes u(x − drift)."""
    kx, ky = kx.astype("f4"), ky.astype("f4")

    def displace(c: np.ndarray, parameters: Parameters) -> Linearisation:
        dx, dy = parameters["drift"].T
        ramp = np.exp(-1j * np.outer(dx, kx)).astype("c8")[:, :, None]
        ramp = ramp * np.exp(-1j * np.outer(dy, ky)).astype("c8")[:, None]
        moved = c * ramp

        def tangent(change: np.ndarray) -> np.ndarray:
            dx, dy = change.astype("f4").T[..., None, None]
            return -1j * (dx * kx[:, None] + dy * ky) * moved

        def adjoint(weights: np.ndarray) -> np.ndarray:
            pull = (weights.conj() * moved).imag
            return np.c_[pull.sum(2) @ kx, pull.sum(1) @ ky]

        by_input = Derivative(lambda change: change * ramp, lambda w: w * ramp.conj())
        return Linearisation(moved, by_input, {"drift": Derivative(tangent, adjoint)})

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
    if points < max(axis.modes, len(x)) or np.abs(x - x[0] - steps).max() > 1e-6 * axis.length:
        return None
    spread = (slice(None), None)[:-number]
    start = (points**0.5 * axis.values(x[0])).astype("c8")[spread]
    carrier = np.exp(1j * axis.wavenumbers[0] * steps).astype("c8")[spread]
    seen = (..., slice(len(x)), slice(None))[: 1 - number]

    def sample(c: np.ndarray) -> np.ndarray:
        return axis.synthesise(c * start, points, number)[seen] * carrier

    def adjoint(u: np.ndarray) -> np.ndarray:
        shape = list(u.shape)
        shape[number] = points
        padded = np.zeros(shape, u.dtype)
        np.multiply(u, carrier.conj(), out=padded[seen])
        return axis.analyse(padded, number) * start.conj()

    return linear(sample, adjoint)
