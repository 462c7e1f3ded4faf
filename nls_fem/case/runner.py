"""Hand a case to the solvers, with checkpoints in its result folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from nls_fem.case.case import Case, given
from nls_fem.errors import InputError, ToolchainError
from nls_fem.forward.simulation import Simulation, simulate
from nls_fem.inverse.planning import Plan
from nls_fem.io.checkpoint import Checkpoint
from nls_fem.parallel import Progress
from nls_fem.physics.measurements import Measurements
from nls_fem.problem import InverseProblem
from nls_fem.resolution import Choice
from nls_fem.result import Reconstruction

if TYPE_CHECKING:
    from nls_fem.baselines.pinn import PinnProblem

# A resumed run repeats these choices, which on other ranks or with other memory could differ.
_PINNED = ("size", "degree", "cutoff", "carrier", "final_time")


class Runner:
    """Every method is collective."""

    def __init__(self, case: Case, resume: bool, progress: Progress) -> None:
        self.case, self.resume, self.progress = case, resume, progress
        self._checkpoints: list[Checkpoint] = []
        self._simulated = False
        self._problem: InverseProblem | PinnProblem

    def simulate(self, folder: Path) -> tuple[Simulation, Measurements]:
        """The simulation on the case's own mesh, and its noisy readings."""
        mesh = self.case.settings.mesh
        size = None if self.case.geometry.is_mesh else mesh.size
        return self._simulate(folder / "checkpoint-simulation.npz", size, mesh.degree, None)

    def simulate_finer(self, folder: Path) -> tuple[Simulation, Measurements]:
        """The same on a finer mesh than the one that its readings will be inverted on."""
        case, self._simulated = self.case, True
        fixed = case.geometry.survey.cell_size if case.geometry.is_mesh else case.method.size
        simulation, data = self._simulate(folder / "checkpoint-simulation.npz", None, None, fixed)
        size = fixed or Plan(case.geometry, case.equation, data, case.method).size or 0.0
        if simulation.choices["size"].value < 0.9 * size:
            return simulation, data
        if case.settings.simulate.size:
            warning = "[simulate] size is no finer than the reconstruction's mesh."
            return replace(simulation, warnings=(*simulation.warnings, warning)), data
        return self._simulate(folder / "checkpoint-finer-simulation.npz", None, None, size)

    def _simulate(
        self, path: Path, size: float | None, degree: int | None, finer_than: float | None
    ) -> tuple[Simulation, Measurements]:
        case, settings = self.case, self.case.settings
        if (truth := case.truth) is None:
            raise InputError("[initial] u0 is missing, and a simulation starts from it.")
        if settings.equation.final_time is None:
            raise InputError("[equation] final_time is missing, and a simulation needs it.")
        simulation = simulate(
            case.geometry,
            case.equation,
            lambda x: truth(x),
            settings.equation.final_time,
            size=settings.simulate.size or size,
            degree=settings.simulate.degree or degree,
            time_step=settings.simulate.time_step,
            scheme=settings.simulate.scheme,
            frames=settings.output.frames,
            start_time=settings.equation.start_time or 0.0,
            finer_than=finer_than,
            progress=self.progress,
            _keeper=self._checkpoint(path, case.identity("initial", "simulate")),
        )
        noise = settings.simulate.noise, settings.simulate.seed
        return simulation, simulation.measurements.with_noise(*noise)

    def set_up(self, data: Measurements, folder: Path) -> dict[str, Choice]:
        """Choose the settings for these data, and factor."""
        case, pinned = self.case, self._inverse_checkpoint(data, folder).settings
        method = replace(case.method, **{key: value for key, (value, _) in pinned.items()})
        common = case.geometry, case.equation, data, method
        if case.settings.method.solver == "pinn":
            try:
                from nls_fem.baselines.pinn import PinnProblem, Training
            except ImportError as error:
                advice = 'needs the extra `pinn`, as in `pip install ".[pinn]"`'
                raise ToolchainError(f'solver = "pinn" {advice} ({error}).') from None
            training = Training(**given(case.settings.pinn))
            self._problem = PinnProblem(*common, training, self.progress)
        else:
            options = case.settings.petsc
            self._problem = InverseProblem(*common, petsc_options=options, progress=self.progress)
        self._repeated = {key: Choice(*choice) for key, choice in pinned.items()}
        return self._problem.choices | self._repeated

    def reconstruct(self, data: Measurements, folder: Path) -> Reconstruction:
        checkpoint = self._inverse_checkpoint(data, folder)
        choices = self._problem.choices | self._repeated
        checkpoint.settings = {k: (c.value, c.reason) for k, c in choices.items() if k in _PINNED}
        result = self._problem.solve(data, _keeper=checkpoint)
        result.choices |= self._repeated
        return result

    def _inverse_checkpoint(self, data: Measurements, folder: Path) -> Checkpoint:
        tables = "data", "method", "carleman", "pinn"
        # Simulated readings differ in rounding between rank counts, so their recipe stands in.
        if self._simulated:
            identity = self.case.identity(*tables, "initial", "simulate")
        else:
            identity = self.case.identity(*tables, data=data)
        return self._checkpoint(folder / "checkpoint.npz", identity)

    def _checkpoint(self, path: Path, identity: dict[str, str]) -> Checkpoint:
        interval = self.case.settings.output.checkpoint_seconds
        checkpoint = Checkpoint(self.case.comm, path, identity, interval, self.resume)
        if checkpoint.resumed:
            self.progress("Resuming from a checkpoint", 0, None, "")
        self._checkpoints.append(checkpoint)
        return checkpoint

    def discard_checkpoints(self, folder: Path) -> None:
        for checkpoint in self._checkpoints:
            if checkpoint.path.parent == folder:
                checkpoint.discard()
