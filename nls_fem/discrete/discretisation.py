"""The equation on one Lagrange space, in scaled variables, for the forward and inverse solvers."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from nls_fem.discrete.matrices import Assembler, LinearEquation
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.extension import Extension
from nls_fem.geometry.trace import Trace
from nls_fem.linalg.direct import DirectSolver, Inverse
from nls_fem.linalg.ldl import DOUBLE, Precision
from nls_fem.linalg.pattern import as_function
from nls_fem.model.coefficients import sampler
from nls_fem.model.coupling import Coupling
from nls_fem.model.equation import COEFFICIENTS
from nls_fem.model.physics import Physics
from nls_fem.model.walls import Kind
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce, largest, quantiles

# The loss and the potential count for less in a step's length than the nonlinear term does. They
# commute with their own half steps, and the field is weak where they are strong.
LINEAR_ALLOWANCE = 0.25
FAINT = 0.01  # of a field's peak; where the field is weaker, the medium does not limit a step


class Discretisation:
    """Real matrices and masks on this rank's own dofs. Every method is collective.

    The stiffness holds the potential's mean over the scaled `duration`, and a medium the rest.
    `groups` asks for that many groups of ranks with MUMPS, instead of the compiled kernel.
    `extended` is the mesh to compute on, if another component has made it already.

    Attributes:
        users_domain: The mesh that was given.
        domain: The mesh that is computed on. It differs if a wall is periodic or open.
        evolving: The matrices of a time step. They are complex if the wall absorbs.
        free: A mask of the dofs that no Dirichlet wall fixes.
        physical: A mask of the dofs outside any absorbing layer.
    """

    def __init__(
        self,
        domain: Domain,
        physics: Physics,
        degree: int,
        start: float = 0.0,
        duration: float = 1.0,
        groups: int | None = None,
        extended: Domain | None = None,
    ) -> None:
        self.users_domain, self.physics, self.degree = domain, physics, degree
        self.scales, self.duration = physics.scales(domain, start), duration
        self.comm = domain.comm
        domain, walls = physics.walls(domain).extend(domain, degree, extended)
        self.domain, self.walls = domain, walls
        self.space = space = domain.space(degree)
        self.dofs = space.dofmap.index_map.size_global
        self.assemble = Assembler(domain, space)
        self.pattern, self.size = self.assemble.pattern, self.assemble.pattern.size
        self.mumps_groups = groups

        linear = LinearEquation(self.assemble, physics, walls, self.scales, duration)
        real = linear.real
        self.mass, self.laplace, self.stiffness = real.mass, real.laplace, real.stiffness
        self.forms, self.evolving, self.absorbs = real.forms, linear.evolving, linear.absorbs
        self.potential = physics.steady_potential(domain, space, self.scales, duration)[: self.size]
        self.lowest = -largest(self.comm, -self.potential)

        tensors = linear.dispersion
        if tensors is not None:
            tensors = tensors[self.assemble.broken.dofmap.list]
        self.trace = Trace(domain, space, tensors)
        self.free = ~self.trace.owned_on(walls.where(Kind.DIRICHLET))
        self.physical = np.ones(self.size, bool)
        if isinstance(domain, Extension):
            self.physical = ~domain.in_layer(space)
        self._samplers = {name: physics.sampler(name, domain, space) for name in COEFFICIENTS}
        self._free_mass: dict[np.dtype, list[np.ndarray]] = {}  # see `weak`

    def system(self) -> list[Discretisation]:
        """Those of all components on this mesh, each in its own unit of time."""
        domain, degree, start = self.users_domain, self.degree, self.scales.start
        discretes = [self]
        for own in self.physics.system[1:]:
            duration = own.pace(self.scales) * self.duration
            discretes.append(
                Discretisation(domain, own, degree, start, duration, self.mumps_groups, self.domain)
            )
        return discretes

    def with_degree(self, degree: int) -> Discretisation:
        """The same equation on the same mesh, with other elements."""
        start = self.scales.start
        return Discretisation(
            self.users_domain, self.physics, degree, start, self.duration, extended=self.domain
        )

    def closed(self) -> Discretisation:
        """The same, but with the values fixed where the wall's are measured."""
        kinds = np.where(self.walls.where(Kind.CAUCHY), Kind.DIRICHLET, self.walls.kinds)
        other = copy(self)
        other.walls = replace(self.walls, kinds=kinds)
        other.free = ~self.trace.owned_on(other.walls.where(Kind.DIRICHLET))
        other._free_mass = {}
        return other

    def field(self, name: str, given: object, t: float = 0.0) -> np.ndarray:
        """A user's field at the owned dofs and a scaled time, with zeros in a layer."""
        sample = sampler(name, given, self.domain, self.space, real=False)
        values = sample(float(self.scales.clock(t)))
        return self.physics.oriented(values)[: self.size] * self.physical

    def coefficient(
        self,
        name: str,
        t: float,
        parameters: Iterable[tuple[str, float]] = (),
        component: Physics | None = None,
    ) -> np.ndarray:
        """The scaled q, potential or loss at the owned dofs and a scaled time.

        It may be asked for with other values of some `parameters`, or for another `component`.
        """
        clock = float(self.scales.clock(t))
        own, others = component or self.physics, dict(parameters)
        if others or own is not self.physics:
            with own.with_values(others) as physics:
                values = physics.sampler(name, self.domain, self.space)(clock)
        else:
            values = self._samplers[name](clock)
        values = self.scales.time_at(t) * values[: self.size]
        return values * self.physical if name == "q" else values  # a layer's |u| is not the wave's

    @cached_property
    def x(self) -> np.ndarray:
        """The dofs' coordinates [dof, xyz]."""
        if isinstance(self.domain, Extension):
            return self.domain.dof_coordinates(self.space)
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
        diagonal = self.pattern.diagonal(mass)
        sums = np.bincount(self.pattern.row, mass, self.size)
        used = diagonal > 1e-14 * largest(self.comm, diagonal)
        own = np.array([np.sum(sums[used] ** 2 / diagonal[used]), sums.sum()])
        lumped_norm, true_norm = allreduce(self.comm, own)  # of a constant, squared
        return diagonal * (lumped_norm / true_norm)

    def constrained(self, block: np.ndarray) -> np.ndarray:
        """A vector or a block, made to obey the wall's condition."""
        return block * self.free.reshape(-1, *[1] * (block.ndim - 1))

    def weak(self, u: np.ndarray) -> np.ndarray:
        """M u between the free dofs, in the precision of u."""
        dtype = u.real.dtype
        if dtype not in self._free_mass:
            mass = self.pattern.restrict(self.evolving.mass, self.free, self.free)
            parts = [mass.real, mass.imag] if np.iscomplexobj(mass) else [mass]
            self._free_mass[dtype] = [part.astype(dtype) for part in parts]
        real, *imaginary = self._free_mass[dtype]
        product = self.pattern.multiply(real, u)
        return self.pattern.multiply(imaginary[0], 1j * u, product) if imaginary else product

    @cached_property
    def direct(self) -> DirectSolver:
        """What factors matrices on the pattern."""
        return DirectSolver(self.pattern, self.mumps_groups)

    def inverse(self, matrix: np.ndarray, precision: Precision = DOUBLE) -> Inverse:
        """The inverse of a positive-definite matrix on the free dofs."""
        return Inverse(self.direct, self.pattern.principal(matrix, self.free), precision)

    def fastest_rate(self, u: np.ndarray, duration: float) -> float:
        """How fast the medium turns or damps a field like this, at most, in a scaled duration.

        In a system, the other components are taken to be as large as this one.
        """
        physics = self.physics
        coupling = Coupling.of(physics, self.x, self.scales, {}, self.physical)
        number = physics.system.index(physics)
        fields = np.array([u] * len(physics.system))
        # A logarithmic law is fastest where there is no field to turn.
        bright = np.abs(u) > FAINT * largest(self.comm, np.abs(u))
        with together(self.comm):
            law = physics.law(np.abs(u) ** 2)
        times = np.linspace(0, 1, 12) ** 1.3 * duration if physics.varies_in_time else [0.0]
        rates = []
        for t in times:
            q, potential, loss = (self.coefficient(name, t) for name in COEFFICIENTS)
            term = coupling.term(number, fields, t) - coupling.term(number, 0 * fields, t)
            rates.append((np.abs(q * law) + np.abs(term) / (np.abs(u) + 1e-300)) * bright)
            rates.append(LINEAR_ALLOWANCE * np.hypot(potential - self.potential, loss))
        return largest(self.comm, np.array(rates))

    def norm(self, block: np.ndarray) -> float:
        return float(np.sqrt(max(self.pattern.energy(self.mass, block), 0)))

    def mass_of(self, u: np.ndarray) -> float:
        """∫ |u|² over the user's domain, in its units."""
        # The cells of a layer are too thin to count, unless a form stretches them.
        mass = self.assemble.plain_mass() if self.absorbs else self.mass
        return self.pattern.energy(mass, u) * self.domain.length**self.domain.dim

    def function(self, values: np.ndarray, name: str = "u") -> fem.Function:
        """A field at the owned dofs, on the user's mesh and in the user's convention."""
        if isinstance(self.domain, Extension):
            values = self.domain.restricted(self.space, values)
        space = self.users_domain.space(self.degree)
        return as_function(space, self.physics.oriented(values), name)
