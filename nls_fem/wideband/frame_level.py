"""A camera's frames at one band limit: their bins, and the forward model that reads those."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Parameters, Part, linear
from nls_fem.forward.pixels import pixels
from nls_fem.instrument.beam import block_means
from nls_fem.instrument.view import View
from nls_fem.model.extensions import Extensions
from nls_fem.runtime.parallel import Crew
from nls_fem.wideband.box import Box
from nls_fem.wideband.frame_noise import weighting_for
from nls_fem.wideband.level import Level, Weighting

RADIANS_PER_BIN = 1.6  # of the band's shortest wave; its beats are then sampled twice a period
BIN_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
FEWEST_BINS = 24  # along an axis


class FrameLevel(Level):
    """The frames in the widest bins that resolve the band.

    `seen` is a mask of the view's pixels that lie in the domain.
    """

    def __init__(
        self,
        box: Box,
        view: View,
        seen: np.ndarray,
        wavenumber: float,
        unknown: Collection[str],
        crew: Crew,
        extensions: Extensions,
    ) -> None:
        super().__init__(
            box, wavenumber, view.times, view.data.part, view.unit, crew, extensions.prior
        )
        self.view, self.fills_frames = view, view.light == "filling"
        widest = min(
            RADIANS_PER_BIN / wavenumber / view.pitch.max(), min(map(len, view.x)) / FEWEST_BINS
        )
        self.bin = size = max(size for size in BIN_SIZES if size <= max(widest, 1))
        self.centres = [x[: len(x) // size * size].reshape(-1, size).mean(1) for x in view.x]
        self.shape = tuple(map(len, self.centres))
        means = block_means(view.values, size, fewest=0.7).reshape(len(self.times), -1)
        within = (block_means(seen[None].astype("f4"), size) == 1).ravel()
        self.present = np.isfinite(means) & within
        self.data = np.where(self.present, means, 0)
        self.points = np.stack(np.meshgrid(*self.centres, indexing="ij"), -1).reshape(-1, 2)
        self.positions = self.points[within] * view.scales.length

        if box.on_mesh:
            self.sensors = [_into_grid(within, self.shape)]
        else:
            self.sensors = pixels(self.basis.axes, self.centres, "drift" in unknown)
        averaging = detector.binning(self.shape, size) if size > 1 else None
        self.detector = detector.chain(self.part, unknown, self.points, averaging)
        self.detector += detector.curve(extensions.detector, view.unit)
        self.censored = np.zeros(self.data.shape, bool)
        if view.saturated.any():
            self.censored = (
                block_means(view.saturated.astype("f4"), size).reshape(self.data.shape) > 0
            )
            self.detector.append(detector.saturation(np.where(self.censored, self.data, np.inf)))

        frames = len(self.times)
        shapes = len(detector.smooth_shapes(self.points[:1]))
        blocks = [
            unknowns.field(len(self.in_band)),
            unknowns.q(),
            unknowns.exposure(frames),
            unknowns.background(frames, shapes),
            unknowns.drift(frames),
        ]
        self.blocks = {block.name: block for block in blocks if block.name in ("field", *unknown)}

    def weighting(self, readings: np.ndarray, used: np.ndarray) -> Weighting:
        return weighting_for(self, readings, used)

    def _own_density(self, parameters: Parameters, adaptive: bool) -> np.ndarray | None:
        """It is the first frame, if that shows the initial field."""
        if self._first_frame is None:
            return super()._own_density(parameters, adaptive)
        exposure = np.clip(parameters.get("exposure", [0])[0], -30, 30)  # of a hopeless fit too
        return self._first_frame * math.exp(-exposure)

    @cached_property
    def _first_frame(self) -> np.ndarray | None:
        """Its smoothed intensity at the basis's points, where that stands out of the noise."""
        if self.part != "intensity" or self.times[0] or self.view.light == "filling":
            return None
        frame = self.data[0].reshape(self.shape)
        unseen = ~self.present[0].reshape(self.shape)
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


def _into_grid(within: np.ndarray, shape: tuple[int, ...]) -> Part:
    """From the bins within the domain to all of them. Each of the others copies the nearest."""
    rows = ndimage.distance_transform_edt(~within.reshape(shape), None, False, True)
    nearest = (np.cumsum(within) - 1)[np.ravel_multi_index(tuple(rows), shape).ravel()]
    copies = sparse.csr_array((np.ones(len(nearest), "f4"), (nearest, np.arange(len(nearest)))))
    return linear(lambda u: u[:, nearest], lambda weights: weights @ copies.T)
