"""What sensors read of a box's modes, in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis
from nls_fem.instrument.sensors import match_to_wall, place_in_space
from nls_fem.model.extensions import footprints
from nls_fem.runtime.parallel import from_root


@dataclass(frozen=True, eq=False)
class Probes:
    """Where a box's modes are read, in scaled coordinates."""

    x: np.ndarray
    normals: np.ndarray | None  # along which the flux is read, if it is the flux
    weights: sparse.csr_array | None  # from those points to the sensors, if they have footprints

    def matrix(self, axes: Sequence[Axis]) -> np.ndarray:
        """What each sensor reads of each mode."""

        def products(differentiated: int | None) -> np.ndarray:
            table = np.ones((len(self.x), 1), "c8")
            for k, (axis, x) in enumerate(zip(axes, self.x.T, strict=True)):
                factor = (axis.slopes(x) if k == differentiated else axis.values(x)).astype("c8")
                table = (table[:, :, None] * factor[:, None]).reshape(len(x), -1)
            return table

        if self.normals is None:
            read = products(None)
        else:
            read = np.sum([self.normals[:, [k]] * products(k) for k in range(len(axes))], axis=0)
        return (read if self.weights is None else self.weights @ read).astype("c8")


def probes_of(task: Task, points: np.ndarray, quantity: str, name: str) -> Probes:
    """Collective."""
    coarse, sensor, weights = task.geometry.coarse, task.extensions.sensor, None
    if sensor is not None:
        points, weights = from_root(coarse.comm, lambda: footprints(sensor, points))
    if quantity == "field":
        return Probes(
            place_in_space(coarse, points, name)[:, : coarse.dim] / coarse.length, None, weights
        )
    facets, local = match_to_wall(coarse, points, name)
    x, normals = coarse.wall.at(facets, local)
    return Probes(x[:, : coarse.dim] / coarse.length, normals, weights)
