"""Assemble the matrices of the linear equation, in scaled variables."""

from __future__ import annotations

import cmath
from dataclasses import dataclass
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from nls_fem.discrete import forms
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.extension import Extension
from nls_fem.geometry.layer import STRETCH
from nls_fem.geometry.scales import Scales
from nls_fem.linalg.pattern import Pattern
from nls_fem.model.coefficients import varies
from nls_fem.model.physics import Physics
from nls_fem.model.walls import Kind, Walls
from nls_fem.runtime.cache import compiling

# The layer's exp(iθ). At π/4 a wave turns by a radian while it decays by a factor e.
TURN = cmath.exp(0.25j * cmath.pi)


class Assembler:
    """Turns forms on one space into matrices on one pattern. Every method is collective."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace) -> None:
        self.domain, self.space = domain, space
        self.degree = space.element.basix_element.degree
        self._plain_mass = self._compile(forms.mass(*self.arguments()))
        self.pattern = Pattern(self._plain_mass)

    def arguments(self, dtype: type = float) -> tuple[ufl.Argument, ufl.Argument, fem.Constant]:
        """The u, v and length that every form takes."""
        length = self.constant(self.domain.length, dtype)
        return ufl.TrialFunction(self.space), ufl.TestFunction(self.space), length

    def constant(self, value: np.ndarray | complex, dtype: type = float) -> fem.Constant:
        return fem.Constant(self.domain.mesh, np.asarray(value, dtype))

    def plain_mass(self) -> np.ndarray:
        return self.pattern.assemble(self._plain_mass)

    def __call__(
        self, form: ufl.Form, facets: np.ndarray | None = None, dtype: type = float
    ) -> np.ndarray:
        """A form's matrix. Its `ds` is over a mask of the wall's facets, or over all."""
        return self.pattern.assemble(self._compile(form, facets, dtype))

    @cached_property
    def broken(self) -> fem.FunctionSpace:
        """The space without continuity, in which coefficients can jump between cells."""
        return fem.functionspace(self.domain.mesh, ("Discontinuous Lagrange", self.degree))

    def function(self, values: np.ndarray, dtype: type) -> fem.Function:
        """The function with these scalars or matrices at the dofs of `broken`."""
        element = "Discontinuous Lagrange", self.degree, values.shape[1:]
        space = fem.functionspace(self.domain.mesh, element) if values.ndim > 1 else self.broken
        function = fem.Function(space, dtype=dtype)
        function.x.array[:] = values.ravel()
        return function

    def _compile(
        self, form: ufl.Form, mask: np.ndarray | None = None, dtype: type = float
    ) -> fem.Form:
        # The estimate for a weight or a curved cell is needlessly high.
        exactness = 2 * self.degree + 2
        if self.domain.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            in_components = apply_algebra_lowering(form)  # UFL has no degree for a determinant
            exactness = min(exactness, estimate_total_polynomial_degree(in_components))
        wall = self.domain.wall
        facets = np.c_[wall.own_cells, wall.own_sides].astype(np.int32)
        facets = facets if mask is None else facets[mask[wall.own]]
        in_cells = {"metadata": {"quadrature_degree": exactness}}
        on_wall = {**in_cells, "subdomain_id": 1, "subdomain_data": [(1, facets.ravel())]}
        integrals = [
            integral.reconstruct(**(in_cells if integral.integral_type() == "cell" else on_wall))
            for integral in form.integrals()
        ]
        with compiling() as options:
            return fem.form(ufl.Form(integrals), dtype=np.dtype(dtype).type, jit_options=options)


@dataclass(frozen=True, eq=False)
class Matrices:
    """M, and K with and without the potential. K holds the dispersion and Robin's condition."""

    mass: np.ndarray
    laplace: np.ndarray
    stiffness: np.ndarray
    forms: dict[str, ufl.Form]


class LinearEquation:
    """The coefficients of M u_t = −i K u on a mesh. Every method is collective.

    The potential is its mean over the scaled `duration`.

    Attributes:
        real: Hermitian matrices, without what the wall absorbs. A layer is stretched, not turned.
        evolving: The equation's own, which are symmetric, but complex if the wall `absorbs`.
    """

    def __init__(
        self, assemble: Assembler, physics: Physics, walls: Walls, scales: Scales, duration: float
    ) -> None:
        self._assemble, self._walls = assemble, walls
        domain = assemble.domain
        self._layered = isinstance(domain, Extension) and domain.has_layer
        self.absorbs = self._layered or bool(walls.robin.imag.any())
        self.dispersion = None
        if not physics.is_isotropic:
            self.dispersion = physics.relative_dispersion(domain, assemble.broken)
        self._potential: np.ndarray | float
        if varies(physics.potential) or physics.moves("potential"):
            self._potential = physics.steady_potential(domain, assemble.broken, scales, duration)
        else:
            self._potential = scales.time * float(physics.potential.real)
        self.real = self.evolving = self._matrices(1.0, walls.robin.real)
        if self.absorbs:
            self.evolving = self._matrices(TURN if self._layered else 1.0, walls.robin)

    def _matrices(self, turn: complex, robin: np.ndarray) -> Matrices:
        assemble, dtype = self._assemble, type(turn)
        u, v, length = assemble.arguments(dtype)
        volume = 1.0
        tensor = 1.0 if self.dispersion is None else assemble.function(self.dispersion, dtype)
        if self._layered:
            volume, tensor = forms.stretched(self._displacement(turn), tensor)
        own = {"mass": forms.mass(u, v, length, volume)}
        own["stiffness"] = forms.stiffness(u, v, length, tensor)
        mass = assemble(own["mass"], None, dtype) if self._layered else assemble.plain_mass()
        laplace = assemble(own["stiffness"], None, dtype) + self._on_wall(robin)
        if isinstance(self._potential, float):
            return Matrices(mass, laplace, laplace + self._potential * mass, own)
        potential = assemble.function(self._potential, dtype)
        own["potential"] = forms.mass(u, v, length, volume * potential)
        return Matrices(mass, laplace, laplace + assemble(own["potential"], None, dtype), own)

    def _on_wall(self, robin: np.ndarray) -> np.ndarray | float:
        assemble, where = self._assemble, self._walls.where(Kind.ROBIN)
        if not where.any():
            return 0.0
        tensor = 1.0 if self.dispersion is None else assemble.function(self.dispersion, float)
        form = forms.robin(*assemble.arguments(), tensor)
        scaled = robin * assemble.domain.length
        alphas = np.unique(scaled[where])
        return sum(alpha * assemble(form, where & (scaled == alpha)) for alpha in alphas)

    def _displacement(self, turn: complex) -> fem.Function:
        """From the layer's thin cells to the points that they stand for."""
        domain = self._assemble.domain
        assert isinstance(domain, Extension)
        size, variant = domain.mesh.geometry.dim, basix.LagrangeVariant.equispaced
        element = basix.ufl.element(
            "P", domain.mesh.basix_cell(), domain.order, variant, discontinuous=True, shape=(size,)
        )
        function = fem.Function(fem.functionspace(domain.mesh, element), dtype=type(turn))
        dofs = function.function_space.dofmap.list[: len(domain.offsets)]
        function.x.array.reshape(-1, size)[dofs] = (turn - 1 / STRETCH) * domain.offsets[..., :size]
        function.x.scatter_forward()
        return function
