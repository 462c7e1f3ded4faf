"""The commands that take a case file: simulate, reconstruct, run and design. All are collective."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

from nls_fem.case import identity
from nls_fem.case.case import Case
from nls_fem.case.runner import Runner
from nls_fem.cli.console import Console, forecast_of, outcome_of
from nls_fem.io import checkpoint, ownership, saving
from nls_fem.io import folder as folders
from nls_fem.io.summary import of_simulation
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import from_root, on_root
from nls_fem.runtime.text import require_file

NOT_CONVERGED = 3


class Job:
    """A case with the command line's wishes for its output."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.comm = MPI.COMM_WORLD
        self.console = Console(self.comm.rank == 0)
        self.case = Case(arguments.path, self.comm, arguments.set)
        self.folder: Path = arguments.output or self.case.default_folder(arguments.command)
        self.runner = Runner(self.case, getattr(arguments, "resume", False), self.console)
        self.overrides = {"overrides": arguments.set} if arguments.set else {}

    @cached_property
    def inputs(self) -> list[Path]:
        """The files that the case reads, which are never replaced. For one rank."""
        return identity.inputs(self.case, getattr(self.arguments, "data", None) or ())

    def claim(self, folder: Path, with_readings: bool = False) -> None:
        def check() -> None:
            folders.claim(folder, self.arguments.overwrite, with_readings, self.inputs)
            checkpoint.claim([folder / name for name in checkpoint.FILES], self.inputs)

        on_root(self.comm, check)

    def is_done(self, folder: Path, file: Path, first: identity.Readings) -> bool:
        """Whether a shot has a converged result of this very case and these very data."""
        on_root(self.comm, lambda: folders.recover(folder))
        summary: Any = from_root(self.comm, lambda: ownership.summary_in(folder))
        if not summary.get("converged"):
            return False
        cause = "does not record what it came from, which may have changed"
        if "identity" in summary:
            now = identity.of_result(self.case, self.case.read(file), first)
            changed = checkpoint.changes(summary["identity"], now)
            if not changed:
                return True
            cause = f"is of a different case: {changed} changed"
        raise InputError(
            f"{folder / 'summary.json'}: this result {cause}. Delete its folder, or pass "
            "--overwrite to compute all shots again."
        )

    def write(self, draft: Path, result: Reconstruction, **more: Any) -> dict[str, Any]:
        self.console("Writing", 0, None, "")
        output = self.case.settings.output
        frames = output.frames if "frames" in output.model_fields_set else saving.frames_for(result)
        more |= self.overrides
        return saving.write_reconstruction(draft, result, self.case.truth, frames, more)

    def conclude(self, folder: Path, summary: dict[str, Any]) -> int:
        """Draw, now that the results are safe, and say how it went."""
        if summary["converged"]:
            self.runner.discard_checkpoints(folder)
        if not self.arguments.no_plots:
            self.console("Drawing", 0, None, "")
            on_root(self.comm, lambda: _draw(folder))
        self.console.say("\n".join(outcome_of(summary)))
        self.console.warn(summary.get("notes", []), "note")
        self.console.warn(summary["warnings"])
        if not self.arguments.no_plots:
            self.console.say(f"Picture:  {folder / 'report.png'}")
        self.console.say(f"ParaView: {folder / 'initial.vtu'}, {folder / 'field.pvd'}")
        return 0 if summary["converged"] else NOT_CONVERGED


@contextmanager
def _job(arguments: Namespace) -> Iterator[Job]:
    job = Job(arguments)
    try:
        with job.case.blamed():
            yield job
    finally:
        job.console.clear()


def simulate(arguments: Namespace) -> int:
    with _job(arguments) as job:
        job.claim(job.folder, with_readings=True)
        began = perf_counter()
        simulation, data = job.runner.simulate(job.folder)
        job.console.show_choices("Simulation", simulation.choices)
        more = job.overrides | {"seconds": {"total": perf_counter() - began}}
        with saving.drafting(job.comm, job.folder) as draft:
            summary = saving.write_simulation(draft, simulation, data, more)
        files = ownership.readings_files(job.folder, data).values()
        job.console.say(f"Flux:     {', '.join(map(str, files))}")
        return job.conclude(job.folder, summary)


def reconstruct(arguments: Namespace) -> int:
    with _job(arguments) as job:
        shots = _shots(arguments.data or job.case.data_files(), job.folder)
        on_root(job.comm, lambda: list(map(require_file, shots.values())))
        first_folder, first_file = next(iter(shots.items()))
        first = job.case.read(first_file)
        if arguments.dry_run:
            stages = job.runner.forecast(first)
            lines = forecast_of(stages, job.comm.size, memory_per_rank(job.comm))
            job.console.say("\n".join(lines))
            return 0
        if arguments.resume and len(shots) > 1 and not arguments.overwrite:
            shots = {k: file for k, file in shots.items() if not job.is_done(k, file, first)}
        for folder in shots:
            job.claim(folder)
        # The first shot's settings serve for all, in a resumed series too.
        job.console.show_choices("Reconstruction", job.runner.set_up(first, first_folder))
        status = 0
        for folder, file in shots.items():
            data = first if file == first_file else job.case.read(file)
            origin = identity.of_result(job.case, data, first)
            names = ", ".join(own.name for sets in data.values() for own in sets)
            job.console.say(f"Data: {names}")
            result = job.runner.reconstruct(data, folder)
            with saving.drafting(job.comm, folder) as draft:
                summary = job.write(draft, result, data=names, identity=origin)
            status = max(status, job.conclude(folder, summary))
        return status


def run(arguments: Namespace) -> int:
    with _job(arguments) as job:
        job.claim(job.folder, with_readings=True)
        simulation, data = job.runner.simulate_finer(job.folder)
        job.console.show_choices("Simulation", simulation.choices)
        described = of_simulation(simulation)
        job.console.warn(simulation.warnings)
        del simulation  # only the sensors' readings go on
        job.console.show_choices("Reconstruction", job.runner.set_up(data, job.folder))
        result = job.runner.reconstruct(data, job.folder)
        with saving.drafting(job.comm, job.folder) as draft:
            saving.write_readings(draft, data, job.comm)
            summary = job.write(draft, result, simulation=described)
        return job.conclude(job.folder, summary)


def design(arguments: Namespace) -> int:
    with _job(arguments) as job:
        path = arguments.output or job.case.file(f"{job.case.path.stem}-sensors.csv")
        on_root(job.comm, lambda: ownership.claim_file(path, arguments.overwrite, job.inputs))
        found = job.runner.design(arguments.sensors)

        def save() -> None:
            header = ",".join("xyz"[: found.points.shape[1]])
            with ownership.replacing(path, overwrite=True) as draft:
                np.savetxt(draft, found.points, "%.9g", ",", header=header, comments="")

        on_root(job.comm, save)
        job.console.say(
            f"Sensors:  {path}\nExpected error with these {len(found.points)}: "
            f"{found.expected_error:.2g}"
        )
        return 0


def _shots(files: list[Path], folder: Path) -> dict[Path, Path]:
    """Each file under its result's folder. Names are numbered if they repeat or could be `..`."""
    names = [file.stem for file in files]
    if len(set(names)) < len(names) or any(name.startswith(".") for name in names):
        names = [f"{number}-{name}" for number, name in enumerate(names, 1)]
    folders = [folder / name for name in names] if len(files) > 1 else [folder]
    return dict(zip(folders, files, strict=True))


def _draw(folder: Path) -> None:
    from nls_fem.plotting.pictures import plot  # slow to load

    plot(folder)
