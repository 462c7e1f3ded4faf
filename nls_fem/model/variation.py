"""How closely nodes and time steps must follow the coefficients, whatever the field is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.scales import Scales
from nls_fem.model.coefficients import is_function
from nls_fem.model.equation import COEFFICIENTS
from nls_fem.model.physics import Physics
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce

POINTS = 4000  # at which a coefficient is looked at
MISSED_PHASE = 0.02  # radians that the potential may lose to interpolation, over the whole record
MISSED_SHARE = 0.01  # of q, or of the loss
SLOW_STEPS, MOST_STEPS = 100, 20_000  # the range in which the time steps for q are sought
_FOURTH_DIFFERENCE = {-2: 1, -1: -4, 0: 6, 1: -4, 2: 1}


class Variation:
    """Looks at coefficients that are functions; others live on a given mesh. Collective.

    Lengths and times are scaled. A sixteenth of a fourth difference estimates what interpolation at
    that spacing misses.
    """

    def __init__(self, domain: Domain, physics: Physics, scales: Scales, duration: float) -> None:
        self.domain, self.physics, self.scales, self.duration = domain, physics, scales, duration
        element, nodes = domain.cell_nodes()
        kind = domain.mesh.basix_cell()
        parts = int(np.ceil((POINTS / domain.cells) ** (1 / domain.dim)))
        centres = reference.subdivision(kind, parts).mean(1)
        self._x = (element.tabulate(centres)[0] @ nodes).reshape(-1, 3).T
        self._times = np.array([0.0, 0.37, 0.81]) * duration

    def spacing(self, coarsest: float, finest: float) -> float:
        """The widest spacing of nodes in this range that follows the potential and q."""
        while coarsest > finest and not self._followed(coarsest * self.domain.length):
            coarsest = max(0.8 * coarsest, finest)
        return coarsest

    def steps(self) -> int:
        """The fewest time steps that follow q and the potential."""
        moving = [k for k in ("q", "potential") if self.physics.moves(k) and self._known(k)]
        return max((self._steps(name) for name in moving), default=1)

    def _steps(self, name: str) -> int:
        count = MOST_STEPS
        times = np.linspace(0.05, 0.95, 7) ** 1.3 * self.duration

        def missed(step: float) -> float:
            stencil = _FOURTH_DIFFERENCE.items()
            return self._rms(
                lambda: [
                    sum(w * self._at(name, self._x, t + k * step) for k, w in stencil)
                    for t in times
                ]
            )

        # From fine to coarse, so that a step which is a multiple of a period cannot deceive.
        limit = self._limit(name, times)
        while count > SLOW_STEPS and missed(1.5 * self.duration / count) <= limit:
            count = int(count / 1.5)
        return count

    def _followed(self, spacing: float) -> bool:
        def missed(name: str, times: np.ndarray) -> float:
            shifts = spacing * np.eye(3)[:, :, None]
            stencil = _FOURTH_DIFFERENCE.items()
            return self._rms(
                lambda: [
                    sum(w * self._at(name, self._x + k * h, t) for k, w in stencil)
                    for h in shifts
                    for t in times
                ]
            )

        looks = {k: self._times[: 3 if self.physics.moves(k) else 1] for k in COEFFICIENTS}
        return all(missed(k, t) <= self._limit(k, t) for k, t in looks.items() if self._known(k))

    def _known(self, name: str) -> bool:
        return is_function(getattr(self.physics, name))

    def _limit(self, name: str, times: np.ndarray) -> float:
        """The fourth difference that a coefficient may have."""
        if name == "potential":
            return 16 * MISSED_PHASE / (self.scales.time * self.duration)
        return 16 * MISSED_SHARE * self._rms(lambda: [self._at(name, self._x, t) for t in times])

    def _at(self, name: str, x: np.ndarray, t: float) -> np.ndarray:
        clock = [float(self.scales.clock(t))] * self.physics.moves(name)
        return np.broadcast_to(getattr(self.physics, name)(x, *clock), x.shape[1])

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
