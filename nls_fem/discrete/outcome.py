"""What a solver hands back: an estimate, and the diagnostics from which it is judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Evolution, Waves
from nls_fem.discrete.resolution import frequency_for
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues, in_3d, transfer
from nls_fem.instrument.findings import Finding
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import Misfit
from nls_fem.instrument.view import View
from nls_fem.model.potential import FittedPotential
from nls_fem.settings.thresholds import NUMERICAL_ERROR
from nls_fem.settings.values import Choice

LARGEST_ERROR = 1.5  # a larger expected error would say nothing more

type Symptoms = dict[str, dict[str, Any]]
"""By kind, the figures that may call for a warning. `reconstruction/symptoms.py` words them."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What the data alone say of the initial field's coefficients in a band: a Gaussian."""

    modes: np.ndarray  # owned dofs × modes
    frequencies: np.ndarray  # above the potential's least value
    mean: np.ndarray
    covariance: np.ndarray  # of the real and imaginary parts, which alternate


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A solver's answer. Frequencies and times are scaled."""

    domain: Domain
    space: fem.FunctionSpace
    evolution: Evolution
    discrete: Discretisation | None  # the matrices, if the solver used elements
    band: tuple[float, float]  # the frequencies that it resolves
    sensors: np.ndarray  # the positions of those that it used
    observed: np.ndarray  # a mask of the wall's facets
    status: str  # "converged", "diverged", "stalled" or "unfinished"
    relative_change: list[float]
    residual: list[float]
    krylov_iterations: int = 0
    wavenumber: float = 0.0  # that of its band's shortest waves, if it was fitted in such a band
    fitted: dict[str, Any] = field(default_factory=dict)  # the summary's, in the case's units
    phase_known: bool = True
    predict: Callable[[], Measurements] | None = None  # all readings, if not by the elements
    potential: FittedPotential | None = None  # what a fit adds to the stated one
    likelihood: Likelihood | None = None  # for a prior to work under

    @property
    def initial(self) -> np.ndarray:
        return self.evolution.at(0.0)

    def sample(self, x: np.ndarray, t: float) -> np.ndarray:
        """The field at points [n, coordinate] and a scaled time, with 0 outside. Collective."""
        if isinstance(self.evolution, Waves):
            return self.evolution.sample(x, t)
        at_points = PointValues(self.domain, self.space, in_3d(x))
        return at_points(self.evolution.at(t)[:, None])[0]

    def as_start(self, domain: Domain, space: fem.FunctionSpace, times: np.ndarray) -> np.ndarray:
        """This estimate as another solver's `Start`."""
        return fields_in(space, self.domain, self.space, self.evolution, times)

    @property
    def mesh_top(self) -> float:
        """The highest frequency that its elements carry."""
        assert self.discrete is not None
        size = self.domain.cell_size / self.domain.length
        degree = self.discrete.degree
        return self.discrete.lowest + frequency_for(size, self.evolution.duration, degree)


def fields_in(
    space: fem.FunctionSpace,
    domain: Domain,
    own: fem.FunctionSpace,
    evolution: Evolution,
    times: np.ndarray,
) -> np.ndarray:
    """An evolution that lives in the space `own`, at another's owned dofs × times. Collective."""
    fields = np.stack([evolution.at(min(t, evolution.duration)) for t in times], axis=1)
    if space is own:
        return fields
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    return transfer(domain, own, fields, x)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The readings that an estimate predicts, beside those that it was fitted to."""

    record: ScreenedData
    predicted: np.ndarray  # like the record's values
    weights: np.ndarray  # each sensor's


@dataclass(frozen=True)
class Errors:
    """The independent parts of a field's relative error."""

    spread: float = 0.0  # from the noise, and from what the sensors cannot see
    unresolved: float = 0.0  # the field beyond the band or the mesh
    model: float = 0.0  # from a model that does not fit the data
    unfinished: float = 0.0  # from an iteration that stopped early
    ambiguity: float = 0.0  # the distance of another field that fits as well

    @property
    def total(self) -> float:
        """The expected error."""
        return min(math.hypot(*astuple(self), NUMERICAL_ERROR), LARGEST_ERROR)


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostics:
    """What was found out about an estimate, without knowing the answer."""

    errors: Errors
    figures: dict[str, float]  # the summary's `trust`, but for the expected error
    symptoms: Symptoms
    record: ScreenedData | View  # the data as they were used
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # for the report
    std: np.ndarray | None = None  # at the owned dofs
    findings: Sequence[Finding] = ()
    other_findings: Sequence[Sequence[Finding]] = ()  # of each further set
    comparison: Comparison | None = None
    misfit: Misfit | None = None
    fits: bool = False  # whether the test of fit was run, and passed
    notes: Sequence[str] = ()
    predicted: Measurements | None = None  # the fitted readings, if there is no comparison


@dataclass(frozen=True, eq=False)
class Outcome:
    """One solver's answer for one shot. Of a system, the estimate is the first component's."""

    estimate: Estimate
    diagnostics: Diagnostics
    choices: dict[str, Choice]
    seconds: float  # of the solve, without its checks
    components: Sequence[Outcome] = ()  # those of a system

    @property
    def each(self) -> Sequence[Outcome]:
        return self.components or [self]

    @property
    def as_start(self) -> list[Callable[[Domain, fem.FunctionSpace, np.ndarray], np.ndarray]]:
        return [own.estimate.as_start for own in self.each]


def joined(components: Sequence[Outcome]) -> Outcome:
    """The outcome of a system, which is as doubtful as its worst component."""
    first = components[0]
    if len(components) == 1:
        return first
    each = [own.diagnostics for own in components]
    worst = max(each, key=lambda own: (not own.fits, own.errors.total))
    names = "errors", "figures", "symptoms", "misfit", "fits"
    diagnostics = replace(first.diagnostics, **{name: getattr(worst, name) for name in names})
    return replace(first, diagnostics=diagnostics, components=components)


@dataclass(frozen=True, eq=False)
class Improved:
    """What a prior makes of an estimate, on a mesh of its own; by default, nothing."""

    initial: fem.Function | None = None
    std: fem.Function | None = None
    warnings: list[str] = field(default_factory=list)
    doubt: float = 0.0  # the relative change that the data do not call for
