"""Time-stepping schemes. A state is a vector on the owned dofs that vanishes on the wall."""

from __future__ import annotations

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.forward.resolvents import ByKernel, ByPetsc
from nls_fem.linalg.krylov import Options

PADE_ROOTS = (3 + 1j * 3**0.5, 3 - 1j * 3**0.5)  # of D(x) = 1 − x/2 + x²/12


class Splitting:
    """Strang splitting: second order, and it conserves the mass uᴴ M u to rounding, loss apart.

    The linear step is the (2, 2) Padé approximant, which is unitary and of fourth order, taken
    about the carrier. The nonlinear step turns each dof's phase. That keeps |u| at the dofs but
    not quite between them, so the mass is then restored by a factor 1 + O(dt h^(k+1)).

    Without `petsc`, a prefix and options, it is the quick kind for checks, which omits that factor.
    """

    def __init__(
        self,
        discrete: Discretisation,
        step: float,
        carrier: float,
        petsc: tuple[str, Options] | None,
    ) -> None:
        self.discrete, self.step, self.carrier, self.q_factor = discrete, step, carrier, 1.0
        self._decay, self._conserving = np.exp(-0.5 * step * discrete.loss), petsc is not None
        # In partial fractions the two solves are independent.
        problem = discrete, [1j * step / z for z in PADE_ROOTS], carrier
        if petsc is None and not discrete.groups.mumps:
            self._solve: ByKernel | ByPetsc = ByKernel(*problem)
        else:
            self._solve = ByPetsc(*problem, *[petsc] if petsc else [])

    @property
    def unused(self) -> set[str]:
        return self._solve.unused if isinstance(self._solve, ByPetsc) else set()

    def prepare(self, u: np.ndarray, passes: int = 12) -> np.ndarray:
        """Remove what turns by more than about 2.5 radians a step, and would alias.

        A component that turns by θ is multiplied by (1 − (1 − s)³)^passes, where
        s = 1 / (1 + θ²/12 + θ⁴/144). With 12 passes, θ = 0.5 loses 1e-4 and θ = 3.5 keeps 0.01.
        """
        for _ in range(passes):
            rest = u
            for _ in range(3):
                rest = rest - self._over_denominator(self._over_denominator(rest).conj()).conj()
            u = u - rest
        return u

    def _over_denominator(self, u: np.ndarray) -> np.ndarray:
        (z, conjugate), (first, second) = PADE_ROOTS, self._solve(u)
        return (conjugate * first - z * second) / (conjugate - z)

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        u = self._decay * self._kick(u, t)
        first, second = self._solve(u)
        u = u + 2j * 3**0.5 * (first - second)
        return self._kick(self._decay * u * np.exp(-1j * self.carrier * self.step), t + self.step)

    def _kick(self, u: np.ndarray, t: float) -> np.ndarray:
        discrete = self.discrete
        turned = u * np.exp(0.5j * self.step * discrete.rate(u, t, self.q_factor))
        after = self._conserving and discrete.norm(turned)
        return turned * (discrete.norm(u) / after) if after else turned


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
        return self._solve(u + 1j * self.step * rate * u)[0]


type Scheme = Splitting | SemiImplicitEuler
SCHEMES: dict[str, type[Scheme]] = {
    "splitting": Splitting,
    "semi-implicit-euler": SemiImplicitEuler,
}
