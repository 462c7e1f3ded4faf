"""The factored problem: everything that can be reused for other readings of the same sensors."""

from __future__ import annotations

import numpy as np

from nls_fem.carleman.assembled import AssembledSystem
from nls_fem.carleman.budget import precision_for
from nls_fem.carleman.forms import SpaceMatrices
from nls_fem.carleman.functional import Functional, Load
from nls_fem.carleman.picard import Picard
from nls_fem.carleman.preconditioner import SlicedPreconditioner
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.slices import Slice
from nls_fem.discrete.solving import Task
from nls_fem.instrument.sensors import Sensors
from nls_fem.linalg.krylov import BlockSolver
from nls_fem.linalg.ldl import DOUBLE
from nls_fem.linalg.options import in_force
from nls_fem.runtime.parallel import allgather, share_of

LOOSE = 0.12  # CG's relative tolerance; tighter solves take more steps to the same field
ROUGH_OPERATOR = 5e4  # the spread (see `precision_for`) up to which CG's operator may be single
MOST_CG_STEPS = 200  # in one Picard step


class Factored:
    """Finds the coefficients U that belong to a load. Collective.

    A problem is `hard` if it is known to be ill-conditioned, as for a partly observed wall. The
    preconditioner is made for the `stated` equation, and serves for fitted ones too. A `twin`
    with the same operator lends its own.

    Attributes:
        functional: J for the equation that is being solved.
        krylov: What solves for a Picard step. It has the `ksp`.
        unused: The PETSc options that nothing asked for.
    """

    krylov: BlockSolver | AssembledSystem
    preconditioner: SlicedPreconditioner

    def __init__(
        self,
        task: Task,
        space: SpaceMatrices,
        stated: ReducedEquation,
        slices: tuple[Slice, ...],
        hard: bool,
        twin: Factored | None = None,
    ) -> None:
        self.functional = Functional(space, stated)
        self.discrete = discrete = stated.discrete
        self.basis = basis = stated.basis
        prefix, options = task.petsc
        spread = discrete.highest * basis.duration / np.pi
        delicate = space.penalty is not None  # nothing is known of its size
        # The gradient is exact, so the next Picard step mends what rounding does to a loose solve.
        self._rough = spread < ROUGH_OPERATOR and not (hard or delicate)
        self._accelerate = task.method.acceleration == "auto"
        with in_force(prefix, options) as unused:
            if task.method.solver == "assembled":
                task.progress("Factoring", 0, None, "")
                self.krylov = AssembledSystem(self.functional, prefix)
            else:
                shape = discrete.size, basis.size
                self.krylov = BlockSolver(
                    discrete.comm, shape, rtol=LOOSE, most_steps=MOST_CG_STEPS, prefix=prefix
                )
                precision = precision_for(discrete.domain.dim, spread)
                if delicate or discrete.mumps_groups:
                    precision = DOUBLE
                if twin:
                    self.preconditioner = twin.preconditioner
                else:
                    self.preconditioner = SlicedPreconditioner(
                        space, stated, slices, precision, prefix, task.progress
                    )
                self._set_operators()
        self.unused = sorted(set.intersection(*map(set, discrete.comm.allgather(unused))))
        self.picard = Picard(discrete, self.krylov, self._accelerate, hard)

    def pose(self, equation: ReducedEquation) -> None:
        """From now on, solve this equation."""
        self.functional = Functional(self.functional.space, equation)
        self._set_operators()

    def _set_operators(self) -> None:
        exact = self.functional
        if isinstance(self.krylov, AssembledSystem):
            self.krylov.set_functional(exact)
        else:
            rough = Functional(exact.space, exact.equation, np.float32) if self._rough else None
            self.krylov.set_operators(exact, rough, self.preconditioner, recycle=self._accelerate)

    def gradient(self, u: np.ndarray, load: Load, nonlinear: float) -> tuple[np.ndarray, float]:
        """That of `Functional`. The assembled system finds it by its own matrix."""
        source = self.krylov if isinstance(self.krylov, AssembledSystem) else self.functional
        return source.gradient(u, load, nonlinear)

    def zeros(self) -> np.ndarray:
        return np.zeros((self.discrete.size, self.basis.size), complex)

    def load(self, sensors: Sensors, times: np.ndarray, readings: np.ndarray) -> Load:
        """The load of the used sensors' fluxes and then their values, as far as each is read."""
        comm, count = self.discrete.comm, len(sensors.facets)
        mine = np.ascontiguousarray(share_of(comm, readings.T).T)
        modes = allgather(comm, self.basis.project(times, mine))
        reads_values = self.functional.space.values is not None
        reads_flux = not reads_values or self.discrete.physics.cauchy
        return (
            sensors.load(modes[:count]) if reads_flux else None,
            sensors.at_dofs(modes[-count:]) if reads_values else None,
        )
