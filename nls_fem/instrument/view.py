"""The part of a camera's frames that a fit looks at: cleaned, cropped, and in scaled variables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy  # which loads ndimage on first use
from scipy import fft

from nls_fem.geometry.scales import Scales
from nls_fem.instrument import beam
from nls_fem.instrument.frames import FEWEST_PIXELS, Frames
from nls_fem.instrument.record import Excerpt, interval, samples_in
from nls_fem.runtime.errors import InputError

STRAY = 0.03  # a share of a frame's light outside the window that is worth a note
CORE = 0.03  # of a frame's peak; what lies below it would spoil the moments
DARK = 0.02  # of a frame's peak: the level below which the root of an intensity is mostly noise


@dataclass(frozen=True, eq=False, kw_only=True)
class View(Excerpt):
    """Each frame's window, which may follow the light. Its axes are those of the first frame."""

    data: Frames
    x: list[np.ndarray]  # the pixels' scaled coordinates or wavenumbers along each axis, rising
    values: np.ndarray  # frames × axes, over `unit`, and NaN where nothing is known
    saturated: np.ndarray  # where the values are only lower bounds
    sigma: np.ndarray | None  # the noise as the user gave it, like the values
    unit: float  # of the readings
    length: float  # what a scaled coordinate of 1 is in the case's units
    displacements: np.ndarray  # of each window, in the case's units
    backgrounds: np.ndarray  # what was subtracted: each frame's polynomial, as `beam` has it
    levels: np.ndarray  # the mean of that over each window
    light: str  # "beam" if the windows hold all of it, "filling" if not, or "" if not looked for
    cropped: float  # the relative size of a field whose light no frame's window holds

    @property
    def pitch(self) -> np.ndarray:
        return np.array([np.ptp(x) / (len(x) - 1) for x in self.x])

    @property
    def bounds(self) -> np.ndarray:
        """The window's edges: [low or high, axis]."""
        low, high = np.transpose([(x[0], x[-1]) for x in self.x])
        return np.array([low - self.pitch / 2, high + self.pitch / 2])

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers, and each frame's share of energy beyond each of them, without its noise.

        For intensities it is the energy of their root, the field's modulus.
        """
        if self.data.quantity == "spectrum":
            return self._own_spectra()
        shape = self.values.shape[1:]
        k = [2 * np.pi * fft.fftfreq(n, h) for n, h in zip(shape, self.pitch, strict=True)]
        step = max(line[1] for line in k)
        rings = np.rint(_radii(k) / step).astype(int)
        counts = np.maximum(np.bincount(rings), 1)
        edges = [np.minimum(5 * np.hanning(n + 2)[1:-1], 1).astype("f4") for n in shape]
        taper = reduce(np.multiply.outer, edges)
        tails = []
        for frame in self.values:
            frame = modulus(frame) if self.data.part == "intensity" else frame
            frame = _filled(frame) - (np.nanmean(frame) if self.light == "filling" else 0)
            power = np.bincount(rings, np.abs(fft.fftn(frame * taper)).ravel() ** 2) / counts
            floor = np.quantile(power[len(power) // 3 :], 0.4)
            # A ring's mean power scatters about the floor, less the more waves it holds.
            energy = counts * (power - floor) * (power > floor * (1.15 + 5 / np.sqrt(counts)))
            tails.append(np.cumsum(energy[::-1])[::-1] / (energy.sum() + 1e-300))
        return (np.arange(len(counts)) - 0.5) * step, np.array(tails)

    def _own_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for frames that are spectra already. Their outermost pixels hold only noise."""
        radii = _radii(self.x)
        order = np.argsort(-radii)
        energy = np.nan_to_num(self.values.reshape(len(self.values), -1)[:, order])
        energy = energy if self.data.part == "intensity" else np.abs(energy) ** 2
        outer = energy[:, : len(order) // 10 + 1]
        tails = np.cumsum(energy - np.median(outer, axis=1, keepdims=True), axis=1, dtype=float)
        chance = 3 * outer.std(1, keepdims=True) * np.sqrt(np.arange(len(order)))
        tails = np.minimum.accumulate((np.maximum(tails - chance, 0) / tails[:, -1:])[:, ::-1], 1)
        return radii[order[::-1]], tails

    @cached_property
    def noise(self) -> np.ndarray:
        """An upper bound on each frame's noise, as a variance: the power of its finest checkers."""
        order = 6 // len(self.x)  # of the difference along each axis
        gain = math.comb(2 * order, order) ** len(self.x)  # what they do to white noise's variance
        rough = self.values
        for axis in range(1, rough.ndim):
            rough = np.diff(rough, order, axis=axis)
        squares = np.abs(rough.reshape(len(rough), -1)) ** 2 / gain
        return np.nansum(squares, axis=1) / np.maximum(np.isfinite(squares).sum(1), 1)

    @cached_property
    def widths(self) -> np.ndarray | None:
        """The beam's covariance matrix as a parabola in time: powers of t × 2 × 2.

        That is exact for the linear equation in open space. None if the frames hold no whole beam.
        """
        if self.light != "beam" or len(self.times) < 2:
            return None
        size = math.ceil(max(self.values.shape[1:]) / 128)
        axes = [x[: len(x) // size * size].reshape(-1, size).mean(1) for x in self.x]
        x = np.array(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)
        frames = np.nan_to_num(beam.block_means(self.values, size)).reshape(len(self.times), -1)
        weights = np.maximum(frames - CORE * frames.max(1, keepdims=True), 0)
        moments = np.array([np.cov(x, aweights=w + 1e-30, ddof=0) for w in weights])
        moments += np.diag(size * self.pitch) ** 2 / 12
        fitted = np.polynomial.polynomial.polyfit(
            self.times / self.duration,
            moments.reshape(-1, 4),
            min(len(moments) - 1, 2),
            w=1 / np.trace(moments, axis1=1, axis2=2),
        )
        powers = np.pad(fitted, ((0, 3 - len(fitted)), (0, 0))).reshape(3, 2, 2)
        return powers / self.duration ** np.arange(3)[:, None, None]

    @property
    def divergence(self) -> float:
        """The beam's root mean square wavenumber, or 0. Its covariance grows as 4 ⟨k kᵀ⟩ t²."""
        return 0.0 if self.widths is None else math.sqrt(max(np.trace(self.widths[2]), 0)) / 2

    def beyond(self, wavenumber: float) -> float:
        """The relative size of the frames' detail beyond a wavenumber."""
        k, tails = self.spectra
        return math.sqrt(max(np.interp(wavenumber, k, tails.mean(0)), 0))

    def wavenumber(self, lost: float) -> float:
        """That beyond which the sharpest frame has a relative size `lost`."""
        k, tails = self.spectra
        return float(k[np.clip(np.sum(tails.max(0) > lost**2), 2, len(k) - 1)])


def _radii(lines: Sequence[np.ndarray]) -> np.ndarray:
    """The distance of each point of a grid from the origin."""
    return np.sqrt(reduce(np.add.outer, [line**2 for line in lines])).ravel()


def _filled(frame: np.ndarray) -> np.ndarray:
    """A frame whose gaps continue the pixels around them, and so add no detail of their own."""
    gaps = np.isnan(frame)
    if not gaps.any():
        return frame
    index = scipy.ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return np.where(gaps, scipy.ndimage.gaussian_filter(frame[tuple(index)], 1.5), frame)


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
    scales, final, about_times = interval(frames, scales, *times)
    samples = samples_in(frames, scales, final)
    stack, saturated, notes = frames.cleaned(samples)
    for frame, sample in zip(stack, samples, strict=True):
        if not np.isfinite(frame).any() or np.nanmin(frame) == np.nanmax(frame):
            raise InputError(f"{frames.name}: {frames.labels[sample]} is blank.")
    axes = list(frames.axes.values())
    backgrounds = np.zeros((len(stack), beam.TERMS))
    shifts = np.zeros((len(stack), len(axes)), int)
    windows = [np.arange(len(x)) for x in axes]
    kind, cropped = "", 0.0

    of_camera = frames.part == "intensity" and len(axes) == 2 and frames.quantity == "field"
    if of_camera and (bounds is None or {"background", "drift"} & set(unknown)):
        light = beam.find_light(stack, "background" in unknown)
        backgrounds = light.backgrounds
        kind = "filling" if light.fills_frame else "beam"
        if movable and "drift" in unknown:
            shifts = np.rint(light.centres - light.centres[0]).astype(int)
        if bounds is None and not light.fills_frame:
            windows = _around(light.centres - shifts, light.reach, shifts, stack.shape[1:])
            cropped = math.sqrt(light.outside.min())
            if light.outside.max() >= STRAY:
                worst = frames.labels[samples[light.outside.argmax()]]
                notes.append(
                    "Light far from the beam was taken for a ghost, and left out: "
                    f"{light.outside.max():.0%} of {worst}. If it belongs to the field, give a "
                    "domain that holds it."
                )
    if bounds is not None:
        windows = [
            np.flatnonzero((low <= x) & (x <= high))
            for x, low, high in zip(axes, *bounds, strict=True)
        ]
    if min(map(len, windows)) < FEWEST_PIXELS:
        raise InputError(
            f"{frames.name}: only {' × '.join(str(len(w)) for w in windows)} pixels lie in the "
            "domain. Check the units and the origin of their axes."
        )

    steps = np.array([(x[-1] - x[0]) / (len(x) - 1) for x in axes])
    windows = [w[:: int(np.sign(step))] for w, step in zip(windows, steps, strict=True)]
    sigma = None
    if frames.sigma is not None:
        given = np.broadcast_to(frames.sigma, frames.flux.shape).reshape(frames.stack.shape)
        sigma = _cut((given[k] for k in samples), windows, shifts, np.nan)
    without_background = (
        frame - beam.background(ground, frame.shape) if ground.any() else frame
        for frame, ground in zip(stack, backgrounds, strict=True)
    )
    values = _cut(without_background, windows, shifts, np.nan)
    subtracted = _cut(stack, windows, shifts, np.nan) - values
    unit = float(np.nanmax(np.abs(values)))
    if frames.quantity == "spectrum":
        length = 1 / scales.length
        lines = [a[w] for a, w in zip(axes, windows, strict=True)]
    else:  # a window may reach beyond the first frame
        length = scales.length
        lines = [a[0] + w * h for a, w, h in zip(axes, windows, steps, strict=True)]
    warnings = list(frames.notes)
    if frames.are_images:
        notes += about_times
    else:
        warnings += about_times
    return View(
        data=frames,
        scales=scales,
        final_time=final,
        samples=samples,
        x=[line / length for line in lines],
        values=(values / unit).astype("c8" if frames.part == "complex" else "f4"),
        saturated=_cut(saturated, windows, shifts, False),
        sigma=None if sigma is None else sigma / unit,
        unit=unit,
        length=length,
        displacements=shifts * steps,
        backgrounds=backgrounds,
        levels=np.array([np.nanmean(frame).real for frame in subtracted], float),
        light=kind,
        cropped=cropped,
        warnings=tuple(warnings),
        notes=tuple(notes),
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
    frames: Iterable[np.ndarray], windows: list[np.ndarray], shifts: np.ndarray, blank: float
) -> np.ndarray:
    """Each frame's displaced window, with `blank` where that reaches beyond its edge."""
    cut = []
    for frame, shift in zip(frames, shifts, strict=True):
        for axis, (window, by) in enumerate(zip(windows, shift, strict=True)):
            beyond = (window + by < 0) | (window + by >= frame.shape[axis])
            frame = frame.take(window + by, axis, mode="clip")
            np.moveaxis(frame, axis, 0)[beyond] = blank
        cut.append(frame)
    return np.array(cut)
