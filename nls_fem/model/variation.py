"""How closely nodes and time steps must follow the coefficients, whatever the field is."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.scales import Scales
from nls_fem.model.coefficients import in_time, is_function, time_argument
from nls_fem.model.equation import COEFFICIENTS
from nls_fem.model.expressions import Expression
from nls_fem.model.physics import Physics
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce

POINTS = 4000  # at which a coefficient is sampled
STRIDE = 7  # only every so many of them are followed in time
JUMP_TIMES = 200  # between which a jump is sought
JUMP_RATIO = 3  # a change so many times the median of those around it may be a jump
BISECTIONS = 24  # that find the time of a jump
MISSED_PHASE = 0.02  # radians that the potential may lose to interpolation, over the whole record
MISSED_SHARE = 0.01  # of q, or of the loss
SLOW_STEPS, MOST_STEPS = 100, 20_000  # the range in which the time steps for q are sought


@dataclass(frozen=True, eq=False)
class Schedule:
    """The fewest time steps that follow the coefficients, and the scaled times when those jump."""

    steps: int
    switches: np.ndarray


def _fourth_difference(function: Callable[[Any], np.ndarray], centre: Any, step: Any) -> Any:
    weights = {-2: 1, -1: -4, 0: 6, 1: -4, 2: 1}
    return sum(weight * function(centre + k * step) for k, weight in weights.items())


class Variation:
    """Looks at coefficients that are functions; others live on a given mesh. Collective.

    Lengths and times are scaled. A sixteenth of a fourth difference estimates what interpolation at
    that spacing misses.
    """

    def __init__(self, domain: Domain, physics: Physics, scales: Scales, duration: float) -> None:
        self.domain = domain
        self.physics = physics
        self.scales = scales
        self.duration = duration
        element, nodes = domain.cell_nodes()
        kind = domain.mesh.basix_cell()
        parts = int(np.ceil((POINTS / domain.cells) ** (1 / domain.dim)))
        centres = reference.subdivision(kind, parts).mean(1)
        self._x = (element.tabulate(centres)[0] @ nodes).reshape(-1, 3).T

    def spacing(self, coarsest: float, finest: float) -> float:
        """The widest spacing of nodes in this range that follows the potential and q."""
        while coarsest > finest and not all(self._followed(k, coarsest) for k in COEFFICIENTS):
            coarsest = max(0.8 * coarsest, finest)
        return coarsest

    def schedule(self) -> Schedule:
        """What time steps must do to follow the coefficients and the terms of all components."""
        switches = self.switches()
        steps = (self._steps(name, values, switches) for name, values in self._moving())
        return Schedule(max([1 if self.scales.pace is None else SLOW_STEPS, *steps]), switches)

    def switches(self) -> np.ndarray:
        """The times at which any of them jumps."""
        return np.unique([t for _, values in self._moving() for t in self._switches(values)])

    def _moving(self) -> Iterator[tuple[str, Callable[[float], np.ndarray]]]:
        """Each coefficient or term that is a function of the time, with its values at a time."""
        for own in self.physics.system:
            for name in COEFFICIENTS:
                if time_argument(getattr(own, name)):
                    yield name, partial(self._at, own, name, self._x[:, ::STRIDE])
            if (formula := own.stated.formula) and "t" in formula.variables:
                yield "term", partial(self._term, formula)

    def _switches(self, values: Callable[[float], np.ndarray]) -> Iterator[float]:
        """The times of jumps, which stay as large however short the interval about them is."""

        def change(before: float, after: float) -> float:
            return self._rms(lambda: values(after) - values(before))

        times = np.linspace(0, self.duration, JUMP_TIMES)
        changes = np.array([change(*pair) for pair in itertools.pairwise(times)])
        around = sliding_window_view(np.pad(changes, 2, "reflect"), 5)
        for k in np.flatnonzero(changes > JUMP_RATIO * np.median(around, axis=1)):
            low, high = times[k : k + 2]
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                left = change(low, middle) > change(middle, high)
                low, high = (low, middle) if left else (middle, high)
            if change(low, high) > changes[k] / 4 and low > 0 and high < self.duration:
                yield float(high)

    def _steps(self, name: str, values: Callable[[float], np.ndarray], switches: np.ndarray) -> int:
        """The fewest time steps that follow a coefficient between its switches."""
        spread = np.linspace(0.05, 0.95, 7) ** 1.3 * self.duration
        times = [t for t in spread if np.all(np.abs(t - switches) > 0.04 * self.duration)]

        def missed(step: float) -> float:
            return self._rms(lambda: [_fourth_difference(values, t, step) for t in times])

        limit = self._limit(name, lambda: [values(t) for t in times])
        # From fine to coarse, so that a step which is a multiple of a period cannot deceive.
        count = MOST_STEPS
        while count > SLOW_STEPS and missed(1.5 * self.duration / count) <= limit:
            count = int(count / 1.5)
        return count

    def _followed(self, name: str, spacing: float) -> bool:
        """Whether nodes so far apart follow a coefficient."""
        if not is_function(getattr(self.physics, name)):
            return True
        times = np.array([0.0, 0.37, 0.81] if self.physics.moves(name) else [0.0]) * self.duration
        at = [partial(self._at, self.physics, name, t=t) for t in times]
        shifts = spacing * self.domain.length * np.eye(3)[:, :, None]
        missed = self._rms(lambda: [_fourth_difference(f, self._x, h) for h in shifts for f in at])
        return missed <= self._limit(name, lambda: [f(self._x) for f in at])

    def _limit(self, name: str, samples: Callable[[], object]) -> float:
        """The fourth difference that a coefficient may have."""
        if name == "potential":
            return 16 * MISSED_PHASE / (self.scales.time * self.duration)
        return 16 * MISSED_SHARE * self._rms(samples)

    def _at(self, physics: Physics, name: str, x: np.ndarray, t: float) -> np.ndarray:
        values = in_time(getattr(physics, name), x)(float(self.scales.clock(t)))
        return np.broadcast_to(values, x.shape[1])

    def _term(self, formula: Expression, t: float) -> np.ndarray:
        """A general term, for fields of the size 1."""
        scope = dict.fromkeys(formula.variables, 0.8 + 0.6j) | {"t": self.scales.clock(t)}
        return formula.of(**scope | dict(zip("xyz", self._x[:, ::STRIDE], strict=True)))

    def _rms(self, evaluate: Callable[[], object]) -> float:
        """Points may fall outside the domain, where a coefficient need not be defined."""
        with together(self.domain.comm), np.errstate(all="ignore"):
            try:
                squares = np.abs(np.asarray(evaluate())) ** 2
            except ValueError:  # as an interpolator of tabulated values raises there
                squares = np.zeros(1)
        finite = squares[np.isfinite(squares)]
        sums = allreduce(self.domain.comm, np.array([finite.sum(), finite.size], float))
        return float(np.sqrt(sums[0] / max(sums[1], 1)))
