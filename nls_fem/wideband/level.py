"""A camera's frames at one band limit: their bins, and the forward model that reads those."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import ndimage

from nls_fem.discrete.waves import embedded
from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Evaluation, Model, Parameters
from nls_fem.forward.pixels import pixels
from nls_fem.forward.split_step import split_step_for
from nls_fem.instrument.beam import block_means
from nls_fem.instrument.view import View
from nls_fem.wideband.box import Box
from nls_fem.wideband.prior import smoothed

RADIANS_PER_BIN = 1.6  # of the band's shortest wave; its beats are then sampled twice a period
BIN_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
FEWEST_BINS = 24  # along an axis


class Level:
    """The modes up to a wavenumber, and the frames in the widest bins that resolve them."""

    def __init__(self, box: Box, view: View, wavenumber: float, unknown: Collection[str]) -> None:
        self.box, self.view, self.wavenumber, self.part = box, view, wavenumber, view.data.part
        self.amplitude = view.unit**0.5 if self.part == "intensity" else view.unit
        self.basis, self.times = box.basis(wavenumber, self.amplitude**2), view.times
        self.in_band = self.basis.wavenumbers <= wavenumber
        self.support, self.window = box.support(self.basis.points), box.window(view)

        widest = min(
            RADIANS_PER_BIN / wavenumber / view.pitch.max(), min(map(len, view.x)) / FEWEST_BINS
        )
        self.bin = size = max(size for size in BIN_SIZES if size <= max(widest, 1))
        self.centres = [x[: len(x) // size * size].reshape(-1, size).mean(1) for x in view.x]
        self.shape = tuple(map(len, self.centres))
        means = block_means(view.values, size, fewest=0.7).reshape(len(self.times), -1)
        self.present = np.isfinite(means)
        self.data = np.where(self.present, means, 0)
        self.points = np.stack(np.meshgrid(*self.centres, indexing="ij"), -1).reshape(-1, 2)

        self.sensors = pixels(self.basis.axes, self.centres, "drift" in unknown)
        averaging = detector.binning(self.shape, size) if size > 1 else None
        self.detector = detector.chain(self.part, unknown, self.points, averaging)
        self.censored = np.zeros(self.data.shape, bool)
        if view.saturated.any():
            self.censored = (
                block_means(view.saturated.astype("f4"), size).reshape(self.data.shape) > 0
            )
            self.detector.append(detector.saturation(np.where(self.censored, self.data, np.inf)))

        frames, shapes = len(self.times), len(detector.smooth_shapes(self.points[:1]))
        blocks = [
            unknowns.field(len(self.in_band)),
            unknowns.q(),
            unknowns.exposure(frames),
            unknowns.background(frames, shapes),
            unknowns.drift(frames),
        ]
        self.blocks = {block.name: block for block in blocks if block.name in ("field", *unknown)}

    @staticmethod
    def bytes_needed(box: Box, view: View, wavenumber: float) -> float:
        """The memory of a fit in that band: for the frames, the optimiser and the trajectories."""
        modes = math.prod(axis.modes for axis in box.axes(wavenumber))
        bins = (
            view.values[0].size / max(RADIANS_PER_BIN / wavenumber / view.pitch.max() / 1.5, 1) ** 2
        )
        per_frame = 150 * modes + 200 * bins
        steps = 1.5 * box.steps(wavenumber, view.duration)
        return (
            3e8
            + 8 * view.data.stack.size
            + len(view.times) * per_frame
            + modes * (500 + 200 * steps)
        )

    @property
    def modes(self) -> int:
        return int(self.in_band.sum())

    def neutral(self, c: np.ndarray) -> Parameters:
        """The parameters for a field, with the stated equation and an ideal camera."""
        return {name: block.neutral for name, block in self.blocks.items()} | {"field": c}

    def density(self, parameters: Parameters, adaptive: bool) -> np.ndarray | None:
        """The initial |u|² to expect at the basis's points, or None if it may be anything.

        It is the first frame, if that shows the initial field. An `adaptive` prior takes the
        fitted field's otherwise.
        """
        density = None
        if self._first_frame is not None:
            density = self._first_frame * math.exp(-parameters.get("exposure", [0])[0])
        elif adaptive:
            fitted = np.abs(self.basis.synthesise(parameters["field"])) ** 2
            density = smoothed(fitted, self.basis.grid_shape)
        if self.support is None:
            return density
        return np.where(self.support, np.inf if density is None else density, 0)

    @cached_property
    def _first_frame(self) -> np.ndarray | None:
        """Its smoothed intensity at the basis's points, where that stands out of the noise."""
        if self.part != "intensity" or self.times[0] or self.view.light == "filling":
            return None
        frame, unseen = self.data[0].reshape(self.shape), ~self.present[0].reshape(self.shape)
        if unseen.any():  # such bins, like those beyond the window, are as bright as the nearest
            frame = frame[tuple(ndimage.distance_transform_edt(unseen, None, False, True))]
        noise = np.median(np.abs(np.diff(frame, axis=0))[~unseen[1:]]) / 0.954
        width = max(1.5 / self.wavenumber / (self.bin * self.view.pitch.mean()), 1)
        smooth = ndimage.gaussian_filter(frame, width)
        # Smoothing leaves 0.28 / width of white noise.
        smooth = ndimage.gaussian_filter(np.maximum(smooth - 2 * 0.28 * noise / width, 0), width)
        places = [
            (x - centres[0]) / (centres[1] - centres[0])
            for x, centres in zip(self.basis.points.T, self.centres, strict=True)
        ]
        density = ndimage.map_coordinates(smooth, places, order=1, mode="nearest")
        beyond = "nearest" if self.view.light == "beam" else "grid-constant"
        known = ndimage.map_coordinates(
            ~self.censored[0].reshape(self.shape), places, order=0, mode=beyond
        )
        return np.where(known, density, np.inf)

    def carried(self, parameters: Parameters, narrower: Level) -> Parameters:
        """A narrower level's parameters, in this one."""
        c = embedded(parameters["field"], narrower.basis.axes, self.basis.axes)
        return parameters | {"field": c}

    def model(self, parameters: Parameters, end: float) -> tuple[Model, Evaluation]:
        """The model with steps that suit a field, and its run. Frames after `end` are not valid."""
        propagator, motion = split_step_for(self.basis, self.times, end, parameters)
        model = Model(propagator, self.sensors, self.detector)
        return model, model(parameters, motion)

    def shared(self, residual: np.ndarray) -> np.ndarray:
        """For each frame, the sum of a residual's products with that of the neighbouring bins."""
        frames = residual.reshape(-1, *self.shape)
        along_x = np.einsum("fxy,fxy->f", frames[:, 1:].conj(), frames[:, :-1]).real
        along_y = np.einsum("fxy,fxy->f", frames[:, :, 1:].conj(), frames[:, :, :-1]).real
        return (along_x + along_y) / 2

    def analysed(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of a field that has these values at the bins, and is zero elsewhere."""
        x, y = (
            axis.values(at).conj() for axis, at in zip(self.basis.axes, self.centres, strict=True)
        )
        share = math.prod(self.bin * self.view.pitch / np.ptp(self.box.bounds, axis=0))
        c = x.T.astype("c8") @ values.reshape(self.shape).astype("c8") @ y.astype("c8")
        return np.float32(share) * c.ravel() * self.in_band
