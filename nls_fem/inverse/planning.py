"""Choose every setting that the user left out, from the data and the geometry alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nls_fem.discretisation import scales_of
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import Geometry
from nls_fem.geometry.trace import Trace
from nls_fem.inverse.basis import TimeBasis
from nls_fem.inverse.budget import Budget, Layout
from nls_fem.inverse.method import Method
from nls_fem.inverse.preconditioner import frequency_slices
from nls_fem.parallel import largest
from nls_fem.physics.detail import Detail
from nls_fem.physics.equation import Equation, Sampler
from nls_fem.physics.measurements import Measurements
from nls_fem.physics.record import Record, make_record, observe
from nls_fem.physics.sensors import Coverage
from nls_fem.physics.spectrum import Spectrum
from nls_fem.resolution import (
    GIVEN,
    Choice,
    dofs_for,
    frequency_for,
    rounded,
    size_for,
    size_within,
)

LOST = 0.006  # of the field may lie above the band; about half of that shows in the error
QUICK = 6e5  # dofs × modes that take seconds
PATIENT = 4e6  # that take about a minute, which is spent only if it halves what is lost
LONGEST_CUTOFF = 160  # beyond it, a record that is long enough anyway is shortened
AMPLE_DURATION = 0.5
WHOLE_WALL = 0.95  # an observed share that counts as all
# A frequency goes from resolved to lost over about N^(1/3) modes, and the band ends this many of
# those below the data. A partly observed wall amplifies the loss: on two walls of the square the
# error is 0.048 with the first margin and under 0.01 with the second.
MARGIN, PARTIAL_MARGIN = 2.4, 4.2
MODEL_ERROR = 3e-4  # a floor under the noise, for clean data


class Plan:
    """The discretisation for some data. Collective, and the same on any number of ranks."""

    def __init__(
        self, geometry: Geometry, equation: Equation, data: Measurements, method: Method
    ) -> None:
        self.survey = survey = geometry.survey
        self.method, self._fixed_mesh = method, geometry.is_mesh
        asked = scales_of(survey, equation), method.start_time, method.final_time
        self.scales, self.final_time, self.notes = observe(data, *asked)
        self.lowest = self.scales.time * _least_potential(survey, equation)
        self._analyse(data)
        trace = Trace(survey, fem.functionspace(survey.mesh, ("Lagrange", 1)))
        coverage = Coverage(survey, trace, self.record.points, method.boundary, data.name)
        self.partial = coverage.share < WHOLE_WALL
        self.choices = {"final_time": Choice(self.final_time, "the last sample's time")}
        self._shorten(data)
        self._budget = Budget(survey, method, self.record.duration, self.lowest)
        self.layout, band_reason = self._choose_band()
        size_reason = f"resolves frequencies up to {self.layout.top / self.scales.time:.4g}"
        if method.size is None and (finer := self._following(equation)).work > self.layout.work:
            self.layout, size_reason = finer, "follows the potential and q, as far as is affordable"
        if self.layout.cutoff > 1000:
            raise InputError(
                "The data's frequencies lie too far from the carrier or from the potential's least "
                "value for 1000 time modes. Check both, or take an earlier final_time."
            )
        self._budget.require(self.layout)

        layout, time = self.layout, self.scales.time
        growth = min(1.0, 1 / self.record.duration) if method.growth is None else method.growth
        if abs(growth) * self.record.duration > 100:
            raise InputError(
                f"growth = {growth:g} overflows in this long a time; take a smaller one."
            )
        self.basis = TimeBasis(layout.cutoff, self.record.duration, layout.carrier, growth)
        self.size = None if layout.size is None else method.size or layout.size * survey.length
        self.choices |= {
            "cutoff": Choice(layout.cutoff, band_reason),
            "carrier": Choice(
                layout.carrier / time, "puts the band's lower end just below the data's"
            ),
            "growth": Choice(growth, "the paper's 1, or less if exp(t) would hide the late data"),
            "degree": Choice(layout.degree, "resolves the band with the fewest dofs"),
            "size": Choice(self.size, size_reason),
        }
        self.choices |= {
            k: Choice(v, GIVEN) for k in self.choices if (v := getattr(method, k)) is not None
        }
        if self._fixed_mesh:
            self.choices["size"] = Choice(survey.cell_size, "the given mesh is used as it is")

    def _analyse(self, data: Measurements) -> None:
        self.record: Record = make_record(data, self.scales, self.final_time)
        self.spectrum = Spectrum(self.record, self.lowest)

    def _shorten(self, data: Measurements) -> None:
        """Time modes cost in proportion to the duration, but the field is determined early on."""
        duration, top = self.record.duration, self.spectrum.top(10 * LOST) - self.lowest
        enough = max(AMPLE_DURATION, 4 * (self.method.cutoff or LONGEST_CUTOFF) / max(2 * top, 1))
        if self.method.final_time is None and duration > 1.2 * enough:
            self.final_time = float(self.scales.clock(enough))
            self._analyse(data)
            reason = "later data would add more cost than information"
            self.choices["final_time"] = Choice(self.final_time, reason)

    def _choose_band(self) -> tuple[Layout, str]:
        spectrum, time = self.spectrum, self.scales.time
        # Data in the conjugate convention lie below the potential. They get a band all the same.
        reach = max(spectrum.top(LOST) - self.lowest, self.lowest - spectrum.bottom(0.5), 30.0)
        wanted = self.lowest + reach
        heights = reach * 0.95 ** np.arange(200)
        layouts = [self._layout(wanted)]
        if not self._budget.fits(layouts[0]) or layouts[0].work > QUICK:
            layouts += [self._layout(self.lowest + h) for h in heights[heights >= 10][1:]]
        fitting = [x for x in layouts if self._budget.fits(x) and x.cutoff <= 1000] or layouts[-1:]
        least = min(x.work for x in fitting)
        quick, patient = (
            next(x for x in fitting if x.work <= max(work, 3 * least))
            if self.method.cutoff is None or self.method.size is None
            else fitting[0]
            for work in (QUICK, PATIENT)
        )
        worth = spectrum.beyond(quick.top) > 2 * max(spectrum.beyond(patient.top), LOST)
        layout = patient if worth else quick
        if layout is layouts[0]:
            return layout, f"covers the data's frequencies, up to {layout.top / time:.4g}"
        return layout, (
            f"covers frequencies up to {layout.top / time:.4g}, which is what is affordable; the "
            f"data reach {wanted / time:.4g}"
        )

    def _following(self, equation: Equation) -> Layout:
        """The layout on a mesh that is fine enough for the coefficients too."""
        layout, survey = self.layout, self.survey
        if layout.size is None:
            return layout
        detail = Detail(survey, equation, self.scales, self.record.duration)
        finest = size_within(survey, 2 * QUICK / (layout.cutoff + 1), layout.degree)
        spacing = detail.spacing(layout.size / layout.degree, finest / layout.degree)
        size = rounded(layout.degree * spacing)
        finer = replace(layout, size=size, dofs=dofs_for(survey, size, layout.degree))
        return finer if self._budget.fits(finer) else layout

    def _layout(self, top: float) -> Layout:
        """The cheapest discretisation of a band, as far as the user's settings leave it open."""
        method, duration, survey = self.method, self.record.duration, self.survey
        given = None if method.size is None else method.size / survey.length
        own = survey.cell_size / survey.length if self._fixed_mesh else given
        if own is not None and method.cutoff is None:  # modes that the mesh cannot carry are wasted
            top = min(top, self.lowest + 1.5 * frequency_for(own, duration, method.degree or 4))
        cutoff, carrier = self._time_modes(top)
        top = min(top, carrier + 2 * cutoff / duration)
        height = max(top - self.lowest, 10)
        degree = method.degree or 4
        if own is not None and method.degree is None:
            degree = next((k for k in (1, 2, 3) if size_for(height, duration, k) >= own), 4)
        size = None if self._fixed_mesh else given or size_for(height, duration, degree)
        return Layout(top, cutoff, carrier, degree, size, dofs_for(survey, size, degree))

    def _time_modes(self, top: float) -> tuple[int, float]:
        method, per_mode = self.method, 2 / self.record.duration
        # Below the potential the spectrum shows the window's width, unless the field is bound.
        bottom = min(self.lowest, self.spectrum.bottom(5 * LOST) + 2 * self.spectrum.resolution)
        bottom = max(bottom, 2 * self.lowest - top)
        cutoff = method.cutoff
        if method.carrier is not None:
            carrier = method.carrier * self.scales.time
            below = (carrier - bottom) / per_mode
            needed = max((top - carrier) / per_mode + 1, below + self._margin(max(below, 1)), 8)
            return cutoff or math.ceil(needed), carrier
        if cutoff is None:
            half = (top - bottom) / per_mode / 2
            cutoff = max(math.ceil(half + self._margin(half + 4) / 2 + 1), 10)
        highest = bottom + max(cutoff - self._margin(cutoff), 0) * per_mode
        return cutoff, min(highest, (top + bottom) / 2)

    def _margin(self, cutoff: float) -> float:
        return (PARTIAL_MARGIN if self.partial else MARGIN) * cutoff ** (1 / 3)

    def teams_for(self, domain: Domain) -> int | None:
        """How to lay out the factors of the mesh that was made, which may be finer than planned."""
        layout = replace(self.layout, dofs=dofs_for(domain, None, self.layout.degree))
        return self._budget.teams(layout, len(frequency_slices(self.basis, self.lowest)))

    def choose_weights(self, share: float, sensors: int) -> tuple[float, float, list[float], float]:
        """λ, β, x₀ and ε, once it is known what share of the wall is observed."""
        method, survey, spectrum = self.method, self.survey, self.spectrum
        lam, beta = method.lam or (10.0 if self.partial else 4.0), method.beta or 5.0
        # At a gap r from the domain, the weight's ratio is under exp(2 λ r^(−β)): one per cent.
        gap = math.exp(min(math.log(200 * lam) / beta, 14))
        far = survey.bounds.mean(0)
        far[np.argmax(np.ptp(survey.bounds, axis=0))] += (1 + gap) * survey.length
        x0 = [
            float(x) for x in (far[: survey.mesh.geometry.dim] if method.x0 is None else method.x0)
        ]

        # Read J as a log-likelihood: ε is the data's variance over the field's in the H² norm.
        mean = max(min(spectrum.top(0.6), self.layout.top) - self.lowest, 10)
        modes = survey.volume / survey.length**survey.dim * (mean / 4) ** (survey.dim / 2)
        variance = spectrum.noise**2 * modes / (len(self.record.times) * sensors) + MODEL_ERROR**2
        # Past a wall weight of about 8 the equation, not the wall, is what resists the penalty.
        epsilon = 2 * min(lam**3, 8) * variance / mean if method.epsilon is None else method.epsilon

        reasons = {
            "lambda": (
                lam,
                method.lam,
                f"the fastest wall weight with {share:.0%} of the wall observed",
            ),
            "beta": (beta, method.beta, "the paper's"),
            "x0": (x0, method.x0, "far away, since a steep weight only slows the solver"),
            "epsilon": (
                epsilon,
                method.epsilon,
                f"suits the estimated noise of {spectrum.noise:.1%}",
            ),
        }
        for key, (value, given, reason) in reasons.items():
            self.choices[key] = Choice(value, reason if given is None else GIVEN)
        return lam, beta, x0, epsilon


def _least_potential(survey: Domain, equation: Equation) -> float:
    space = fem.functionspace(survey.mesh, ("Lagrange", 2))
    return -largest(survey.comm, -Sampler("potential", equation.potential, space)())
