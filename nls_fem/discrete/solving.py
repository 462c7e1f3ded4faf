"""What a solver is given and what it hands back. Any that keeps to this can be plugged in."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import frequency_for
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.krylov import Options
from nls_fem.model.equation import Equation, Sampler, scales_of
from nls_fem.runtime.parallel import Progress, largest, silent
from nls_fem.settings.method import Method
from nls_fem.settings.values import Choice

type Snapshot = tuple[np.ndarray, dict[str, np.ndarray]]
"""A block with a row for each owned dof, and arrays that are the same on every rank."""


class Checkpoint:
    """Keeps nothing; `io.checkpoint.Checkpoint` keeps a file. Every method is collective."""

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

    @cached_property
    def lowest(self) -> float:
        """The potential's least value, scaled. Collective."""
        coarse = self.geometry.coarse
        space = fem.functionspace(coarse.mesh, ("Lagrange", 2))
        potential = Sampler("potential", self.equation.potential, space)()
        return -largest(coarse.comm, -potential) * scales_of(coarse, self.equation).time


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solver's answer."""

    discrete: Discretisation
    basis: TimeBasis
    coefficients: np.ndarray  # owned dofs × time modes
    sensors: np.ndarray  # where those are that it used
    observed: np.ndarray  # a mask of the wall's facets
    status: str  # "converged", "diverged", "stalled" or "unfinished"
    relative_change: list[float]
    residual: list[float]
    krylov_iterations: int = 0

    @property
    def initial(self) -> np.ndarray:
        return self.basis.at(self.coefficients, 0.0)

    @property
    def mesh_top(self) -> float:
        """The highest frequency that its mesh carries."""
        discrete, size = self.discrete, self.discrete.domain.cell_size / self.discrete.domain.length
        return discrete.lowest + frequency_for(size, self.basis.duration, discrete.degree)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What was found out about an estimate, without knowing the answer."""

    figures: dict[str, float]  # the summary's `trust`
    warnings: list[str]
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # for the report
    std: np.ndarray | None = None  # at the owned dofs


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

    def solve(self, spectrum: Spectrum, start: Start, checkpoint: Checkpoint) -> Estimate: ...

    def examine(self, spectrum: Spectrum, estimate: Estimate) -> Evidence: ...
