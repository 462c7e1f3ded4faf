"""Find the best fit within one band: the obvious start first, and others while the fit fails."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nls_fem.fit.bands import Bands
from nls_fem.fit.curvature import Length
from nls_fem.fit.descent import fit
from nls_fem.fit.frames import Binned
from nls_fem.fit.identification import identify, staged
from nls_fem.fit.linear_model import LinearModel
from nls_fem.fit.posterior import Fit, distance
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.series import Series
from nls_fem.fit.starts import from_linear_model, has_linear_model, shaken, starts
from nls_fem.forward.model import Parameters
from nls_fem.settings import thresholds

FIRST_SHARE, GROWTH = 0.15, 1.6  # of a record that is fitted by stages
START_SHARE, START_GROWTH = 0.25, 1.7  # the same for each of many starts
# The shares of a fit's squared residual under which one from another start replaces it, and one
# with reversed sensors.
BETTER_START, BETTER_SIGNS = 0.95, 0.7
RINGS, ABOVE_FLOOR = 24, 5.0  # of a spectrum, and the power over its floor that counts as signal
MOST_IN_FLOOR = 0.2  # of a fitted field's mass


def suspect(found: Fit, excused: float) -> bool:
    """Whether it may be a false minimum, whose misfit can pass for strongly coloured noise."""
    coloured = found.misfit.colour is not None and found.misfit.band_noise > thresholds.COLOURED
    strong = found.nonlinear_phase > thresholds.GENTLE
    return found.fails(excused) or not found.settled or (coloured and strong)


class Search:
    """Fits of the same samples of one problem, from different starts."""

    def __init__(self, problem: Problem, used: Used) -> None:
        self.problem, self.used = problem, used
        self._tried: list[Fit] = []
        self._starts: list[Parameters] = []  # the obvious ones, once they have been needed

    def first(self, bands: Bands | None, near: np.ndarray | None) -> Fit:
        """The fit from a field that is known to be near, or else from the obvious start."""
        problem, used = self.problem, self.used
        start = None if near is None or problem.fits("gains") else problem.neutral(near)
        if start is None and problem.is_blind and not has_linear_model(problem):
            best = self._best_of_many(bands)
            return fit(best.problem, best.parameters, used)
        if problem.fits_terms:
            found = identify(problem, used, start)
            assert found is not None
            return found
        if start is None:
            self._starts = starts(problem, used)
            start = self._starts[0]
        found = fit(problem, start, used)
        if problem.is_dense or problem.is_blind:
            return found
        # A wider band would be dear, and would not mend a fit that fails by so much.
        fails = found.fails(3 * thresholds.PLENTY + found.tail)
        return self.best(found, found.tail) if fails else found

    def _best_of_many(self, bands: Bands | None) -> Fit:
        """The best of some brief fits. After the first few, every other one shakes the best."""
        records: dict[int, float] = {}
        best = self._from_afar(0, records, bands)
        assert best is not None
        self.problem = best.problem
        fits = [best]
        tried = 1
        while not _have_enough(fits, tried, best):
            if tried < thresholds.FRESH_STARTS or tried % 2:
                found = self._from_afar(min(tried, (tried + thresholds.FRESH_STARTS) // 2), records)
            else:
                found = fit(best.problem, shaken(best, tried), self.used, Length.BRIEF)
            tried += 1
            if found is not None:
                fits.append(found)
                best = found if best.is_worse_than(found) else best
        return best

    def _from_afar(
        self, number: int, records: dict[int, float], bands: Bands | None = None
    ) -> Fit | None:
        """A brief fit by stages from a numbered start, unless it falls far behind the others.

        `records` keeps the least misfit of each stage. With `bands` the band may be narrowed.
        """
        problem = self.problem
        stages: list[Used] = []
        if not problem.moves_freely:
            stages += problem.stages(self.used, START_SHARE, START_GROWTH)
        parameters = starts(problem, stages[0] if stages else self.used, number)[0]
        for place, stage in enumerate(stages):
            found = fit(problem, parameters, stage, Length.BRIEF)
            records[place] = min(records.get(place, math.inf), found.misfit.total)
            if found.misfit.total > thresholds.FAR_BEHIND * records[place]:
                return None
            problem, parameters = problem.centred(found.parameters)
            edge = _edge(found) if bands and place == 0 else math.inf
            if bands and edge < thresholds.NARROWING * problem.space.limit:
                work = problem.effort.work
                problem, parameters = bands.carried(problem, parameters, edge)
                problem.effort.work = work  # it is still the same start
        return fit(problem, parameters, self.used, Length.BRIEF)

    def with_signs(self, found: Fit, excused: float) -> Fit:
        """This fit, or a better one in which some sensors of the first set are reversed or dead."""
        problem, used, own = found.problem, self.used, found.problem.sets[0]
        if problem.fits("gains") or not isinstance(own, Series) or not used[0].any():
            return found
        phases = own.part != "intensity"
        if phases and len(own.points) > 2 and has_linear_model(problem) and found.fails(excused):
            strong = found.nonlinear_phase > 2 * thresholds.GENTLE
            count = len(own.times)
            signs = LinearModel(problem, own, max(count // 4, 2) if strong else count).reversed()
            if signs.min() < 0:
                start = found.parameters | {"gains": signs + 0j}
                if not strong:
                    start = from_linear_model(problem, used, signs=signs)[0]
                found = _better(found, fit(problem, start, used, Length.MEDIUM), BETTER_SIGNS)
        off = found.off_sensors(0)
        responses = own.responses(found.evaluation.readings[0])
        whole = np.rint(np.clip(responses, -1 if phases else 0, 1))
        factors = np.where(off & (np.abs(responses - whole) < 0.25), whole, 1) + 0j
        if np.any(factors != 1) and off.mean() <= 0.5:
            gains = {"gains": own.gains(found.parameters) * factors}
            other = fit(problem, found.parameters | gains, used, Length.MEDIUM)
            if other.off_sensors(0).sum() < off.sum() and not other.fails(excused):
                return other
        return found

    def best(self, found: Fit, excused: float) -> Fit:
        """This fit, or a better one from other starts if it is suspect."""
        others = self._others(found)
        while suspect(found, excused) and not self.problem.effort.exhausted:
            if (other := next(others, None)) is None:
                break
            self._tried += [found, other]
            margin = 1.0 if other.settled and not found.settled else BETTER_START
            found = _better(found, other, margin)
            if not found.fails(excused) and self._apart(found):
                break
        return found

    def ambiguity(self, found: Fit) -> float:
        """The distance of another field that fits as well, or 0 if none was found."""
        if self.problem.is_blind and has_linear_model(self.problem):
            for start in self._rivals(found)[:2]:
                if not self._apart(found):
                    self._tried.append(fit(self.problem, start, self.used, Length.MEDIUM))
        return self._apart(found)

    def _rivals(self, found: Fit) -> list[Parameters]:
        """The obvious starts that lie far from a fit, but for one from which it came."""
        if self._starts:
            others = self._starts[1:]
        else:
            others = self._starts = starts(self.problem, self.used)
        return [own for own in others if distance(own["field"], found.field) > thresholds.DIFFERENT]

    def _apart(self, found: Fit) -> float:
        """The distance of the farthest field that was tried and fits as well, if it is another."""
        readings = found.evaluation.readings
        floor = 1e-4 * np.mean(np.abs(readings[0])) ** 2
        limit = (1 + 5 / math.sqrt(sum(map(np.size, readings)))) * found.robust_square + floor
        rivals = (other for other in self._tried if other.problem.is_dense)
        distances = [found.distance(other) for other in rivals if other.robust_square < limit]
        return max((apart for apart in distances if apart > thresholds.DIFFERENT), default=0.0)

    def _others(self, found: Fit) -> Iterator[Fit]:
        problem, used = self.problem, self.used
        if not problem.is_blind:
            if found.nonlinear_phase > thresholds.GENTLE / 2 or not found.settled:
                yield from self._by_stages(0, found.parameters.get("gains"))
        elif has_linear_model(problem):
            for start in self._rivals(found)[:1]:
                yield fit(problem, start, used, Length.MEDIUM)
            for batch in range(1, 4):
                if found.nonlinear_phase > thresholds.GENTLE or batch == 2:
                    yield from self._by_stages(batch, None)
                yield fit(problem, starts(problem, used, batch)[0], used, Length.MEDIUM)

    def _by_stages(self, batch: int, gains: np.ndarray | None) -> Iterator[Fit]:
        """Fit the record's beginning, where the phase has not yet run away, and then ever more."""
        problem = self.problem
        stages = list(problem.stages(self.used, FIRST_SHARE * (1 + batch / 2), GROWTH))
        if not stages:
            return
        if gains is not None and has_linear_model(problem):
            start = from_linear_model(problem, stages[0], signs=np.sign(gains.real))[0]
        else:
            start = starts(problem, stages[0], batch)[0]
        if reached := staged(problem, start, stages, thresholds.HOPELESS):
            yield fit(*reached, self.used)


def _have_enough(fits: Sequence[Fit], tried: int, best: Fit) -> bool:
    """Whether to try no further start. Light that fills the frames has little to get wrong."""
    most = 2 if best.problem.sets[0].is_filled else thresholds.MOST_STARTS
    if best.problem.effort.work > thresholds.STARTS_WORK or tried >= most:
        return True
    as_good = [own for own in fits if own.misfit.total < thresholds.AGREEING * best.misfit.total]
    if len(as_good) < 2 or best.excess > thresholds.GOOD_START:
        return False
    if tried >= thresholds.FEWEST_STARTS:
        return True
    return best.excess < thresholds.PLENTY and max(map(best.distance, as_good)) < thresholds.PLENTY


def _better(found: Fit, other: Fit, margin: float) -> Fit:
    return other if other.robust_square < margin * found.robust_square else found


def _edge(found: Fit) -> float:
    """The band limit beyond which a field that is fitted to frames has only the floor of noise.

    The frames' own detail overstates the band, and the cost of time steps grows like its square.
    """
    space, first = found.problem.space, found.problem.sets[0]
    if len(found.problem.sets) > 1 or not (isinstance(first, Binned) and first.shows_field):
        return space.limit
    rings = (RINGS * np.sqrt(np.maximum(space.squares, 0) / space.limit)).astype(int)
    mass = np.bincount(rings, space.energies(found.field))
    power = mass / np.maximum(np.bincount(rings), 1)
    above = np.flatnonzero(power > ABOVE_FLOOR * power[-RINGS // 8 :].mean())
    # A flat spectrum may also be the field's own, as a speckle's is.
    if not len(above) or mass[above[-1] + 2 :].sum() > MOST_IN_FLOOR * mass.sum():
        return space.limit
    return space.limit * ((above[-1] + 2) / RINGS) ** 2
