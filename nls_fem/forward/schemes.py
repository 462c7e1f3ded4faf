"""Time-stepping schemes. A state is a vector on the owned dofs that obeys the wall's condition."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nls_fem.forward.medium import Turn
from nls_fem.forward.on_mesh import LinearSteps, MeshEquation
from nls_fem.forward.pade import DRIVE_NODES
from nls_fem.forward.resolvents import ByPetsc, Petsc

FILTER_PASSES = 12  # over a simulation's initial field; `PadeStep.filtered` tells their effect

type Drive = Callable[[float], np.ndarray]  # a wall's values at the owned dofs and a scaled time


class Splitting:
    """Strang splitting: second order, and it conserves the mass uᴴ M u to rounding, loss apart.

    The linear step is Padé's. The nonlinear step turns each dof's phase. That keeps |u| at the dofs
    but not quite between them, so the mass is then restored by a factor 1 + O(dt h^(k+1)).

    Without `petsc`, a prefix and options, it is the quick kind for checks, which omits that factor.
    """

    def __init__(self, equation: MeshEquation, carrier: float, petsc: Petsc | None) -> None:
        self.equation, self.step, self.carrier = equation, equation.step, carrier
        self.discrete = equation.discretes[0]
        self.q_factor = 1.0
        self._conserving = petsc is not None
        self._linear = LinearSteps(equation, carrier, petsc)
        self.unused = self._linear.pades[0].solve.unused

    def prepare(self, u: np.ndarray, passes: int = FILTER_PASSES) -> np.ndarray:
        """The field without what is too fast for the step."""
        return self._linear.filtered(u, passes)

    def advance(self, u: np.ndarray, number: int) -> np.ndarray:
        """The state after one more step than `number`."""
        return self._kick(self._linear(self._kick(u, number)), number + 1)

    def _kick(self, u: np.ndarray, number: int) -> np.ndarray:
        kicked = self.equation.kicked(number, u, self.q_factor)
        if not isinstance(kicked.kick, Turn):  # a general term need not vanish at the wall
            return self._linear.constrained(kicked.after)
        if self._conserving and (size := self.discrete.norm(kicked.after)):
            decay = kicked.kick.decay
            return kicked.after * (self.discrete.norm(u if decay is None else decay * u) / size)
        return kicked.after


class DrivenSplitting(Splitting):
    """The same under a wall whose values are given."""

    def __init__(
        self, equation: MeshEquation, carrier: float, petsc: Petsc | None, drive: Drive
    ) -> None:
        super().__init__(equation, carrier, petsc)
        self._drive = drive
        self._conserving = False

    def prepare(self, u: np.ndarray, passes: int = 0) -> np.ndarray:
        return np.where(self.discrete.free, u, self._drive(0.0))

    def advance(self, u: np.ndarray, number: int) -> np.ndarray:
        free, step = self.discrete.free, self.step
        values = np.array([self._drive((number + share) * step) for share in DRIVE_NODES]) * ~free
        # The linear step sees the wall's values after the first kick and before the second.
        middles = np.full(len(DRIVE_NODES), (number + 0.5) * step)
        kicks = self.equation.medium.kicks(middles, step * (0.5 - DRIVE_NODES))
        kicked = (kicks(values, self.q_factor).after * ~free).T
        u = np.where(free, self._kick(u, number), kicked[:, 0])
        u = self._kick(self._linear.pades[0].driven(u, kicked), number + 1)
        return np.where(free, u, values[-1])


class SemiImplicitEuler:
    """The paper's scheme: first order, and it damps a frequency μ by exp(−μ² dt t / 2)."""

    def __init__(self, equation: MeshEquation, carrier: float, petsc: Petsc) -> None:
        self.equation, self.step, self.carrier = equation, equation.step, carrier
        self.discrete = equation.discretes[0]
        self._solves = [
            ByPetsc(own, [1j * self.step * ratio], 0.0, petsc)
            for own, ratio in zip(equation.discretes, equation.ratios, strict=True)
        ]
        self.unused = self._solves[0].unused

    def prepare(self, u: np.ndarray) -> np.ndarray:
        return u

    def advance(self, u: np.ndarray, number: int) -> np.ndarray:
        explicit = u + self.step * self.equation.medium.rate(u, number * self.step)
        pairs = zip(self._solves, np.split(explicit, len(self._solves)), strict=True)
        return np.concatenate([solve(solve.discrete.weak(field))[0] for solve, field in pairs])


type Scheme = Splitting | SemiImplicitEuler
SCHEMES: dict[str, type[Scheme]] = {
    "splitting": Splitting,
    "semi-implicit-euler": SemiImplicitEuler,
}
