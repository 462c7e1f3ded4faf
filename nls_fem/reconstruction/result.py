"""What a reconstruction returns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from nls_fem.discrete.evolution import Evolution, Waves
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import ROUNDING, PointValues
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.sensors import as_points, place_in_space
from nls_fem.linalg.pattern import as_function, owned
from nls_fem.model.potential import FittedPotential
from nls_fem.runtime.errors import InputError
from nls_fem.settings.values import Choice, Number, checked


@dataclass(kw_only=True, eq=False)
class Reconstruction:
    """A recovered field, with its history and what is known of its quality.

    Attributes:
        initial: The initial field. With a prior it lives on a finer mesh of its own.
        plain: The same without any prior.
        domain: The mesh of `plain`.
        start_time: The time of the initial field.
        final_time: The end of the data that were used.
        converged: Whether the iteration did.
        relative_change: In each Picard step, or in each round if the second stage ran alone.
        residual: Likewise.
        krylov_iterations: The CG steps of all Picard steps.
        choices: Each setting's `value` and `reason`.
        seconds: Those of `setup` and `solve`, and the `total`.
        warnings: Sentences on what was wrong with the data, or may be with the field.
        std: The root of the mean squared modulus of `plain`'s deviation, or None.
        trust: Figures of merit, with `expected_error` first.
        fitted: The second stage's unknowns and noise levels, each sensor's in an array.
        screened: The samples and sensors that were left out or weighted down.
        notes: Sentences that are no cause for doubt.
        phase_known: False if the data cannot tell the field's overall phase.
        components: Of a system, each component's own result by name. The system's has the field
            of the first one that is observed, and the largest expected error.
    """

    initial: fem.Function
    plain: fem.Function
    domain: Domain
    start_time: float
    final_time: float
    converged: bool
    relative_change: list[float]
    residual: list[float]
    krylov_iterations: int
    choices: dict[str, Choice]
    seconds: dict[str, float]
    warnings: list[str]
    std: fem.Function | None = None
    trust: dict[str, float] = attribute(default_factory=dict)
    fitted: dict[str, Any] = attribute(default_factory=dict)
    screened: list[dict[str, Any]] = attribute(default_factory=list)
    notes: list[str] = attribute(default_factory=list)
    phase_known: bool = True
    components: dict[str, Reconstruction] = attribute(default_factory=dict)
    _evolution: Evolution
    _clock: np.ndarray | None = None  # times on the data's clock and scaled, if not in proportion
    _observations: dict[str, np.ndarray] = attribute(default_factory=dict)
    _curves: dict[str, np.ndarray] = attribute(default_factory=dict)  # for the report
    _potential: FittedPotential | None = None
    _sharp_std: fem.Function | None = None  # `std` on the mesh of `initial`
    _predicted: Measurements | None = None  # as far as the checks have found them
    _predict: Callable[[], Measurements] | None = None  # all, by a forward run

    def __repr__(self) -> str:
        dofs = self.plain.function_space.dofmap.index_map.size_global
        figures = {k: self.trust.get(k) for k in ("expected_error", "misfit", "noise")}
        figures["q_factor"] = self.fitted.get("q_factor")
        lines = [
            f"Reconstruction: {'converged' if self.converged else 'NOT converged'}, {dofs} dofs, "
            f"t = {self.start_time:.4g} to {self.final_time:.4g}, {self.seconds['total']:.1f} s",
            ", ".join(f"{k} {v:.3g}" for k, v in figures.items() if v is not None),
            repr(self.domain),
            *(f"warning: {textwrap.shorten(warning, 200)}" for warning in self.warnings[:6]),
        ]
        return "\n  ".join(lines)

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings as they were used."""
        return {name: choice.value for name, choice in self.choices.items()}

    @property
    def potential(self) -> fem.Function | None:
        """What the fit adds to the stated potential, if that was unknown. Collective."""
        return self._of_potential("potential")

    @property
    def potential_std(self) -> fem.Function | None:
        """Its standard deviation. Collective."""
        return self._of_potential("potential_std")

    def _of_potential(self, name: str) -> fem.Function | None:
        if self._potential is None:
            return None
        space = self.plain.function_space
        x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        return as_function(space, self._potential.at(x)[name], name)

    def field(self, t: float) -> fem.Function:
        """The field, without any prior, at a time on the data's clock. Collective."""
        return as_function(self.plain.function_space, self._evolution.at(self._scaled(t)))

    def _scaled(self, t: float) -> float:
        t = checked("t", Number, t)
        span = self.final_time - self.start_time
        if not self.start_time - 1e-9 * span <= t <= self.final_time + 1e-9 * span:
            raise InputError(
                f"t = {t:g} is not between {self.start_time:g} and {self.final_time:g}."
            )
        if self._clock is not None:
            return float(np.interp(t, *self._clock))
        return (t - self.start_time) / (span or 1) * self._evolution.duration

    def sample(self, points: ArrayLike, t: float | None = None) -> np.ndarray:
        """`initial`, or `field(t)`, at `points[n, d]`; NaN outside. Collective."""
        domain, slack = self.domain, ROUNDING
        x = place_in_space(domain, as_points(points, domain), "sample")
        if isinstance(self._evolution, Waves):  # their sum is exact, whatever the mesh
            corners = fem.functionspace(domain.mesh, ("Lagrange", 1))
            values = self._evolution.sample(x, 0.0 if t is None else self._scaled(t))
            return np.where(PointValues(domain, corners, x).inside, values, np.nan)
        u = self.initial if t is None else self.field(t)
        space = u.function_space
        if space.mesh is not domain.mesh:  # a prior's cells are straight
            domain, slack = Domain(space.mesh), 10 * ROUNDING
        at_points = PointValues(domain, space, x, slack)
        return np.where(at_points.inside, at_points(owned(u)[:, None])[0], np.nan)

    def predict(self) -> Measurements:
        """What the data's sensors would read of `plain`, with any fitted q, gains and offsets.

        Times outside the interval, and sensors that are nowhere in the domain, get NaN. A loaded
        result has the readings that were fitted, if its checks ran. Collective.
        """
        if self._predict is not None:
            self._predicted, self._predict = self._predict(), None
        if self._predicted is None:
            raise InputError(
                "This result was stored without its predicted readings; simulate them."
            )
        return self._predicted


def observations(
    domain: Domain, sensors: np.ndarray, observed: np.ndarray, conditions: np.ndarray
) -> dict[str, np.ndarray]:
    """The sensors and the wall's facets with a mask of those observed, to be shown and stored."""
    shape = {"kind": np.array(domain.wall.kind.name), "order": np.array(domain.order)}
    return shape | {
        "facets": domain.wall.nodes,
        "observed": observed,
        "conditions": conditions,
        "sensors": sensors,
    }
