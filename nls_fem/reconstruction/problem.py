"""The inverse problem, from a geometry and measurements to a reconstruction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from time import perf_counter
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from nls_fem.discrete.outcome import Improved, Outcome
from nls_fem.discrete.solving import Checkpoint
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import GeometryLike, as_geometry, collective
from nls_fem.linalg.krylov import release
from nls_fem.linalg.options import Options, about_unused
from nls_fem.model.coefficients import Coefficient
from nls_fem.model.equation import as_system
from nls_fem.model.extensions import Detector, Extensions, Prior, Sensor
from nls_fem.reconstruction import pipeline
from nls_fem.reconstruction.assembly import assemble, on_users_mesh
from nls_fem.reconstruction.judge import judge
from nls_fem.reconstruction.posing import Data, Equations, Guess, as_start, posed, sets_of, shot_for
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Progress, silent
from nls_fem.settings.method import Method, stated
from nls_fem.settings.values import Choice, require_type

PRIORS = {"edges": "nls_fem.priors.edges:improve"}  # loaded on use


class InverseProblem:
    """Chooses the settings, meshes and factors once; `solve` then reconstructs. Collective.

    Args:
        geometry: A file, a Gmsh model, a DOLFINx mesh, a `Domain` or a `Geometry`. For frames, None
            stands for the camera's window.
        equation: The equation's coefficients; for a system, a mapping of them by component.
        data: The measurements, the same on every rank. The settings are chosen for these. A list
            holds several sets that see one initial field. A system takes a mapping by component.
        method: Settings that are not to be chosen.
        guess: A rough initial field: a number, an expression or a function of `x[3, n]`. It
            starts the fit, and is the mean of its prior.
        sensor: An object that gives each sensor a footprint.
        detector: An object that gives the detector's response curve.
        prior: An object that tells where the initial field lies.
        petsc_options: For the KSP of the Picard steps.
        petsc_options_prefix: Its prefix in PETSc's options database.
        progress: Called with the task, the steps done, their total or None, and a remark.
    """

    @collective
    def __init__(
        self,
        geometry: GeometryLike | None,
        equation: Equations,
        data: Data,
        method: Method | None = None,
        *,
        guess: Guess | None = None,
        sensor: Sensor | None = None,
        detector: Detector | None = None,
        prior: Prior | None = None,
        petsc_options: Options = None,
        petsc_options_prefix: str = "nls_fem_",
        progress: Progress = silent,
        _repeated: dict[str, Choice] | None = None,
        _warnings: Sequence[str] = (),
    ) -> None:
        began = perf_counter()
        self._repeated = _repeated or {}
        self._warnings = _warnings
        self.equation = equation
        self.data = data
        self.method = Method() if method is None else method
        sets_of(data, list(as_system(equation)))  # their faults show before any meshing
        require_type("method", self.method, Method, "Make one with Method(**settings).")
        require_type("petsc_options", petsc_options or {}, Mapping)
        progress("Meshing", 0, None, "")
        self._pose = partial(
            posed,
            None if geometry is None else as_geometry(geometry),
            guess=guess,
            progress=progress,
            petsc=(petsc_options_prefix, petsc_options),
            repeated={name: choice.value for name, choice in self._repeated.items()},
            extensions=Extensions(sensor, detector, prior),
        )
        self._set_up()
        self._setup_seconds = perf_counter() - began

    def _set_up(self) -> None:
        shot = self._pose(self.equation, self.method, self.data)
        self._task, self._state = shot.task, shot.task.state()
        self._stages = pipeline.set_up(shot)
        domain = self._stages.solver.domain
        self.domain: Domain = getattr(domain, "parent", domain)

    def _is_stale(self) -> bool:
        """Whether a Constant or a Function of the equation has changed since the set-up."""
        same = all(map(np.array_equal, self._state, self._task.state()))
        return not all(self.domain.comm.allgather(same))

    def __repr__(self) -> str:
        discrete = getattr(self._stages.solver, "discrete", None)
        size = "a wide band" if discrete is None else f"{discrete.dofs} dofs"
        parts = self.domain, self.equation, self.data, self.method
        return "\n  ".join([f"InverseProblem: {size}", *map(repr, parts)])

    @property
    def choices(self) -> dict[str, Choice]:
        """Each setting, with the reason for its value."""
        return self._explained(self._stages.choices, self.domain)

    @property
    def forms(self) -> dict[str, ufl.Form]:
        """The first stage's UFL forms, by name."""
        return self._of_first_stage("forms")

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP of the Picard steps. What is changed in it holds for the next `solve`."""
        return self._of_first_stage("ksp")

    def _of_first_stage(self, name: str) -> Any:
        if not hasattr(self._stages.first, name):
            cause = self._stages.route.why_alone or "the PINN takes its place"
            raise InputError(f"This problem has no {name}, for it has no Carleman–Picard: {cause}.")
        return getattr(self._stages.first, name)

    @collective
    def solve(
        self,
        data: Data | None = None,
        *,
        start: Reconstruction | Coefficient | None = None,
        _checkpoint: Checkpoint | None = None,
    ) -> Reconstruction:
        """Reconstruct from the constructor's data, or from others with the same factors and modes.

        Those are made anew if a Constant or a Function of the equation has changed.

        Args:
            data: Another shot, at least as long as the first.
            start: Where the iteration starts: an earlier result, or a field, which may be a
                function of `(x, t)`. None is needed.
        """
        began = perf_counter()
        if self._is_stale():
            self._set_up()
        stages, shot = self._stages, self._stages.shot
        if data is not None and data is not self.data:
            shot = pipeline.like_first(stages, shot_for(self._task, data))
        best = pipeline.run(stages, shot, as_start(start, shot), _checkpoint or Checkpoint())
        improved = list(map(self._improve, best.each))
        warnings, notes = judge(shot, best, improved)
        unused = getattr(stages.first, "unused", self._task.petsc[1] or ())

        release(self.domain.comm)
        setup = self._setup_seconds
        self._setup_seconds = 0.0  # only the first solve counts them
        seconds = {"setup": setup, "solve": best.seconds, "total": setup + perf_counter() - began}
        choices = self._explained(best.choices, best.estimate.domain)
        warnings = [*self._warnings, *about_unused(unused), *warnings]
        return assemble(best, improved, choices, seconds, warnings, notes, shot)

    def _improve(self, found: Outcome) -> Improved:
        if self.method.prior not in PRIORS:
            return Improved()
        improve = resolve_name(PRIORS[self.method.prior])
        estimate, diagnostics = found.estimate, found.diagnostics
        if estimate.likelihood is None and estimate.wavenumber:  # without any absorbing layer
            estimate, std = on_users_mesh(estimate, diagnostics.std)
            diagnostics = replace(diagnostics, std=std)
        return improve(estimate, diagnostics, self._task.progress)

    def _explained(self, chosen: dict[str, Choice], domain: Domain) -> dict[str, Choice]:
        geometry = self._task.geometry
        choices = chosen | stated(replace(self._task.method, degree=self.method.degree))
        if "refine" in chosen:  # what happened says more than what was set
            choices["refine"] = chosen["refine"]
        for name, choice in self._repeated.items():
            # The second stage may have gone on to a finer mesh than the one that is repeated.
            if name in chosen and chosen[name].value == choice.value:
                choices[name] = choice
        if geometry.is_mesh and not self._task.in_camera_window:
            cut = "" if domain.cells == geometry.coarse.cells else ", cut up to resolve the band"
            choices["size"] = Choice(domain.cell_size, f"the given mesh's{cut}")
        return choices


def reconstruct(
    geometry: GeometryLike | None,
    equation: Equations,
    data: Data,
    method: Method | None = None,
    *,
    guess: Guess | None = None,
    sensor: Sensor | None = None,
    detector: Detector | None = None,
    prior: Prior | None = None,
    petsc_options: Options = None,
    petsc_options_prefix: str = "nls_fem_",
    progress: Progress = silent,
) -> Reconstruction:
    """Recover the initial field from measurements. The arguments are `InverseProblem`'s."""
    return InverseProblem(
        geometry,
        equation,
        data,
        method,
        guess=guess,
        sensor=sensor,
        detector=detector,
        prior=prior,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        progress=progress,
    ).solve()
