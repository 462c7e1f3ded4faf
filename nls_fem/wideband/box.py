"""The box in whose modes a field is written, and the equation on it. Lengths are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy import fft

from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis, Ends
from nls_fem.errors import InputError
from nls_fem.forward.fourier import FourierBasis
from nls_fem.forward.split_step import BEAT, MOST_STEPS
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues
from nls_fem.geometry.scales import Scales
from nls_fem.instrument.view import View
from nls_fem.model.coefficients import one_for_each
from nls_fem.model.equation import COEFFICIENTS, Equation

SHAPE = 96  # cells across the mask of a domain
# In open space the box is periodic, and wider than the frames by these factors: for a beam that
# they hold, for light that fills them, and for an absorbing layer around a domain.
PADDING = {"beam": 1.2, "filling": 1.25, "layer": 2.0}


@dataclass(frozen=True, eq=False)
class Box:
    """An interval and its end conditions for each axis."""

    equation: Equation
    scales: Scales
    bounds: np.ndarray  # [low or high, axis]
    ends: tuple[Ends, ...]
    interior: np.ndarray | None  # the bounds outside which a layer absorbs, if there is one
    shape: np.ndarray | None  # the domain within those, as a mask on an even grid
    is_domain: bool  # whether the domain is a box itself
    movable: bool  # whether the equation is the same everywhere

    def window(self, view: View) -> np.ndarray:
        """The bounds within which the field is known."""
        if self.interior is not None:
            return self.interior
        return view.bounds if self.equation.open else self.bounds

    def support(self, x: np.ndarray) -> np.ndarray | None:
        """A mask of the points at which the initial field may be nonzero; None for all."""
        if self.interior is None or self.shape is None:
            return None
        cells = np.floor((x - self.interior[0]) / np.ptp(self.interior, axis=0) * SHAPE).astype(int)
        return np.pad(self.shape, 1)[tuple(np.clip(cells + 1, 0, SHAPE + 1).T)]

    def steps(self, wavenumber: float, duration: float) -> float:
        """About how many time steps a weak field in that band takes."""
        equation = self.equation
        plain = not any(callable(getattr(equation, name)) for name in COEFFICIENTS)
        if plain and not equation.q and self.interior is None:
            return 0.0
        return min(max(wavenumber**2 * duration / BEAT, 8), MOST_STEPS)

    def axes(self, wavenumber: float) -> list[Axis]:
        return [
            Axis.up_to(wavenumber, low, high - low, ends)
            for (low, high), ends in zip(self.bounds.T.tolist(), self.ends, strict=True)
        ]

    def basis(self, wavenumber: float, unit: float) -> FourierBasis:
        """The modes up to a wavenumber, for fields whose squared modulus is in this unit."""
        medium = self.equation, self.scales, self._coefficient
        return FourierBasis(self.axes(wavenumber), *medium, unit, self.interior)

    def _coefficient(self, name: str, x: np.ndarray, t: float) -> np.ndarray:
        """Inside an absorbing layer, a coefficient keeps the value that it has at the wall."""
        values = getattr(self.equation, name)
        if callable(values):
            x = x if self.interior is None else np.clip(x, *self.interior)
            points = np.pad(x.T * self.scales.length, ((0, 3 - x.shape[1]), (0, 0)))
            clock = [float(self.scales.clock(t))] * self.equation.moves(name)
            with np.errstate(all="ignore"):
                values = values(points, *clock)
        values = one_for_each(name, values, len(x))
        if not np.isfinite(values).all() or np.any(values.imag):
            raise InputError(f"{name} must be real and finite all over the domain's bounding box.")
        return self.scales.time * values.real.astype(float)


def box_for(task: Task, view: View) -> Box:
    """The domain itself if it has walls, and else a periodic box about it. Collective.

    The sides of that are whole numbers of pixels, with small factors, so that bins fit its grids.
    """
    coarse, equation = task.geometry.coarse, task.equation
    domain = coarse.bounds[:, :2] / coarse.length
    if not equation.open:
        assert task.sides is not None
        return Box(equation, view.scales, domain, task.sides, None, None, True, False)
    interior = None if task.in_camera_window else domain
    inner = view.bounds if interior is None else interior
    padding = PADDING["layer" if interior is not None else view.light or "filling"]
    pixels = np.ptp(inner, axis=0) * padding / view.pitch
    sides = np.array([12 * fft.next_fast_len(math.ceil(n / 12)) for n in pixels]) * view.pitch
    bounds = inner.mean(0) + np.outer([-0.5, 0.5], sides)
    shape = None if interior is None else _shape(coarse)
    ends: tuple[Ends, ...] = ("periodic", "periodic")
    return Box(
        equation, view.scales, bounds, ends, interior, shape, task.sides is not None, task.movable
    )


def _shape(domain: Domain) -> np.ndarray:
    """A mask of the cells of an even grid on the bounding box that lie in the domain."""
    x, y = (
        low + (np.arange(SHAPE) + 0.5) / SHAPE * (high - low) for low, high in domain.bounds.T[:2]
    )
    points = np.stack(np.meshgrid(x, y, [0], indexing="ij"), -1).reshape(-1, 3)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    return PointValues(domain, space, points, 1 / SHAPE).inside.reshape(SHAPE, SHAPE)
