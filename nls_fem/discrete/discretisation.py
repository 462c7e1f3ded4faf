"""The equation on one Lagrange space, in scaled variables, for the forward and inverse solvers."""

from __future__ import annotations

from contextlib import nullcontext
from functools import cached_property
from numbers import Number

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.discrete import forms
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.trace import Trace
from nls_fem.linalg.groups import Inverse, SolverGroups
from nls_fem.linalg.ldl import DOUBLE, Precision
from nls_fem.linalg.pattern import Pattern, as_function
from nls_fem.model.coefficients import Sampler
from nls_fem.model.equation import (
    COEFFICIENTS,
    Equation,
    dirichlet_facets,
    scales_of,
    steady_potential,
)
from nls_fem.runtime.cache import compiling
from nls_fem.runtime.parallel import allreduce, largest, quantiles, together

# The loss and the potential count for less in a step's length than the nonlinear term does. They
# commute with their own half steps, and the field is weak where they are strong.
LINEAR_ALLOWANCE = 0.25


class Discretisation:
    """Real matrices and masks on this rank's own dofs. Every method is collective.

    The stiffness holds the potential's mean over the scaled `duration`, and `rate` the rest.
    `groups` asks for that many groups of ranks with MUMPS, instead of one kernel on each rank.
    """

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        degree: int,
        start: float = 0.0,
        duration: float = 1.0,
        groups: int | None = None,
    ) -> None:
        self.domain, self.equation, self.degree, self.comm = domain, equation, degree, domain.comm
        self.scales = scales_of(domain, equation, start)
        self.space = space = domain.space(degree)
        self.dofs = space.dofmap.index_map.size_global
        self.arguments = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            self.constant(domain.length),
        )
        mass = self._compile(forms.mass(*self.arguments))
        self.pattern = Pattern(mass)
        self.size = self.pattern.size
        self.groups = SolverGroups(self.pattern, groups)
        self.mass = self.pattern.assemble(mass)
        self.laplace = self.assemble(forms.stiffness(*self.arguments))
        self.stiffness = self.laplace + self._potential_matrix(duration)
        self.trace = Trace(domain, space)
        self.dirichlet = dirichlet_facets(domain, equation)
        self.free = ~self.trace.owned_on(self.dirichlet)
        self._samplers = {
            name: Sampler(name, getattr(equation, name), space, time=equation.time)
            for name in COEFFICIENTS
        }
        self.loss = self._sample("loss", 0.0)
        self.lossy = largest(self.comm, np.abs(self.loss)) > 0
        self._moves = {name: equation.moves(name) for name in COEFFICIENTS}

    def constant(self, value: np.ndarray | float) -> fem.Constant:
        return fem.Constant(self.domain.mesh, np.asarray(value, float))

    def assemble(self, form: ufl.Form, facets: np.ndarray | None = None) -> np.ndarray:
        """A form's matrix. Its `ds` is over a mask of the wall's facets, or over all."""
        return self.pattern.assemble(self._compile(form, facets))

    def _compile(self, form: ufl.Form, mask: np.ndarray | None = None) -> fem.Form:
        # One rule for all forms: the estimate for a weight or a curved cell is needlessly high.
        rule = {"quadrature_degree": 2 * self.degree + 2}
        facets = np.c_[self.domain.wall.own_cells, self.domain.wall.own_sides].astype(np.int32)
        facets = facets if mask is None else facets[mask[self.domain.wall.own]]
        wall = {"subdomain_id": 1, "subdomain_data": [(1, facets.ravel())]}
        integrals = [
            integral.reconstruct(
                metadata=rule, **{} if integral.integral_type() == "cell" else wall
            )
            for integral in form.integrals()
        ]
        with compiling() as options:
            return fem.form(ufl.Form(integrals), dtype=np.float64, jit_options=options)

    def _potential_matrix(self, duration: float) -> np.ndarray:
        over = self.scales, duration
        self.potential = steady_potential(self.equation, self.space, *over)[: self.size]
        self.lowest = -largest(self.comm, -self.potential)
        if isinstance(self.equation.potential, Number):
            return self.lowest * self.mass
        broken = fem.functionspace(self.domain.mesh, ("Discontinuous Lagrange", self.degree))
        weight = fem.Function(broken, dtype=np.float64)
        weight.x.array[:] = steady_potential(self.equation, broken, *over)
        return self.assemble(forms.mass(*self.arguments, weight))

    def strength(self, t: float) -> np.ndarray:
        """The scaled q at the dofs, at a scaled time."""
        return self._sample("q", t) if self._moves["q"] else self._steady_strength

    def potential_change(self, t: float) -> np.ndarray | float:
        """What the potential has at a time beyond the mean that is in the stiffness."""
        return self._sample("potential", t) - self.potential if self._moves["potential"] else 0.0

    @cached_property
    def _steady_strength(self) -> np.ndarray:
        return self._sample("q", 0.0)

    def _sample(self, name: str, t: float) -> np.ndarray:
        return self.scales.time * self._samplers[name](float(self.scales.clock(t)))[: self.size]

    @cached_property
    def x(self) -> np.ndarray:
        """The dofs' coordinates [dof, xyz]."""
        return self.space.tabulate_dof_coordinates()[: self.size]

    @cached_property
    def potential_quantiles(self) -> np.ndarray:
        """Quantiles of the potential above its least value."""
        return quantiles(self.comm, self.potential) - self.lowest

    @cached_property
    def highest(self) -> float:
        """The order of magnitude of the mesh's largest eigenvalue."""
        diagonal = self.pattern.diagonal
        return largest(self.comm, diagonal(self.stiffness) / diagonal(self.mass))

    def lumped(self, mass: np.ndarray) -> np.ndarray:
        """A diagonal D that stands in for a mass matrix M, in norms ρᴴ D⁻¹ ρ of weak residuals.

        It is M's own diagonal, scaled so that a constant keeps its norm. Row sums can be negative.
        """
        diagonal, sums = self.pattern.diagonal(mass), np.bincount(self.pattern.row, mass, self.size)
        used = diagonal > 1e-14 * largest(self.comm, diagonal)
        totals = allreduce(
            self.comm, np.array([np.sum(sums[used] ** 2 / diagonal[used]), sums.sum()])
        )
        return diagonal * (totals[0] / totals[1])

    def constrained(self, block: np.ndarray) -> np.ndarray:
        """A vector or a block, made to obey the wall's condition."""
        return block * self.free.reshape(-1, *[1] * (block.ndim - 1))

    def weak(self, u: np.ndarray) -> np.ndarray:
        """M u between the free dofs, in the precision of u."""
        return self.pattern.multiply(self._free_mass[u.real.dtype.itemsize], u)

    @cached_property
    def _free_mass(self) -> dict[int, np.ndarray]:
        mass = self.pattern.restrict(self.mass, self.free, self.free)
        return {8: mass, 4: mass.astype("f4")}

    def inverse(self, matrix: np.ndarray, precision: Precision = DOUBLE) -> Inverse:
        """The inverse of a positive-definite matrix on the free dofs."""
        return Inverse(self.groups, self.pattern.principal(matrix, self.free), precision)

    def rate(self, u: np.ndarray, t: float, q_factor: float = 1.0) -> np.ndarray:
        """How fast the nonlinear term and the potential's change turn each dof's phase."""
        with together(self.comm) if callable(self.equation.nonlinearity) else nullcontext():
            law = self.equation.law(u.real**2 + u.imag**2)
        return q_factor * self.strength(t) * law - self.potential_change(t)

    def fastest_rate(self, u: np.ndarray, duration: float) -> float:
        """The largest `rate` or loss that matters to a field like this during a scaled duration."""
        times = np.linspace(0, 1, 12) ** 1.3 * duration if self.equation.varies_in_time else [0.0]
        # A logarithmic law is fastest where there is no field to turn.
        bright = np.abs(u) >= 0.01 * largest(self.comm, np.abs(u))
        rates = [(self.rate(u, t) + self.potential_change(t)) * bright for t in times]
        linear = [LINEAR_ALLOWANCE * np.hypot(self.potential_change(t), self.loss) for t in times]
        return largest(self.comm, np.abs(rates + linear))

    def peak(self, block: np.ndarray) -> float:
        """The largest real or imaginary part."""
        return self.comm.allreduce(
            float(np.abs(block.view(block.real.dtype)).max(initial=0.0)), MPI.MAX
        )

    def norm(self, block: np.ndarray) -> float:
        return float(np.sqrt(max(self.pattern.energy(self.mass, block), 0)))

    def function(self, values: np.ndarray, name: str = "u") -> fem.Function:
        return as_function(self.space, values, name)
