"""What is fitted: the fields of one band, the sets of data that see them, and the unknowns."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nls_fem.discrete.solving import Shot, Task
from nls_fem.fit.frames import Binned
from nls_fem.fit.readings import Readings
from nls_fem.fit.space import Space
from nls_fem.forward import unknowns
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import HIGHER_ORDERS, NAMED, is_term
from nls_fem.forward.unknowns import Block, Unknowns
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.view import View
from nls_fem.model import terms
from nls_fem.model.coupling import free_phases
from nls_fem.model.extensions import variance_of
from nls_fem.settings.thresholds import LEAST_PATIENCE, MOST_CALIBRATED, MOST_PATIENCE

type Used = Sequence[np.ndarray]
"""For each set, a mask of the times that are fitted."""


@dataclass(eq=False)
class Effort:
    """What the fits have cost so far. Work is counted in each band anew, about 10⁹ a second."""

    gradients: int = 0
    work: float = 0.0
    patience: float = MOST_PATIENCE

    @property
    def exhausted(self) -> bool:
        """Whether so much has been spent that no further fit should be tried on the off chance."""
        return self.work > self.patience

    def start_afresh(self) -> None:
        self.work, self.patience = 0.0, MOST_PATIENCE

    def set_patience(self) -> None:
        """Allow further tries eight times the work so far, which is that of one whole fit."""
        self.patience = min(self.patience, max(8 * self.work, LEAST_PATIENCE))


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and the unknowns in one band. It lives on rank 0."""

    space: Space
    sets: Sequence[Readings]
    unknown: tuple[str, ...]  # the names of the blocks that are fitted besides the field
    guess: np.ndarray | None  # the user's, at the space's points, as [component, point]
    # Is shown each round's problem, its parameters if they are worth keeping, and a remark.
    watch: Callable[[Problem, Parameters | None, str], None]
    effort: Effort  # which the problems of one band share

    @property
    def shot(self) -> Shot:
        return self.sets[0].shot

    @property
    def task(self) -> Task:
        return self.shot.task

    @property
    def domain(self) -> Domain:
        """The coarse mesh."""
        return self.task.geometry.coarse

    @property
    def views(self) -> list[View]:
        """Those of the sets that are a camera's frames."""
        return [own.view for own in self.sets if isinstance(own, Binned)]

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """All that may be unknown, with the field first. The first set alone fixes each gauge."""
        blocks = {"field": unknowns.field(self.space.size)} | self.space.blocks
        for own in self.sets:
            for block in own.blocks.values():
                gauge = None if own.prefix else block.gauge
                name = own.prefix + block.name
                blocks[name] = replace(block, name=name, gauge=gauge)
        return blocks

    def unknowns(self, free: Collection[str] | None = None) -> Unknowns:
        """The layout of some blocks; by default, of all that are fitted."""
        names = ("field", *self.unknown) if free is None else free
        return Unknowns([block for name, block in self.blocks.items() if name in names])

    def named(self, kind: str) -> list[str]:
        """The blocks of one kind: a term, or an unknown of each set's instrument."""
        own = [readings.prefix + kind for readings in self.sets if kind in readings.blocks]
        return own or ([kind] if kind in self.blocks else [])

    def fits(self, kind: str) -> bool:
        return any(name in self.unknown for name in self.named(kind))

    def with_unknown(self, *kinds: str) -> Problem:
        """The problem with the blocks that a user means by some names of unknowns."""
        names = list(self.unknown)
        for kind in kinds:
            names += self.named(NAMED + kind) or self.named(kind)
            if kind == "dispersion":
                names += [name for name in HIGHER_ORDERS if name in self.blocks]
        return replace(self, unknown=tuple(dict.fromkeys(names)))

    def without(self, names: Collection[str]) -> Problem:
        return replace(self, unknown=tuple(name for name in self.unknown if name not in names))

    @property
    def fits_terms(self) -> bool:
        """Whether any term of the equation is unknown, other than a factor on q."""
        return any(map(is_term, self.unknown))

    @property
    def is_dense(self) -> bool:
        """Whether the information of the data can be had as a matrix."""
        calibrated = {*self.named("gains"), *self.named("offsets")} & set(self.unknown)
        few = all(len(self.blocks[name].neutral) <= MOST_CALIBRATED for name in calibrated)
        return self.space.is_modal and few and all(own.is_pointwise for own in self.sets)

    @property
    def is_blind(self) -> bool:
        """Whether no reading has a phase."""
        return all(own.part == "intensity" for own in self.sets)

    @property
    def moves_freely(self) -> bool:
        """Whether each mode of any field just turns, at a rate that is known."""
        is_free = self.task.physics.is_uniform and self.task.physics.is_linear
        return self.space.displaces and is_free and not self.fits_terms

    @cached_property
    def free_phases(self) -> np.ndarray:
        """The ways to turn the components that change neither the equation nor the data: rows."""
        fixed = {
            own.component
            for own in self.sets
            if own.part != "intensity" and own.prefix + "gains" not in self.unknown
        }
        shot = self.shot
        return free_phases(self.task.physics, self.space.bounds, shot.scales, shot.duration, fixed)

    @cached_property
    def mean(self) -> np.ndarray:
        """That of the field's prior."""
        if self.guess is None:
            return np.zeros(self.space.size, complex)
        return self.space.analyse(self.guess)

    @cached_property
    def known_density(self) -> np.ndarray | None:
        """What is known beforehand of the initial |u|² at the space's points."""
        space, prior = self.space, self.task.extensions.prior
        if prior is None and not space.is_confined:
            return None
        x = space.points * self.shot.scales.length
        given = np.inf if prior is None else variance_of(prior, x)
        return np.where(space.inside, given, 0 if space.is_confined else np.inf)

    def neutral(self, c: np.ndarray) -> Parameters:
        """The parameters for a field, with the stated equation and a plain instrument."""
        parameters = {name: self.blocks[name].neutral for name in self.unknown} | {"field": c}
        for own in self.sets:
            first = own.first_values(set(own.own(parameters)))
            parameters |= {own.prefix + name: value for name, value in first.items()}
        return parameters | self.space.centre

    def continued(self, earlier: Parameters) -> tuple[Problem, Parameters]:
        """This problem centred on an earlier fit's parameters, and those in it.

        Their field must be in this space. The pixels may have been in other bins.
        """
        parameters = self.neutral(earlier["field"])
        for name, value in earlier.items():
            kept = name in self.unknown or name.endswith("gains")  # which hold a sensor's sign
            if kept and name in self.blocks and value.size == self.blocks[name].neutral.size:
                parameters[name] = value.reshape(self.blocks[name].neutral.shape)
        return self.centred(parameters)

    def centred(self, parameters: Parameters) -> tuple[Problem, Parameters]:
        """The problem in a space that suits the equation with these terms, and them in that."""
        space, parameters = self.space.centred(parameters)
        if space is self.space:
            return self, parameters
        sets = [own.in_space(space) for own in self.sets]
        return replace(self, space=space, sets=sets), parameters

    @property
    def everything(self) -> Used:
        return [np.ones(len(own.times), bool) for own in self.sets]

    def amplitude(self, own: Readings, parameters: dict[str, float]) -> float:
        """That of a set's run, for some values of the user's parameters."""
        values = self.task.physics.stated.values | parameters | dict(own.conditions.parameters)
        return terms.evaluated("amplitude", own.conditions.amplitude, values, "")

    def reaches(self) -> list[np.ndarray]:
        """For each sample, what its nonlinear phase grows with."""
        return [abs(self.amplitude(own, {})) ** 2 * own.times for own in self.sets]

    def runs(self) -> list[object]:
        """The conditions of each run, the gentlest first."""
        reaches: dict[object, float] = {}
        for own, reach in zip(self.sets, self.reaches(), strict=True):
            reaches[own.conditions.run] = max(reaches.get(own.conditions.run, 0), reach[-1])
        return sorted(reaches, key=reaches.__getitem__)

    def without_run(self, run: object) -> Used:
        return [np.full(len(own.times), own.conditions.run != run) for own in self.sets]

    def stages(self, used: Used, share: float, growth: float) -> Iterator[Used]:
        """Ever more of the used samples, from a share of them, in the order of their reach.

        A phase that has run away makes false minima. The last stage is not yet all of them.
        """
        reaches = self.reaches()
        ranked = np.sort(np.concatenate([r[mask] for r, mask in zip(reaches, used, strict=True)]))
        count = max(math.floor(share * len(ranked)), 2 if len(used) > 1 else 3)
        last = -1.0
        while count < len(ranked) and ranked[count - 1] < ranked[-1]:
            reach = ranked[count - 1]
            if reach > last:
                yield [mask & (r <= reach) for r, mask in zip(reaches, used, strict=True)]
            count = max(math.floor(growth * count), count + 1)
            last = reach
