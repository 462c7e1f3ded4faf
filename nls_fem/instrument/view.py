"""The part of a camera's frames that a fit looks at: cleaned, cropped, and in scaled variables."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads ndimage on first use
from scipy import fft

from nls_fem.errors import InputError
from nls_fem.geometry.scales import Scales
from nls_fem.instrument import beam
from nls_fem.instrument.frames import FEWEST_PIXELS, Frames
from nls_fem.instrument.record import interval, samples_in

STRAY = 0.03  # a share of a frame's light outside the window that is worth a note
DARK = 0.02  # of a frame's peak: the level below which the root of an intensity is mostly noise


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """Each frame's window, which may follow the light. Its axes are those of the first frame."""

    data: Frames
    scales: Scales
    final_time: float  # on the data's clock
    samples: np.ndarray  # which of the data's frames are used
    x: tuple[np.ndarray, np.ndarray]  # the pixels' scaled coordinates, rising
    values: np.ndarray  # frames × x × y, over `unit`, and NaN where nothing is known
    saturated: np.ndarray  # where the values are only lower bounds
    unit: float  # of the readings
    displacements: np.ndarray  # of each window, in the case's units
    backgrounds: np.ndarray  # what was subtracted: each frame's polynomial, as `beam` has it
    levels: np.ndarray  # the mean of that over each window
    light: str  # "beam" if the windows hold all of it, "filling" if not, or "" if not looked for
    cropped: float  # the relative size of a field whose light no frame's window holds
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        return np.clip(self.scales.scaled(self.data.times[self.samples]), 0, self.duration)

    @property
    def duration(self) -> float:
        return float(self.scales.scaled(self.final_time))

    @property
    def pitch(self) -> np.ndarray:
        return np.array([np.ptp(x) / (len(x) - 1) for x in self.x])

    @property
    def bounds(self) -> np.ndarray:
        """The window's edges: [low or high, axis]."""
        return np.array(
            [[x[0] for x in self.x] - self.pitch / 2, [x[-1] for x in self.x] + self.pitch / 2]
        )

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers, and each frame's share of energy beyond each of them, without its noise.

        For intensities it is the energy of their root, the field's modulus.
        """
        shape = self.values.shape[1:]
        kx, ky = (2 * np.pi * fft.fftfreq(n, h) for n, h in zip(shape, self.pitch, strict=True))
        step = max(kx[1], ky[1])
        rings = np.rint(np.hypot(kx[:, None], ky) / step).astype(int).ravel()
        counts = np.maximum(np.bincount(rings), 1)
        taper = np.outer(*(np.minimum(5 * np.hanning(n + 2)[1:-1], 1) for n in shape)).astype("f4")
        tails = []
        for frame in self.values:
            frame = modulus(frame) if self.data.part == "intensity" else frame
            mean = np.nanmean(frame)
            frame = _filled(frame) - mean * (self.light == "filling")
            power = np.bincount(rings, np.abs(fft.fft2(frame * taper)).ravel() ** 2) / counts
            floor = np.quantile(power[len(power) // 3 :], 0.4)
            # A ring's mean power scatters about the floor, less the more waves it holds.
            energy = counts * (power - floor) * (power > floor * (1.15 + 5 / np.sqrt(counts)))
            tails.append(np.cumsum(energy[::-1])[::-1] / (energy.sum() + 1e-300))
        return (np.arange(len(counts)) - 0.5) * step, np.array(tails)

    @cached_property
    def noise(self) -> np.ndarray:
        """An upper bound on each frame's noise, as a variance: the power of its finest checkers."""
        rough = np.diff(np.diff(self.values, 3, axis=1), 3, axis=2)
        squares = np.abs(rough) ** 2 / 400  # white noise passes with this gain
        return np.nansum(squares, axis=(1, 2)) / np.maximum(np.isfinite(squares).sum((1, 2)), 1)

    def beyond(self, wavenumber: float) -> float:
        """The relative size of the frames' detail beyond a wavenumber."""
        k, tails = self.spectra
        return math.sqrt(max(np.interp(wavenumber, k, tails.mean(0)), 0))

    def wavenumber(self, lost: float) -> float:
        """That beyond which the sharpest frame has a relative size `lost`."""
        k, tails = self.spectra
        return float(k[np.clip(np.sum(tails.max(0) > lost**2), 2, len(k) - 1)])


def _filled(frame: np.ndarray) -> np.ndarray:
    """A frame whose gaps continue the pixels around them, and so add no detail of their own."""
    if not (gaps := np.isnan(frame)).any():
        return frame
    nearest = frame[tuple(scipy.ndimage.distance_transform_edt(gaps, None, False, True))]
    return np.where(gaps, scipy.ndimage.gaussian_filter(nearest, 1.5), frame)


def modulus(intensity: np.ndarray) -> np.ndarray:
    """The root of an intensity, bent towards a straight line where it is dark."""
    level = DARK * np.nanmax(intensity)
    return intensity / np.sqrt(np.abs(intensity) + level + 1e-30)


def view_of(
    frames: Frames,
    scales: Scales,
    times: tuple[float | None, float | None],
    unknown: Collection[str],
    bounds: np.ndarray | None,
    movable: bool,
) -> View:
    """Look at some frames.

    Args:
        frames: The data.
        scales: The units of length and time.
        times: The start and the end, if they are not the frames' own.
        unknown: What will be fitted. Backgrounds are removed, and drifts followed, only if so.
        bounds: Those of the pixels to use, or None to find the light in the frames.
        movable: Whether the equation is the same everywhere, so that the windows may follow it.
    """
    scales, final, warnings = interval(frames, scales, *times)
    samples = samples_in(frames, scales, final)
    stack, saturated, notes = frames.cleaned(samples)
    for frame, sample in zip(stack, samples, strict=True):
        if not np.isfinite(frame).any() or np.nanmin(frame) == np.nanmax(frame):
            raise InputError(f"{frames.name}: {frames.labels[sample]} is blank.")
    axes = [frames.x, frames.y]
    backgrounds = np.zeros((len(stack), beam.TERMS))
    shifts = np.zeros((len(stack), 2), int)
    windows, kind, cropped = [np.arange(len(x)) for x in axes], "", 0.0

    if frames.part == "intensity" and (bounds is None or {"background", "drift"} & set(unknown)):
        light = beam.find_light(stack, "background" in unknown)
        backgrounds = light.backgrounds
        kind = "filling" if light.fills_frame else "beam"
        if movable and "drift" in unknown:
            shifts = np.rint(light.centres - light.centres[0]).astype(int)
        if bounds is None and not light.fills_frame:
            windows = _around(light.centres - shifts, light.reach, shifts, stack.shape[1:])
            notes += _about_stray_light(light.outside, [frames.labels[k] for k in samples])
            cropped = math.sqrt(light.outside.min())
    if bounds is not None:
        windows = [
            np.flatnonzero((low <= x) & (x <= high))
            for x, (low, high) in zip(axes, bounds.T, strict=True)
        ]
    if min(map(len, windows)) < FEWEST_PIXELS:
        raise InputError(
            f"{frames.name}: only {' × '.join(str(len(w)) for w in windows)} pixels lie in the "
            "domain. Check the units and the origin of their axes."
        )

    steps = np.array([(x[-1] - x[0]) / (len(x) - 1) for x in axes])
    windows = [w[:: int(np.sign(step))] for w, step in zip(windows, steps, strict=True)]
    values, censored, levels = [], [], []
    for frame, full, ground, shift in zip(stack, saturated, backgrounds, shifts, strict=True):
        light_alone = frame - beam.background(ground, frame.shape) if ground.any() else frame
        values.append(_cut(light_alone, windows, shift, np.nan))
        levels.append(np.nanmean(_cut(frame, windows, shift, np.nan) - values[-1]).real)
        censored.append(_cut(full, windows, shift, False))
    unit = float(np.nanmax(np.abs(values)))
    x, y = ((a[0] + w * h) / scales.length for a, w, h in zip(axes, windows, steps, strict=True))
    return View(
        data=frames,
        scales=scales,
        final_time=final,
        samples=samples,
        x=(x, y),
        values=(np.array(values) / unit).astype("c8" if frames.part == "complex" else "f4"),
        saturated=np.array(censored),
        unit=unit,
        displacements=shifts * steps,
        backgrounds=backgrounds,
        levels=np.array(levels, float),
        light=kind,
        cropped=cropped,
        warnings=(*frames.notes, *warnings * (not frames.are_images)),
        notes=(*notes, *warnings * frames.are_images),
    )


def _around(
    centres: np.ndarray, reach: float, shifts: np.ndarray, shape: tuple[int, ...]
) -> list[np.ndarray]:
    """Along each axis, the first frame's pixels within reach of a centre and on some frame."""
    reach = max(reach, 1.5 * FEWEST_PIXELS)
    low = np.maximum(centres.min(0) - reach, -shifts.max(0))
    high = np.minimum(centres.max(0) + reach, np.subtract(shape, 1) - shifts.min(0))
    return [np.arange(round(a), round(b) + 1) for a, b in zip(low, high, strict=True)]


def _cut(
    frame: np.ndarray, windows: list[np.ndarray], shift: np.ndarray, blank: float
) -> np.ndarray:
    """A frame's displaced window, with `blank` where that reaches beyond its edge."""
    i, j = (window + by for window, by in zip(windows, shift, strict=True))
    cut = frame.take(i, 0, mode="clip").take(j, 1, mode="clip")
    cut[(i < 0) | (i >= frame.shape[0])] = blank
    cut[:, (j < 0) | (j >= frame.shape[1])] = blank
    return cut


def _about_stray_light(outside: np.ndarray, labels: list[str]) -> list[str]:
    if outside.max() < STRAY:
        return []
    return [
        f"Light far from the beam was taken for a ghost, and left out: {outside.max():.0%} of "
        f"{labels[int(outside.argmax())]}. If it belongs to the field, give a domain that holds it."
    ]
