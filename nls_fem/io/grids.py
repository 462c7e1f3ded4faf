"""A coefficient from values in a file: on a grid, in an image, or on a VTK mesh."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import interpolate, spatial

from nls_fem.io import arrays
from nls_fem.io.developing import develop
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file
from nls_fem.settings.values import Number, Positive, checked

VTK_SUFFIXES = (".vtk", ".vtu", ".vti", ".vtr", ".vts", ".vtp")
# The share of its extent by which a file may fall short of the wall, as two meshes of a curve do.
SLACK = 2e-3
JUMP = 0.5  # of the values' range: a step between neighbours from which they are not smooth
ROOM = 4e9  # bytes that such a file may hold


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A function of x[3, n] that is NaN where its file has no values."""

    path: Path
    values_at: Callable[[np.ndarray], np.ndarray]
    extent: str
    notes: list[str]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.values_at(x)

    def __repr__(self) -> str:
        return repr({"file": self.path.name})

    @property
    def why_undefined(self) -> str:
        return f"{self.path} must cover the domain, but has values only in {self.extent}."


class TabulatedInTime(Tabulated):
    """The same of x and t. Its `values_at` takes the time as a fourth coordinate."""

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:  # type: ignore[override]
        return self.values_at(np.vstack([x, np.full(x.shape[1], t)]))


def read_grid(
    key: str,
    /,
    file: str | os.PathLike[str],
    name: str | None = None,
    pixel: float | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    **others: Any,
) -> Tabulated:
    """The function scale · values + offset. Every rank reads the file.

    Args:
        key: The coefficient that it is for.
        file: An .npz, .h5 or .mat file with x, [y, [z,]] [t,] and values; an image; or a VTK file.
        name: The array to take, if it is not called `values`, and not the only one.
        pixel: For an image, the distance between pixels. Its middle is the origin.
        scale: Multiplies the values.
        offset: Is added to them.
    """
    path = checked("file", Path, file)
    scale = checked("scale", Number, scale)
    offset = checked("offset", Number, offset)
    if others:
        raise InputError(
            f"{key}: a file goes with name, pixel, scale and offset, not with {[*others]}."
        )
    require_file(path)
    is_image = path.suffix.lower() not in (*VTK_SUFFIXES, *arrays.CONTAINERS)
    if is_image != (pixel is not None):
        raise InputError(f"{key}: an image needs its `pixel`, and no other file takes one.")
    axes: dict[str, np.ndarray] = {}
    notes: list[str] = []
    with arrays.reading(path):
        if path.suffix.lower() in VTK_SUFFIXES:
            values_at, bounds = _from_vtk(path, name)
        else:
            if is_image:
                axes, values, notes = _from_image(path, pixel)
            else:
                axes, values, notes = arrays.read_grid(path, name or "values", ROOM)
            values_at = _interpolant(path, axes, values)
            bounds = np.array([(a.min(), a.max()) for a in axes.values()])
    extent = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in bounds)
    kind = TabulatedInTime if "t" in axes else Tabulated
    return kind(path, lambda x: scale * values_at(x) + offset, extent, notes)


def _from_image(
    path: Path, pixel: float | None
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The axes, the values and notes. The outermost pixels' values hold up to the image's edge."""
    image = develop(path, ROOM, of_light=False)
    pixel = checked("pixel", Positive, pixel)
    if len(image.frames) > 1:
        raise InputError(f"{path}: holds {len(image.frames)} images, but a coefficient is one.")
    values = image.frames[0].T
    x, y = (np.r_[-0.5, np.arange(n), n - 0.5] - (n - 1) / 2 for n in values.shape)
    notes = [f"{path.name} {text}" for text in image.warnings + image.remarks]
    return {"x": pixel * x, "y": pixel * image.aspect * y}, np.pad(values, 1, "edge"), notes


def _interpolant(
    path: Path, named: dict[str, np.ndarray], values: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A cubic spline. It is linear instead if the grid is short or has gaps, or its values jump."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path}: a coefficient must be real numbers, not {values.dtype}.")
    orders = [np.argsort(axis) for axis in named.values()]
    axes = [a[k].astype(float) for a, k in zip(named.values(), orders, strict=True)]
    values = values[np.ix_(*orders)].astype(float)
    if any(len(axis) < 2 or not np.all(np.diff(axis) > 0) for axis in axes):
        raise InputError(f"{path}: each axis needs two coordinates or more, and none twice.")
    steepest = max(np.abs(np.diff(values, axis=k)).max() for k in range(values.ndim))
    smooth = min(values.shape) > 3 and steepest < JUMP * np.ptp(values)  # a gap makes this false
    knots = []
    degree = 3 if smooth else 1
    for k, axis in enumerate(axes):
        spline = interpolate.make_interp_spline(axis, values, degree, axis=k, check_finite=False)
        knots.append(spline.t)
        values = np.moveaxis(spline.c, 0, k)
    whole = interpolate.NdBSpline(tuple(knots), values, degree)
    low, high = np.array([(axis[0], axis[-1]) for axis in axes]).T

    def values_at(x: np.ndarray) -> np.ndarray:
        points = x[["xyzt".index(name) for name in named]].T
        within = np.clip(points, low, high)
        covered = np.all(np.abs(points - within) <= SLACK * (high - low), axis=1)
        return np.where(covered, whole(within), np.nan)

    return values_at


def _from_vtk(
    path: Path, name: str | None
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    import pyvista

    mesh = pyvista.read(path)
    known = [key for key in mesh.array_names if np.ndim(mesh[key]) == 1]
    name = name or ("values" if len(known) != 1 else known[0])
    if name not in known:
        raise InputError(f"{path}: has no scalar array {name!r}. Give `name`, one of {known}.")
    centres = np.asarray(mesh.cell_centers().points)
    tree = spatial.KDTree(centres)

    def sampled(points: np.ndarray) -> np.ndarray:
        found = pyvista.PolyData(np.ascontiguousarray(points)).sample(mesh)
        return np.where(found["vtkValidPointMask"], found[name], np.nan)

    def values_at(x: np.ndarray) -> np.ndarray:
        values = sampled(x.T) if x.size else np.zeros(0)
        missed = np.isnan(values)
        if missed.any():  # such points are moved a little, towards a cell
            distance, nearest = tree.query(x.T[missed])
            share = np.minimum(SLACK * mesh.length / np.maximum(distance, 1e-300), 1)[:, None]
            values[missed] = sampled((1 - share) * x.T[missed] + share * centres[nearest])
        return values

    return values_at, np.reshape(mesh.bounds, (3, 2))
