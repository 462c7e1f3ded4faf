"""The inverse problem, from a geometry and measurements to a reconstruction."""

from __future__ import annotations

from dataclasses import replace
from pkgutil import resolve_name
from time import perf_counter

import numpy as np

from nls_fem.carleman.planning import Plan, enough_time
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.solving import Checkpoint, Improved, Solver, Start, Task
from nls_fem.errors import InputError
from nls_fem.geometry.source import GeometryLike, as_geometry
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import screen
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.krylov import Options
from nls_fem.model.equation import Coefficient, Equation, Sampler, scales_of
from nls_fem.reconstruction.result import Reconstruction, assemble
from nls_fem.runtime.parallel import Progress, one_thread, silent
from nls_fem.settings.method import Method, stated
from nls_fem.settings.values import Choice

# Loaded on use: JAX may be missing, and the optimisers are slow to import.
SOLVERS = {
    "carleman": "nls_fem.carleman.stage:CarlemanPicard",
    "pinn": "nls_fem.baselines.pinn:Pinn",
}
PRIORS = {"edges": "nls_fem.priors.edges:improve"}


class InverseProblem:
    """Chooses the settings, meshes and factors once; `solve` then reconstructs. Collective.

    Args:
        geometry: A file, a Gmsh model, a DOLFINx mesh, a `Domain` or a `Geometry`.
        equation: The equation's coefficients.
        data: The measurements, the same on every rank. The settings are chosen for these.
        method: Settings that are not to be chosen.
        petsc_options: For the KSP of the Picard steps.
        petsc_options_prefix: Its prefix in PETSc's options database.
        progress: Called with the task, the steps done, their total or None, and a remark.
    """

    @one_thread()
    def __init__(
        self,
        geometry: GeometryLike,
        equation: Equation,
        data: Measurements,
        method: Method | None = None,
        *,
        petsc_options: Options = None,
        petsc_options_prefix: str = "nls_fem_",
        progress: Progress = silent,
        _repeated: dict[str, Choice] | None = None,
    ) -> None:
        began, self._repeated = perf_counter(), _repeated or {}
        if not isinstance(data, Measurements):
            raise InputError("data must be Measurements; read_measurements reads them from a file.")
        self.equation, self.data, self.method = equation, data, method or Method()
        method = replace(self.method, **{k: choice.value for k, choice in self._repeated.items()})
        progress("Meshing", 0, None, "")
        options = petsc_options_prefix, petsc_options
        self._task = task = Task(as_geometry(geometry), equation, method, progress, options)
        self._spectrum, self._final_time = _first_shot(task, data)
        self._solver: Solver = resolve_name(SOLVERS[method.solver])(
            task, Plan(task, self._spectrum)
        )
        self.domain = self._solver.discrete.domain
        self._setup_seconds = perf_counter() - began

    @property
    def choices(self) -> dict[str, Choice]:
        """Each setting, with the reason for its value."""
        choices = {"final_time": self._final_time} | self._solver.choices | stated(self.method)
        if self._task.geometry.is_mesh:
            return (
                choices
                | self._repeated
                | {"size": Choice(self.domain.cell_size, "the given mesh's")}
            )
        return choices | self._repeated

    @one_thread()
    def solve(
        self,
        data: Measurements | None = None,
        *,
        start: Reconstruction | Coefficient | None = None,
        _checkpoint: Checkpoint | None = None,
    ) -> Reconstruction:
        """Reconstruct from the constructor's data, or from others with the same factors.

        Args:
            data: Another shot, at least as long as the first.
            start: Where the Picard iteration starts: an earlier result of this problem, or a
                field, which may be a function of `(x, t)`. By default, zero.
        """
        began, task, solver = perf_counter(), self._task, self._solver
        spectrum = self._screen(data or self.data)
        estimate = solver.solve(spectrum, _as_start(start), _checkpoint or Checkpoint())
        seconds = {"setup": self._setup_seconds, "solve": perf_counter() - began}
        evidence = solver.examine(spectrum, estimate)
        improved = Improved()
        if task.method.prior in PRIORS and "band_misfit" in evidence.figures:
            improved = resolve_name(PRIORS[task.method.prior])(estimate, evidence, task.progress)
        seconds["total"], self._setup_seconds = self._setup_seconds + perf_counter() - began, 0.0
        return assemble(spectrum.record, estimate, evidence, improved, self.choices, seconds)

    def _screen(self, data: Measurements) -> Spectrum:
        """Another shot, cut to the length of the first."""
        if data is self.data:
            return self._spectrum
        first, start = self._spectrum.record, self.method.start_time
        scales = replace(first.scales, start=float(data.times[0]) if start is None else start)
        if scales != first.scales and self.equation.varies_in_time:
            raise InputError(f"{data.name}: q depends on time, so all shots must start together.")
        record = screen(data, scales, start, float(scales.clock(first.duration)))
        return Spectrum(record, self._task.lowest)


def _first_shot(task: Task, data: Measurements) -> tuple[Spectrum, Choice]:
    """The screened data, as far as they are worth using, and where they end."""
    scales, start = scales_of(task.geometry.coarse, task.equation), task.method.start_time
    spectrum = Spectrum(screen(data, scales, start, task.method.final_time), task.lowest)
    if (final := enough_time(spectrum, task.method)) is None:
        return spectrum, Choice(spectrum.record.final_time, "the last sample's time")
    reason = "later data would add more cost than information"
    return Spectrum(screen(data, scales, start, final), task.lowest), Choice(final, reason)


def planned_size(task: Task, data: Measurements) -> float:
    """The size of the cells that a reconstruction would choose."""
    return Plan(task, _first_shot(task, data)[0]).size or 0.0


def _as_start(start: Reconstruction | Coefficient | None) -> Start:
    def values(discrete: Discretisation, times: np.ndarray) -> np.ndarray:
        if isinstance(start, Reconstruction):
            if start.plain.function_space is not discrete.space:
                raise InputError("start must be a result of this problem, or a field.")
            return start._coefficients @ start._basis.values(times).T
        sample = Sampler("start", start, discrete.space, real=False)
        return np.transpose([sample(t)[: discrete.size] for t in discrete.scales.clock(times)])

    return None if start is None else values


def reconstruct(
    geometry: GeometryLike,
    equation: Equation,
    data: Measurements,
    method: Method | None = None,
    *,
    petsc_options: Options = None,
    petsc_options_prefix: str = "nls_fem_",
    progress: Progress = silent,
) -> Reconstruction:
    """Recover the initial field from its wall flux. The arguments are `InverseProblem`'s."""
    return InverseProblem(
        geometry,
        equation,
        data,
        method,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        progress=progress,
    ).solve()
