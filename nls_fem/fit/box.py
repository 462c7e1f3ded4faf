"""The box in whose modes the initial field is written, and the equation on it.

On a box, and in open space, those modes also carry the field through time. On any other domain they
only describe the initial field, and a mesh carries it. Lengths are scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import Axis, Ends, grid_points
from nls_fem.forward.medium import absorbing_loss
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues, in_3d
from nls_fem.instrument.view import View

MASK_CELLS = {1: 96, 2: 96, 3: 32}  # across the mask of a domain
# A periodic box is wider than what it holds by these factors: a camera's beam, light that fills the
# camera's frames, and a mesh, whose field needs room to join up with its periodic copy.
PADDING = {"beam": 1.2, "filling": 1.25, "mesh": 1.15}
ESCAPING = 0.03  # of a field may be so fast that it goes round a box in which its spectrum is read


@dataclass(frozen=True, eq=False)
class Box:
    """An interval and its end conditions for each axis."""

    bounds: np.ndarray  # [low or high, axis]
    ends: tuple[Ends, ...]
    window: np.ndarray  # the bounds within which the field is known
    mask: np.ndarray | None = None  # the domain within those, on an even grid
    confines: bool = False  # whether the initial field vanishes outside the domain
    absorbs: bool = False  # whether a layer outside the window takes the waves that leave

    def inside(self, x: np.ndarray) -> np.ndarray:
        """A mask of the points that lie in the domain."""
        if self.mask is None:
            return np.all((x >= self.window[0]) & (x <= self.window[1]), axis=1)
        count = len(self.mask)
        cells = np.floor((x - self.window[0]) / np.ptp(self.window, axis=0) * count).astype(int)
        return np.pad(self.mask, 1)[tuple(np.clip(cells + 1, 0, count + 1).T)]

    def axes(self, limit: float) -> list[Axis]:
        """The axes with their modes up to a frequency."""
        return [
            Axis.up_to(math.sqrt(limit), low, high - low, ends)
            for (low, high), ends in zip(self.bounds.T.tolist(), self.ends, strict=True)
        ]

    def layer(self, x: np.ndarray) -> np.ndarray:
        """The absorbing layer's loss at some points. It is 0 within the window."""
        widths = self.window[0] - self.bounds[0]
        depths = np.maximum(np.maximum(self.window[0] - x, x - self.window[1]), 0)
        return np.sum([absorbing_loss(*pair) for pair in zip(depths.T, widths, strict=True)], 0)


def box_for(shot: Shot, on_mesh: bool) -> Box:
    """The domain itself if it is a box with walls, and else a periodic box about it. Collective."""
    task, coarse = shot.task, shot.task.geometry.coarse
    window = coarse.bounds[:, : coarse.dim] / coarse.length
    sides, periodic = np.ptp(window, axis=0), ("periodic",) * coarse.dim
    if on_mesh:
        return Box(_widened(window, sides * PADDING["mesh"]), periodic, window, _mask(coarse))
    if not task.in_open_space:
        assert task.sides is not None
        return Box(window, task.sides, window)

    views = [own.view for own in shot.all if own.frames is not None]
    spectra = [view for view in views if view.data.quantity == "spectrum"]
    if spectra:  # they show all the light, so none may be absorbed
        speed = 2 * max(view.wavenumber(ESCAPING) for view in spectra)
        bounds = _widened(window, sides + 2 * max(speed * shot.duration, 0.25))
        box = Box(bounds, periodic, window, _mask(coarse), confines=True)
    elif task.in_camera_window:  # the light is taken to stay within the padding
        padding = PADDING["filling"]
        if not shot.others:
            window = views[0].bounds
            padding = PADDING[views[0].light or "filling"]
        box = Box(_widened(window, np.ptp(window, axis=0) * padding), periodic, window)
    else:
        # The layer reflects waves that are longer than it is wide. Those are too slow to come back.
        margin = max(1.0, 1.5 * math.sqrt(2 * math.pi * shot.duration))
        bounds = _widened(window, sides + 2 * margin)
        box = Box(bounds, periodic, window, _mask(coarse), confines=True, absorbs=True)
    whole = [view for view in views if len(view.x) == coarse.dim and view not in spectra]
    return _in_whole_pixels(box, whole[0]) if whole else box


def _in_whole_pixels(box: Box, view: View) -> Box:
    """The box with sides of so many pixels that bins of those fit its grids."""
    pixels = np.ptp(box.bounds, axis=0) / view.pitch
    sides = np.array([12 * fft.next_fast_len(math.ceil(n / 12 - 1e-9)) for n in pixels])
    return replace(box, bounds=_widened(box.bounds, sides * view.pitch))


def _widened(bounds: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return bounds.mean(0) + np.outer([-0.5, 0.5], sides)


def _mask(domain: Domain) -> np.ndarray:
    """Which cells of an even grid on the bounding box lie in the domain."""
    count = MASK_CELLS[domain.dim]
    shares = (np.arange(count) + 0.5) / count
    axes = [low + shares * (high - low) for low, high in domain.bounds.T[: domain.dim]]
    points = in_3d(grid_points(axes))
    inside = PointValues(domain, domain.space(1), points, 1 / count).inside
    return inside.reshape((count,) * domain.dim)
