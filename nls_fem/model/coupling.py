"""The pointwise terms of any form, through which a system's components act on each other."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import in_3d
from nls_fem.geometry.scales import Scales
from nls_fem.model.expressions import Expression
from nls_fem.model.physics import Physics
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allgather

TINY = 1e-100  # is added to a field, so that u / abs(u) and log(abs(u)) u have a value at zero
SINGULAR = 1e30  # a term that is larger for so tiny a field has a pole there
SAMPLES = 400  # random fields at which a symmetry is tested
TURN = 1e-4  # radians by which they are turned; a smaller singular value counts as zero

type Fields = Sequence[np.ndarray] | np.ndarray
"""The values of each component."""


@dataclass(frozen=True, eq=False)
class Coupling:
    """Each component's `term` at some points, in the solvers' variables."""

    system: Sequence[Physics]
    formulas: Sequence[Expression | None]
    x: np.ndarray  # [xyz, point], in the case's units
    scales: Scales
    within: np.ndarray | float  # 0 at the points of an absorbing layer, and else 1

    @classmethod
    def of(
        cls,
        physics: Physics,
        x: np.ndarray,
        scales: Scales,
        values: Mapping[str, float],
        within: np.ndarray | float = 1.0,
    ) -> Coupling:
        """That of the system of `physics` at the points x[n, xyz], for some parameters' values."""
        formulas = [own.stated.with_values(values).formula for own in physics.system]
        return cls(physics.system, formulas, x.T, scales, within)

    def __call__(self, fields: Fields, t: np.ndarray | float) -> np.ndarray:
        """All the terms, for the components' values [..., point] at a scaled time."""
        return np.array([self.term(number, fields, t) for number in range(len(fields))])

    def term(self, number: int, fields: Fields, t: np.ndarray | float) -> np.ndarray:
        """That of one component."""
        formula = self.formulas[number]
        physics = self.system[number]
        if formula is None:
            return np.zeros_like(fields[number], complex)
        scope = dict(zip("xyz", self.x, strict=True), t=self.scales.clock(t))
        for own, field in zip(self.system, fields, strict=True):
            if own.name in formula.variables:
                scope[own.name] = own.oriented(np.add(field, TINY, dtype=complex))
        unit = self.scales.time_at(t) * self.within * (-1 if physics.mirrored else 1)
        term = unit * physics.oriented(formula.of(**scope))
        return np.broadcast_to(term, fields[number].shape)

    def at(self, rows: slice) -> Coupling:
        """The same at some of the points."""
        within = np.broadcast_to(self.within, self.x.shape[1])
        return replace(self, x=self.x[:, rows], within=within[rows])


def require_regular(physics: Physics, domain: Domain, start: float) -> None:
    """Refuse a term that is singular in the domain, or where the fields vanish. Collective."""
    if not physics.is_coupled:
        return
    x = allgather(domain.comm, domain.mesh.geometry.x)
    coupling = Coupling.of(physics, x, physics.scales(domain, start), {})
    terms = coupling(np.zeros((len(physics.system), len(x))), 0.0)
    for own, formula, term in zip(physics.system, coupling.formulas, terms, strict=True):
        regular = np.abs(term) < SINGULAR
        if not regular.all():
            place = x[~regular][0].round(12).tolist()
            where = f"at {place}" if regular.any() else "where the field vanishes"
            raise InputError(f"The term of {own.name}, {formula!r}, is singular {where}.")


def blow_up(physics: Physics) -> InputError:
    """The error for a run whose field did not stay finite."""
    terms = [f"the term {own.stated.formula!r}" for own in physics.system if own.stated.term]
    causes = " and ".join(terms) or "q, the loss"
    return InputError(f"The field blew up in a forward run. Check {causes} and the units.")


def free_phases(
    physics: Physics, bounds: np.ndarray, scales: Scales, duration: float, fixed: Collection[int]
) -> np.ndarray:
    """The ways to turn the components that change no equation, as orthonormal rows of angles θ.

    They solve Σₖ θₖ ∂Tⱼ/∂φₖ = i θⱼ Tⱼ for every term Tⱼ, at random fields within some scaled
    bounds. The components `fixed` do not turn.
    """
    count = len(physics.system)
    random = np.random.default_rng(0)
    conditions = [np.eye(count)[sorted(fixed)], np.zeros((1, count))]
    if physics.is_coupled:
        x = random.uniform(bounds[0], bounds[1], (SAMPLES, bounds.shape[1])) * scales.length
        coupling = Coupling.of(physics, in_3d(x), scales, {})
        t = random.uniform(0, duration, SAMPLES)
        u = np.exp(random.uniform(-6, 2, SAMPLES) + 2j * np.pi * random.random((count, SAMPLES)))
        size = np.abs(coupling(u, t)) + TINY
        columns = []
        for turn in np.exp(1j * TURN * np.eye(count))[..., None]:
            change = coupling(u * turn, t) / turn - coupling(u / turn, t) * turn
            columns.append(np.nan_to_num(change / size / TURN).ravel().view(float))
        conditions.append(np.transpose(columns))
    conditions.append(np.zeros((count, count)))  # so that there is a singular value for each angle
    _, sizes, directions = np.linalg.svd(np.vstack(conditions), full_matrices=False)
    free = directions[sizes < TURN]
    return free * (np.abs(free) > TURN)
