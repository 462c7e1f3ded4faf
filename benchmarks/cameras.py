"""Stacks of images as a camera would save them, of a known field. They use none of the package.

The field is propagated by its angular spectrum, on a grid twice as wide as the sensor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

WAVELENGTH, PIXEL = 0.6, 4.0  # micrometres
KINDS = ("aberrated", "lobes", "vortex", "speckle", "hologram")


@dataclass(frozen=True)
class Stack:
    """Images, with the initial field on the first one's pixels."""

    images: np.ndarray  # frames × rows × columns
    times: np.ndarray
    truth: np.ndarray  # rows × columns
    exposures: np.ndarray
    drifts: np.ndarray  # frames × (x, y)

    @property
    def points(self) -> np.ndarray:
        y, x = ((np.arange(n) - (n - 1) / 2) * PIXEL for n in self.truth.shape)
        return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)

    def error(self, found: np.ndarray) -> float:
        """That of a field at `points`, up to a factor and a tilt, which free unknowns hide."""
        found, truth = np.nan_to_num(found).reshape(self.truth.shape), self.truth
        product = found.conj() * truth
        for _ in range(3):
            for axis in (0, 1):
                place = np.indices(truth.shape)[axis]
                lag = max(
                    round(np.sqrt(np.cov(place.ravel(), aweights=np.abs(product).ravel()))), 1
                )
                tilt = np.angle(
                    np.vdot(np.roll(product, lag, axis)[place >= lag], product[place >= lag])
                )
                product = product * np.exp(-1j * tilt / lag * place)
        overlap = abs(product.sum()) / np.linalg.norm(found) / np.linalg.norm(truth)
        return float(np.sqrt(max(1 - overlap**2, 0)))


def field(kind: str, x: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Near a focus, with lengths in units of the beam's radius."""

    def rough(width: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(
            random.normal(size=x.shape), width / (x[0, 1] - x[0, 0]), mode="wrap"
        )
        return noise / noise.std()

    envelope, turn = np.exp(-(x**2) - y**2), random.uniform(0, np.pi)
    a, b = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    if kind == "hologram":  # specks that absorb and delay, in even light
        specks = ndimage.gaussian_filter(
            1.0 * (rough(0.15) > 2), 0.08 / (x[0, 1] - x[0, 0]), mode="wrap"
        )
        return np.exp((-0.4 + 0.8j) * specks)
    if kind == "speckle":
        return np.exp(-((x**2 + y**2) ** 2) / 4) * (rough(0.3) + 1j * rough(0.3))
    shape = {"aberrated": 1, "lobes": a * (1 + 0.2j * b), "vortex": a + 0.8j * b}[kind]
    return shape * envelope * np.exp(0.4j * (a**2 - b**2) + 0.35j * rough(0.7) + 0.1 * rough(0.6))


def stack(
    kind: str,
    seed: int,
    *,
    size: int = 256,
    radius: float = 14.0,
    frames: int = 6,
    peak: float = 2500.0,
    flicker: float = 0.0,
    defects: bool = True,
) -> Stack:
    """Draw a field of some kind, and photograph it.

    Args:
        kind: One of `KINDS`.
        seed: Of everything that is drawn.
        size: The sensor's rows. It has a quarter more columns.
        radius: The beam's, in pixels.
        frames: How many to take, on both sides of the focus.
        peak: The counts of the brightest pixel in a typical frame. The camera saturates at 4095.
        flicker: The relative size of a change that the field undergoes from frame to frame.
        defects: Whether there are drift, uneven exposure, room light and hot pixels.
    """
    random, shape = np.random.default_rng(seed), (size, size * 5 // 4)
    y, x = np.meshgrid(*((np.arange(2 * n) - n + 0.5) / radius for n in shape), indexing="ij")
    ky, kx = np.meshgrid(*(2 * np.pi * fft.fftfreq(2 * n, PIXEL) for n in shape), indexing="ij")
    spectrum, filling = fft.fft2(field(kind, x, y, random)), kind == "hologram"
    reach = (
        np.pi
        * (radius * PIXEL) ** 2
        / WAVELENGTH
        * {"speckle": 0.5, "hologram": 0.15}.get(kind, 1.5)
    )
    times = reach * (
        np.linspace(-1, 1, frames) + random.uniform(-0.3, 0.3, frames) / frames + 1.3 * filling
    )
    drifts = (
        random.uniform(-1, 1, (frames, 2)) * size * PIXEL * (0.03 if filling else 0.15) * defects
    )
    exposures = np.exp(random.normal(0, 0.25, frames) * defects)
    sensor = tuple(slice(n // 2, n // 2 + n) for n in shape)

    def seen(spectrum: np.ndarray, k: int) -> np.ndarray:
        phase = (
            WAVELENGTH / (4 * np.pi) * (kx**2 + ky**2) * times[k]
            + kx * drifts[k, 0]
            + ky * drifts[k, 1]
        )
        return fft.ifft2(spectrum * np.exp(-1j * phase))[sensor]

    light = []
    for k in range(frames):
        other = fft.fft2(field("speckle", x, y, random)) if flicker else spectrum
        change = flicker * other * np.linalg.norm(spectrum) / np.linalg.norm(other)
        light.append(exposures[k] * np.abs(seen(spectrum + change, k)) ** 2)
    gain = peak / np.median(np.max(light, axis=(1, 2)))
    ramp = np.linspace(0, 1, size)[:, None] ** 2 + np.linspace(0, 0.5, shape[1])
    room = defects * (not filling) * (60 + random.uniform(20, 120, (frames, 1, 1)) * ramp)
    counts = random.poisson(gain * np.array(light) + room) + random.normal(0, 3, (frames, *shape))
    counts[
        :, random.integers(size, size=12 * defects), random.integers(size, size=12 * defects)
    ] = 4095
    images = np.clip(np.rint(counts), 0, 4095).astype(np.uint16)
    return Stack(images, times, np.sqrt(gain) * seen(spectrum, 0), exposures, drifts)
