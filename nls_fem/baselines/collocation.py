"""Random points in any mesh, on its wall and at its sensors, for the network to train on."""

from __future__ import annotations

import numpy as np
from basix import CellType

from nls_fem.baselines.network import Batch
from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import Coverage
from nls_fem.model.coefficients import Coefficient
from nls_fem.model.physics import Physics
from nls_fem.runtime.parallel import allgather


class Scatter:
    """Draws points from cells, each in proportion to its measure."""

    def __init__(
        self, kind: CellType, element: reference.Lagrange, nodes: np.ndarray, measures: np.ndarray
    ) -> None:
        order = np.argsort(nodes.mean(1) @ [1, np.pi, np.e**2])  # whatever the partition
        self.kind, self.element, self.nodes = kind, element, nodes[order]
        self.odds = measures[order] / measures.sum()

    def __call__(self, random: np.random.Generator, count: int) -> np.ndarray:
        local = random.random((count, reference.dimension(self.kind)))
        if self.kind in reference.SIMPLICES:
            local = np.diff(np.sort(local), axis=1, prepend=0)
        cells = self.nodes[random.choice(len(self.odds), count, p=self.odds)]
        return np.einsum("cn,cnx->cx", self.element.tabulate(local)[0], cells)


class Collocation:
    """The same batches on every rank. The constructor is collective."""

    def __init__(
        self, domain: Domain, physics: Physics, record: ScreenedData, sensors: Coverage
    ) -> None:
        self.physics, self.scales, self.record = physics, record.scales, record
        element, nodes = domain.cell_nodes()
        wall = domain.wall
        nodes, volumes = (allgather(domain.comm, own) for own in (nodes, domain.cell_volumes()))
        self._interior = Scatter(domain.mesh.basix_cell(), element, nodes, volumes)
        self._wall = Scatter(wall.kind, wall.element, wall.nodes, wall.measures)
        points = wall.nodes.reshape(-1, 3)
        self._centre = domain.bounds.mean(0)
        self._axes = np.eye(3)[:, : domain.dim]
        if np.ptp(points[:, domain.dim :], axis=0).any():  # a flat domain in another plane
            self._axes = np.linalg.svd(points - points[0], full_matrices=False)[2][: domain.dim].T
        self._sensors = sensors.x
        facets, local, _ = wall.nearest(sensors.x)
        _, self._normals = wall.at(facets, local)
        self._flux = record.values[:, sensors.used]
        self._present = np.argwhere(np.isfinite(self._flux))

    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.c_[(x - self._centre) @ self._axes / self.scales.length, t].astype(np.float32)

    def batch(self, random: np.random.Generator, sizes: tuple[int, int, int]) -> Batch:
        x = self._interior(random, sizes[0])
        on_wall = self._wall(random, sizes[1])
        t, wall_t = (random.random(size) * self.record.duration for size in sizes[:2])
        time, sensor = random.choice(self._present, sizes[2]).T
        flux = self._flux[time, sensor]
        clock = [self.scales.clock(t)] if self.physics.moves("q") else []
        return Batch(
            self.inputs(x, t),
            self._scaled(self.physics.q, x, *clock),
            self._scaled(self.physics.potential, x),
            self.inputs(on_wall, wall_t),
            self.inputs(self._sensors[sensor], self.record.times[time]),
            np.pad(self._normals[sensor] @ self._axes, ((0, 0), (0, 1))).astype(np.float32),
            np.c_[flux.real, flux.imag].astype(np.float32),
        )

    def _scaled(self, coefficient: Coefficient, x: np.ndarray, *clock: np.ndarray) -> np.ndarray:
        values = coefficient(x.T, *clock) if callable(coefficient) else coefficient
        return np.broadcast_to(self.scales.time * np.real(values), len(x)).astype(np.float32)
