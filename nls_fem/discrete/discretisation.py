"""The equation on one Lagrange space, in scaled variables, for the forward and inverse solvers."""

from __future__ import annotations

from functools import cached_property
from numbers import Number

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.discrete import forms
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.trace import Trace
from nls_fem.linalg.pattern import Pattern, as_function
from nls_fem.linalg.teams import Inverse, Teams
from nls_fem.model.equation import Equation, Sampler, dirichlet_facets, scales_of
from nls_fem.runtime.parallel import largest


class Discretisation:
    """Real matrices and masks on this rank's own dofs. Every method is collective.

    `teams` asks for that many teams of ranks with MUMPS, instead of one kernel on each rank.
    """

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        degree: int,
        start: float = 0.0,
        teams: int | None = None,
    ) -> None:
        self.domain, self.equation, self.degree, self.comm = domain, equation, degree, domain.comm
        self.scales = scales_of(domain, equation, start)
        self.space = space = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.dofs = space.dofmap.index_map.size_global
        self.arguments = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            self.constant(domain.length),
        )
        mass = self._compile(forms.mass(*self.arguments))
        self.pattern = Pattern(mass)
        self.size = self.pattern.size
        self.teams = Teams(self.pattern, teams)
        self.mass = self.pattern.assemble(mass)
        self.laplace = self.assemble(forms.stiffness(*self.arguments))
        self.stiffness = self.laplace + self._potential_matrix()
        self.trace = Trace(domain, space)
        self.dirichlet = dirichlet_facets(domain, equation)
        self.free = ~self.trace.owned_on(self.dirichlet)
        self._q = Sampler("q", equation.q, space)

    def constant(self, value: np.ndarray | float) -> fem.Constant:
        return fem.Constant(self.domain.mesh, np.asarray(value, float))

    def assemble(self, form: ufl.Form) -> np.ndarray:
        return self.pattern.assemble(self._compile(form))

    def _compile(self, form: ufl.Form) -> fem.Form:
        # One rule for all forms: the estimate for a weight or a curved cell is needlessly high.
        rule = {"quadrature_degree": 2 * self.degree + 2}
        facets = np.c_[self.domain.wall.own_cells, self.domain.wall.own_sides].astype(np.int32)
        wall = {"subdomain_id": 1, "subdomain_data": [(1, facets.ravel())]}
        integrals = [
            integral.reconstruct(
                metadata=rule, **{} if integral.integral_type() == "cell" else wall
            )
            for integral in form.integrals()
        ]
        return fem.form(ufl.Form(integrals), dtype=np.float64)

    def _potential_matrix(self) -> np.ndarray:
        potential, time = self.equation.potential, self.scales.time
        self.potential = time * Sampler("potential", potential, self.space)()[: self.size]
        self.lowest = -largest(self.comm, -self.potential)
        if isinstance(potential, Number):
            return self.lowest * self.mass
        broken = fem.functionspace(self.domain.mesh, ("Discontinuous Lagrange", self.degree))
        weight = fem.Function(broken, dtype=np.float64)
        weight.x.array[:] = time * Sampler("potential", potential, broken)()
        return self.assemble(forms.mass(*self.arguments, weight))

    def strength(self, t: float) -> np.ndarray:
        """The scaled q at the dofs, at a scaled time."""
        return self._sample_q(t) if self.equation.varies_in_time else self._steady_strength

    @cached_property
    def _steady_strength(self) -> np.ndarray:
        return self._sample_q(0.0)

    def _sample_q(self, t: float) -> np.ndarray:
        clock = float(self.scales.clock(t))
        if self.equation.time is not None:
            self.equation.time.value = clock
        return self.scales.time * self._q(clock)[: self.size]

    @cached_property
    def x(self) -> np.ndarray:
        """The dofs' coordinates [dof, xyz]."""
        return self.space.tabulate_dof_coordinates()[: self.size]

    @cached_property
    def highest(self) -> float:
        """The order of magnitude of the mesh's largest eigenvalue."""
        diagonal = self.pattern.identity > 0
        return largest(self.comm, self.stiffness[diagonal] / self.mass[diagonal])

    def constrained(self, block: np.ndarray) -> np.ndarray:
        """A vector or a block, made to obey the wall's condition."""
        return block * self.free.reshape(-1, *[1] * (block.ndim - 1))

    def inverse(self, matrix: np.ndarray) -> Inverse:
        """The inverse of a positive-definite matrix on the free dofs."""
        return Inverse(self.teams, self.pattern.principal(matrix, self.free))

    def rate(self, u: np.ndarray, t: float) -> np.ndarray:
        """How fast the nonlinear term turns each dof's phase, at a scaled time."""
        return self.strength(t) * self.equation.law(u.real**2 + u.imag**2)

    @cached_property
    def solve_mass(self) -> Inverse:
        return self.inverse(self.mass)

    def norm(self, block: np.ndarray) -> float:
        return float(np.sqrt(max(self.pattern.energy(self.mass, block), 0)))

    def function(self, values: np.ndarray, name: str = "u") -> fem.Function:
        return as_function(self.space, values, name)
