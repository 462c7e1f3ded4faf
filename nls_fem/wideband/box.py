"""The box in whose modes the initial field is written, and the equation on it.

On a box, and in open space, those modes also carry the field through time. On any other domain they
only describe the initial field, and a mesh carries it. Lengths are scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis, Ends
from nls_fem.forward.fourier import FourierBasis
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues
from nls_fem.geometry.scales import Scales
from nls_fem.instrument.view import View
from nls_fem.model.coefficients import real_and_finite
from nls_fem.model.physics import Physics

MASK_CELLS = {1: 96, 2: 96, 3: 32}  # across the mask of a domain
# A periodic box is wider than what it holds by these factors: a camera's beam, light that fills the
# camera's frames, and a mesh, whose field needs room to join up with its periodic copy.
PADDING = {"beam": 1.2, "filling": 1.25, "mesh": 1.15}


@dataclass(frozen=True, eq=False, kw_only=True)
class Box:
    """An interval and its end conditions for each axis."""

    physics: Physics
    scales: Scales
    duration: float
    lowest: float  # of the potential
    bounds: np.ndarray  # [low or high, axis]
    ends: tuple[Ends, ...]
    window: np.ndarray  # the bounds within which the field is known
    mask: np.ndarray | None = None  # the domain within those, on an even grid
    absorbs: bool = False  # whether a layer outside the window takes the waves that leave
    on_mesh: bool = False  # whether a mesh carries the field
    is_open: bool = False  # whether it stands for open space
    is_domain: bool = False  # whether the domain is a box itself
    movable: bool = False  # whether the equation is the same everywhere

    def inside(self, x: np.ndarray) -> np.ndarray:
        """A mask of the points that lie in the domain."""
        if self.mask is None:
            return np.all((x >= self.window[0]) & (x <= self.window[1]), axis=1)
        count = len(self.mask)
        cells = np.floor((x - self.window[0]) / np.ptp(self.window, axis=0) * count).astype(int)
        return np.pad(self.mask, 1)[tuple(np.clip(cells + 1, 0, count + 1).T)]

    @property
    def takes_steps(self) -> bool:
        """Whether a field needs time steps, or else each mode just turns."""
        return bool(self.on_mesh or self.absorbs or not self.physics.is_uniform or self.physics.q)

    def axes(self, wavenumber: float) -> list[Axis]:
        return [
            Axis.up_to(wavenumber, low, high - low, ends)
            for (low, high), ends in zip(self.bounds.T.tolist(), self.ends, strict=True)
        ]

    def basis(self, wavenumber: float, unit: float) -> FourierBasis:
        """The modes up to a wavenumber, for fields whose squared modulus is in this unit."""
        coefficients = None if self.on_mesh else self._coefficient
        layer = self.window if self.absorbs else None
        return FourierBasis(
            self.axes(wavenumber), self.physics, self.scales, coefficients, unit, layer
        )

    def _coefficient(self, name: str, x: np.ndarray, t: float) -> np.ndarray:
        """Inside an absorbing layer, a coefficient keeps the value that it has at the wall."""
        values = self.physics.at(
            name, np.clip(x, *self.window) if self.absorbs else x, t, self.scales
        )
        if self.absorbs:
            values = np.where(np.isfinite(values) | self.inside(x), values, 0)
        return real_and_finite(name, values)


def box_for(task: Task, scales: Scales, duration: float, on_mesh: bool) -> Box:
    """The domain itself if it is a box with walls, and else a periodic box about it. Collective."""
    coarse = task.geometry.coarse
    window = coarse.bounds[:, : coarse.dim] / coarse.length
    box = Box(
        physics=task.physics,
        scales=scales,
        duration=duration,
        lowest=task.potential(scales, duration)[0],
        bounds=window,
        ends=("periodic",) * coarse.dim,
        window=window,
        is_domain=task.is_box,
        is_open=task.in_open_space,
    )
    if on_mesh:
        bounds = _widened(window, np.ptp(window, axis=0) * PADDING["mesh"])
        return replace(box, bounds=bounds, mask=_mask(coarse), on_mesh=True)
    if not task.in_open_space:
        assert task.sides is not None
        return replace(box, ends=task.sides)
    # The layer reflects waves that are longer than it is wide. Those are too slow to come back.
    margin = max(1.0, 1.5 * math.sqrt(2 * math.pi * duration))
    bounds = _widened(window, np.ptp(window, axis=0) + 2 * margin)
    return replace(box, bounds=bounds, mask=_mask(coarse), absorbs=True, movable=task.movable)


def box_for_frames(task: Task, view: View, on_mesh: bool) -> Box:
    """The same, but a periodic box's sides are whole numbers of pixels, with small factors.

    Bins of pixels then fit its grids. Collective.
    """
    box = box_for(task, view.scales, view.duration, on_mesh)
    if not box.absorbs:
        return box
    if task.in_camera_window:  # the light is taken to stay within the padding
        sides = np.ptp(view.bounds, axis=0) * PADDING[view.light or "filling"]
        bounds = _widened(view.bounds, sides)
        box = replace(box, bounds=bounds, window=view.bounds, mask=None, absorbs=False)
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
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, domain.dim)
    values = PointValues(
        domain, domain.space(1), np.pad(points, ((0, 0), (0, 3 - domain.dim))), 1 / count
    )
    return values.inside.reshape((count,) * domain.dim)
