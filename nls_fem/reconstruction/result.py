"""What a reconstruction returns."""

from __future__ import annotations

from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.solving import Estimate, Evidence, Improved
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.record import Record
from nls_fem.linalg.pattern import as_function
from nls_fem.settings.values import Choice


def observations(
    domain: Domain, sensors: np.ndarray, observed: np.ndarray
) -> dict[str, np.ndarray]:
    """The sensors and the wall's facets with a mask of those observed, to be shown and stored."""
    shape = {"kind": np.array(domain.wall.kind.name), "order": np.array(domain.order)}
    return shape | {"facets": domain.wall.nodes, "observed": observed, "sensors": sensors}


@dataclass(kw_only=True, eq=False)
class Reconstruction:
    """A recovered field, with its history and what is known of its quality."""

    initial: fem.Function  # with the prior `edges`, on a finer mesh of its own
    plain: fem.Function  # without any prior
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
    std: fem.Function | None = None  # of `plain`, due to noise: the root of E |deviation|²
    trust: dict[str, float] = attribute(default_factory=dict)
    _basis: TimeBasis
    _coefficients: np.ndarray  # owned dofs × time modes
    _observations: dict[str, np.ndarray] = attribute(default_factory=dict)
    _curves: dict[str, np.ndarray] = attribute(default_factory=dict)  # for the report
    _sharp_std: fem.Function | None = None  # `std` on the mesh of `initial`

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings as they were used."""
        return {name: choice.value for name, choice in self.choices.items()}

    def field(self, t: float) -> fem.Function:
        """The field, without any prior, at a time on the data's clock. Collective."""
        slack = 1e-9 * (self.final_time - self.start_time)
        if not self.start_time - slack <= t <= self.final_time + slack:
            raise InputError(
                f"t = {t:g} is not between {self.start_time:g} and {self.final_time:g}."
            )
        time = (t - self.start_time) / (self.final_time - self.start_time) * self._basis.duration
        return as_function(self.plain.function_space, self._basis.at(self._coefficients, time))


def assemble(
    record: Record,
    estimate: Estimate,
    evidence: Evidence,
    improved: Improved,
    choices: dict[str, Choice],
    seconds: dict[str, float],
) -> Reconstruction:
    """The result, made once from what each stage returned. Collective."""
    discrete = estimate.discrete
    plain = discrete.function(estimate.initial, "initial")
    return Reconstruction(
        initial=plain if improved.initial is None else improved.initial,
        plain=plain,
        domain=discrete.domain,
        start_time=record.scales.start,
        final_time=record.final_time,
        converged=estimate.status == "converged",
        relative_change=estimate.relative_change,
        residual=estimate.residual,
        krylov_iterations=estimate.krylov_iterations,
        choices=choices,
        seconds=seconds,
        warnings=[*record.warnings, *evidence.warnings, *improved.warnings],
        std=None if evidence.std is None else discrete.function(evidence.std, "std"),
        trust=evidence.figures,
        _basis=estimate.basis,
        _coefficients=estimate.coefficients,
        _observations=observations(discrete.domain, estimate.sensors, estimate.observed),
        _curves=evidence.curves,
        _sharp_std=improved.std,
    )
