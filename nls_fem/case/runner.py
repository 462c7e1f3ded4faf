"""Hand a case to the solvers, with checkpoints in its result folder."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nls_fem.case import identity
from nls_fem.case.case import Case
from nls_fem.case.identity import Readings
from nls_fem.case.petsc import confined
from nls_fem.experiment.simulation import Simulation, simulate
from nls_fem.geometry.source import MESHING
from nls_fem.io.checkpoint import CheckpointFile
from nls_fem.io.table import read_positions
from nls_fem.linalg.options import unprefixed
from nls_fem.reconstruction.posing import posed
from nls_fem.reconstruction.problem import InverseProblem
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.reconstruction.routing import planned_size
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Progress, from_root
from nls_fem.settings.values import Choice

if TYPE_CHECKING:
    from nls_fem.experiment.design import Design
    from nls_fem.reconstruction.forecast import Forecast

# A resumed run repeats these choices, which on other ranks or with other memory could differ.
_PINNED = ("size", "degree", "cutoff", "carrier", "final_time")
FINER = 0.9  # of the reconstruction's cell size; a simulation's cells must be smaller than this


class Runner:
    """Simulates, designs and reconstructs what a case states. Every method is collective."""

    def __init__(self, case: Case, resume: bool, progress: Progress) -> None:
        self.case, self.resume, self.progress = case, resume, progress
        self._checkpoints: list[CheckpointFile] = []
        self._simulated = False
        self._first_shot: dict[Path, CheckpointFile] = {}  # from `set_up`, until it is solved

    def simulate(self, folder: Path) -> tuple[Simulation, Readings]:
        """The simulation on the case's own mesh, and its noisy readings."""
        mesh = self.case.settings.mesh
        size = None if self.case.geometry.is_mesh else mesh.size
        return self._simulate(folder / "checkpoint-simulation.npz", size=size, degree=mesh.degree)

    def simulate_finer(self, folder: Path) -> tuple[Simulation, Readings]:
        """The same on a finer mesh than the one that its readings will be inverted on."""
        case = self.case
        self._simulated = True
        fixed = case.geometry.coarse.cell_size if case.geometry.is_mesh else case.method.size
        simulation, data = self._simulate(folder / "checkpoint-simulation.npz", finer_than=fixed)
        size = fixed or planned_size(posed(case.geometry, case.equations, case.method, data))
        if simulation.choices["size"].value < FINER * size:
            return simulation, data
        if case.settings.simulate.size:
            warning = "[simulate] size is no finer than the reconstruction's mesh."
            return replace(simulation, warnings=(*simulation.warnings, warning)), data
        return self._simulate(folder / "checkpoint-finer-simulation.npz", finer_than=size)

    def _simulate(
        self,
        path: Path,
        size: float | None = None,
        degree: int | None = None,
        finer_than: float | None = None,
    ) -> tuple[Simulation, Readings]:
        case, settings = self.case, self.case.settings
        simulation = simulate(
            case.geometry,
            case.equations,
            *case.shot(),
            sensors=self._sensors,
            times=settings.simulate.times,
            quantity=settings.data.quantity,
            part=settings.data.part or "complex",
            size=settings.simulate.size or size,
            degree=settings.simulate.degree or degree,
            time_step=settings.simulate.time_step,
            scheme=settings.simulate.scheme,
            frames=settings.output.frames,
            start_time=settings.equation.start_time or 0.0,
            finer_than=finer_than,
            progress=self.progress,
            _checkpoint=self._checkpoint(path, identity.of_checkpoint(case, "initial", "simulate")),
        )
        simulation = replace(simulation, warnings=(*case.warnings, *simulation.warnings))
        each = simulation.components or dict.fromkeys(case.equations, simulation)
        noise, seed = settings.simulate.noise, settings.simulate.seed
        return simulation, {
            name: [own.measurements.with_noise(noise, seed + number)]
            for number, (name, own) in enumerate(each.items())
        }

    @cached_property
    def _sensors(self) -> np.ndarray | None:
        wanted = self.case.settings.simulate.sensors or self.case.settings.data.sensors
        if isinstance(wanted, str):
            return from_root(self.case.comm, lambda: read_positions(self.case.file(wanted))[0])
        return self.design(wanted).points if wanted else None

    def design(self, sensors: int) -> Design:
        """So many sensors, placed for the case's field, noise and sampling."""
        from nls_fem.experiment.design import design

        case = self.case
        initial, final = case.shot()
        if case.settings.components:
            raise InputError("Sensors are placed for one field. Give a system's sensors in a file.")
        table = case.settings.simulate
        start = case.method.start_time or 0.0
        given: dict[str, Any] = {"noise": table.noise / 2**0.5} if table.noise else {}
        if table.times:
            given["samples"] = len(table.times)
        elif table.time_step:
            given["samples"] = math.ceil((final - start) / table.time_step)
        return design(
            case.geometry,
            case.equations["u"],
            initial["u"],
            final,
            sensors,
            quantity=case.settings.data.quantity,
            part=case.settings.data.part or "complex",
            boundary=case.method.boundary,
            start_time=start,
            progress=self.progress,
            **given,
        )

    def forecast(self, data: Readings) -> list[Forecast]:
        """What each stage of a reconstruction from these data would take."""
        from nls_fem.reconstruction.forecast import forecast  # this loads every solver

        case = self.case
        geometry = case.geometry if case.settings.mesh.file else None
        return forecast(posed(geometry, case.equations, case.method, data, case.guesses or None))

    def set_up(self, data: Readings, folder: Path) -> dict[str, Choice]:
        """Choose the settings for these data, and factor."""
        case = self.case
        checkpoint = self._inverse_checkpoint(data, folder)
        self._first_shot = {folder: checkpoint}
        options = from_root(case.comm, lambda: confined(case.settings.petsc, folder))
        self._problem = InverseProblem(
            case.geometry if case.settings.mesh.file else None,
            case.equations,
            data,
            case.method,
            guess=case.guesses or None,
            petsc_options=unprefixed() | options,
            progress=self.progress,
            _repeated={key: Choice(*choice) for key, choice in checkpoint.settings.items()},
            _warnings=case.warnings,
        )
        return self._problem.choices

    def reconstruct(self, data: Readings, folder: Path) -> Reconstruction:
        checkpoint = self._first_shot.pop(folder, None) or self._inverse_checkpoint(data, folder)
        choices = self._problem.choices
        checkpoint.settings = {k: (c.value, c.reason) for k, c in choices.items() if k in _PINNED}
        return self._problem.solve(data, _checkpoint=checkpoint)

    def _inverse_checkpoint(self, data: Readings, folder: Path) -> CheckpointFile:
        tables = "data", "method", "carleman", "pinn"
        # Simulated readings differ in rounding between rank counts, so their recipe stands in.
        if self._simulated:
            digests = identity.of_checkpoint(self.case, *tables, "initial", "simulate")
        else:
            digests = identity.of_checkpoint(self.case, *tables, data=data)
        return self._checkpoint(folder / "checkpoint.npz", digests)

    def _checkpoint(self, path: Path, digests: identity.Identity) -> CheckpointFile:
        interval = self.case.settings.output.checkpoint_seconds
        checkpoint = CheckpointFile(self.case.comm, path, digests, interval, self.resume)
        later = from_root(self.case.comm, lambda: any(path.parent.glob(f"{path.stem}-*.npz")))
        if checkpoint.resumed or (self.resume and later):
            self.progress("Resuming from a checkpoint", 0, None, "")
        if not checkpoint.resumed:  # the second stage may have run alone
            checkpoint.meshing = checkpoint.beside("refinement").meshing
        if checkpoint.meshing != MESHING and self.case.settings.mesh.file:
            self.case.geometry._mesh_as_in_format(checkpoint.meshing)
        self._checkpoints.append(checkpoint)
        return checkpoint

    def discard_checkpoints(self, folder: Path) -> None:
        for checkpoint in self._checkpoints:
            if checkpoint.path.parent == folder:
                checkpoint.discard()
