"""The inverse problem, from a geometry and measurements to a reconstruction."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter

import numpy as np

from nls_fem.discretisation import Discretisation
from nls_fem.errors import InputError
from nls_fem.geometry.source import GeometryLike, as_geometry
from nls_fem.inverse.functional import Functional
from nls_fem.inverse.method import Method
from nls_fem.inverse.picard import Iterate
from nls_fem.inverse.planning import WHOLE_WALL, Plan
from nls_fem.inverse.solver import Solver
from nls_fem.inverse.weight import CarlemanWeight
from nls_fem.keeper import Keeper
from nls_fem.linalg.krylov import Options
from nls_fem.parallel import Progress, joined, one_thread, silent
from nls_fem.physics.equation import Coefficient, Equation, Sampler
from nls_fem.physics.measurements import Measurements
from nls_fem.physics.record import Record, Scales, make_record, observe
from nls_fem.physics.sensors import Sensors, place_in_space
from nls_fem.physics.spectrum import Spectrum
from nls_fem.resolution import GIVEN, Choice, frequency_for
from nls_fem.result import Reconstruction, observations
from nls_fem.trust import verdict
from nls_fem.trust.assessment import assess
from nls_fem.trust.evidence import Evidence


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
    ) -> None:
        began = perf_counter()
        if not isinstance(data, Measurements):
            raise InputError("data must be Measurements; read_measurements reads them from a file.")
        self.equation, self.data, self.method = equation, data, method or Method()
        self._options, self._progress = (petsc_options_prefix, petsc_options), progress
        progress("Meshing", 0, None, "")
        geometry = as_geometry(geometry)
        self._plan = plan = Plan(geometry, equation, data, self.method)
        self.domain = domain = geometry.domain(plan.size)
        self._on = Discretisation(
            domain, equation, plan.layout.degree, plan.scales.start, plan.teams_for(domain)
        )
        self._place_sensors(plan.record, data.name)
        self._setup_seconds = perf_counter() - began

    @property
    def choices(self) -> dict[str, Choice]:
        """Each setting, with the reason for its value."""
        given = ("max_iterations", "tolerance", "acceleration", "prior")
        defaults = {k: getattr(self.method, k) == getattr(Method, k) for k in given}
        rest = {
            k: Choice(getattr(self.method, k), "default" if defaults[k] else GIVEN) for k in given
        }
        return self._plan.choices | rest

    def _place_sensors(self, record: Record, name: str) -> None:
        """Match the sensors to the wall, and factor unless the same part was observed before."""
        plan, on, before = self._plan, self._on, getattr(self, "_sensors", None)
        self._points = record.points
        self._sensors = sensors = Sensors(
            self.domain, on.trace, record.points, self.method.boundary, name
        )
        if before is not None and np.array_equal(before.observed, sensors.observed):
            return
        lam, beta, x0, epsilon = plan.choose_weights(sensors.share, int(sensors.used.sum()))
        weight = CarlemanWeight(
            self.domain, lam, beta, place_in_space(self.domain, np.array([x0]), "x0")[0]
        )
        functional = Functional(on, plan.basis, weight, epsilon, sensors.observed)
        partial = sensors.share < WHOLE_WALL
        self._solver = Solver(
            functional, self.method, plan.lowest, partial, self._options, self._progress
        )

    @one_thread()
    def solve(
        self,
        data: Measurements | None = None,
        *,
        start: Reconstruction | Coefficient | None = None,
        _keeper: Keeper | None = None,
    ) -> Reconstruction:
        """Reconstruct from the constructor's data, or from others with the same factors.

        Args:
            data: Another shot, at least as long as the first.
            start: Where the Picard iteration starts: an earlier result of this problem, or a
                field, which may be a function of `(x, t)`. By default, zero.
        """
        began, on, keeper = perf_counter(), self._on, _keeper or Keeper()
        scales, spectrum, notes = self._read(data or self.data)
        saved = keeper.restore(on)
        state = Iterate.unpack(*saved) if saved else Iterate(self._coefficients_of(start))
        record, solver, sensors = spectrum.record, self._solver, self._sensors

        def report(state: Iterate) -> None:
            remark = f"change {state.relative_change[-1]:.1e}, {state.krylov_iterations} CG steps"
            self._progress("Picard iteration", len(state.residual), None, remark)
            keeper.offer(on, state.pack)

        mine = np.array_split(np.flatnonzero(sensors.used), on.comm.size)[on.comm.rank]
        load = sensors.load(
            joined(on.comm, solver.basis.project(record.times, record.flux.take(mine, 1)))
        )
        with keeper.guarding():
            u = solver.solve(load, state, report).u
        keeper.offer(on, state.pack, needed=state.status == "unfinished")
        plain = on.function(solver.at(u, 0.0), "initial")
        result = Reconstruction(
            initial=plain,
            plain=plain,
            domain=self.domain,
            start_time=scales.start,
            final_time=float(scales.clock(record.duration)),
            converged=state.status == "converged",
            relative_change=state.relative_change,
            residual=state.residual,
            krylov_iterations=state.krylov_iterations,
            choices=self.choices,
            seconds={"setup": self._setup_seconds, "solve": perf_counter() - began},
            warnings=[*notes, *record.warnings, *verdict.about_iteration(state)],
            _basis=solver.basis,
            _coefficients=u,
            _observations=observations(self.domain, sensors.x, sensors.observed),
        )
        size = self.domain.cell_size / self.domain.length
        mesh_top = on.lowest + frequency_for(size, record.duration, on.degree)
        evidence = Evidence(solver, sensors, spectrum, self._progress)
        assess(result, evidence, mesh_top, scales)
        if self.method.prior == "edges":
            self._sharpen(result, min(mesh_top, solver.basis.band[1]) - on.lowest, evidence)
        result.seconds["total"] = self._setup_seconds + perf_counter() - began
        self._setup_seconds = 0.0
        return result

    def _read(self, data: Measurements) -> tuple[Scales, Spectrum, tuple[str, ...]]:
        plan = self._plan
        scales, spectrum, notes = plan.scales, plan.spectrum, plan.notes
        if data is not self.data:
            scales, _, notes = observe(
                data, plan.scales, self.method.start_time, self.method.final_time
            )
            if scales != plan.scales and self.equation.varies_in_time:
                raise InputError(
                    f"{data.name}: q depends on time, so all shots must start at the same time."
                )
            record = make_record(data, scales, float(scales.clock(plan.record.duration)))
            spectrum = Spectrum(replace(record, duration=plan.record.duration), plan.lowest)
        if not np.array_equal(spectrum.record.points, self._points):
            self._place_sensors(spectrum.record, data.name)
        return scales, spectrum, notes

    def _coefficients_of(self, start: Reconstruction | Coefficient | None) -> np.ndarray:
        on, basis = self._on, self._solver.basis
        if start is None:
            return self._solver.functional.zeros()
        if isinstance(start, Reconstruction):
            if start.plain.function_space is not on.space:
                raise InputError("start must be a result of this problem, or a field.")
            return start._coefficients
        sample = Sampler("start", start, on.space, real=False)
        times, project = basis.rule(2 * basis.size)
        fields = np.array([sample(float(on.scales.clock(t)))[: on.size] for t in times])
        return (fields.T * np.exp(1j * basis.carrier * times)) @ project * on.inner[:, None]

    def _sharpen(self, result: Reconstruction, height: float, evidence: Evidence) -> None:
        from nls_fem.inverse.edges import sharpen  # brings scipy.optimize, which is slow to load

        plain, noise = result.plain.x.array[: self._on.size], evidence.band_noise
        lattice, values = sharpen(self._on, plain, max(height, 10), noise, self._progress)
        change = lattice.distance(values, plain)
        if objections := list(verdict.about_prior(change, result.trust)):
            result.warnings += objections
            return
        result.initial = lattice.function(values, "initial")
        if result.std is not None:
            std = np.repeat(result.std.x.array[: self._on.size, None], 2, axis=1)
            result._sharp_std = lattice.function(np.abs(lattice.sample(std)[:, 0]), "std")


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
