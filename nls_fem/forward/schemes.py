"""Time-stepping schemes. A state is a vector on the owned dofs that vanishes on the wall."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.krylov import Options, configure
from nls_fem.linalg.mumps import mend
from nls_fem.runtime.parallel import lasting

PADE_ROOTS = (3 + 1j * 3**0.5, 3 - 1j * 3**0.5)  # of 1 − z/2 + z²/12


class Resolvent:
    """u ↦ (M + τ (K − carrier M))⁻¹ M u for a complex τ, through a KSP. Collective."""

    def __init__(
        self, discrete: Discretisation, tau: complex, carrier: float, prefix: str, options: Options
    ) -> None:
        pattern, free = discrete.pattern, discrete.free
        self._mass = pattern.to_petsc(pattern.restrict(discrete.mass, free, free))
        matrix = pattern.principal(
            discrete.mass + tau * (discrete.stiffness - carrier * discrete.mass), free
        )
        self._ksp = ksp = PETSc.KSP().create(lasting(discrete.comm))
        ksp.setOperators(pattern.to_petsc(matrix))
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")  # complex symmetric, as this matrix is
        if discrete.comm.size > 1 or discrete.domain.dim == 3:
            ksp.pc.setFactorSolverType("mumps")
            # Nested dissection and a central right-hand side halve a solve's time on two ranks.
            own = {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_20": 0}
        else:
            own = {}
            ksp.pc.setFactorOrdering("nd")
            ksp.pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
        self.unused = set(configure(ksp, prefix, {**own, **(options or {})})) - set(own)
        if ksp.pc.getFailedReason() and ksp.pc.getFactorSolverType() == "mumps":
            mend(ksp.pc)
        self._x, self._b = self._mass.createVecs()

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self._x.array_w[:] = u
        self._mass.mult(self._x, self._b)
        self._ksp.solve(self._b, self._x)
        if self._ksp.reason < 0:
            raise FloatingPointError(
                f"A time step's solve failed with KSP reason {self._ksp.reason}."
            )
        return self._x.array_r.copy()


class Splitting:
    """Strang splitting: second order, and it conserves the mass uᴴ M u to rounding, loss apart.

    The linear step is the (2, 2) Padé approximant, which is unitary and of fourth order, taken
    about the carrier. The nonlinear step turns each dof's phase. That keeps |u| at the dofs but
    not quite between them, so the mass is then restored by a factor 1 + O(dt h^(k+1)).
    """

    def __init__(
        self, discrete: Discretisation, step: float, carrier: float, prefix: str, options: Options
    ) -> None:
        self.discrete, self.step, self.carrier, self.q_factor = discrete, step, carrier, 1.0
        self._decay = np.exp(-0.5 * step * discrete.loss)
        self._solves = [
            Resolvent(discrete, 1j * step / z, carrier, prefix, options) for z in PADE_ROOTS
        ]
        self.unused = self._solves[0].unused

    def prepare(self, u: np.ndarray, passes: int = 12) -> np.ndarray:
        """Remove what turns by more than about 2.5 radians a step, and would alias.

        A component that turns by θ is multiplied by (1 − (1 − s)³)^passes, where
        s = 1 / (1 + θ²/12 + θ⁴/144). With 12 passes, θ = 0.5 loses 1e-4 and θ = 3.5 keeps 0.01.
        """
        for _ in range(passes):
            rest = u
            for _ in range(3):
                smooth = rest
                for solve in self._solves:
                    smooth = solve(solve(smooth).conj()).conj()
                rest = rest - smooth
            u = u - rest
        return u

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        u = self._decay * self._kick(u, t)
        for z, solve in zip(PADE_ROOTS, self._solves, strict=True):
            v = solve(u)
            u = v + z / z.conjugate() * (v - u)
        return self._kick(self._decay * u * np.exp(-1j * self.carrier * self.step), t + self.step)

    def _kick(self, u: np.ndarray, t: float) -> np.ndarray:
        discrete = self.discrete
        turned = u * np.exp(0.5j * self.step * discrete.rate(u, t, self.q_factor))
        after = discrete.norm(turned)
        return turned * (discrete.norm(u) / after) if after else turned


class SemiImplicitEuler:
    """The paper's scheme: first order, and it damps a frequency μ by exp(−μ² dt t / 2)."""

    def __init__(
        self, discrete: Discretisation, step: float, carrier: float, prefix: str, options: Options
    ) -> None:
        self.discrete, self.step, self.carrier = discrete, step, carrier
        self._solve = Resolvent(discrete, 1j * step, 0.0, prefix, options)
        self.unused = self._solve.unused

    def prepare(self, u: np.ndarray) -> np.ndarray:
        return u

    def advance(self, u: np.ndarray, t: float) -> np.ndarray:
        rate = self.discrete.rate(u, t) + 1j * self.discrete.loss
        return self._solve(u + 1j * self.step * rate * u)


type Scheme = Splitting | SemiImplicitEuler
SCHEMES: dict[str, type[Scheme]] = {
    "splitting": Splitting,
    "semi-implicit-euler": SemiImplicitEuler,
}
