"""The readings of a camera: frames of the field or of its spectrum, in bins that suit the band."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads ndimage on first use

from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import grid_points
from nls_fem.fit.readings import Context, Readings, Weighting
from nls_fem.fit.space import Space
from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Parameters, Part, chained
from nls_fem.forward.pixels import resampled, separable
from nls_fem.instrument.beam import block_means
from nls_fem.instrument.noise import FLOOR
from nls_fem.instrument.residuals import Misfit, by_neighbours

RADIANS_PER_BIN = 1.6  # of the band's shortest wave; its beats are then sampled twice a period
RADIANS_PER_NODE = 2.4  # of that wave, in the sums over a line of sight or of a Fourier transform
BIN_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
FEWEST_BINS = 24  # along an axis
KNEES = 0.002, 30.0  # of a frame's peak: the range of the intensity at which the variance doubles
NOISE_MARGIN = 1.5  # for the scatter of a variance that a few bright pixels decide


class Binned(Readings):
    """The frames in the widest bins that resolve the band.

    Attributes:
        centres: The bins' scaled coordinates or wavenumbers, along each of the frames' axes.
        shows_field: Whether the frames have all the domain's axes, and are no spectra.
    """

    def __init__(self, shot: Shot, number: int, space: Space) -> None:
        self.view = view = shot.view
        super().__init__(shot, number, space, view.unit)
        self._is_spectrum = view.data.quantity == "spectrum"
        self.shows_field = not (self._is_spectrum or self.conditions.along)
        self.is_filled = view.light == "filling"
        # The detail of a spectrum follows from the domain's half-width, which is 1.
        detail = 1.0 if self._is_spectrum else math.sqrt(space.limit)
        fewest_pixels = min(map(len, view.x))
        widest = min(RADIANS_PER_BIN / detail / view.pitch.max(), fewest_pixels / FEWEST_BINS)
        widest = max(widest, 1) if view.data.is_even else 1
        self.bin = max(size for size in BIN_SIZES if size <= widest)
        edges = [x[: len(x) // self.bin * self.bin].reshape(-1, self.bin) for x in view.x]
        self.centres = [x.mean(1) for x in edges]
        self.shape = tuple(map(len, self.centres))
        within = self._within(edges)
        means = np.where(within.ravel(), self._means(view.values, fewest=0.7), np.nan)
        self._hold(means, grid_points(self.centres))
        self.blocks["drift"] = unknowns.drift(len(self.times), len(self.shape))
        self._pattern = 1.0 if view.sigma is None else np.nan_to_num(self._means(view.sigma), nan=1)
        self.censored = self._means(view.saturated.astype("f4")) > 0
        self.detector = self._detector(within)

    def _means(self, values: np.ndarray, fewest: float = 0.5) -> np.ndarray:
        return block_means(values, self.bin, fewest, len(self.shape)).reshape(len(values), -1)

    def _within(self, edges: list[np.ndarray]) -> np.ndarray:
        """A mask of the bins whose corners all lie in the domain."""
        if not self.shows_field:
            return np.ones(self.shape, bool)
        lines = [np.unique(x[:, [0, -1]]) for x in edges]
        x = grid_points(lines) * self.view.length
        inside = self.space.crew.remote(self.space.engine).inside(x).reshape([*map(len, lines)])
        return block_means(inside.astype("f4"), min(self.bin, 2), axes=len(lines)) == 1

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        """Where the field is needed, along each of the domain's axes."""
        wavenumber, centres = math.sqrt(self.space.limit), list(self.centres)
        if self._is_spectrum:
            wavenumber = max(wavenumber, *(np.abs(k).max() for k in centres))
        lines = self.space.lines(RADIANS_PER_NODE / wavenumber)
        for axis, name in enumerate("xyz"[: len(lines)]):
            if not (self._is_spectrum or name == self.conditions.along):
                lines[axis] = centres.pop(0)
        return lines

    def _detector(self, within: np.ndarray) -> Part:
        along, blur, length = self.conditions.along, self.conditions.blur, self.shot.scales.length
        sums = list(self._sums)
        if along:
            axis = "xyz".index(along)
            line = self._lines[axis]
            shape = (*self.shape[:axis], len(line), *self.shape[axis:])
            sums.append(detector.column_sums(shape, axis, float(line[1] - line[0]) * length))
        drifts = "drift" in self.shot.unknown
        # A box's modes displace the field exactly. Other frames are displaced once they are read.
        is_plain = self.shows_field and not (sums or blur)
        self._displaces = drifts and self.space.displaces and is_plain
        if blur or (drifts and not self._displaces):
            sums.append(resampled(self.centres, blur / self.view.length, self.part != "complex"))
        self.is_pointwise = not (sums or drifts)
        if self.bin > 1:
            sums.append(detector.binning(within, self.bin))
        # Where light fills the frames, an even background would pass for a weaker contrast.
        parts = detector.chain(self.part, self.points, sums, even=not self.is_filled)
        parts += detector.curve(self.shot.task.extensions.detector, self.unit)
        if self.censored.any():
            parts.append(detector.saturation(np.where(self.censored, self.data, np.inf)))
        return chained(*parts)

    def _sensors(self) -> Part:
        on_grid = self.space.on_grid(self._lines, self.component, self._displaces)
        if not self._is_spectrum:
            return on_grid
        sign = 1 if self.shot.task.physics.mirrored else -1
        wavenumbers = iter(self.centres)

        def transform(x: np.ndarray) -> np.ndarray:
            weight = (x[1] - x[0]) * self.shot.scales.length / math.sqrt(2 * math.pi)
            return weight * np.exp(sign * 1j * np.outer(next(wavenumbers), x))

        matrices = [
            np.eye(len(x)) if name == self.conditions.along else transform(x)
            for name, x in zip("xyz", self._lines, strict=False)
        ]
        return chained(on_grid, separable(matrices))

    def first_values(self, names: set[str]) -> Parameters:
        """A view has removed the background under a beam that was to be fitted."""
        if self.view.backgrounds.any() or self.is_filled:
            names = names - {"background"}
        return super().first_values(names)

    def weighting(self, readings: np.ndarray, used: np.ndarray, context: Context) -> Weighting:
        """A frame's variance is its own white noise, and a share of its signal.

        That share is the same for all frames, and stands for what the model misses.
        """
        count = len(readings)
        present = self.present[:count] & used[:, None]
        transform = detector.whole
        lit = None
        if self.part == "intensity" and self.view.sigma is None:
            knees = self._knees(readings, present)
            light = np.maximum(readings, 0)
            transform = detector.anscombe(knees)
            lit = present * light / (light + knees)
        pattern = np.broadcast_to(np.float32(self._pattern), self.data.shape)[:count]
        target = transform(self.data[:count], {}).value
        residual = (transform(readings, {}).value - target) * present / pattern

        whole = np.sum(np.abs(residual) ** 2, axis=1)
        shared = np.clip(self._shared(residual), 0, whole)
        signal = _variation(target / pattern, self.present[:count]) + 1e-30
        missed = np.mean((shared / signal)[used]) + FLOOR**2
        variance = (whole - shared + missed * signal) / np.maximum(present.sum(1), 1)

        def pooled(sums: np.ndarray) -> float:
            return float(np.sum((sums / variance)[used]))

        fitted = min(context.fitted / self.reals, 0.5 * present.sum())
        misfit = by_neighbours(pooled(whole), pooled(shared), pooled(signal), present.sum(), fitted)
        if lit is not None:
            # A camera that counts photons has no noise where it is dark, and no information either.
            weighed = np.sqrt(lit) * residual
            white = np.sum(weighed**2, axis=1) - np.maximum(self._shared(weighed), 0)
            variance = np.maximum(variance, white / (lit.sum(1) + 1))
        variance = variance[:, None].astype("f4") * pattern**2
        weights = present * np.float32(self.reals / max(misfit.level, 1e-3)) / variance
        return Weighting(transform, target, weights, variance, misfit)

    def _knees(self, readings: np.ndarray, present: np.ndarray) -> np.ndarray:
        """For each frame, a / b in the line a + b · intensity that its squared residual follows."""
        data = self.data[: len(readings)]
        peaks = np.maximum(data.max(1, keepdims=True), 1e-12)
        brightness = np.maximum(readings, 0) / peaks
        ratios = []
        for seen, x, residual in zip(present, brightness, readings - data, strict=True):
            bright = seen & (x > np.sum(x**2) / (2 * np.sum(x) + 1e-30))
            dark = seen & ~bright
            if bright.any() and dark.any():
                x0, y0 = x[dark].mean(), np.mean(residual[dark] ** 2)
                x1, y1 = x[bright].mean(), np.mean(residual[bright] ** 2)
                slope = max((y1 - y0) / (x1 - x0), 1e-30)
                ratios.append(np.clip(y0 / slope - x0, *KNEES))
        return (peaks * np.exp(np.mean(np.log(ratios or [KNEES[1]])))).astype("f4")

    def _shared(self, residual: np.ndarray) -> np.ndarray:
        """For each frame, the sum of a residual's products with that of the neighbouring bins."""
        frames = residual.reshape(-1, *self.shape)
        sums = np.zeros(len(residual))
        for axis in range(1, frames.ndim):
            along = np.moveaxis(frames, axis, 1)
            sums += (along[:, 1:].conj() * along[:, :-1]).real.reshape(len(frames), -1).sum(1)
        return sums / len(self.shape)

    def errors(self, readings: np.ndarray, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        count, residual = len(readings), self.residual(readings)
        signal = _variation(self.data[:count], self.present[:count]) + 1e-30
        whole = np.sum(np.abs(residual) ** 2, 1)
        # A misfit shows in neighbouring bins alike, unless it is as fine as they are. Then it shows
        # by exceeding what the frame's own noise could leave.
        noise = self.view.noise / self.bin ** len(self.shape) * self.present.sum(1)
        beyond_noise = whole - NOISE_MARGIN * noise[:count]
        excess = np.clip(np.maximum(self._shared(residual), beyond_noise), 0, whole)
        return np.sqrt(whole / signal), np.sqrt(excess / signal)

    def sizes(
        self, readings: np.ndarray, weighting: Weighting, failed: bool
    ) -> tuple[float, float]:
        whole, excess = (np.mean(e**2) for e in self.errors(readings, weighting.misfit))
        return math.sqrt(max(whole - excess, 0)), math.sqrt(whole)

    def reported(self, name: str, value: np.ndarray, variances: np.ndarray) -> dict[str, Any]:
        """With what the view has taken off the frames beforehand."""
        entries, view = super().reported(name, value, variances), self.view
        if name == "background":
            entries[name] = entries[name] + view.levels
        if name == "drift":
            return {name: view.displacements + value * view.length}
        return entries

    def at_points(self, frame: np.ndarray, order: int = 1, beyond: str = "nearest") -> np.ndarray:
        """The values of a frame that shows the field, at the space's points."""
        places = [
            (x - centres[0]) / (centres[1] - centres[0])
            for x, centres in zip(self.space.points.T, self.centres, strict=True)
        ]
        values = frame.reshape(self.shape)
        return scipy.ndimage.map_coordinates(values, places, order=order, mode=beyond)

    @cached_property
    def initial_density(self) -> np.ndarray | None:
        """The first frame at the space's points, smoothed, if it shows the initial |u|²."""
        plain = self.shows_field and self.conditions.amplitude == 1 and not self.moments[0]
        if not plain or self.part != "intensity" or self.is_filled:
            return None
        seen = self.present[0].reshape(self.shape)
        frame = with_nearest(self.data[0].reshape(self.shape), ~seen)
        noise = np.median(np.abs(np.diff(frame, axis=0))[seen[1:]])
        width = max(1.5 / math.sqrt(self.space.limit) / (self.bin * self.view.pitch.mean()), 1)
        left = noise / 0.954 * (0.28 / width) ** (frame.ndim / 2)  # of white noise, by smoothing
        smooth = np.maximum(scipy.ndimage.gaussian_filter(frame, width) - 2 * left, 0)
        smooth = scipy.ndimage.gaussian_filter(smooth, width)
        density = self.unit * self.at_points(smooth).astype(float)
        beyond = "nearest" if self.view.light == "beam" else "grid-constant"
        return np.where(self.at_points(~self.censored[0], 0, beyond), density, np.inf)


def with_nearest(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """An array in which each gap has the nearest value that is no gap."""
    nearest = scipy.ndimage.distance_transform_edt(
        gaps, return_distances=False, return_indices=True
    )
    return values[tuple(nearest)] if gaps.any() else values


def _variation(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each frame's sum of squares about its mean."""
    mean = np.sum(values * present, axis=1) / np.maximum(present.sum(1), 1)
    return np.sum(np.abs(values - mean[:, None].astype(values.dtype)) ** 2 * present, axis=1)
