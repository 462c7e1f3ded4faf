"""The conditions on the wall, and the facets that each holds on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from nls_fem.geometry import periodic
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.extension import Extension
from nls_fem.runtime.errors import InputError


class Kind(IntEnum):
    """The numbers are those in a result's `wall.vtu`. Each name is its key in the equation."""

    NEUMANN = 0  # no flux passes
    DIRICHLET = 1  # u is zero, or driven
    ROBIN = 2  # ∂u/∂ν + α u = 0
    PERIODIC = 3
    OPEN = 4  # waves leave, and do not come back
    CAUCHY = 5  # nothing is imposed, since both u and its flux are measured


@dataclass(frozen=True)
class Condition:
    """One kind of wall on some named groups. Without names, it holds where no other one does."""

    kind: Kind
    groups: tuple[str, ...] = ()
    coefficient: complex = 0.0  # Robin's α

    @property
    def key(self) -> str:
        return self.kind.name.lower()


@dataclass(frozen=True, eq=False)
class Walls:
    """The conditions on one mesh. Arrays have an entry for each facet of its wall."""

    kinds: np.ndarray
    robin: np.ndarray  # α, in the case's units
    joins: tuple[np.ndarray, ...] = ()  # of the periodic facets

    def where(self, *kinds: Kind) -> np.ndarray:
        """A mask of the facets of these kinds."""
        return np.isin(self.kinds, kinds)

    def has(self, *kinds: Kind) -> bool:
        return bool(self.where(*kinds).any())

    def shows(self, quantity: str) -> np.ndarray:
        """A mask of the facets where a quantity is not known to be zero, and can be read."""
        return ~self.where(Kind.PERIODIC, Kind.NEUMANN if quantity == "flux" else Kind.DIRICHLET)

    def measured(self) -> Walls:
        """The same, for data that have the wall's values too."""
        known = self.where(Kind.DIRICHLET, Kind.OPEN)
        return Walls(np.where(known, Kind.CAUCHY, self.kinds), self.robin, self.joins)

    def extend(
        self, domain: Domain, degree: int, wider: Domain | None = None
    ) -> tuple[Domain, Walls]:
        """The mesh to compute on, and the conditions on what is left of its wall. Collective."""
        if not self.has(Kind.PERIODIC, Kind.OPEN):
            return domain, self
        if not isinstance(wider, Extension):
            seams, opened = self.where(Kind.PERIODIC), self.where(Kind.OPEN)
            wider = Extension(domain, self.joins, seams, opened, degree)
        return wider, Walls(wider.inherited(self.kinds), wider.inherited(self.robin))


def bind(conditions: Sequence[Condition], domain: Domain) -> Walls:
    """Give each facet its condition. Where none is stated, u = 0."""
    count = len(domain.wall.nodes)
    kinds = np.full(count, Kind.DIRICHLET)
    robin = np.zeros(count, complex)
    taken = np.zeros(count, bool)
    joins = list[np.ndarray]()
    # Named groups come first, then the periodic sides that are left, and then all the rest.
    for condition in sorted(conditions, key=lambda c: (not c.groups, c.kind != Kind.PERIODIC)):
        if condition.kind == Kind.PERIODIC:
            facets, joins = _periodic(condition, domain, ~taken)
        elif condition.groups:
            facets = domain.facets_in(condition.groups, condition.key)
        else:
            facets = ~taken
        if np.any(facets & taken):
            other = Kind(kinds[facets & taken][0]).name.lower()
            raise InputError(f"{condition.key} and {other} both name the same part of the wall.")
        kinds[facets] = condition.kind
        robin[facets] = condition.coefficient
        taken |= facets
    return Walls(kinds, robin, tuple(joins))


def _periodic(
    condition: Condition, domain: Domain, free: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The facets to join, and their joins. Names are of groups, or of the axes x, y and z."""
    across = periodic.across_box(domain)
    axes = [name for name in condition.groups if name in across and name not in domain.groups]
    names = [name for name in condition.groups if name not in axes]
    named = domain.facets_in(names, "periodic") if names else np.zeros_like(free)
    allowed = named if names else free
    candidates = [across[axis] for axis in axes] or domain.joins or across.values()
    facets = np.zeros_like(free)
    joins = list[np.ndarray]()
    for join in candidates:
        one, other = (side & allowed for side in periodic.sides(domain, join))
        # The ends of a round wall's diameter face each other too, but at single points.
        if one.any() and other.any() and (domain.joins or periodic.is_flat(domain, join, one)):
            facets |= one | other
            joins.append(join)
    if not joins or np.any(named & ~facets):
        raise InputError(
            f"periodic: {f'the groups {names} do' if names else 'the wall does'} not consist of "
            "pairs of sides. Declare the pairs with Gmsh's Periodic, unless the domain is a box."
        )
    return facets, joins
