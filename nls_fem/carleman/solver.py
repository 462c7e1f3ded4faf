"""The factored problem: everything that can be reused for other readings of the same sensors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nls_fem.carleman.budget import precision_for
from nls_fem.carleman.functional import Functional, Operator
from nls_fem.carleman.picard import TIGHT, Iterate, Picard
from nls_fem.carleman.preconditioner import SlicedPreconditioner
from nls_fem.carleman.slices import Slice
from nls_fem.discrete.solving import Task
from nls_fem.instrument.sensors import Sensors
from nls_fem.linalg.krylov import BlockSolver, has_options
from nls_fem.linalg.ldl import DOUBLE
from nls_fem.linalg.recycling import RecyclingSolver
from nls_fem.runtime.parallel import allgather, share_of

LOOSE = 0.12  # CG's relative tolerance; tighter solves take more steps to the same field
ROUGH_OPERATOR = 5e4  # the spread up to which CG applies the operator in single precision
MOST_CG_STEPS = 200  # in one Picard step


class Factored:
    """Finds the coefficients U that belong to a load M_Γ F. Collective.

    A problem is `hard` if it is known to be ill-conditioned, as for a partly observed wall.
    """

    def __init__(
        self, task: Task, functional: Functional, slices: tuple[Slice, ...], hard: bool
    ) -> None:
        self.functional = functional
        self.discrete = functional.discrete
        self.basis = functional.basis
        spread = self.discrete.highest * self.basis.duration / np.pi
        precision = (
            DOUBLE
            if self.discrete.mumps_groups
            else precision_for(self.discrete.domain.dim, spread)
        )
        self.preconditioner = SlicedPreconditioner(functional, slices, precision, task.progress)
        # The gradient is exact, so the next Picard step mends what rounding does to a loose solve.
        rough = spread < ROUGH_OPERATOR and not (hard or task.petsc[1])
        comm, shape = self.discrete.comm, (self.discrete.size, self.basis.size)
        operator = Operator(functional, np.float32) if rough else functional.exact
        (prefix, options), accelerate = task.petsc, task.method.acceleration == "auto"
        solver = (
            RecyclingSolver
            if rough and accelerate and not has_options(prefix)
            else partial(BlockSolver, prefix=prefix, options=options)
        )
        self.krylov = solver(
            comm, shape, operator, self.preconditioner, rtol=LOOSE, most_steps=MOST_CG_STEPS
        )
        self.picard = Picard(self.discrete, self.krylov, accelerate, hard)

    def load(self, sensors: Sensors, times: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The functional's load, from the used sensors' readings. The ranks share the sensors."""
        comm = self.discrete.comm
        mine = np.ascontiguousarray(share_of(comm, readings.T).T)
        return self.functional.load(sensors, allgather(comm, self.basis.project(times, mine)))

    def linear_iterates(self, load: np.ndarray) -> Iterator[np.ndarray]:
        """Ever better coefficients for the equation without its nonlinear term."""
        u = self.functional.zeros()
        self.krylov.forget()
        for _ in range(3):
            step = self.krylov.solve(-self.functional.gradient(u, load, 0.0)[0], TIGHT)
            yield (u := u + step.x)
            if step.exhausted:
                return

    def responses(
        self, u: np.ndarray, load: np.ndarray, tolerance: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The map from a change of the load to the change of its fixed point U.

        The gradient left at U is subtracted, so that U's own error does not count as a response.
        """
        left = self.functional.gradient(u, load, 1.0)[0]

        def respond(change: np.ndarray) -> np.ndarray:
            def gradient(delta: np.ndarray, _: float) -> tuple[np.ndarray, float]:
                g, residual = self.functional.gradient(u + delta, load + change, 1.0)
                return g - left, residual

            return self.picard.run(gradient, Iterate(np.zeros_like(u)), tolerance, 20).u

        return respond
