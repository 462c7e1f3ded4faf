"""Choose every setting that the user left out, from the data and the geometry alone."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem

from nls_fem.carleman.budget import Budget, Layout
from nls_fem.carleman.roughness import Roughness
from nls_fem.carleman.slices import Slice, frequency_slices
from nls_fem.discrete import resolution
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.coverage import cover
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.solving import Shot
from nls_fem.geometry.trace import Trace
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.sensors import Coverage
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.options import names_under
from nls_fem.model.variation import Variation
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import agreed, from_root
from nls_fem.settings.method import Method
from nls_fem.settings.thresholds import (
    BAND_SHARE,
    FIRST_STAGE_LOSS,
    FORESEEN_SHARE,
    HARMLESS_MESHED,
    LEAST_MESHED,
    WHOLE_WALL,
)
from nls_fem.settings.values import Choice

QUICK = 6e5  # dofs × modes that take seconds
PATIENT = 4e6  # that take about a minute, which is spent only if it halves what is lost
SHORTEST_WAY = 0.5  # if the fastest waves travel less, most of a field never reaches the wall
LONGEST_CUTOFF = 160  # beyond it, a record that is long enough anyway is shortened
AMPLE_DURATION = 0.5  # a record is never shortened to less
MOST_MODES = 1000  # in time
MOST_GROWTH = 100  # e-foldings of the basis over the record, beyond which it overflows
# A frequency goes from resolved to lost over about N^(1/3) modes, and the band ends this many of
# those below the data. A partly observed wall amplifies the loss: on two walls of the square the
# error is 0.048 with the first margin and under 0.01 with the second.
MARGIN, PARTIAL_MARGIN = 2.4, 4.2
# A fitted q or parameter makes up for the loss: the first margin leaves q 7 % low in a trap.
FITTING_MARGIN = 7.0
DAMPED_LOSS = 0.25  # of the usual loss, since a damped wave's broad line reaches into the band
EARLY, EARLY_LOSS = 0.25, 0.02  # a share of the record, and of the field in it above the band
NOISE_FLOOR = 3e-4  # a floor under the noise, for clean data
LAMBDA, PARTIAL_LAMBDA = 4.0, 10.0  # the fastest on a wholly and on a partly observed wall
BETA = 5.0  # the paper's


def enough_time(spectrum: Spectrum, method: Method) -> float | None:
    """An earlier final time, if any: time modes cost by the duration, but add little late on."""
    record = spectrum.record
    top = spectrum.top(10 * FIRST_STAGE_LOSS) - spectrum.lowest
    enough = max(AMPLE_DURATION, 4 * (method.cutoff or LONGEST_CUTOFF) / max(2 * top, 1))
    if method.final_time is None and record.duration > 1.2 * enough:
        return float(record.scales.clock(enough))
    return None


def plans_for(shot: Shot) -> list[FirstStagePlan]:
    """One for each component. All share the finest mesh, and twins the widest band."""
    plans = list(map(FirstStagePlan, shot.all))
    finest = max(plans, key=lambda plan: plan.layout.dofs)
    for plan in plans:
        widest = max(filter(plan.is_twin, plans), key=lambda own: own.basis.size)
        mesh = finest.layout
        plan.layout = replace(widest.layout, size=mesh.size, degree=mesh.degree, dofs=mesh.dofs)
        plan.basis, plan.size = widest.basis, finest.size
        plan.choices = widest.choices | {name: finest.choices[name] for name in ("size", "degree")}
    return plans


class FirstStagePlan:
    """The discretisation for some data. Collective, and the same on any number of ranks."""

    def __init__(self, shot: Shot) -> None:
        task, spectrum = shot.task, shot.spectrum
        self._shot = shot
        self.coarse = coarse = task.geometry.coarse
        repeated = task.repeated
        if task.physics is not task.physics.system[0]:
            # The time modes that a run reports are only those of its first component.
            repeated = {k: v for k, v in repeated.items() if k not in ("cutoff", "carrier")}
        method = replace(task.method, **repeated)
        if any(name.startswith("mat_mumps_") for name in names_under(*task.petsc)):
            method = replace(method, factorisation="mumps")
        self.method = method
        # If the second stage may run, the unknowns are left to it.
        self.fitted = method.unknown if method.refine is False else ()
        self.spectrum, self.record, self.lowest = spectrum, spectrum.record, spectrum.lowest
        self.task, self.scales = task, self.record.scales
        trace = Trace(coarse, fem.functionspace(coarse.mesh, ("Lagrange", 1)))
        self.coverage = coverage = cover(Coverage, task, coarse, task.walls, trace, self.record)
        self.partly_observed = coverage.observed_fraction < WHOLE_WALL
        self.budget = Budget(coarse, method, self.record.duration, self.lowest)
        layout, band_reason = agreed(coarse.comm, self._choose_band())
        self.method = method = self._as_rough_as_the_data(layout.top)
        layout = agreed(coarse.comm, self._meshed(layout.top, layout.cutoff, layout.carrier))
        self.roughness = agreed(coarse.comm, self._roughness(layout.top))
        if layout.cutoff > MOST_MODES:
            raise InputError(
                "The data's frequencies lie too far from the carrier or from the potential's least "
                f"value for {MOST_MODES} time modes. Check both, or take an earlier final_time."
            )
        time = self.scales.time
        size_reason = f"resolves frequencies up to {layout.top / time:.4g}"
        if finer := self._finer_for_coefficients(layout):
            layout = finer
            size_reason = "follows the potential and q, as far as is affordable"
        self.budget.require(layout)
        self.layout = layout

        growth = min(1.0, 1 / self.record.duration) if method.growth is None else method.growth
        if abs(growth) * self.record.duration > MOST_GROWTH:
            raise InputError(
                f"growth = {growth:g} overflows in this long a time; take a smaller one."
            )
        self.basis = TimeBasis(layout.cutoff, self.record.duration, layout.carrier, growth)
        self.size = None if layout.size is None else (method.size or layout.size * coarse.length)
        self.choices = {
            "cutoff": Choice(layout.cutoff, band_reason),
            "carrier": Choice(layout.carrier / time, "puts the band's lower end below the data's"),
            "growth": Choice(growth, "the paper's 1, or less if exp(t) would hide the late data"),
            "degree": Choice(layout.degree, "resolves the band with the fewest dofs"),
            "size": Choice(self.size, size_reason),
        }

    def is_twin(self, other: FirstStagePlan) -> bool:
        """Whether another component has the same linear problem, which the same factors solve."""
        if self is other:
            return True
        for name in ("dispersion", "potential", "conditions"):
            one, two = (getattr(plan.task.physics.stated, name) for plan in (self, other))
            # Arrays and UFL expressions do not compare to a bool, so they must be the same object.
            if one is not two and (one == two) is not True:
                return False
        same_quantity = self.record.data.quantity == other.record.data.quantity
        return same_quantity and np.array_equal(self.coverage.observed, other.coverage.observed)

    def _choose_band(self) -> tuple[Layout, str]:
        spectrum, time = self.spectrum, self.scales.time
        lost = self.method._allowing(FIRST_STAGE_LOSS, BAND_SHARE)
        # Data in the conjugate convention lie below the potential. They get a band all the same.
        reach = max(spectrum.top(lost) - self.lowest, self.lowest - spectrum.bottom(0.5))
        if "dispersion" in self.fitted or np.imag(self.task.physics.dispersion_factor):
            top = max(spectrum.top(DAMPED_LOSS * lost), self._early_top())
            reach = max(reach, top - self.lowest)
        reach = max(reach, min(30.0, 100 / self.record.duration))
        wanted = self.lowest + reach
        hopeless = 2 * math.sqrt(reach) * self.record.duration < SHORTEST_WAY
        efforts = (QUICK / 20, QUICK / 20) if hopeless else (QUICK, PATIENT)
        layouts = [self._layout(wanted)]  # the widest band first
        if not self.budget.fits(layouts[0]) or layouts[0].work > efforts[0]:
            narrower = reach * 0.95 ** np.arange(1, 200)
            layouts += [self._layout(self.lowest + own) for own in narrower[narrower >= 10]]
        fitting = [x for x in layouts if self.budget.fits(x) and x.cutoff <= MOST_MODES]
        fitting = fitting or layouts[-1:]
        layout = fitting[0]
        if self.method.cutoff is None or self.method.size is None:
            always_affordable = 3 * min(x.work for x in fitting)
            quick = next(x for x in fitting if x.work <= max(efforts[0], always_affordable))
            patient = next(x for x in fitting if x.work <= max(efforts[1], always_affordable))
            worth_waiting = spectrum.beyond(quick.top) > 2 * max(spectrum.beyond(patient.top), lost)
            layout = patient if worth_waiting else quick
        if layout is layouts[0]:
            return layout, f"covers the data's frequencies, up to {layout.top / time:.4g}"
        return layout, (
            f"covers frequencies up to {layout.top / time:.4g}, which is what is affordable; the "
            f"data reach {wanted / time:.4g}"
        )

    def _as_rough_as_the_data(self, top: float) -> Method:
        """The settings, with an `accuracy` well under the error that noise and the band leave.

        A prior or an unknown term keeps the full effort, since its result can be far more exact.
        """
        method, spectrum = self.method, self.spectrum
        if method.accuracy or method.prior != "none" or method.unknown:
            return method
        foreseen = math.hypot(spectrum.beyond(top), self.noise_error(self.band_noise(top), top))
        accuracy = resolution.rounded(FORESEEN_SHARE * min(foreseen, 1))
        return replace(method, accuracy=agreed(self.coarse.comm, accuracy) or None)

    def _roughness(self, top: float) -> Roughness:
        least = LEAST_MESHED[self.coarse.dim]
        if not self.task.method.accuracy:
            least = max(least, HARMLESS_MESHED)
        return Roughness.of(self.method, self.spectrum, top, least)

    def band_noise(self, top: float) -> float:
        """The relative size of the noise in a band, if that noise is white."""
        share = min(max(top - self.lowest, 0) / self.spectrum.nyquist / 2, 1)
        return self.spectrum.noise * math.sqrt(share)

    def noise_error(self, band_noise: float, top: float) -> float:
        """The relative error that noise leaves in a band, where the wall is amply observed.

        By Rellich's identity a mode's squared flux is in proportion to its eigenvalue. So each
        mode takes the noise of one degree of freedom, divided by that.
        """
        spectrum, quantiles = self.spectrum, self._shot.potential_quantiles
        frequencies = np.linspace(0, max(top - self.lowest, 10), 40)
        modes = np.diff([resolution.mode_count(self.coarse, quantiles, f) for f in frequencies])
        heights = np.maximum(np.abs(spectrum.frequency - self.lowest), spectrum.resolution)
        mean_height = spectrum.mass_shares @ heights
        sensors = max(self.coverage.used.sum(), 1)
        freedoms = (frequencies[-1] / spectrum.resolution + 1) * sensors
        inverse_eigenvalues = np.sum(modes / np.maximum(frequencies[1:], 3))
        return band_noise * float(np.sqrt(mean_height * inverse_eigenvalues / freedoms))

    def _early_top(self) -> float:
        """The top frequency of the record's start. A damping hides it from the whole record."""
        record = self.record
        if EARLY * len(record.times) < SERIES:
            return self.lowest
        early = replace(self._shot, final_time=float(record.scales.clock(EARLY * record.duration)))
        return early.spectrum.top(EARLY_LOSS)

    def _finer_for_coefficients(self, layout: Layout) -> Layout | None:
        """The layout on a finer mesh, if the coefficients need one and the user leaves it open."""
        if self.method.size or layout.size is None:
            return None
        coarse = self.coarse
        variation = Variation(coarse, self.task.physics, self.scales, self.record.duration)
        finest = resolution.size_within(coarse, 2 * QUICK / (layout.cutoff + 1), layout.degree)
        spacing = variation.spacing(layout.size / layout.degree, finest / layout.degree)
        size = agreed(coarse.comm, resolution.rounded(layout.degree * spacing))
        finer = replace(layout, size=size, dofs=resolution.dofs_for(coarse, size, layout.degree))
        return finer if finer.work > layout.work and self.budget.fits(finer) else None

    def _layout(self, top: float) -> Layout:
        """The cheapest discretisation of a band, as far as the user's settings leave it open."""
        method, duration = self.method, self.record.duration
        given = resolution.settled_size(self.task.geometry, method)
        if given is not None and method.cutoff is None:  # modes beyond the mesh's reach are wasted
            carried = resolution.frequency_for(given, duration, method.degree or 4)
            top = min(top, self.lowest + 1.5 * carried)
        cutoff, carrier = self._time_modes(top)
        return self._meshed(min(top, carrier + 2 * cutoff / duration), cutoff, carrier)

    def _meshed(self, top: float, cutoff: int, carrier: float) -> Layout:
        """The layout of these time modes."""
        method, duration, coarse = self.method, self.record.duration, self.coarse
        share = self._roughness(top).meshed
        meshed_for = max(share * (top - self.lowest), 10)
        size, degree = resolution.mesh_for(self.task.geometry, method, meshed_for, duration)
        return Layout(top, cutoff, carrier, degree, size, resolution.dofs_for(coarse, size, degree))

    def _time_modes(self, top: float) -> tuple[int, float]:
        """The cutoff and the carrier for a band up to `top`."""
        method, spectrum = self.method, self.spectrum
        per_mode = 2 / self.record.duration
        # Below the potential the spectrum shows the window's width, unless the field is bound.
        bottom = min(self.lowest, spectrum.bottom(5 * FIRST_STAGE_LOSS) + 2 * spectrum.resolution)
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
        margin = PARTIAL_MARGIN if self.partly_observed else MARGIN
        if set(self.fitted) - {"dispersion"}:
            margin = FITTING_MARGIN
        return margin * cutoff ** (1 / 3)

    def discretise(self, like: Discretisation | None = None) -> Discretisation:
        """Mesh, or take another component's mesh, and lay out the factors for it."""
        domain = like.users_domain if like else self.task.geometry.resolving(self.size)
        degree, basis = self.layout.degree, self.basis
        layout = replace(self.layout, dofs=resolution.dofs_for(domain, None, degree))

        def slices(widening: float) -> tuple[Slice, ...]:
            """From one rank, since nodes may differ in the phases of their eigenvectors."""
            return from_root(domain.comm, partial(frequency_slices, basis, self.lowest, widening))

        groups, widening = self.budget.arrange(layout, lambda widening: len(slices(widening)))
        self.slices = slices(widening)
        if (minutes := self.budget.seconds(layout) / 60) > 1.5:
            self.task.progress("This will take some minutes", 0, None, f"about {minutes:.0f}")
        return Discretisation(
            domain,
            self.task.physics,
            degree,
            self.scales.start,
            self.record.duration,
            groups,
            like.domain if like else None,
        )

    def weights(self, sensors: int) -> dict[str, Choice]:
        """λ, β, x₀ and ε, for so many sensors in use."""
        method, coarse, spectrum = self.method, self.coarse, self.spectrum
        lam = method.lam or (PARTIAL_LAMBDA if self.partly_observed else LAMBDA)
        beta = method.beta or BETA
        # At a gap r from the domain, the weight's ratio is under exp(2 λ r^(−β)): one per cent.
        gap = math.exp(min(math.log(200 * lam) / beta, 14))
        far = coarse.bounds.mean(0)
        far[np.argmax(np.ptp(coarse.bounds, axis=0))] += (1 + gap) * coarse.length
        x0 = list(method.x0 or far[: coarse.mesh.geometry.dim].tolist())

        # Read J as a log-likelihood: ε is the data's variance over the field's in the H² norm.
        mean = max(min(spectrum.top(0.6), self.layout.top) - self.lowest, 10)
        modes = coarse.volume / coarse.length**coarse.dim * (mean / 4) ** (coarse.dim / 2)
        readings = len(self.record.times) * max(sensors, 1)
        variance = spectrum.noise**2 * modes / readings + NOISE_FLOOR**2
        # Past a wall weight of about 8 the equation, not the wall, is what resists the penalty.
        epsilon = 2 * min(lam**3, 8) * variance / mean if method.epsilon is None else method.epsilon

        wall = "a partly observed" if self.partly_observed else "a wholly observed"
        return {
            "lambda": Choice(lam, f"the fastest wall weight for {wall} wall"),
            "beta": Choice(beta, "the paper's"),
            "x0": Choice(x0, "far away, since a steep weight only slows the solver"),
            "epsilon": Choice(epsilon, f"suits the estimated noise of {spectrum.noise:.1%}"),
        }
