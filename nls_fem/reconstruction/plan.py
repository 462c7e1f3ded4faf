"""The plan: one table of which stage runs, and why. Its numbers are in `settings/thresholds.py`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.coverage import close
from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.resolution import mode_count
from nls_fem.discrete.solving import Shot
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.measurements import Conditions, Measurements
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import OFF_WALL, Coverage, place_in_space
from nls_fem.model.physics import Physics
from nls_fem.model.walls import Kind, Walls
from nls_fem.reconstruction import symptoms
from nls_fem.settings import thresholds
from nls_fem.settings.method import Method
from nls_fem.settings.values import GIVEN

_FIRST_STAGES_OWN = ("cutoff", "carrier", "growth", "epsilon", "lam", "beta", "x0", "weight")

# For each decision, the first row whose condition holds gives the reason. The decision is not
# taken if no row holds, or if that row's reason is empty.
# fmt: off
TABLE: dict[str, list[tuple[Callable[[Situation], object], str]]] = {
    "eigenmodes unsupported": [
        (lambda s: s.walls.has(Kind.OPEN), "an open wall"),
        (lambda s: s.walls.robin.imag.any(), "a complex Robin coefficient"),
        (lambda s: not s.physics.stated.paraxial, "light that is not paraxial"),
        (lambda s: s.components_differ, "components with operators of their own"),
    ],
    "transforms unsupported": [
        (lambda s: not s.coarse.is_flat, "a domain that lies along its first coordinates"),
        (lambda s: not (s.shot.task.in_open_space or s.shot.task.sides),
            "a plain box, or open space"),
        (lambda s: s.components_differ, "one kind of wall for all components"),
        (lambda s: any(own.needs_mesh for own in s.physics.system),
            "coefficients that are numbers or functions"),
    ],
    "steps unsupported": [
        (lambda s: not s.coarse.is_flat, "a domain that does not lie along its first coordinates"),
        (lambda s: not all(own.is_plain_laplacian for own in s.physics.system),
            "a corrected dispersion"),
    ],
    "eigenmodes preferred": [
        (lambda s: s.why("transforms unsupported") and s.why("steps unsupported"), "no other fits"),
        (lambda s: s.method.prior == "edges", "the edge prior can use their covariance"),
        (lambda s: s.method.cutoff is not None, "a given cutoff"),
    ],
    "wide band": [
        (lambda s: s.why("eigenmodes preferred"), ""),
        (lambda s: s.has_sums and not s.why("transforms unsupported"),
            "frames that drift, are blurred or are integrated"),
        (lambda s: s.many_calibrated, "the gains or offsets of thousands of sensors"),
        (lambda s: s.modes_shown(frames=True) > thresholds.FINE_FRAMES, "detailed frames"),
        (lambda s: s.modes_shown(frames=False) > thresholds.FINE_SERIES, "a wide spectrum"),
    ],
    "eigenmodes too few": [
        (lambda s: s.why("eigenmodes preferred") or s.method.size, ""),
        (lambda s: s.detail_left, "detail beyond the eigenmodes"),
    ],
    "camera steady": [
        (lambda s: s.tilt_matters, "the frames move evenly"),
    ],
    "first stage unsupported": [
        (lambda s: s.walls.has(Kind.OPEN), "an open wall"),
        (lambda s: s.walls.robin.imag.any(), "a complex Robin coefficient"),
        (lambda s: not s.physics.stated.paraxial, "light that is not paraxial"),
        (lambda s: s.unseen_component, "a component that no sensor sees"),
        (lambda s: len(s.shot.all) > len(s.physics.system), "several sets of data of one field"),
        (lambda s: s.shot.others and s.method.unknown, "the unknowns of a system"),
        (lambda s: s.others_unsupported, "the data of another component"),
        (lambda s: s.data.conditions != Conditions(), "a run with conditions of its own"),
        (lambda s: s.data.quantity == "spectrum", "spectra"),
        (lambda s: s.data.part == "intensity", "intensities"),
        (lambda s: s.data.part == "real", "real parts alone"),
        (lambda s: s.data.quantity == "field" and not s.shot.is_series, "a few frames"),
        (lambda s: s.record.late, "a record that starts after start_time"),
        (lambda s: s.shot.task.extensions, "a sensor, detector or prior of your own"),
        (lambda s: s.shot.task.unknown_terms and s.method.refine is not False,
            "unknown terms of the equation"),
        (lambda s: not s.physics.is_plain_laplacian, "a corrected dispersion"),
        (lambda s: s.walls.robin.real.min() < 0, "a negative Robin coefficient"),
        (lambda s: s.data.quantity == "field" and s.reads_off(Kind.NEUMANN, Kind.ROBIN),
            "probes of the field off a Neumann or Robin wall"),
        (lambda s: s.data.quantity == "flux" and s.walls.has(Kind.ROBIN)
            and s.reads_off(Kind.DIRICHLET, Kind.CAUCHY, Kind.NEUMANN),
            "the flux through a Robin wall"),
    ],
    "second stage needed": [
        (lambda s: s.method.refine is True, GIVEN),
        (lambda s: s.method.unknown, "there are unknowns to fit"),
        (lambda s: s.sparse, "the sensors are too few to spread their readings along the wall"),
        (lambda s: s.coverage and s.coverage.observed_fraction < thresholds.WHOLE_WALL,
            "a part of the wall is unobserved"),
        (lambda s: s.record.suspects, "some sensors deserve less weight than others"),
        (lambda s: s.record.gap, "the record has long gaps"),
        (lambda s: s.unconverged, "the Picard iteration did not converge ({status})"),
        (lambda s: s.checked and not s.fits, "the first stage's field does not fit the data"),
        (lambda s: s.checked and s.coloured, "the noise is not white"),
        (lambda s: s.checked and s.first_error > thresholds.WORTH_REFINING,
            "the first stage leaves an error that it can lower"),
    ],
    "second stage skipped": [
        (lambda s: s.physics.cauchy, "only the first stage takes the wall's values"),
        (lambda s: s.method.solver == "pinn" or s.method.refine is False, GIVEN),
        (lambda s: s.method.refine is True or s.method.unknown, ""),  # never, if it is asked for
        (lambda s: s.fits and s.first_error <= s.method._allowing(0, thresholds.ABOUT),
            "the first stage has reached the accuracy that was asked for"),
        (lambda s: s.ends_as_set, "the Picard iteration is to end as it was set to"),
        (lambda s: s.conjugate, "the data seem to be in the conjugate convention"),
        (lambda s: s.first and any(symptoms.about_units(s.shot)),
            "the data's frequencies are far from those of this domain's modes"),
        (lambda s: s.beyond_modes > 2 * thresholds.UNRESOLVED,
            "the data's band has more modes than time, memory or the given settings allow"),
        (lambda s: s.fits and s.beyond_modes > s.first_error / 2,
            "the error comes from the band, which time, memory or the given settings limit"),
    ],
}
# fmt: on


@dataclass(frozen=True, eq=False)
class Situation:
    """What is known when a decision is due. Every method and property is collective."""

    shot: Shot
    coverage: Coverage | None = None  # of the wall, if the first stage could take the data
    first: Outcome | None = None  # the earlier stage's, once it has run

    def why(self, decision: str) -> str:
        """The reason for a decision of the table, or nothing if it is not taken."""
        reason = next((reason for holds, reason in TABLE[decision] if self.agreed(holds(self))), "")
        return reason.format(status=self.first and self.first.estimate.status)

    def agreed(self, condition: object) -> bool:
        """The first rank's verdict, since ranks may round differently."""
        return self.shot.task.geometry.comm.bcast(bool(condition))

    @property
    def method(self) -> Method:
        return self.shot.task.method

    @property
    def data(self) -> Measurements:
        return self.shot.data

    @property
    def record(self) -> ScreenedData:
        return self.shot.record

    @property
    def physics(self) -> Physics:
        return self.shot.task.physics

    @property
    def coarse(self) -> Domain:
        return self.shot.task.geometry.coarse

    @property
    def walls(self) -> Walls:
        return self.shot.task.walls

    @property
    def components_differ(self) -> bool:
        """Whether the components of a system have no common eigenmodes."""
        system = self.physics.system
        walls = (own.walls(self.coarse) for own in system[1:])
        alike = all(
            np.all((w.kinds == self.walls.kinds) & (w.robin == self.walls.robin)) for w in walls
        )
        return len(system) > 1 and not (alike and all(own.is_isotropic for own in system))

    @property
    def unseen_component(self) -> bool:
        seen = {own.task.physics for own in self.shot.all}
        return self.physics is self.physics.system[0] and len(seen) < len(self.physics.system)

    @property
    def others_unsupported(self) -> bool:
        """Whether the first stage cannot take a further component's data, or not over this time."""
        return any(
            Situation(own).why("first stage unsupported") or own.end != self.shot.used.final_time
            for own in self.shot.others
        )

    @property
    def has_sums(self) -> bool:
        """Whether any frame's pixel depends on more than the field at its own place."""
        return any(
            own.data.conditions.along
            or own.data.conditions.blur
            or own.data.quantity == "spectrum"
            or "drift" in own.unknown
            for own in self.shot.all
        )

    @property
    def many_calibrated(self) -> bool:
        calibrated = {"gains", "offsets"} & set(self.method.unknown)
        return bool(calibrated) and len(self.data.points) > thresholds.MOST_CALIBRATED

    def modes_shown(self, frames: bool) -> float:
        """How many modes the detail of the frames calls for, or that of the series."""
        counts = [0.0]
        for shot in self.shot.all:
            if frames and shot.frames is not None:
                counts.append(mode_count(self.coarse, np.zeros(1), shot.view.wavenumber(0.1) ** 2))
            elif shot.is_series and not frames:
                band_limit = band.shown_limit(shot, thresholds.UNRESOLVED)
                counts.append(mode_count(self.coarse, shot.potential_quantiles, band_limit))
        return max(counts) * len(self.physics.system)

    @property
    def detail_left(self) -> bool:
        """Whether a fit in eigenmodes is in doubt, and the data have detail beyond its band."""
        assert self.first is not None
        shot, diagnostics = self.shot, self.first.diagnostics
        limit = self.first.estimate.wavenumber**2
        unresolved = diagnostics.figures["unresolved"] > thresholds.UNRESOLVED
        if shot.frames is None:
            return limit > 0.95 * band.ceiling(shot.task, shot) and unresolved
        left = shot.view.beyond(math.sqrt(limit)) > thresholds.UNRESOLVED
        return left and (unresolved or not diagnostics.fits)

    @property
    def tilt_matters(self) -> bool:
        """Whether the frames lie within a pixel of a line, whose tilt is most of the error."""
        assert self.first is not None
        tilt = self.first.diagnostics.symptoms.get("tilt")
        return bool(tilt and tilt["scatter"] < 1 and tilt["error"] > self.first_error / 2)

    def reads_off(self, *kinds: Kind) -> bool:
        """Whether any sensor is on another kind of wall, or reads the field away from the wall."""
        x = place_in_space(self.coarse, self.record.points, self.data.name)
        facets, _, distance = self.coarse.wall.nearest(x)
        inside = (distance > 2 * OFF_WALL * self.coarse.length) & (self.data.quantity == "field")
        return bool(np.any(inside | ~self.walls.where(*kinds)[facets]))

    @property
    def sparse(self) -> bool:
        return self.coverage is not None and not close(self.coverage, self.shot.spectrum)

    @property
    def first_gives_a_start(self) -> bool:
        """Whether the sensors are so close, all round the wall, that the first stage is of use."""
        assert self.coverage is not None
        wavenumber = math.sqrt(max(self.shot.spectrum.top(0.3) - self.shot.lowest, 0))
        return (
            self.coverage.observed_fraction >= thresholds.USEFUL_SHARE
            and self.coverage.spacing * wavenumber <= thresholds.USEFUL_RADIANS
            and not self.record.gap
        )

    @property
    def first_asked_for(self) -> bool:
        """Whether the user has given any setting that only the first stage heeds."""
        given = any(getattr(self.method, name) is not None for name in _FIRST_STAGES_OWN)
        return given or self.method.solver == "assembled" or bool(self.shot.task.petsc[1])

    @property
    def unconverged(self) -> bool:
        return self.first is not None and self.first.estimate.status != "converged"

    @property
    def checked(self) -> bool:
        return bool(self.first and self.first.diagnostics.misfit and self.method.checks)

    @property
    def fits(self) -> bool:
        return self.first is not None and self.first.diagnostics.fits and not self.unconverged

    @property
    def first_error(self) -> float:
        return math.inf if self.first is None else self.first.diagnostics.errors.total

    @property
    def coloured(self) -> bool:
        """Whether the noise is not white. A field beyond the band would look the same."""
        assert self.first is not None and self.first.diagnostics.misfit is not None
        resolved = self.first.diagnostics.figures["unresolved"] < thresholds.WORTH_REFINING
        return self.first.diagnostics.misfit.colour is not None and resolved

    @property
    def ends_as_set(self) -> bool:
        """Whether the Picard iteration stopped short because of the user's own settings."""
        if self.first is None or not self.unconverged:
            return False
        limited = self.method.max_iterations != Method.max_iterations
        ran_out = limited and self.first.estimate.status == "unfinished"
        return ran_out or self.method.acceleration == "none"

    @property
    def conjugate(self) -> bool:
        """Whether the data lie farther below the potential than a field this strong can sink."""
        if self.first is None or self.unconverged or not self.shot.spectrum.conjugate:
            return False
        estimate = self.first.estimate
        assert estimate.discrete is not None
        rate = estimate.discrete.fastest_rate(estimate.initial, self.record.duration)
        return rate <= (self.shot.lowest - self.shot.spectrum.bottom(0.7)) / 2

    @cached_property
    def beyond_modes(self) -> float:
        """The share of the field above the widest band of eigenmodes that is affordable."""
        return band.beyond(self.shot, band.ceiling(self.shot.task, self.shot))
