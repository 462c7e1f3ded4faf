"""PyVista cuts a result into a line or an image, which Matplotlib then draws."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes

from nls_fem.plotting.page import PLAIN_POWERS, few_ticks
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file

SMOOTH_ENOUGH = 40_000  # triangles, up to which curved cells are subdivided
PIXELS, FEWEST_PIXELS = 360, 40  # along a picture's longer side, and along its shorter one
FLAT = 1e-5  # of the longest extent; a coordinate that varies less counts as constant
WEAK = 0.05  # of the largest modulus; under it the phase is noise, and is not shown


def read_grid(path: Path, component: str = "") -> pyvista.UnstructuredGrid:
    """A file's grid. The arrays of one component, by default the first, lose their prefix."""
    require_file(path)
    grid = pyvista.read(path)
    if not grid.n_cells:
        raise InputError(f"{path}: damaged, or not written by nls-fem.")
    names = (name.removesuffix("_real") for name in grid.point_data if name.endswith("_real"))
    if "real" not in grid.point_data and (prefix := component or next(names, "")):
        for name in ("real", "imag", "abs", "phase", "std", "error", "true_real", "true_imag"):
            if f"{prefix}_{name}" in grid.point_data:
                grid.point_data[name] = grid.point_data[f"{prefix}_{name}"]
    return grid


@dataclass(frozen=True, eq=False)
class Section:
    """A line or a plane through a field."""

    x: np.ndarray  # the points of a line, or the corners [low or high, axis] of a plane's image
    arrays: dict[str, np.ndarray]  # NaN outside the domain
    labels: tuple[str, ...]
    place: str = ""

    def __getitem__(self, name: str) -> np.ndarray:
        # Interpolating the modulus or the phase would blur their kinks and jumps.
        if name not in ("abs", "phase"):
            return self.arrays[name]
        values = self["real"] + 1j * self["imag"]
        size = np.abs(values)
        if name == "abs":
            return size
        return np.where(size >= WEAK * np.nanmax(size), np.angle(values), np.nan)

    @property
    def is_line(self) -> bool:
        return len(self.labels) == 1

    @property
    def aspect(self) -> float:
        """Height over width, as it is drawn."""
        if self.is_line:
            return 0.65
        width, height = np.ptp(self.x, axis=0)
        return float(np.clip(height / width, 0.15, 1.5))

    def draw(
        self, axes: Axes, name: str, title: str, limits: tuple[float, float] | None = None
    ) -> Any:
        """Draw one array, and return the artist."""
        limits = limits or self.limits(name)
        has_exponent = np.nanmax(np.abs(self.x)) < 1e-3
        axes.set_title(f"{title}{self.place}", y=1.0, pad=14 if has_exponent else 6)
        axes.set_xlabel(self.labels[0])
        few_ticks(axes)
        if self.is_line:
            margin = 0.05 * (limits[1] - limits[0])
            axes.set_ylim(limits[0] - margin, limits[1] + margin)
            axes.set_xlim(np.nanmin(self.x), np.nanmax(self.x))
            values = self[name]
            if name == "phase":  # the pen is lifted where it wraps
                values = np.where(np.abs(np.diff(values, prepend=0)) > np.pi, np.nan, values)
            return axes.plot(self.x, values)[0]
        colours = "RdBu_r" if limits[0] < 0 else "viridis"
        if name == "phase":
            colours = "twilight_shifted"
        extent: Any = self.x.T.ravel()
        image = axes.imshow(
            self[name], colours, clim=limits, origin="lower", extent=extent, interpolation="nearest"
        )
        axes.set(ylabel=self.labels[1], facecolor="0.8", aspect="auto", box_aspect=self.aspect)
        axes.locator_params("y", nbins=4 if self.aspect > 0.3 else 2, min_n_ticks=1)
        bar = axes.figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1)))
        bar.ax.locator_params(nbins=4)
        bar.formatter.set_powerlimits(PLAIN_POWERS)  # type: ignore[attr-defined]
        bar.ax.yaxis.set_offset_position("left")
        return image

    def limits(self, *names: str) -> tuple[float, float]:
        """A colour range that these arrays share."""
        if names == ("phase",):
            return -np.pi, np.pi
        sizes = np.abs([self[name] for name in names])
        top = float(sizes.max(where=np.isfinite(sizes), initial=0)) or 1.0
        return (0.0 if names[0] in ("abs", "error", "std", "potential_std") else -top), top


def brightest(grid: pyvista.UnstructuredGrid) -> np.ndarray:
    """A point beside the field's peak that is inside a cell, so that cuts meet no face."""
    peak = int(np.argmax(grid["abs"]))
    centre = grid.get_cell(grid.point_cell_ids(peak)[0]).points.mean(0)
    return np.asarray(0.9 * grid.points[peak] + 0.1 * centre)


def section(
    grid: pyvista.UnstructuredGrid,
    through: np.ndarray | None = None,
    axis: int = 2,
    window: np.ndarray | None = None,
) -> Section:
    """A line or a flat domain whole; of a solid, the cut across an axis through a point.

    Of a flat domain, only the part within `window` [low or high, axis] is shown, if that is given.
    """
    dim = grid.get_cell(0).dimension
    if dim == 1:
        return _line(grid)
    # VTK merges points in single precision and within absolute tolerances.
    centre, length = np.array(grid.center), grid.length
    unit = grid.copy()
    unit.points = (grid.points - centre) / length
    place = ""
    if dim == 3:
        through = brightest(grid) if through is None else through
        surface = unit.slice("xyz"[axis], origin=(through - centre) / length)
        place = f", {'xyz'[axis]} = {through[axis]:.2g}"
    else:
        fits = [k for k in (2, 3) if grid.n_cells * 4**k <= SMOOTH_ENOUGH]
        surface = unit.extract_surface(nonlinear_subdivision=max([1, *fits]), algorithm=None)
    surface = surface.triangulate()
    x, labels = _flattened(np.asarray(surface.points, float) * length + centre, 2)
    corners = np.array([x.min(0), x.max(0)])
    corners = np.clip(window, *corners) if window is not None and dim == 2 else corners
    extent = np.ptp(corners, axis=0)
    side = extent.max()
    surface.points = np.pad((x - corners[0]) / side, ((0, 0), (0, 1)))
    counts = np.maximum(np.rint(PIXELS * extent / side).astype(int), FEWEST_PIXELS)
    pitch = extent / side / counts
    pixels = pyvista.ImageData(dimensions=(*counts, 1), spacing=(*pitch, 1), origin=(*pitch / 2, 0))
    image = pixels.sample(surface)
    inside = np.asarray(image["vtkValidPointMask"], bool)
    names = *grid.point_data, *grid.cell_data
    arrays = {k: np.where(inside, image[k], np.nan).reshape(counts[::-1]) for k in names}
    return Section(corners, arrays, labels, place)


def _line(grid: pyvista.UnstructuredGrid) -> Section:
    x, labels = _flattened(np.asarray(grid.points), 1)
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    cells = np.take_along_axis(cells, x[cells, 0].argsort(), 1)

    def broken(values: np.ndarray) -> np.ndarray:
        """A NaN after each cell lifts the pen."""
        return np.pad(values[cells], ((0, 0), (0, 1)), constant_values=np.nan).ravel()

    arrays = {name: broken(np.asarray(grid[name])) for name in grid.point_data}
    for name, values in grid.cell_data.items():
        arrays[name] = np.repeat(values, cells.shape[1] + 1)
    return Section(broken(x[:, 0]), arrays, labels)


def _flattened(points: np.ndarray, dim: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Coordinates within the points' line or plane, and their labels."""
    extent = np.ptp(points, axis=0)
    varying = np.flatnonzero(extent > FLAT * extent.max())
    if len(varying) == dim:
        return points[:, varying], tuple("xyz"[k] for k in varying)
    spread = points - points.mean(0)
    principal_axes = np.linalg.eigh(spread.T @ spread).eigenvectors[:, ::-1]
    return spread @ principal_axes[:, :dim], ("along", "across")[:dim]
