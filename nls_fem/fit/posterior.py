"""A finished fit: how well it fits, and how uncertain it leaves the field and the unknowns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.discrete import band
from nls_fem.fit.curvature import Curvature, Round, weighted_dot
from nls_fem.fit.evaluation import Evaluation, Model
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.readings import Readings, Weighting
from nls_fem.fit.series import Series
from nls_fem.forward.model import Parameters
from nls_fem.forward.split_step import DEAD
from nls_fem.instrument.residuals import Misfit, allowance
from nls_fem.settings.thresholds import ALIGNED, DOUBTFUL, MOST_OFF, NUMERICAL_ERROR

QUIETEST = 0.3  # of a coloured noise's mean power; lower estimates at one frequency are chance


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable parameters, and the Gaussian that approximates the posterior about them."""

    problem: Problem
    used: Used
    model: Model
    evaluation: Evaluation
    weightings: Sequence[Weighting]  # of each branch
    curvature: Curvature
    rounds: Sequence[Round]
    settled: bool  # whether those converged

    @property
    def parameters(self) -> Parameters:
        return self.evaluation.parameters

    @property
    def field(self) -> np.ndarray:
        return self.parameters["field"]

    def sets(self) -> Iterator[tuple[Readings, np.ndarray, Weighting]]:
        """Each set that was fitted, with its predicted readings and their weights."""
        own = (branch.readings for branch in self.evaluation.branches)
        return zip(own, self.evaluation.readings, self.weightings, strict=True)

    @property
    def misfit(self) -> Misfit:
        """That of the set which fits worst."""
        misfits = (own.misfit for own in self.weightings)
        return max(misfits, key=lambda misfit: misfit.excess if misfit.exceeds(0.0) else 0.0)

    @cached_property
    def errors(self) -> np.ndarray:
        """The relative residual of each sample that was used: the whole, and that beyond noise."""
        parts = zip(self.sets(), self.evaluation.branches, strict=True)
        each = [np.array(own.errors(y, w.misfit))[:, branch.used] for (own, y, w), branch in parts]
        return np.hstack(each)

    @property
    def excess(self) -> float:
        """The relative residual that is not noise."""
        return math.sqrt(np.mean(self.errors[1] ** 2))

    @cached_property
    def robust_square(self) -> float:
        """The square of the residual's mean modulus, which compares fits in spite of outliers."""
        parts = zip(self.evaluation.branches, self.evaluation.readings, strict=True)
        sizes = [np.abs(branch.readings.residual(y)[branch.used]).mean() for branch, y in parts]
        return float(np.mean(sizes, dtype=float) ** 2)

    def off_sensors(self, number: int) -> np.ndarray:
        """A mask of a branch's sensors that disagree with the fit, and are not taken for dead."""
        own, readings, weighting = list(self.sets())[number]
        return own.off_sensors(readings, weighting) & (own.gains(self.parameters) != 0)

    def fails(self, excused: float = 0.0) -> bool:
        """Whether the residual is more than noise, the discretisation and an excused part leave."""
        for number, (own, _, weighting) in enumerate(self.sets()):
            truncated = isinstance(own, Series) and not self.problem.space.is_modal
            allowed = allowance(self.problem.domain.dim, own.shot.data.quantity, truncated)
            if weighting.misfit.exceeds(allowed + excused):
                return True
            if self.off_sensors(number).mean() > MOST_OFF:
                return True
        # A misfit as fine as a frame's bins escapes the test by neighbours.
        return self.problem.shot.frames is not None and self.excess > DOUBTFUL + excused

    @cached_property
    def nonlinear_phase(self) -> float:
        """The radians by which the medium turns the field's peak."""
        return max(float(np.sum(own.trajectory.turns)) for own in self.evaluation.motions)

    @cached_property
    def decays(self) -> np.ndarray:
        """The rate at which each mode of the first component is damped."""
        return -self.problem.space.rates(self.parameters)[0].real

    @cached_property
    def tail(self) -> float:
        """The share of the field beyond the band, from how its top modes fall off."""
        space = self.problem.space
        squares = space.squares - (space.squares[-1] - space.limit if space.centre else 0)

        def beyond(energies: np.ndarray, *starts: Sequence[float]) -> float:
            of_modes = energies.reshape(space.components, -1).sum(0)
            return band.tail(squares, of_modes, space.limit, *starts)

        tails = [beyond(np.abs(self.field) ** 2)]
        if np.ptp(self.decays) * self.problem.shot.duration > DEAD:
            # A damping hides the band's top, so the tail is told from its last two octaves instead.
            tails.append(beyond(np.abs(self.field) ** 2, band.OCTAVES))
        for motion in self.evaluation.motions if space.is_modal else ():
            # What leaves the band later does less harm than what starts beyond it.
            tails.append(beyond(np.mean(np.abs(motion.trajectory.amplitudes) ** 2, axis=0)) / 2)
        return max(tails)

    @property
    def shown_beyond(self) -> float:
        """The share of the field beyond the band, as far as a series's spectrum shows it."""
        return max(band.beyond(own.shot, self.problem.space.limit) for own in self.problem.sets)

    @property
    def unresolved(self) -> float:
        return max(self.tail, self.shown_beyond)

    @cached_property
    def deviations(self) -> np.ndarray:
        """Rows whose outer products add up to the field's covariance, without its conventions."""
        space, rows = self.problem.space, self.curvature.deviations
        if len(conventions := self._conventions()):
            basis = np.linalg.qr(conventions.view(float).T)[0]
            rows = (rows.view(float) - rows.view(float) @ basis @ basis.T).view(complex)
        if self.misfit.colour and space.is_modal:
            # The weights assume the band's mean noise, but each mode meets that at its frequency.
            frequency, level = self.misfit.colour
            own = np.interp(self.problem.shot.lowest + space.squares, frequency, level)
            factors = np.sqrt(np.maximum(own / level.mean(), QUIETEST))
            rows = rows * np.tile(factors, space.components)
        return rows

    def _conventions(self) -> np.ndarray:
        """The changes of the field that no data can tell: of free phases, and of a free place."""
        problem, space, c = self.problem, self.problem.space, self.field
        rows = [1j * np.repeat(turn, len(space.squares)) * c for turn in problem.free_phases]
        if problem.shot.is_placeless:
            nudges = 0.01 / math.sqrt(space.limit) * np.eye(space.dim)
            rows += [space.moved(c, nudge) - space.moved(c, -nudge) for nudge in nudges]
        return np.array(rows, complex)

    @cached_property
    def _variances_and_masses(self) -> np.ndarray:
        """Two rows with those of each component, within the domain."""
        space = self.problem.space
        rows = np.vstack([self.deviations, self.field])
        if space.inside.all():
            moduli = np.abs(rows.reshape(len(rows), space.components, -1))
        else:
            moduli = np.abs(space.synthesise(rows)[..., space.inside]).astype(float)
        squares = np.sum(moduli**2, axis=2)
        return np.array([squares[:-1].sum(0), squares[-1]])

    @property
    def spreads(self) -> list[float]:
        """The `spread` of each component."""
        variances, masses = self._variances_and_masses
        return np.sqrt(variances / (variances + masses + 1e-300)).tolist()

    @property
    def spread(self) -> float:
        """The relative error to expect from the noise and from what the sensors miss.

        It is √(tr C / (tr C + ‖field‖²)), whose denominator is the true field's expected mass.
        """
        variance, mass = self._variances_and_masses.sum(1)
        return math.sqrt(variance / (variance + mass + 1e-300))

    @cached_property
    def inflation(self) -> float:
        """The factor on a term's deviation for the discretisation's error, which is no noise.

        That bias, over the noise's deviation, is ALIGNED × the error × the signal's weighted norm.
        """
        return math.sqrt(1 + (ALIGNED * NUMERICAL_ERROR) ** 2 * self.curvature.signal)

    def loss_of(self, other: Fit, weights: Sequence[np.ndarray] | None = None) -> float:
        """That of another fit's readings of the same samples, under this one's weighting."""
        parts = zip(other.evaluation.readings, self.weightings, strict=True)
        residuals = [own.transform(readings, {}).value - own.target for readings, own in parts]
        return weighted_dot(residuals, residuals, weights or self.curvature.weights)

    def is_worse_than(self, other: Fit) -> bool:
        """Each fit's weights favour itself, so both get their say."""
        return self.loss_of(self) * other.loss_of(self) > self.loss_of(other) * other.loss_of(other)

    def distance(self, other: Fit) -> float:
        """That of another fit's field, relative, and up to any phase that either leaves free."""
        space, mine, c = self.problem.space, self.field, other.field
        if other.problem.space is not space:
            c = space.analyse(other.problem.space.synthesise(c))
        if not space.inside.all():
            mine, c = (space.synthesise(own)[:, space.inside].astype(complex) for own in (mine, c))
        if len(self.problem.free_phases) or len(other.problem.free_phases):
            return distance(c, mine, space.components)
        return float(np.linalg.norm(c - mine) / np.linalg.norm(c))


def distance(c: np.ndarray, other: np.ndarray, components: int = 1) -> float:
    """The relative one, up to each component's overall phase."""
    sizes = np.linalg.norm(c) ** 2, np.linalg.norm(other) ** 2
    overlap = np.abs(np.sum((c.conj() * other).reshape(components, -1), axis=1)).sum()
    return float(np.sqrt(max(sum(sizes) - 2 * overlap, 0) / max(*sizes, 1e-300)))
