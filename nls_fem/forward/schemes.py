"""Time-stepping schemes. A state is a vector on the owned dofs that obeys the wall's condition."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.forward.pade import DRIVE_NODES, PadeStep
from nls_fem.forward.resolvents import ByPetsc
from nls_fem.linalg.options import Options


class Splitting:
    """Strang splitting: second order, and it conserves the mass uᴴ M u to rounding, loss apart.

    The linear step is Padé's. The nonlinear step turns each dof's phase. That keeps |u| at the dofs
    but not quite between them, so the mass is then restored by a factor 1 + O(dt h^(k+1)).

    Without `petsc`, a prefix and options, it is the quick kind for checks, which omits that factor,
    and turns the phases in single precision.
    """

    def __init__(
        self,
        discrete: Discretisation,
        step: float,
        carrier: float,
        petsc: tuple[str, Options] | None,
    ) -> None:
        self.discrete, self.step, self.carrier, self.q_factor = discrete, step, carrier, 1.0
        self._decay = np.exp(-0.5 * step * discrete.loss)
        self._conserving = petsc is not None
        self._linear = PadeStep(discrete, step, carrier, petsc)
        self.unused = self._linear.solve.unused

    def prepare(self, u: np.ndarray, passes: int = 12) -> np.ndarray:
        """The field without what is too fast for the step."""
        return self._linear.filtered(u, passes)

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        u = self._linear(self._decay * self._kick(u, t))
        return self._kick(self._decay * u, t + self.step)

    def _kick(self, u: np.ndarray, t: float) -> np.ndarray:
        discrete = self.discrete
        angle = 0.5 * self.step * discrete.rate(u, t, self.q_factor)
        turned = u * _cis(angle if self._conserving else angle.astype(np.float32))
        after = self._conserving and discrete.norm(turned)
        return turned * (discrete.norm(u) / after) if after else turned


class DrivenSplitting(Splitting):
    """The same under a wall whose values are `drive` of the scaled time, at the owned dofs."""

    def __init__(
        self,
        discrete: Discretisation,
        step: float,
        carrier: float,
        petsc: tuple[str, Options] | None,
        drive: Callable[[float], np.ndarray],
    ) -> None:
        super().__init__(discrete, step, carrier, petsc)
        self._drive, self._conserving = drive, False

    def prepare(self, u: np.ndarray, passes: int = 0) -> np.ndarray:
        return np.where(self.discrete.free, u, self._drive(0.0))

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        discrete, middle = self.discrete, t + self.step / 2
        values = np.transpose([self._drive(t + share * self.step) for share in DRIVE_NODES])
        values *= ~discrete.free[:, None]
        # The linear step must start from the kicked values, and end at those that the next kick
        # mends.
        rate = (
            1j * discrete.rate(values[:, len(DRIVE_NODES) // 2], middle, self.q_factor)
            - discrete.loss
        )
        kicked = values * np.exp(np.outer(rate, self.step * (0.5 - DRIVE_NODES)))
        u = np.where(discrete.free, self._decay * self._kick(u, t), kicked[:, 0])
        u = self._kick(self._decay * self._linear.driven(u, kicked), t + self.step)
        return np.where(discrete.free, u, values[:, -1])


class SemiImplicitEuler:
    """The paper's scheme: first order, and it damps a frequency μ by exp(−μ² dt t / 2)."""

    def __init__(
        self, discrete: Discretisation, step: float, carrier: float, petsc: tuple[str, Options]
    ) -> None:
        self.discrete, self.step, self.carrier = discrete, step, carrier
        self._solve = ByPetsc(discrete, [1j * step], 0.0, petsc)
        self.unused = self._solve.unused

    def prepare(self, u: np.ndarray) -> np.ndarray:
        return u

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        rate = self.discrete.rate(u, t) + 1j * self.discrete.loss
        return self._solve(self.discrete.weak(u + 1j * self.step * rate * u))[0]


def _cis(angle: np.ndarray) -> np.ndarray:
    """exp(i angle). NumPy's sine and cosine are many times faster than its complex exponential."""
    turn = np.empty(angle.shape, complex)
    turn.real, turn.imag = np.cos(angle), np.sin(angle)
    return turn


type Scheme = Splitting | SemiImplicitEuler
SCHEMES: dict[str, type[Scheme]] = {
    "splitting": Splitting,
    "semi-implicit-euler": SemiImplicitEuler,
}
