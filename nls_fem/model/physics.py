"""The equation on one geometry, in the form that every solver takes: with a positive dispersion."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from numbers import Number
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import in_3d
from nls_fem.geometry.scales import Scales
from nls_fem.geometry.source import Geometry, GeometryLike, as_geometry
from nls_fem.model import dispersion, terms
from nls_fem.model.coefficients import (
    ByMaterial,
    in_time,
    is_there,
    one_for_each,
    parts_of,
    sampler,
    varies,
)
from nls_fem.model.equation import COEFFICIENTS, Equation, as_system
from nls_fem.model.walls import Kind, Walls, bind
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError

NOT_JOINED = (
    "The geometry's Periodic is not imposed: the sides that it joins are walls like the rest. "
    "To join them, set {}."
)
AVERAGING_TIMES = 21  # at which a potential that moves is sampled for its mean


class Physics:
    """An equation whose expressions are parsed, and whose unit of time is fixed. Collective.

    If the stated dispersion is negative, this is the equation of conj(u), whose dispersion, q and
    potential have the other sign. It is then `mirrored`, and fields and readings are conjugated
    on their way in and out.

    Attributes:
        stated: The user's equation.
        name: That of the field, or of this component.
        system: The physics of all components, with this one among them.
        dispersion: The modulus of A's least eigenvalue; of a complex one, that of its real part.
        is_isotropic: Whether A is one number at each time.
        cauchy: Whether the wall's values are measured, so that nothing is imposed on them.
    """

    def __init__(
        self,
        stated: Equation,
        domain: Domain,
        cauchy: bool = False,
        span: tuple[float, float] = (0.0, 1.0),
        name: str = "u",
    ) -> None:
        given = stated.coefficient("dispersion")
        self._pace = None
        self._moving = {key for key in COEFFICIENTS if stated.moves(key)}
        if stated.moves("dispersion"):
            given, self._pace = domain.comm.bcast(dispersion.paced(given, domain, span))
            self._moving |= {key for key in COEFFICIENTS if is_there(stated.coefficient(key))}
        self.name = name
        self.system = [self]
        self.cauchy = cauchy
        self.is_isotropic = isinstance(given, Number)
        self._least = float(given.real) if self.is_isotropic else dispersion.least(given, domain)
        self.dispersion = abs(self._least)
        self.mirrored = self._least < 0
        self._walls: WeakKeyDictionary[Domain, Walls] = WeakKeyDictionary()
        self._take(stated)

    def _take(self, stated: Equation) -> None:
        self.stated = stated
        self.law = stated.law
        self.q = stated.coefficient("q")
        self.potential = stated.coefficient("potential")
        if self.mirrored:
            self.q = terms.mapped(self.q, operator.neg)
            self.potential = terms.mapped(self.potential, operator.neg)
        self.loss = stated.coefficient("loss")
        self.wall_values = stated.coefficient("wall_values")
        self._correction = next(iter(stated.formulas("dispersion_correction")), None)

    @contextmanager
    def with_values(self, values: Mapping[str, float]) -> Iterator[Physics]:
        """The same physics with other values of some parameters, in the same unit of time."""
        if not values:
            yield self
            return
        given: Mapping[str, Any] = self.stated.parameters
        constants = {name: given[name] for name in values if isinstance(given[name], fem.Constant)}
        before = {name: constant.value.copy() for name, constant in constants.items()}
        other = copy(self)
        other._take(self.stated.with_values(values))
        try:
            for name, constant in constants.items():
                constant.value = values[name]
            yield other
        finally:
            for name, constant in constants.items():
                constant.value = before[name]

    def scales(self, domain: Domain, start: float = 0.0) -> Scales:
        return Scales(domain.length, domain.length**2 / self.dispersion, start, self._pace)

    def pace(self, scales: Scales) -> float:
        """A unit of time over this component's own."""
        return round(self.dispersion * scales.time / scales.length**2, 12)

    def walls(self, domain: Domain) -> Walls:
        """The condition on each facet of a user's domain."""
        if domain not in self._walls:
            walls = bind(self.stated.conditions, domain)
            walls = replace(walls, robin=walls.robin.conj()) if self.mirrored else walls
            self._walls[domain] = walls.measured() if self.cauchy else walls
        return self._walls[domain]

    def oriented(self, values: Any) -> Any:
        """A field's values or readings, from the user's convention to the solvers', or back."""
        return np.conj(values) if self.mirrored else values

    def moves(self, name: str) -> bool:
        """Whether a coefficient depends on time."""
        return name in self._moving

    @property
    def varies_in_time(self) -> bool:
        return bool(self._moving)

    @property
    def is_uniform(self) -> bool:
        """Whether the equation is the same at all places and times."""
        constant = not any(varies(getattr(self, name)) for name in COEFFICIENTS)
        formula = self.stated.formula
        term_varies = formula is not None and not formula.variables.isdisjoint("xyzt")
        return self.is_isotropic and constant and not (self.varies_in_time or term_varies)

    @property
    def is_coupled(self) -> bool:
        """Whether the equation has a general term, or belongs to a system."""
        return len(self.system) > 1 or self.stated.term is not None

    @property
    def is_linear(self) -> bool:
        return not (self.is_coupled or is_there(self.q))

    @property
    def needs_mesh(self) -> bool:
        """Whether any coefficient is known only on a mesh, or the dispersion is not one number."""
        kinds = (ufl.core.expr.Expr, ByMaterial)
        on_mesh = any(isinstance(getattr(self, name), kinds) for name in COEFFICIENTS)
        return on_mesh or not self.is_isotropic

    @property
    def is_plain_laplacian(self) -> bool:
        """Whether a wave's frequency is its eigenvalue, as time steps on a mesh need it."""
        return self.stated.paraxial and self._correction is None

    def sampler(
        self, name: str, domain: Domain, space: fem.FunctionSpace
    ) -> Callable[[float], np.ndarray]:
        """What gives a coefficient at a time, at a space's dofs and their ghosts."""
        return sampler(name, getattr(self, name), domain, space, time=self.stated.time)

    def relative_dispersion(self, domain: Domain, space: fem.FunctionSpace) -> np.ndarray:
        """A over its least eigenvalue, at a space's dofs and their ghosts."""
        given = self.stated.coefficient("dispersion")
        return dispersion.matrices(given, domain, space) / self._least

    def steady_potential(
        self, domain: Domain, space: fem.FunctionSpace, scales: Scales, duration: float
    ) -> np.ndarray:
        """The scaled potential at a space's dofs, averaged over a scaled duration."""
        sample = self.sampler("potential", domain, space)
        times = self.averaging_times(duration)
        return np.mean([scales.time_at(t) * sample(float(scales.clock(t))) for t in times], axis=0)

    def averaging_times(self, duration: float) -> np.ndarray:
        """The times over which the potential is averaged."""
        # Multiples of the golden ratio fall evenly, and in step with no period.
        count = AVERAGING_TIMES if self.moves("potential") else 1
        return np.arange(count) * 0.618034 % 1 * duration

    def at(self, name: str, x: np.ndarray, t: float, scales: Scales) -> np.ndarray:
        """A coefficient that is a number or a function, at points [n, axis]. All is scaled."""
        values = getattr(self, name)
        if callable(values):
            points = in_3d(x * scales.length).T
            with np.errstate(all="ignore"):
                values = in_time(values, points)(float(scales.clock(t)))
        return scales.time_at(t) * one_for_each(name, values, len(x))

    @property
    def dispersion_factor(self) -> complex:
        """The dispersion over the real one that set the unit of time."""
        if not self.is_isotropic or self._pace is not None:
            return 1.0
        factor = complex(self.oriented(self.stated.coefficient("dispersion"))) / self._least
        return factor if factor.imag else factor.real

    def cutoff(self, scales: Scales) -> float:
        """The scaled wavenumber beyond which no wave travels."""
        if self.stated.paraxial or self.stated.wavelength is None:
            return math.inf
        return 2 * math.pi * scales.length / self.stated.wavelength

    def correction(self, wavenumber: np.ndarray, scales: Scales) -> np.ndarray:
        """The complex frequency that a plane wave has beyond the dispersion times k², scaled."""
        added = np.zeros(np.shape(wavenumber))
        if self._correction is not None:
            added = added + scales.time * self._correction.of(k=wavenumber / scales.length)
            added = -np.conj(added) if self.mirrored else added
        if not self.stated.paraxial:
            cutoff = self.cutoff(scales)
            k = np.minimum(wavenumber, cutoff)
            exact = 2 * k**2 / (1 + np.sqrt(1 - (k / cutoff) ** 2))
            added = added + self.pace(scales) * (exact - wavenumber**2)
        return added

    def _stated_parts(self) -> Iterator[Any]:
        for name in (*COEFFICIENTS, "dispersion"):
            yield from parts_of(self.stated.coefficient(name))

    def state(self) -> list[np.ndarray]:
        """Copies of the values of the Constants and Functions that the equation holds."""
        held = [self.stated.parameters[name] for name in sorted(self.stated.parameters)]
        for part in self._stated_parts():
            if isinstance(part, ufl.core.expr.Expr):
                found = ufl.algorithms.extract_type(part, (fem.Constant, fem.Function))
                held += sorted(found, key=id)
        return [
            np.array(own.x.array if isinstance(own, fem.Function) else getattr(own, "value", own))
            for own in held
            if own is not self.stated.time
        ]

    @property
    def notes(self) -> list[str]:
        """Those on the files that coefficients come from."""
        return [note for part in self._stated_parts() for note in getattr(part, "notes", ())]

    def warnings(self, domain: Domain) -> list[str]:
        """About the equation and the geometry together."""
        warnings = [*self.stated.warnings, *domain.warnings]
        if domain.joins and not self.walls(domain).has(Kind.PERIODIC):
            setting = advice.setting("Equation", "equation", "periodic", True)
            warnings.append(NOT_JOINED.format(setting))
        return warnings


def pose(
    source: GeometryLike,
    equation: Equation | Mapping[str, Equation],
    span: tuple[float, float] = (0.0, 1.0),
    cauchy: bool = False,
) -> tuple[Geometry, Physics]:
    """A user's geometry and equations, checked against each other and ready to solve. Collective.

    The physics is the first component's. `span` holds the first and the last time that matter.
    """
    geometry = as_geometry(source)
    equations = as_system(equation)
    system = [Physics(own, geometry.coarse, cauchy, span, name) for name, own in equations.items()]
    for physics in system:
        physics.system = system
    if len(system) > 1:
        _require_compatible(system, geometry.coarse)
    joins = system[0].walls(geometry.coarse).joins
    return geometry._periodic(joins) if joins else geometry, system[0]


def by_component(name: str, given: Any, physics: Physics, absent: Any) -> list[Any]:
    """A value for each component, from a mapping by name, or from one value for a single field."""
    names = [own.name for own in physics.system]
    if not isinstance(given, Mapping):
        given = {names[0] if len(names) == 1 else None: given}
    if not set(given) <= set(names):
        raise InputError(f"{name} must be given by component: for some of {names}.")
    return [given.get(own, absent) for own in names]


def _require_compatible(system: list[Physics], domain: Domain) -> None:
    """Components share a clock, and a mesh with its seams and its absorbing layer."""
    for physics in system:
        for kind in (Kind.OPEN, Kind.PERIODIC):
            if np.any(physics.walls(domain).where(kind) != system[0].walls(domain).where(kind)):
                raise InputError(
                    f"Where the wall is {kind.name.lower()}, it must be so for all components."
                )
        if physics.stated.moves("dispersion") or physics.wall_values is not None or physics.cauchy:
            raise InputError(
                f"{physics.name}: a component takes no wall_values, and no dispersion that varies "
                "in time."
            )
