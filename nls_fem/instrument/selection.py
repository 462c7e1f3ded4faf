"""Which of a record's sensors can be used on a domain, and pixels gathered into bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.findings import of_sensors
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import OFF_WALL, match_to_wall, place_in_space, regular
from nls_fem.runtime.errors import InputError

PIXELS = 400  # so many probes are a camera's, whose frame may reach beyond the domain
FEWEST_INSIDE = 12  # pixels in the domain; fewer point to wrong units, or to a wrong origin
LEAST_EXTENT = 0.02  # of the domain's width; so do frames that span less
LEAST_FILLED = 0.7  # of a bin: the mean of a few of its pixels is not that of the bin


def usable(
    record: ScreenedData,
    domain: Domain,
    with_flux: np.ndarray,
    boundary: Sequence[str] | None,
    spacing: float,
) -> ScreenedData:
    """The sensors that are in the domain and on the named groups. Collective.

    `with_flux` is a mask of the facets that have a flux. Pixels closer than the scaled `spacing`
    are averaged.
    """
    name = record.data.name
    found = []
    if record.data.quantity == "flux":
        facets = match_to_wall(domain, record.points, name)[0]
        kept = domain.facets_in(boundary)[facets] & regular(domain, record.points)
        if with_flux.any():
            found = of_sensors("neumann", record.sensors[kept & ~with_flux[facets]])
            kept &= with_flux[facets]
    elif boundary is not None:
        facets, _, distance = domain.wall.nearest(place_in_space(domain, record.points, name))
        kept = domain.facets_in(boundary)[facets] | (distance > OFF_WALL * domain.length)
    elif len(record.points) >= PIXELS:
        record, reach = _binned(record, spacing * domain.length)
        x = place_in_space(domain, record.points, name)
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        kept = PointValues(domain, space, x, OFF_WALL / 10).inside
        if reach:  # a bin across the wall has averaged pixels from outside
            kept[kept] = domain.wall.nearest(x[kept])[2] >= reach
        extent = np.ptp(x, axis=0).max() / (2 * domain.length)
        if kept.sum() < FEWEST_INSIDE or extent < LEAST_EXTENT:
            raise InputError(
                f"{name}: {kept.sum()} pixels lie in the domain, and the frames span {extent:.3g} "
                "times its width. Check the units and the origin of their axes."
            )
    else:
        return record
    if not kept.any():
        place = list(boundary) if boundary else "a wall that has a flux"
        raise InputError(f"{name}: no sensor is on {place}.")
    return replace(record.of(kept), findings=(*record.findings, *found))


def observed_facets(domain: Domain, x: np.ndarray) -> np.ndarray:
    """A mask of the wall's facets that have one of these sensors, or lie between close ones."""
    distance = KDTree(x).query(domain.wall.centres)[0]
    return distance <= np.maximum(0.6 * domain.wall.diameters, 0.1 * domain.length)


def _binned(record: ScreenedData, width: float) -> tuple[ScreenedData, float]:
    """Means over boxes of whole pixels, and how far a pixel may be from its box's centre."""
    points = record.points
    box = np.zeros(len(record.points), np.int64)
    sides = []
    for coordinate in points.T:
        levels, index = np.unique(coordinate, return_inverse=True)
        pitch = float(np.median(np.diff(levels))) if len(levels) > 1 else width
        if len(levels) > len(points) / 4 and points.shape[1] > 1:
            return record, 0.0  # they are on no grid
        count = max(int(width / pitch), 1)
        box = box * len(levels) + index // count
        sides.append((count - 1) * pitch)
    if not any(sides):
        return record, 0.0
    _, first, box = np.unique(box, return_index=True, return_inverse=True)

    def sums(rows: np.ndarray) -> np.ndarray:
        return rows @ sparse.csr_array((np.ones(len(box)), (np.arange(len(box)), box)))

    pixels = np.bincount(box)
    counts = sums(np.isfinite(record.values).astype(float))
    counts[counts < LEAST_FILLED * pixels] = np.nan
    with np.errstate(invalid="ignore"):
        values = np.ascontiguousarray(sums(np.nan_to_num(record.values)) / counts)
    binned = replace(
        record,
        sensors=record.sensors[first],
        points=(sums(points.T) / pixels).T,
        values=values,
        sigma=None if record.sigma is None else np.sqrt(sums(record.sigma**2)) / pixels,
        noise=np.sqrt(sums(record.noise**2)) / pixels,
    )
    return binned, float(np.linalg.norm(sides)) / 2
