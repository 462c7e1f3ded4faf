"""The nonlinear Schrödinger equation as a user states it, and as the solvers take it."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from numbers import Number as AnyNumber
from typing import Annotated, Any
from warnings import warn

import numpy as np
import pydantic
import ufl
from dolfinx import fem

from nls_fem.model import terms
from nls_fem.model.coefficients import Coefficient, parts_of, require_coefficient, time_argument
from nls_fem.model.expressions import RESERVED, Expression
from nls_fem.model.nonlinearity import GivenLaw, Law, PowerLaw
from nls_fem.model.walls import Condition, Kind
from nls_fem.runtime.errors import InputError
from nls_fem.settings.values import (
    BUILT_IN_UNKNOWNS,
    Names,
    Number,
    Positive,
    checked,
    require_type,
)

COEFFICIENTS = ("q", "potential", "loss")
IN_FITTED = ("modes", "gradients", "noise")  # keys of a result's `fitted`, as parameters are
# The variables that an expression for each term may use.
VARIABLES = {
    **dict.fromkeys((*COEFFICIENTS, "wall_values", "dispersion"), "xyzt"),
    "term": "xyzt",  # and the components
    "robin": "",
    "nonlinearity": "s",
    "dispersion_correction": "k",
}

type Stated = Coefficient | str | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Equation:
    """i u_t + div(dispersion ∇u) − potential u + i loss u + q f(|u|²) u + term = 0.

    A coefficient is a number, an expression such as "60 * x**2", a function of `x[3, n]`, a UFL
    expression, a `dolfinx.fem.Function`, `{"file": ...}` for a grid of values, or a mapping that
    gives each group of cells one of these. A function may also take `(x, t)`.

    A wall condition takes the names of groups, or True for all that no other condition names.
    On the rest of the wall u = 0.

    Attributes:
        p: Makes f(s) = s^((p − 1) / 2), so that the last term is q |u|^(p−1) u.
        q: The strength of the nonlinear term. It is real, like the other coefficients.
        potential: In units of frequency.
        dispersion: A coefficient of either sign, a list of them for a diagonal, or a matrix. If it
            is the same everywhere, it may vary in time, or have a negative imaginary part.
        term: Any expression in u, conj(u), x, y, z, t and the parameters. In a system, the
            components' names take the place of u.
        time: A constant in the UFL of a coefficient, which the solvers set to the time.
        nonlinearity: f itself, instead of `p`: an expression in `s`, or a function of an array.
        loss: The amplitude's rate of decay.
        neumann: Where no flux passes the wall.
        open: Where waves leave through the wall and do not come back.
        periodic: True for the pairs of sides that the geometry declares, or else for the opposite
            sides of a box. Names pick groups, or the axes "x", "y" and "z".
        robin: The α in ∂u/∂ν + α u = 0: one number, or one for each of some groups.
        wall_values: A function of `(x, t)` that drives the wall, instead of u = 0.
        wavelength: That of light in the medium, instead of `dispersion`, which then is
            wavelength / 4π. The time is then the distance along the beam.
        paraxial: False for light at steep angles. A plane wave's frequency is then
            k₀ − √(k₀² − k²), with k₀ = 2π / wavelength.
        dispersion_correction: An expression in `k` that is added to the frequency of a wave with
            that wavenumber. A negative imaginary part damps the wave.
        parameters: Names that the expressions may use, each with its value. A value may be a
            `dolfinx.fem.Constant` that a UFL coefficient holds, so that it can be fitted.
    """

    p: float = 3.0
    q: Stated = 1.0
    potential: Stated = 0.0
    dispersion: Stated | Sequence[Any] = 1.0
    term: str | None = None
    time: fem.Constant | None = None
    nonlinearity: str | Expression | Callable[[np.ndarray], np.ndarray] | None = None
    loss: Stated = 0.0
    neumann: bool | Sequence[str] = False
    open: bool | Sequence[str] = False
    periodic: bool | Sequence[str] = False
    robin: complex | str | Mapping[str, complex | str] | None = None
    wall_values: Coefficient | str | None = None
    wavelength: float | None = None
    paraxial: bool = True
    dispersion_correction: str | None = None
    parameters: Mapping[str, float | fem.Constant] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._set("p", checked("p", Annotated[Number, pydantic.Field(gt=1)], self.p))
        self._set("parameters", _checked_parameters(self.parameters))
        for name in ("neumann", "open", "periodic"):
            given = getattr(self, name)
            is_flag = isinstance(given, bool | np.bool_)
            self._set(name, bool(given) if is_flag else tuple(checked(name, Names, given)))
        for name in (*COEFFICIENTS, "dispersion"):
            self._set(name, terms.with_grids(name, getattr(self, name)))
        if self.time is not None:
            require_type("time", self.time, fem.Constant)
        self._check_dispersion()
        for name in COEFFICIENTS:
            for part in parts_of(self.coefficient(name)):
                require_coefficient(name, part)
        if self.wall_values is not None:
            require_coefficient("wall_values", self.coefficient("wall_values"))
        if self.term is not None:
            require_type("term", self.term, str, 'It is an expression, such as "abs(u)**4 * u".')
            self.formulas("term")
        if not isinstance(self.law, PowerLaw) and self.p != 3:
            raise InputError("Give p or nonlinearity, not both.")
        rest = [c.key for c in self.conditions if not c.groups and c.kind != Kind.PERIODIC]
        if len(rest) > 1:
            raise InputError(
                f"{rest[0]} and {rest[1]} both claim the whole wall. Name their groups."
            )
        for warning in self.warnings:
            warn(warning, stacklevel=3)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)  # the dataclass is frozen

    def _check_dispersion(self) -> None:
        self._set("paraxial", checked("paraxial", bool, self.paraxial))
        self._set("wavelength", checked("wavelength", Positive | None, self.wavelength))
        if self.wavelength is not None:
            if self.dispersion not in (1.0, self.wavelength / (4 * math.pi)):
                raise InputError("Give wavelength or dispersion, not both.")
            self._set("dispersion", self.wavelength / (4 * math.pi))
        elif not self.paraxial:
            raise InputError("Light that is not paraxial needs its wavelength.")
        dispersion = self.coefficient("dispersion")
        if isinstance(dispersion, complex) and not dispersion.imag <= 0:
            raise InputError(
                "dispersion must not have a positive imaginary part, which would amplify short "
                "waves without bound."
            )
        real = dispersion.real if isinstance(dispersion, complex) else dispersion
        if isinstance(real, AnyNumber | None) and not checked("dispersion", Number, real):
            raise InputError("dispersion must not be zero or imaginary, or no wave would travel.")
        if self.dispersion_correction is not None:
            require_type("dispersion_correction", self.dispersion_correction, str)
            self.formulas("dispersion_correction")

    def __repr__(self) -> str:
        def brief(value: object) -> str:
            if callable(value) and not isinstance(value, Expression):
                return getattr(value, "__name__", type(value).__name__)
            return repr(value)[:60]

        names = ["p" if self.nonlinearity is None else "nonlinearity", *COEFFICIENTS, "dispersion"]
        optional = ("term", "neumann", "open", "periodic", "robin", "parameters")
        names += [name for name in optional if getattr(self, name)]
        return f"Equation({', '.join(f'{k}={brief(getattr(self, k))}' for k in names)})"

    @property
    def values(self) -> dict[str, float]:
        """The parameters, as numbers."""
        return {
            name: float(np.real(value.value)) if isinstance(value, fem.Constant) else value
            for name, value in self.parameters.items()
        }

    def with_values(self, values: Mapping[str, float]) -> Equation:
        """The same equation with other values of some parameters. Constants are not set."""
        other = copy(self)
        other._set("parameters", self.values | dict(values))
        return other

    def coefficient(self, name: str) -> Any:
        """A coefficient with its expressions parsed, as `terms.evaluated` gives it."""
        return terms.evaluated(name, getattr(self, name), self.values, VARIABLES[name])

    def formulas(self, name: str) -> list[Expression]:
        """The expressions within a term."""
        texts = terms.texts_in(getattr(self, name))
        variables = [*VARIABLES[name], *(self.fields if name == "term" else ())]
        return [terms.parsed(name, text, variables, self.values) for text in texts]

    @property
    def formula(self) -> Expression | None:
        """`term`, parsed."""
        return next(iter(self.formulas("term")), None)

    @property
    def fields(self) -> list[str]:
        """The names in `term` that can only be those of components."""
        words = re.findall(r"(?<![\w.])[a-z_]\w*\b(?!\s*\()", (self.term or "").lower(), re.ASCII)
        return sorted(set(words) - {*RESERVED, *self.parameters, *keyword.kwlist})

    def terms_with(self, parameter: str) -> list[str]:
        """The names of the terms that depend on a parameter."""

        def depends(name: str) -> bool:
            if any(parameter in formula.parameters for formula in self.formulas(name)):
                return True
            value = self.parameters[parameter]
            if name == "term" or not isinstance(value, fem.Constant):
                return False
            return any(value in constants_in(part) for part in parts_of(self.coefficient(name)))

        return [name for name in VARIABLES if depends(name)]

    @property
    def law(self) -> Law:
        """f, and its derivative."""
        if self.nonlinearity is None:
            return PowerLaw(self.p)
        return GivenLaw(next(iter(self.formulas("nonlinearity")), self.nonlinearity))

    @property
    def conditions(self) -> list[Condition]:
        """Those that are stated for the wall."""
        found = []
        for kind in (Kind.NEUMANN, Kind.OPEN, Kind.PERIODIC):
            if groups := getattr(self, kind.name.lower()):
                found.append(Condition(kind, () if groups is True else groups))
        if self.robin is None:
            return found
        by_group = self.robin.items() if isinstance(self.robin, Mapping) else [(None, self.robin)]
        for group, stated in by_group:
            alpha = terms.evaluated("robin", stated, self.values, "")
            is_number = np.ndim(alpha) == 0 and np.asarray(alpha).dtype.kind in "iufc"
            if not (is_number and np.isfinite(alpha)):
                raise InputError(
                    f"robin must be a number, or a table of numbers by group, not {stated!r}."
                )
            groups = () if group is None else (str(group),)
            found.append(Condition(Kind.ROBIN, groups, complex(alpha)))
        return found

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
        return any(
            self.time in constants_in(part) or time_argument(part)
            for part in parts_of(self.coefficient(name))
        )


def as_system(given: Equation | Mapping[str, Equation]) -> dict[str, Equation]:
    """Each component's equation under its name, with the parameters of all. One field is u."""
    equations: Mapping[str, Any] = given if isinstance(given, Mapping) and given else {"u": given}
    parameters: dict[str, Any] = {}
    for equation in equations.values():
        require_type("equation", equation, Equation)
        for name, value in equation.parameters.items():
            first = parameters.setdefault(name, value)
            if first is not value and first != value:
                raise InputError(f"The components give the parameter {name} different values.")
    system = {}
    for name, equation in equations.items():
        plain = re.fullmatch("[a-z][a-z0-9_]*", str(name)) and not keyword.iskeyword(name)
        if name != "u" and (not plain or name in (*RESERVED, *parameters)):
            raise InputError(
                f"{name!r} is taken, or is no plain name in small letters. Give the component "
                "another."
            )
        system[name] = own = copy(equation)
        own._set("parameters", parameters)
        if strangers := [field for field in own.fields if field not in equations]:
            known = ", ".join([*equations, *"xyzt", *parameters])
            raise InputError(
                f"The term of {name}: {strangers[0][:40]} is unknown here; "
                f"the variables are {known}."
            )
    return system


def constants_in(coefficient: object) -> set[fem.Constant]:
    if not isinstance(coefficient, ufl.core.expr.Expr):
        return set()
    return set(ufl.algorithms.extract_type(coefficient, fem.Constant))


def _checked_parameters(given: Mapping[str, Any]) -> dict[str, Any]:
    require_type("parameters", given, Mapping)
    parameters: dict[str, Any] = {}
    for key, value in given.items():
        name = str(key).lower()
        taken = name in (*RESERVED, *BUILT_IN_UNKNOWNS, *IN_FITTED, *parameters)
        if taken or not (name.isidentifier() and name.isascii()):
            raise InputError(f"parameters: {key!r} is taken, or is no plain name. Choose another.")
        if isinstance(value, str):
            value = terms.evaluated(name, value, Equation(parameters=parameters).values, "")
        is_constant = isinstance(value, fem.Constant)
        parameters[name] = value if is_constant else checked(name, Number, value)
    return parameters
