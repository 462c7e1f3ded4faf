"""The nonlinear Schrödinger equation, and the units in which it is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated
from warnings import warn

import numpy as np
import pydantic
import ufl
from dolfinx import fem

from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.scales import Scales
from nls_fem.model.coefficients import Coefficient, Sampler, require_coefficient, time_argument
from nls_fem.model.expressions import Expression
from nls_fem.model.nonlinearity import GivenLaw, Law, PowerLaw
from nls_fem.settings.values import Names, Number, Positive, checked, require_type

COEFFICIENTS = ("q", "potential", "loss")


@dataclass(frozen=True, kw_only=True)
class Equation:
    """i u_t + dispersion Δu − potential u + i loss u + q f(|u|²) u = 0.

    Attributes:
        p: Makes f(s) = s^((p − 1) / 2), so that the last term is q |u|^(p−1) u.
        q: Real, like `potential` and `loss`. Each is a number, a function of `x[3, n]`, a UFL
            expression or a `dolfinx.fem.Function`. `q` and `potential` may also take `(x, t)`.
        potential: In units of frequency.
        dispersion: Positive.
        time: A constant in the UFL of `q` or `potential`, which the solvers set to the time.
        nonlinearity: f itself, instead of `p`: an expression in `s`, or a function of an array.
        loss: The amplitude's rate of decay.
        neumann: True if no flux passes the wall, or the names of the groups where none does. On
            the rest of the wall u = 0.
        open: True if waves leave through the wall and do not come back.
        wavelength: That of light in the medium, instead of `dispersion`, which then is
            wavelength / 4π. The time is then the distance along the beam.
        paraxial: False for light at steep angles. A plane wave's frequency is then
            k₀ − √(k₀² − k²), with k₀ = 2π / wavelength.
    """

    p: float = 3.0
    q: Coefficient = 1.0
    potential: Coefficient = 0.0
    dispersion: float = 1.0
    time: fem.Constant | None = None
    nonlinearity: str | Expression | Callable[[np.ndarray], np.ndarray] | None = None
    loss: Coefficient = 0.0
    neumann: bool | Sequence[str] = False
    open: bool = False
    wavelength: float | None = None
    paraxial: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", checked("p", Annotated[Number, pydantic.Field(gt=1)], self.p))
        object.__setattr__(self, "dispersion", checked("dispersion", Number, self.dispersion))
        if not isinstance(self.neumann, bool | np.bool_):
            object.__setattr__(self, "neumann", tuple(checked("neumann", Names, self.neumann)))
        self._check_optics()
        if self.dispersion <= 0:
            raise InputError(
                f"dispersion must be positive, not {self.dispersion}. For a negative one, "
                "conjugate the data and change the signs of dispersion, potential and q."
            )
        if self.time is not None:
            require_type("time", self.time, fem.Constant)
        for name in COEFFICIENTS:
            require_coefficient(name, getattr(self, name))
        if self.moves("loss"):
            raise InputError("The loss must not depend on time; q and the potential may.")
        if not isinstance(self.law, PowerLaw) and self.p != 3:
            raise InputError("Give p or nonlinearity, not both.")
        for warning in self.warnings:
            warn(warning, stacklevel=3)

    def _check_optics(self) -> None:
        for name, kind in {"open": bool, "paraxial": bool, "wavelength": Positive | None}.items():
            object.__setattr__(self, name, checked(name, kind, getattr(self, name)))
        if self.wavelength is not None:
            if self.dispersion not in (1.0, self.wavelength / (4 * math.pi)):
                raise InputError("Give wavelength or dispersion, not both.")
            object.__setattr__(self, "dispersion", self.wavelength / (4 * math.pi))
        elif not self.paraxial:
            raise InputError("Light that is not paraxial needs its wavelength.")
        if self.open and self.neumann:
            raise InputError("An open wall cannot be a Neumann wall too.")

    def __repr__(self) -> str:
        def brief(value: object) -> str:
            shown = repr(value) if not callable(value) or isinstance(value, Expression) else ""
            return shown[:60] or getattr(value, "__name__", type(value).__name__)

        names = ["p" if self.nonlinearity is None else "nonlinearity", *COEFFICIENTS]
        parts = (f"{k}={brief(getattr(self, k))}" for k in (*names, "dispersion", "neumann"))
        return f"Equation({', '.join(parts)})"

    @cached_property
    def law(self) -> Law:
        """f, and its derivative."""
        return PowerLaw(self.p) if self.nonlinearity is None else GivenLaw(self.nonlinearity)

    def cutoff(self, scales: Scales) -> float:
        """The scaled wavenumber beyond which no wave travels."""
        if self.paraxial or self.wavelength is None:
            return math.inf
        return 2 * math.pi * scales.length / self.wavelength

    def frequency(self, wavenumber: np.ndarray, scales: Scales) -> np.ndarray:
        """The dispersion relation of plane waves in the empty medium, in scaled variables."""
        cutoff = self.cutoff(scales)
        k = np.minimum(wavenumber, cutoff)
        return 2 * k**2 / (1 + np.sqrt(1 - (k / cutoff) ** 2))

    @property
    def warnings(self) -> list[str]:
        """Where a coefficient may not mean what its author meant."""
        seconds = {name: time_argument(getattr(self, name)) for name in COEFFICIENTS}
        return [
            f"{name} gets the time in its second argument, `{second}`, never the field or a "
            "coordinate. Call it t if that is meant; a law in |u|² is Equation(nonlinearity=...)."
            for name, second in seconds.items()
            if second and second.strip("_").lower() not in ("", "t", "time", "tau")
        ]

    def moves(self, name: str) -> bool:
        """Whether a coefficient depends on time."""
        coefficient = getattr(self, name)
        if isinstance(coefficient, ufl.core.expr.Expr):
            constants = ufl.algorithms.extract_type(coefficient, fem.Constant)
            return any(constant is self.time for constant in constants)
        return time_argument(coefficient) is not None

    @property
    def lives_on_mesh(self) -> bool:
        """Whether any coefficient is a UFL expression or a Function."""
        return any(isinstance(getattr(self, name), ufl.core.expr.Expr) for name in COEFFICIENTS)

    @property
    def varies_in_time(self) -> bool:
        """Whether any does."""
        return self.moves("q") or self.moves("potential")


def scales_of(domain: Domain, equation: Equation, start: float = 0.0) -> Scales:
    return Scales(domain.length, domain.length**2 / equation.dispersion, start)


def dirichlet_facets(domain: Domain, equation: Equation) -> np.ndarray:
    """The wall's condition: a mask of the facets where u = 0. Through the others no flux passes."""
    if isinstance(equation.neumann, tuple) and equation.neumann:
        return ~domain.facets_in(equation.neumann, "neumann")
    return np.full(len(domain.wall.nodes), not equation.neumann)


def steady_potential(
    equation: Equation, space: fem.FunctionSpace, scales: Scales, duration: float
) -> np.ndarray:
    """The scaled potential at a space's dofs, averaged over a scaled duration. Collective."""
    sample = Sampler("potential", equation.potential, space, time=equation.time)
    # Multiples of the golden ratio fall evenly, and in step with no period.
    times = np.arange(21 if equation.moves("potential") else 1) * 0.618034 % 1 * duration
    return scales.time * np.mean([sample(t) for t in scales.clock(times)], axis=0)
