"""Sensors are matched to the wall, and their readings are spread along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from nls_fem.geometry.domain import Domain
from nls_fem.geometry.trace import Trace
from nls_fem.geometry.wall import Wall
from nls_fem.instrument.faults import thinned
from nls_fem.instrument.measurements import numbers
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import divided

OFF_WALL = 0.01  # of the domain's half-width, besides what a coarse mesh cuts off a curve
BESIDE_SLIT = 2e-3  # in the same unit: more than two meshes of a curved slit differ
CORNER_SPACINGS = 1.5  # left out beside a re-entrant corner; on the L-shape, a tenth of the error
SINGULAR = 0.1  # of the domain's half-width: the reach of such a corner
DENSE, FEWEST_LEFT = 40, 30  # sensors that there must be, before and after those in reach are cut
SHARPEST_BEND = 1.1  # radians between facets, beyond which they meet in a corner, and not a curve
SMOOTHING = 0.12  # of the sensors' spacing; a wave with four sensors to its period loses 0.1 %


def as_points(points: ArrayLike, domain: Domain) -> np.ndarray:
    """A user's points as rows of coordinates. A flat list is one point, or many on a line."""
    array = numbers("points", points, float)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if len(domain.axes) == 1 else (1, -1))
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError(f"points must be rows of coordinates, but have the shape {array.shape}.")
    return array


def place_in_space(domain: Domain, points: np.ndarray, name: str) -> np.ndarray:
    """Three coordinates for each point. Those that a flat domain does not vary may be left out."""
    varying, given = domain.axes, points.shape[1]
    if given < len(varying):
        raise InputError(f"{name}: points need {len(varying)} coordinates here, but have {given}.")
    full = np.tile(domain.bounds.mean(0), (len(points), 1))
    full[:, varying if given == len(varying) else np.arange(given)] = points
    return full


def match_to_wall(domain: Domain, points: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's facet and its reference point there, unless it is far off. Collective."""
    wall = domain.wall
    x = place_in_space(domain, points, name)
    facets, local, distance = divided(domain.comm, wall.nearest, x)
    pairs, _, turn = wall.joints
    bend = np.zeros(len(wall.nodes))
    np.maximum.at(bend, pairs, np.where(np.abs(turn) < SHARPEST_BEND, np.abs(turn), 0)[:, None])
    slack = OFF_WALL * domain.length + wall.diameters * bend / 4
    far = distance > slack[facets]
    if far.any():
        worst = int(np.argmax(distance))
        raise InputError(
            f"{name}: {far.sum()} of {len(x)} sensors are not on the wall; the one at "
            f"{points[worst].tolist()} is {distance[worst]:.3g} from it. "
            + _likely_cause(domain, x, slack)
        )
    on_slit = wall.two_sided[facets] & (distance < 1e-7 * domain.length)
    if on_slit.any():
        raise InputError(
            f"{name}: the sensor at {points[on_slit][0].tolist()} is on a slit, which has two "
            f"sides. Move it towards the side that it reads, by {BESIDE_SLIT * domain.length:.1g}."
        )
    return facets, local


def _likely_cause(domain: Domain, x: np.ndarray, slack: np.ndarray) -> str:
    def fits(moved: np.ndarray) -> bool:
        facets, _, distance = domain.wall.nearest(thinned(moved, 200))
        return bool(np.all(distance <= slack[facets]))

    extent = np.ptp(x, axis=0).max()
    ratio = extent / (2 * domain.length) if extent else 1.0
    offset = (x.min(0) + x.max(0)) / 2 - domain.bounds.mean(0)
    for factor in (10.0 ** np.round(np.log10(ratio)), ratio):
        if abs(factor - 1) > OFF_WALL and fits(x / factor):
            return (
                f"The units seem to differ: the sensors fit a geometry {factor:.4g} times the "
                f"size. Set {advice.setting('Geometry', 'mesh', 'scale')}, or convert the points."
            )
    if fits(x - offset):
        return f"They seem to have an offset of {[float(f'{v:.3g}') for v in offset]}."
    return (
        f"The sensors span {extent:.3g} and the geometry {2 * domain.length:.3g}. Check the units, "
        "the offset of the origin, the order of the coordinates, and that this is the right file."
    )


class Coverage:
    """The part of a wall that sensors observe, the same on every rank.

    `observed` is a mask of the facets, and `used` one of the sensors. `spacing` is scaled.
    """

    def __init__(
        self,
        domain: Domain,
        trace: Trace,
        points: np.ndarray,
        boundary: Sequence[str] | None = None,
        name: str = "The data",
        readable: np.ndarray | bool = True,
    ) -> None:
        wall = domain.wall
        facets, local = match_to_wall(domain, points, name)
        x = wall.at(facets, local)[0]
        allowed = domain.facets_in(boundary) & readable
        spacing = _spacing(wall, facets, x)
        reach = np.maximum(1.05 * spacing, 0.25 * wall.dim * wall.diameters)
        near = allowed[facets]
        distance = _distance_along_wall(trace, facets[near], x[near])
        self.observed = allowed & (distance[trace.nodes].max(1) <= reach + 1e-9 * domain.length)
        self.observed &= np.isin(wall.patches, wall.patches[facets[self.observed[facets]]])
        self.observed_fraction = float(wall.measures @ self.observed / wall.measures.sum())
        self.observed &= ~_at_singular_corners(wall, self.observed, spacing)
        self.used = self.observed[facets]
        self.x, self.facets, self.local = x[self.used], facets[self.used], local[self.used]
        spacings = spacing[self.facets]
        self.spacing = float(np.median(spacings)) / domain.length if len(spacings) else np.inf


class Sensors(Coverage):
    """The sensors of one record on one mesh, the same on every rank.

    Readings are fitted, by least squares, with a function on the wall whose curvature along the
    wall is slightly penalised. That averages dense sensors and interpolates sparse ones like a
    spline. The function is broken at corners, and nothing couples across empty space. The
    arguments are those of `Coverage`.
    """

    def __init__(self, domain: Domain, trace: Trace, *arguments: Any) -> None:
        super().__init__(domain, trace, *arguments)
        if not self.used.any():
            raise InputError("There are too few sensors to observe any stretch of the wall.")
        self.trace = trace
        self.sampling = trace.sampling(self.facets, self.local)
        self.mass, stiffness = trace.matrices(self.observed)
        self._flux_mass = trace.flux_mass(self.observed)

        node_gap = domain.wall.diameters[self.facets] / trace.degree / domain.length
        gap = max(self.spacing, float(np.median(node_gap))) or 1.0
        density = self.used.sum() / self.mass.sum()
        weight = density * (SMOOTHING * gap) ** 4
        self._active = active = trace.nodes_on(self.observed)
        bent = active & ~trace.rim(self.observed)
        fitting = self.sampling.T @ self.sampling + weight / (3 * gap) ** 2 * stiffness
        curvature = stiffness[bent][:, active] * np.sqrt(weight / self.mass.diagonal().max())
        gram = self.mass[bent][:, bent] / self.mass.diagonal().max()
        system = sparse.block_array([[fitting[active][:, active], curvature.T], [curvature, -gram]])
        self._factor = splu(system.tocsc())

    def spread(self, readings: np.ndarray) -> np.ndarray:
        """The wall function, at the trace's nodes, that fits each column of the used sensors."""
        count = self._active.sum()
        right = np.zeros((self._factor.shape[0], readings.shape[1]), complex)
        right[:count] = (self.sampling.T @ readings)[self._active]
        values = np.zeros((self.trace.size, readings.shape[1]), complex)
        values.view(float)[self._active] = self._factor.solve(right.view(float))[:count]
        return values

    def at_dofs(self, readings: np.ndarray) -> np.ndarray:
        """The spread of the readings on this rank's rows, averaged at corners."""
        nodes = np.maximum(self.trace.to_owned @ self._active, 1)
        return self.trace.to_owned @ self.spread(readings) / nodes[:, None]

    def load(self, readings: np.ndarray) -> np.ndarray:
        """M_Γ F on this rank's rows, where F is the spread of the readings."""
        return self.trace.to_owned @ (self._flux_mass @ self.spread(readings))


def _at_singular_corners(wall: Wall, observed: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Facets at a re-entrant corner of a flat domain, unless they are much of the observed wall.

    The flux is infinite there, so no fit to sensors follows it, and the solver amplifies the gap.
    """
    if wall.dim != 1 or not len(wall.reentrant_corners):
        return np.zeros_like(observed)
    distance = KDTree(wall.reentrant_corners).query(wall.nodes)[0].min(1)
    near = distance <= CORNER_SPACINGS * spacing + 1e-6 * wall.diameters
    return near & (wall.measures @ (near & observed) < wall.measures @ observed / 4)


def regular(domain: Domain, points: np.ndarray) -> np.ndarray:
    """A mask without a dense set's sensors at re-entrant corners or edges.

    No mesh follows their flux.
    """
    corners = domain.wall.reentrant_points
    if not len(corners) or len(points) < DENSE:
        return np.ones(len(points), bool)
    far = KDTree(corners).query(place_in_space(domain, points, ""))[0] > SINGULAR * domain.length
    return far if far.sum() >= max(FEWEST_LEFT, len(points) / 3) else np.ones(len(points), bool)


def _spacing(wall: Wall, facets: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each facet, a distance that few gaps between the sensors of its patch exceed."""
    patch = wall.patches[facets]
    spacing = np.zeros(wall.patches.max() + 1)
    for k in np.unique(patch):
        own = np.unique(x[patch == k], axis=0)
        if len(own) > 1 and wall.dim:
            distances = KDTree(own).query(own, [min(2 * wall.dim + 1, len(own))])[0]
            spacing[k] = np.quantile(distances, 0.9 if len(own) > 20 * wall.dim else 0.5)
    if spacing.any():
        spacing[spacing == 0] = np.median(spacing[spacing > 0])
    return spacing[wall.patches]


def _distance_along_wall(trace: Trace, facets: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From each node to the nearest sensor, without leaving the node's patch."""
    width = trace.element.points.shape[0]
    source = trace.size  # a further node of the graph, which stands for all sensors
    first = np.full(trace.size, np.inf)
    steps = np.linalg.norm(trace.x[trace.nodes[facets]] - x[:, None], axis=2)
    np.minimum.at(first, trace.nodes[facets], steps)
    links = trace.assemble(trace.wall.all, np.ones((len(trace.nodes), width, width))).tocoo()
    seeds = np.flatnonzero(np.isfinite(first))
    lengths = np.linalg.norm(trace.x[links.row] - trace.x[links.col], axis=1)
    edges = np.r_[links.row, np.full(len(seeds), source)], np.r_[links.col, seeds]
    graph = sparse.csr_array((np.r_[lengths, first[seeds]], edges), shape=(source + 1,) * 2)
    return dijkstra(graph, indices=source)[:source]
