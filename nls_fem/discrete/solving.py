"""What a solver is given and what it hands back. Any that keeps to this can be plugged in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import frequency_for
from nls_fem.geometry.points import transfer
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.findings import Finding
from nls_fem.instrument.record import Record
from nls_fem.instrument.residuals import Misfit
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.krylov import Options
from nls_fem.model.equation import Equation, Scales, steady_potential
from nls_fem.runtime.parallel import Progress, quantiles, silent
from nls_fem.settings.method import Method
from nls_fem.settings.values import Choice

type Snapshot = tuple[np.ndarray, dict[str, np.ndarray]]
"""A block with a row for each owned dof, and arrays that are the same on every rank."""


class Checkpoint:
    """Keeps nothing; `io.checkpoint.CheckpointFile` keeps a file. Every method is collective."""

    def beside(self, stage: str) -> Checkpoint:
        """Another checkpoint, for a later stage of the same run."""
        return self

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of the state to go on from, which may tell what mesh it needs."""
        return {}

    def restore(self, discrete: Discretisation) -> Snapshot | None:
        """The state to go on from, if there is one."""
        return None

    def offer(
        self, discrete: Discretisation, snapshot: Callable[[], Snapshot], needed: bool = False
    ) -> None:
        """A chance to save the state, which must be taken if it is `needed`."""

    def guarding(self) -> AbstractContextManager[None]:
        """A stretch in which offers come often enough for a request to stop to wait for one."""
        return nullcontext()


@dataclass(frozen=True, eq=False)
class Task:
    """All that stays the same from shot to shot."""

    geometry: Geometry
    equation: Equation
    method: Method
    progress: Progress = silent
    petsc: tuple[str, Options] = ("nls_fem_", None)  # a prefix, and the options under it

    # What an interrupted run chose for its first stage. Other ranks or memory could choose
    # otherwise.
    repeated: dict[str, Any] = field(default_factory=dict)

    def shot(self, record: Record) -> Shot:
        """A record under this task's equation. Collective."""
        return Shot(record, *self.potential(record.scales, record.duration))

    def potential(self, scales: Scales, duration: float) -> tuple[float, np.ndarray]:
        """Its least scaled value, and its quantiles above that. Collective."""
        coarse = self.geometry.coarse
        space = fem.functionspace(coarse.mesh, ("Lagrange", 2))
        potential = steady_potential(self.equation, space, scales, duration)
        levels = quantiles(coarse.comm, potential[: space.dofmap.index_map.size_local])
        return float(levels[0]), levels - levels[0]


@dataclass(frozen=True, eq=False)
class Shot:
    record: Record
    lowest: float  # the potential's least value, scaled
    depths: np.ndarray  # its quantiles above that

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the sensors about which there is no doubt."""
        return Spectrum(self.record.undoubted(), self.lowest)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solver's answer."""

    discrete: Discretisation
    basis: TimeBasis
    coefficients: np.ndarray  # owned dofs × time modes
    top: float  # the highest frequency that it resolves
    sensors: np.ndarray  # where those are that it used
    observed: np.ndarray  # a mask of the wall's facets
    status: str  # "converged", "diverged", "stalled" or "unfinished"
    relative_change: list[float]
    residual: list[float]
    krylov_iterations: int = 0
    fitted: dict[str, Any] = field(default_factory=dict)  # the summary's, in the case's units
    phase_known: bool = True

    @property
    def initial(self) -> np.ndarray:
        return self.basis.at(self.coefficients, 0.0)

    def as_start(self, discrete: Discretisation, times: np.ndarray) -> np.ndarray:
        """This estimate as another solver's `Start`."""
        fields = self.coefficients @ self.basis.values(times).T
        own = self.discrete
        return fields if discrete is own else transfer(own.domain, own.space, fields, discrete.x)

    @property
    def mesh_top(self) -> float:
        """The highest frequency that its mesh carries."""
        discrete, size = self.discrete, self.discrete.domain.cell_size / self.discrete.domain.length
        return discrete.lowest + frequency_for(size, self.basis.duration, discrete.degree)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The readings that an estimate predicts, beside those that it was fitted to."""

    record: Record
    predicted: np.ndarray  # like the record's values
    weights: np.ndarray  # each sensor's


@dataclass(frozen=True, eq=False)
class Evidence:
    """What was found out about an estimate, without knowing the answer."""

    figures: dict[str, float]  # the summary's `trust`
    warnings: list[str]
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # for the report
    std: np.ndarray | None = None  # at the owned dofs
    findings: Sequence[Finding] = ()  # beyond the record's own
    comparison: Comparison | None = None
    misfit: Misfit | None = None


@dataclass(frozen=True, eq=False)
class Improved:
    """What a prior makes of an estimate, on a mesh of its own; by default, nothing."""

    initial: fem.Function | None = None
    std: fem.Function | None = None
    warnings: list[str] = field(default_factory=list)


type Start = Callable[[Discretisation, np.ndarray], np.ndarray] | None
"""A first guess: on any discretisation, its values (dofs × times) at some scaled times."""


class Solver(Protocol):
    """Made from a task and a `Plan`, and then good for many shots. Every method is collective."""

    discrete: Discretisation
    choices: dict[str, Choice]

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Estimate: ...

    def examine(self, shot: Shot, estimate: Estimate) -> Evidence: ...
