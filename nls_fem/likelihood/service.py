"""What the fit, which runs on one rank, needs of the mesh and the checkpoint, which need all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.solving import Checkpoint, Shot, Snapshot, Start, Task
from nls_fem.errors import InputError
from nls_fem.forward.model import Parameters
from nls_fem.forward.modes import Modes, modes_for
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.selection import usable
from nls_fem.linalg.dense import Matrix, times_real
from nls_fem.runtime.parallel import agreed
from nls_fem.settings.method import named
from nls_fem.settings.thresholds import MOST_CALIBRATED


@dataclass(frozen=True)
class Band:
    """A band limit, and the one that its mesh is made for. That is 0 for another solver's mesh."""

    limit: float
    meshed_for: float


class Meshes:
    """Keeps the latest meshes and modes, for later shots too. Every method is collective.

    `inherited` is another solver's mesh, which is used for as long as it carries the band.
    """

    def __init__(self, task: Task, shot: Shot, inherited: Discretisation | None) -> None:
        self.task, self._shot, self._inherited = task, shot, inherited
        self._scales, self._duration = shot.record.scales, shot.record.duration
        self.mesh, self.modes = lru_cache(3)(self._new_mesh), lru_cache(3)(self._new_modes)
        self.discrete = lru_cache(3)(self._new_discrete)

    def band(self, limit: float, narrower: Band | None = None) -> Band:
        """A band with at least this limit, on the mesh that there is if that carries it."""
        if narrower is not None and limit <= narrower.limit:
            return narrower
        if narrower is None and self._inherited is None:
            return Band(limit, limit)
        present = narrower.meshed_for if narrower else 0.0
        carried = band.carries(*self.mesh(present), limit, self._duration)
        return Band(limit, present if agreed(self.task.geometry.comm, carried) else limit)

    def _new_mesh(self, meshed_for: float) -> tuple[Domain, int]:
        if not meshed_for and self._inherited is not None:
            return self._inherited.users_domain, self._inherited.degree
        quantiles = self._shot.potential_quantiles
        return band.meshed(self.task, self._scales, self._duration, quantiles, meshed_for)

    def _new_discrete(self, meshed_for: float) -> Discretisation:
        if not meshed_for and self._inherited is not None:
            return self._inherited
        domain, degree = self.mesh(meshed_for)
        return Discretisation(domain, self.task.physics, degree, self._scales.start, self._duration)

    def _new_modes(self, chosen: Band) -> Modes:
        self.task.progress("Finding the modes", 0, None, "")
        problem = self.task, self._scales, self._duration, chosen.limit
        modes = modes_for(*problem, lambda: self.discrete(chosen.meshed_for))
        if len(modes.frequencies) < 2:
            raise InputError(f"The mesh or {named('cutoff')} leaves the second stage no modes.")
        return modes


class Service:
    """Serves the fit of one shot. Every method is collective, and rank 0 needs its result."""

    def __init__(self, meshes: Meshes, shot: Shot, start: Start, checkpoint: Checkpoint) -> None:
        self.meshes, self.shot, self.task = meshes, shot, shot.task
        self._start, self._checkpoint = start, checkpoint
        self.records: dict[Band, ScreenedData] = {}

    def wider(self, narrower: Band, limit: float) -> Band:
        return self.meshes.band(limit, narrower)

    def of_modes(self, chosen: Band, method: str, *arguments: object) -> Any:
        """The result of a method of a band's modes."""
        return getattr(self.meshes.modes(chosen), method)(*arguments)

    def prepare(self, chosen: Band) -> tuple[tuple[Matrix, Matrix] | None, np.ndarray]:
        """A band's modes at their points, and what the sensors of its record read of them."""
        task, modes = self.task, self.meshes.modes(chosen)
        users = self.meshes.mesh(chosen.meshed_for)[0]
        pixel = band.PIXEL / chosen.limit**0.5 * (task.extensions.sensor is None)
        with_flux = task.physics.walls(users).shows("flux")
        record = usable(self.shot.record, users, with_flux, task.method.boundary, pixel)
        if {"gains", "offsets"} & set(self.shot.unknown) and len(record.points) > MOST_CALIBRATED:
            raise InputError(
                f"{named('unknown')} takes the gains and offsets of up to {MOST_CALIBRATED} "
                f"sensors in eigenmodes, not of {len(record.points)}."
            )
        self.records[chosen] = record
        sensors = modes.read_at(record.points, record.data.quantity, record.data.name)
        return modes.at_points(), sensors

    def carried(self, c: np.ndarray, old: Band, new: Band) -> np.ndarray:
        """A field's coefficients in another band."""
        return self.meshes.modes(new).carried(c, self.meshes.modes(old))

    def given_start(self, chosen: Band) -> np.ndarray | None:
        """The coefficients of the first guess, if there is one."""
        if self._start is None:
            return None
        modes = self.meshes.modes(chosen)
        u = self._start(modes.discrete.domain, modes.discrete.space, np.zeros(1))
        return modes.coefficients_of(u[:, 0])

    def restored(self, chosen: Band) -> Parameters | None:
        """The arrays of the checkpoint to go on from, with its field's coefficients."""
        if not self._checkpoint.arrays():
            return None
        modes = self.meshes.modes(chosen)
        saved = self._checkpoint.restore(modes.discrete)
        return saved and saved[1] | {"field": modes.coefficients_of(saved[0][:, 0])}

    def report(self, chosen: Band, parameters: Parameters, gradients: int, remark: str) -> None:
        """Show a round's progress, and offer its result to the checkpoint."""
        modes = self.meshes.modes(chosen)

        def snapshot() -> Snapshot:
            arrays = {"height": np.array(chosen.limit), "meshed_for": np.array(chosen.meshed_for)}
            arrays |= {name: value for name, value in parameters.items() if name != "field"}
            return times_real(modes.vectors, parameters["field"])[:, None], arrays

        self.task.progress("Refining", gradients, None, remark)
        self._checkpoint.offer(lambda: modes.discrete, snapshot)
