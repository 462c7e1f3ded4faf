"""What sensors read of a box's modes, in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis
from nls_fem.instrument.sensors import match_to_wall, place_in_space


@dataclass(frozen=True, eq=False)
class BoxProbes:
    """Where a box's modes are read, in scaled coordinates."""

    x: np.ndarray
    normals: np.ndarray | None  # along which the flux is read, if it is the flux

    def matrix(self, axes: Sequence[Axis]) -> np.ndarray:
        """What each sensor reads of each mode."""

        def products(differentiated: int | None) -> np.ndarray:
            table = np.ones((len(self.x), 1), "c8")
            for k, (axis, x) in enumerate(zip(axes, self.x.T, strict=True)):
                factor = (axis.slopes(x) if k == differentiated else axis.values(x)).astype("c8")
                table = (table[:, :, None] * factor[:, None]).reshape(len(x), -1)
            return table

        if self.normals is None:
            return products(None)
        slopes = [self.normals[:, [k]] * products(k) for k in range(len(axes))]
        return np.sum(slopes, axis=0).astype("c8")


def probes_of(task: Task, points: np.ndarray, quantity: str, name: str) -> BoxProbes:
    """The places of sensors in a box, or on its wall if they read the flux. Collective."""
    coarse = task.geometry.coarse
    if quantity == "field":
        x, normals = place_in_space(coarse, points, name), None
    else:
        x, normals = coarse.wall.at(*match_to_wall(coarse, points, name))
    return BoxProbes(x[:, : coarse.dim] / coarse.length, normals)
