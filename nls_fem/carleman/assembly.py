"""Assemble the forms of `forms.py`, with the paper's weight or a user's. All is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nls_fem.carleman import forms
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model import terms
from nls_fem.model.walls import Kind
from nls_fem.runtime.cache import compiling
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce, largest
from nls_fem.settings.method import Method, named

STEEPEST = 1e12  # the weight's ratio across the domain, beyond which one side is lost in rounding


@dataclass(frozen=True)
class Weights:
    """The numbers in J. `square` is that of a usual wavenumber."""

    lam: float
    beta: float
    x0: list[float]
    epsilon: float
    square: float


def assemble(
    discrete: Discretisation, method: Method, weights: Weights, observed: np.ndarray, quantity: str
) -> tuple[dict[str, ufl.Form], forms.SpaceMatrices]:
    """The forms by name, and their matrices. J is divided by the weight's least value."""
    assembler, pattern, free = discrete.assemble, discrete.pattern, discrete.free
    w, exponent = _weight(discrete, method.weight, weights)
    u, v, length = assembler.arguments()
    wall_weight, square = map(assembler.constant, (weights.lam**3, weights.square))
    own = forms.weighted_forms(u, v, length, w, wall_weight, square)
    if quantity == "flux" and not discrete.physics.cauchy:
        del own["wall values"]
    matrices = {
        name: assembler(form, observed if name == "wall values" else None)
        for name, form in own.items()
    }
    least = _least_weight(discrete, matrices["weighted mass"])
    unit = np.exp(-exponent) / least  # the factor on J
    penalty = None
    if method.penalty is not None:
        own["penalty"] = method.penalty(u, v)
        penalty = pattern.restrict(unit * _penalty(discrete, own["penalty"]), free, free)
    values = matrices.get("wall values")
    gram = discrete.lumped(matrices["residual"]) + discrete.lumped(matrices["flux residual"])
    is_flat = isinstance(discrete.physics.potential, Number)
    potential = discrete.stiffness - discrete.laplace - discrete.lowest * discrete.mass
    unobserved = discrete.walls.where(Kind.DIRICHLET, Kind.CAUCHY) & ~observed
    return discrete.forms | own, forms.SpaceMatrices(
        pattern=pattern,
        mass=discrete.mass,
        laplace=discrete.laplace,
        potential=None if is_flat else potential,
        gram=least * gram,
        volumes=discrete.lumped(discrete.mass),
        values=None if values is None else pattern.restrict(values / least, free, free),
        penalty=penalty,
        weighted_mass=matrices["weighted mass"] / least,
        wall_weight=weights.lam**3,
        epsilon=weights.epsilon * unit,
        free=free,
        tested=~discrete.trace.owned_on(unobserved),
    )


def _weight(
    discrete: Discretisation, given: str | Callable[[Expr], Expr] | None, weights: Weights
) -> tuple[Expr, float]:
    """w over exp(c), and that c, which keeps the paper's weight from overflowing."""
    domain, assembler = discrete.domain, discrete.assemble
    x = ufl.SpatialCoordinate(domain.mesh)
    if callable(given):
        wanted = "weight must return a scalar UFL expression of its argument, as ufl.exp(x[0]) is."
        try:
            w = given(x)
        except TypeError as error:  # NumPy's functions take no UFL
            raise InputError(wanted) from error
        if not isinstance(w, Expr | Number) or ufl.as_ufl(w).ufl_shape:
            raise InputError(wanted)
        return ufl.as_ufl(w), 0.0
    if given is not None:
        formula = terms.parsed(named("weight"), given, "xyz", discrete.physics.stated.values)
        nodes = assembler.broken.tabulate_dof_coordinates()
        with together(discrete.comm):
            values = formula(nodes.T) + np.zeros(len(nodes))
            if np.iscomplexobj(values) or not np.all((values > 0) & np.isfinite(values)):
                raise InputError(f"{named('weight')} must be positive and finite in the domain.")
        return ufl.exp(assembler.function(np.log(values), float)), 0.0

    x0 = place_in_space(domain, np.array([weights.x0]), "x0")[0]
    if domain.wall.encloses(x0):
        raise InputError(
            f"x0 = {weights.x0} lies inside the domain or on its wall; it must be outside."
        )
    distances = np.linalg.norm(domain.wall.nodes - x0, axis=-1) / domain.length
    with np.errstate(over="ignore"):
        on_wall = 2 * weights.lam * distances**-weights.beta
    if not np.ptp(on_wall) <= np.log(STEEPEST):
        raise InputError(
            f"With x0 = {weights.x0}, lambda = {weights.lam:g} and beta = {weights.beta:g} the "
            f"weight varies by more than {STEEPEST:g}. Move x0 away, or lower lambda."
        )
    x0, length, lam, beta = map(assembler.constant, (x0, domain.length, weights.lam, weights.beta))
    exponent = forms.carleman_exponent(ufl.as_vector([*x, 0, 0][:3]), x0, length, lam, beta)
    return ufl.exp(exponent - assembler.constant(on_wall.min())), float(on_wall.min())


def weight_at_dofs(space: forms.SpaceMatrices) -> np.ndarray:
    """The weight's mean around each dof."""
    return space.pattern.diagonal(space.weighted_mass) / space.pattern.diagonal(space.mass)


def _least_weight(discrete: Discretisation, weighted_mass: np.ndarray) -> float:
    means = discrete.pattern.diagonal(weighted_mass) / discrete.pattern.diagonal(discrete.mass)
    least, most = -largest(discrete.comm, -means), largest(discrete.comm, means)
    if not 0 < most <= STEEPEST * least < np.inf:
        raise InputError(
            f"The weight must be positive, and vary by at most {STEEPEST:g}, but it ranges from "
            f"{least:.3g} to {most:.3g}."
        )
    return least


def _penalty(discrete: Discretisation, form: ufl.Form) -> np.ndarray:
    """A user's form, with its own measures, on the shared pattern."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise InputError("penalty(u, v) must return a UFL form of both, such as inner(u, v) * dx.")
    if {integral.integral_type() for integral in form.integrals()} - {"cell", "exterior_facet"}:
        raise InputError("penalty may integrate over cells and the wall, with dx and ds, only.")
    if len(ufl.domain.extract_domains(form)) > 1:
        raise InputError("penalty must use the mesh of u, as in SpatialCoordinate(u.ufl_domain()).")
    held = [part.dtype for part in (*form.coefficients(), *form.constants())]
    dtype = held[0].type if held else complex
    u, v = form.arguments()[::-1]
    # The empty integral over all cells gives the matrix the shared pattern.
    whole = form + discrete.assemble.constant(0, dtype) * ufl.inner(u, v) * ufl.dx
    with compiling() as options:
        compiled = fem.form(whole, dtype=np.dtype(dtype).type, jit_options=options)
        matrix = discrete.pattern.assemble(compiled)

    # Two random vectors show whether it is Hermitian.
    random = np.random.default_rng(discrete.comm.rank)
    a, b = random.normal(size=(2, discrete.size, 2)).view(complex)
    ma, mb = (discrete.pattern.multiply(matrix, vector) for vector in (a, b))
    products = np.array([np.vdot(a, mb), np.vdot(ma, b), np.vdot(a, ma), np.vdot(b, mb)])
    ab, ba, aa, bb = allreduce(discrete.comm, products)
    if not abs(ab - ba) <= 1e-8 * (aa.real + bb.real):
        raise InputError("penalty must be a Hermitian form that is nowhere negative.")
    return matrix if largest(discrete.comm, np.abs(matrix.imag)) else matrix.real.copy()
