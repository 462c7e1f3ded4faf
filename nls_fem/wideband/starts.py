"""Starts for a fit to frames: a frame's modulus, with the curvature that the widths show."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, ndimage

from nls_fem.forward.model import Parameters
from nls_fem.instrument.beam import block_means
from nls_fem.instrument.view import View
from nls_fem.wideband.frame_level import FrameLevel
from nls_fem.wideband.prior import white

CORE = 0.03  # of a frame's peak; what lies below it would spoil the moments


def widths(view: View) -> np.ndarray | None:
    """The beam's covariance matrix as a parabola in time: powers of t × 2 × 2.

    That is exact for the linear equation in open space. None if the frames hold no whole beam.
    """
    if view.light != "beam" or len(view.times) < 2:
        return None
    size = math.ceil(max(view.values.shape[1:]) / 128)
    axes = [x[: len(x) // size * size].reshape(-1, size).mean(1) for x in view.x]
    x = np.array(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)
    frames = np.nan_to_num(block_means(view.values, size)).reshape(len(view.times), -1)
    weights = np.maximum(frames - CORE * frames.max(1, keepdims=True), 0)
    moments = np.array([np.cov(x, aweights=w + 1e-30, ddof=0) for w in weights])
    moments += np.diag(size * view.pitch) ** 2 / 12
    fitted = np.polynomial.polynomial.polyfit(
        view.times / view.duration,
        moments.reshape(-1, 4),
        min(len(moments) - 1, 2),
        w=1 / np.trace(moments, axis1=1, axis2=2),
    )
    return (
        np.pad(fitted, ((0, 3 - len(fitted)), (0, 0))).reshape(3, 2, 2)
        / view.duration ** np.arange(3)[:, None, None]
    )


def divergence(parabola: np.ndarray | None) -> float:
    """The beam's root mean square wavenumber. Its covariance grows as 4 ⟨k kᵀ⟩ t²."""
    return 0.0 if parabola is None else math.sqrt(max(np.trace(parabola[2]), 0)) / 2


def start(
    level: FrameLevel, parabola: np.ndarray | None, used: np.ndarray, number: int
) -> Parameters:
    """One of many starts. Each takes another frame, and the later ones a rougher random phase."""
    frames, view = np.flatnonzero(used), level.view
    parameters = level.neutral(np.zeros(0))
    exposures = np.zeros(len(used))
    if "exposure" in parameters and level.part == "intensity":
        means = level.data.sum(1) / (level.present.sum(1) if view.light == "filling" else 1)
        exposures = np.log(np.maximum(means, 1e-3 * np.abs(means).max()))
        parameters["exposure"] = exposures = exposures - exposures.mean()
    if level.box.takes_steps:
        frames = frames[:1]  # only the linear equation is easily run backwards
    # The sharpest frame lies nearest to a focus, where the phase is simplest.
    sharpness = np.sum(level.data[frames].real ** 2, 1) / (
        np.sum(level.data[frames].real, 1) ** 2 + 1e-30
    )
    frame = (
        frames[np.argsort(-sharpness)[number // 2 % len(frames)]]
        if view.light == "beam"
        else frames[number // 2 % len(frames)]
    )
    values, t = level.data[frame], float(level.times[frame])
    if view.light == "filling":
        values = np.where(level.present[frame], values, values[level.present[frame]].mean())
    if level.part == "intensity":
        values = np.sqrt(np.maximum(values, 0) * math.exp(-exposures[frame]))
        values = values * np.exp(1j * _phase(level, values, parabola, t, number))
    c = _analysed(level, values) * np.exp(-level.basis.rates * t)
    return parameters | {"field": c.astype("c8")}


def _analysed(level: FrameLevel, values: np.ndarray) -> np.ndarray:
    """Light that fills the frames goes on beyond them, as a plane wave for a start."""
    mean = values.mean() * (level.view.light == "filling" and level.box.is_open)
    c = level.analysed(values - mean)
    c[level.basis.wavenumbers.argmin()] += mean
    return c


def _phase(
    level: FrameLevel, modulus: np.ndarray, parabola: np.ndarray | None, t: float, number: int
) -> np.ndarray:
    """The quadratic phase ½ xᵀ A x, with Σ′ = 2 (A Σ + Σ A), and a smooth random one."""
    weights = modulus**2 / (np.sum(modulus**2) + 1e-30)
    x = level.points - weights @ level.points
    covariance = (x.T * weights) @ x + 1e-12 * np.eye(2)
    phase = np.zeros(len(x))
    if parabola is not None:
        curvature = linalg.solve_continuous_lyapunov(covariance, parabola[1] / 2 + parabola[2] * t)
        phase = np.einsum("ni,ij,nj->n", x, curvature, x) / 2
    random = np.random.default_rng(number)
    radius = math.sqrt(np.trace(covariance) / 2)
    if number % 2 and level.view.light != "filling":
        # A descent cannot make or move a vortex easily, so these starts bring some near the centre.
        a, b = x.T / radius
        terms = np.array(
            [
                0.3 + 0 * a,
                a,
                b,
                *(0.4 * (number % 4 == 3) * np.array([a * a - 1, a * b, b * b - 1])),
            ]
        )
        if number in (1, 5):
            return phase + np.angle(a + 1j * b * (3 - number) / 2)
        return phase + np.angle(white(random, (len(terms),)) @ terms)
    # A start with a symmetry would keep it, so even the first has a little roughness.
    width = min(radius / (level.bin * level.view.pitch.mean()) / 2, 8)
    rough = ndimage.gaussian_filter(white(random, level.shape).real, width, mode="wrap").ravel()
    strength = 0.05 if level.view.light == "filling" else min(0.3 + 0.15 * number, 2.0)
    return phase + strength * rough / rough.std()
