"""One step of the linear equation M u_t = −i K u on a mesh, by Padé's (2, 2) approximant.

With x = −i step (M⁻¹ K − carrier), the step is exp(−i carrier step) D(−x) / D(x), where
D(x) = 1 − x/2 + x²/12. It is unitary and of fourth order. In partial fractions it takes two solves
that do not depend on each other.
"""

from __future__ import annotations

import cmath
import math

import numpy as np
from scipy import special

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.forward.resolvents import ByKernel, ByPetsc, Petsc
from nls_fem.runtime.parallel import allreduce

ROOTS = (3 + 1j * 3**0.5, 3 - 1j * 3**0.5)  # of D
# The weights of the two resolvents in D(−x) / D(x) − 1, and in 1 / D(x).
IN_STEP = (2j * 3**0.5, -2j * 3**0.5)
IN_INVERSE = (ROOTS[1] / (ROOTS[1] - ROOTS[0]), ROOTS[0] / (ROOTS[0] - ROOTS[1]))
SMALL = 500  # dofs, up to which a dense matrix takes less time than the calls of two solves
DRIVE_NODES = np.linspace(0, 1, 5)  # the shares of a step at which a driven wall is sampled


def steps_for(reach: float, phase_error: float) -> float:
    """The steps in which a wave that gains `reach` radians on the carrier is off by so much."""
    return math.pow(reach**5 / 720 / phase_error, 0.25)


class PadeStep:
    """Acts on vectors at the owned dofs, in their own precision. Every method is collective.

    Args:
        discrete: The matrices.
        step: The scaled length of the step.
        carrier: The frequency at which the step is exact.
        petsc: A prefix and options, to solve with PETSc instead of the compiled kernel.
        exact: Whether the kernel must work in double precision.
        ratio: A factor on K.
    """

    def __init__(
        self,
        discrete: Discretisation,
        step: float,
        carrier: float,
        petsc: Petsc | None = None,
        exact: bool = False,
        ratio: complex = 1.0,
    ) -> None:
        self.discrete, self.step, self.carrier = discrete, step, carrier
        self._turn = cmath.exp(-1j * carrier * step)
        self._taus = 1j * step * ratio / np.array(ROOTS)
        self._shift = carrier / ratio
        taus = self._taus.tolist()
        if petsc is None and not discrete.mumps_groups:
            self.solve: ByKernel | ByPetsc = ByKernel(discrete, taus, self._shift, exact)
        else:
            self.solve = ByPetsc(discrete, taus, self._shift, petsc or ("nls_fem_check_", None))
        self._taken = 0
        self._matrices: dict[np.dtype, np.ndarray] = {}
        first = discrete.space.dofmap.index_map.local_range[0]
        self._own = slice(first, first + discrete.size)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if (matrix := self._matrix(u.dtype)) is not None:
            whole = np.zeros(self.discrete.dofs, u.dtype)
            whole[self._own] = u
            return matrix @ allreduce(self.discrete.comm, whole)
        return self._by_solves(u)

    def _by_solves(self, u: np.ndarray) -> np.ndarray:
        return self._turn * (u + self._resolvents(IN_STEP, u))

    def _matrix(self, dtype: np.dtype) -> np.ndarray | None:
        """This rank's rows of a small mesh's step, once the steps have cost as much as those do."""
        dofs = self.discrete.dofs
        self._taken += 1
        if dofs > SMALL or self._taken <= dofs or isinstance(self.solve, ByPetsc):
            return None
        if dtype not in self._matrices:
            units = np.eye(dofs, dtype=dtype)[:, self._own].copy()
            matrix = np.column_stack(list(map(self._by_solves, units)))
            self._matrices[dtype] = matrix * (np.abs(matrix) > 1e-20)  # subnormal numbers are slow
        return self._matrices[dtype]

    def driven(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The step if the fixed dofs take `values` (dofs × nodes) at the DRIVE_NODES.

        A resolvent of u is (1 − step ∂_t / root)⁻¹ u, so on the wall it is a series in the values'
        derivatives. Using the values themselves there would lower the order of the step.
        """
        discrete = self.discrete
        envelope = values * np.exp(1j * self.carrier * self.step * DRIVE_NODES)
        taylor = envelope @ np.linalg.inv(np.vander(DRIVE_NODES, increasing=True)).T
        orders = np.arange(len(DRIVE_NODES))[:, None]
        on_wall = taylor @ (special.factorial(orders) / np.power(ROOTS, orders))
        mass, stiffness = discrete.evolving.mass, discrete.evolving.stiffness
        loads = discrete.pattern.multiply(
            mass, u[:, None] - on_wall * (1 - self._shift * self._taus)
        )
        loads -= self._taus * discrete.pattern.multiply(stiffness, on_wall)
        resolvents = np.transpose(self.solve(discrete.constrained(loads))) + on_wall
        return self._turn * (u + resolvents @ IN_STEP)

    def adjoint(self, w: np.ndarray) -> np.ndarray:
        """The conjugate transpose of the step's matrix, times a vector."""
        if (matrix := self._matrix(w.dtype)) is not None:
            return allreduce(self.discrete.comm, w.conj() @ matrix)[self._own].conj()
        return (w + self._resolvents(IN_STEP, w.conj(), transposed=True).conj()) / self._turn

    def filtered(self, u: np.ndarray, passes: int, adjoint: bool = False) -> np.ndarray:
        """Remove what turns by more than about 2.5 radians a step, and would alias.

        A component that turns by θ is multiplied by (1 − (1 − s)³)^passes, where
        s = 1 / |D(iθ)|² = 1 / (1 + θ²/12 + θ⁴/144). With 12 passes, θ = 0.5 loses 1e-4 and θ = 3.5
        keeps 0.01.
        """
        for _ in range(passes):
            rest = u
            for _ in range(3):
                half = self._resolvents(IN_INVERSE, rest, adjoint)
                rest = rest - self._resolvents(IN_INVERSE, half.conj(), adjoint).conj()
            u = u - rest
        return u

    def _resolvents(
        self, weights: tuple[complex, complex], u: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """Σ weight (M + τ (K − carrier M))⁻¹ M u. Both matrices are symmetric."""
        first, second = self.solve(u if transposed else self.discrete.weak(u))
        combined = weights[0] * first + weights[1] * second
        return self.discrete.weak(combined) if transposed else combined
