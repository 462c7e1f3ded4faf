"""The curvature without a matrix: a diagonal guides the steps, and draws give the posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nls_fem.fit.curvature import (
    Curvature,
    Length,
    Minimiser,
    Promise,
    Round,
    dot,
    single_numbers,
    weighted_dot,
)
from nls_fem.fit.evaluation import Evaluation, moves_field
from nls_fem.fit.frames import Binned
from nls_fem.fit.prior import Prior, precision_at_points, white
from nls_fem.fit.problem import Problem
from nls_fem.forward.model import Parameters
from nls_fem.forward.unknowns import SENSORS, TIMES, Unknowns
from nls_fem.linalg.lbfgs import Descent
from nls_fem.priors import smooth_potential, spectral
from nls_fem.settings import thresholds

BRIEF_STEPS, STEPS = 60, 120  # of L-BFGS in a brief round, and in any other
MEMORY = 8  # pairs of L-BFGS
WINDOW, SHORT_WINDOW = 8, 2  # steps over which progress is measured, and compared with `accuracy`
SLOWEST = 4.0  # a scaled wavenumber: no mode's flux is taken to be weaker than this one's
STIFFEST = 0.5  # the prior's precision in space, over the data's; more would darken dim parts
WINGS = 5.0  # the modes that a field reaches, over the few that hold most of its power
# Radians of the shortest wave, over which a fitted field's density is averaged. A solid has as many
# independent values within fewer.
BLUR = 5.0
MOST_CG_STEPS = 80
GROWTH, GROWTH_STEPS = 0.05, 5  # CG ends once its solution grows by less in so many steps
DRAWN_MODES, MOST_DRAWS = 1000, 4  # independent deviations that the draws should hold together


class Diagonal(Curvature):
    """Its prior is `adaptive` only near the answer. Earlier on, that would hold a false minimum."""

    ROUNDS = 0, 1, 2, 4
    WORTH_TRYING = 0.05

    def __init__(self, problem: Problem, unknowns: Unknowns, adaptive: bool) -> None:
        super().__init__(problem, unknowns, adaptive)
        self.fitted = 2.0 * problem.space.modes
        self._products = 0  # with the Hessian, so far
        self._columns: dict[int, np.ndarray] = {}  # of the covariance, by their place

    def _update(self, rounds: Sequence[Round], last: bool) -> None:
        if last and rounds:  # the posterior is that under which the fit was found
            return
        unknowns = self.unknowns
        self.prior = Prior(self.problem, np.full(self.problem.space.size, np.inf))
        known = {}
        if "potential" in unknowns:
            probe = white(np.random.default_rng(0), unknowns.blocks["potential"].neutral.shape).real
            self._of_potential = self._probed("potential", probe) / dot(probe, probe) + 1e-300
        if "field" in unknowns:
            self._of_field = self._field_information()
            self.prior = self._new_prior()
            known["field"] = (1 + 1j) * self._of_field.ravel() + self.prior.diagonal["field"]
        if "potential" in unknowns:
            known["potential"] = self._of_potential + self.prior.diagonal["potential"]
        if unknowns.size:
            self._guide = Guide(self.evaluation, unknowns, self.weights, known)

    def _probed(self, name: str, probe: np.ndarray) -> float:
        """The information along a change of one block."""
        changes = self.evaluation.tangent({name: probe})
        return weighted_dot(changes, changes, self.weights)

    def _field_information(self) -> np.ndarray:
        """The diagonal of Jᵀ W J, as [component, mode]. A random probe gives its size."""
        shape = sensitivity(self.problem)
        probe = white(np.random.default_rng(0), shape.shape)
        sizes = [
            self._probed("field", np.kron(row, probe)) / dot(probe, shape * probe)
            for row in np.eye(self.problem.space.components)
        ]
        return np.outer(np.maximum(sizes, 1e-6 * max(sizes) + 1e-300), shape)

    def _new_prior(self) -> Prior:
        """One that follows the field's own spread, in wavenumber and in space."""
        problem, space, c = self.problem, self.problem.space, self.evaluation.parameters["field"]
        information = self._of_field.ravel()
        power = space.smoothed(np.abs(c) ** 2) + 1e-100
        variances = np.full(len(c), power.max())
        if self.adaptive:
            # A fitted mode is shrunk by its share γ of data, and MacKay's variance is |c|² / γ.
            own = power if problem.guess is None else space.smoothed(np.abs(c - problem.mean) ** 2)
            variances = own / 2 + np.sqrt(own**2 / 4 + 2 * own / information)
        variances = np.maximum(variances, spectral.FLOOR * 2 / information)
        at_points, lit = self._at_points(power.reshape(space.components, -1))
        return Prior(problem, variances, at_points, self._potential_prior(), lit)

    def _at_points(self, power: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | float]:
        """The prior's `at_points` and `lit`.

        Intensities say little about a dark region, and a fit would fill it with their noise.
        """
        problem, space, parameters = self.problem, self.problem.space, self.evaluation.parameters
        density = np.full((space.components, len(space.points)), np.inf)
        if problem.guess is not None:  # it lies near its guess, but may have far wider wings
            guessed = np.abs(problem.guess) ** 2
            peaks = guessed.max(1, keepdims=True)
            density = np.where(peaks > 0, peaks**0.75 * guessed**0.25, density)
        if self.adaptive:
            fitted = np.abs(space.synthesise(parameters["field"])).astype(float) ** 2
            density = space.blurred(fitted, min(BLUR, BLUR ** (2 / space.dim)))
        for own in problem.sets:
            if isinstance(own, Binned) and own.initial_density is not None:
                exposure = np.clip(own.own(parameters).get("exposure", [0])[0], -30, 30)
                density[own.component] = own.initial_density * math.exp(-exposure)
        if problem.known_density is not None:
            density = np.minimum(density, problem.known_density)
        if np.isinf(density).all():
            return None, 1.0
        # A field that is spread over n modes has n independent values in the box. The prior on the
        # modes counts them too, so this one takes no more than half of the band.
        power = power / power.max(1, keepdims=True)
        strong = power.sum(1, keepdims=True) ** 2 / np.sum(power**2, 1, keepdims=True)
        values = np.minimum(WINGS * strong, power.shape[1] / 2)
        typical = np.average(self._of_field, 1, power, keepdims=True) * space.volume
        typical *= space.size / space.modes  # the data tell only of the domain's share of a box
        floor = 2 * values / (STIFFEST * typical)
        lit = 1 - floor / (density + floor)
        return precision_at_points(problem, density + floor, values), lit

    def _potential_prior(self) -> np.ndarray | None:
        if "potential" not in self.unknowns:
            return None
        bounds, duration = self.problem.domain.bounds, self.problem.shot.duration
        wide = smooth_potential.wide(bounds, duration)
        if not self.adaptive:
            return wide
        mean = self.evaluation.parameters["potential"]
        covariance = np.diag(1 / (self._of_potential + 1 / wide))
        return smooth_potential.updated(bounds, duration, wide, mean, covariance)

    def descend(self, minimise: Minimiser, length: Length) -> Descent[Evaluation]:
        misfits = [own.misfit for own in self.weightings]
        excess = max((misfit.excess / max(misfit.total, 1e-30)) ** 2 for misfit in misfits)
        freedoms = self.fitted if "field" in self.unknowns else self.unknowns.size
        tolerated = self.problem.task.method._allowing(0, thresholds.ITERATION_SHARE)
        of_noise = thresholds.GAINED * freedoms
        negligible = tolerated**2 * self.signal

        def enough(values: Sequence[float], _: float) -> bool:
            def gain(steps: int) -> float:
                return values[-1 - steps] - values[-1] if len(values) > steps else np.inf

            little = of_noise + thresholds.GAINED_OF_EXCESS * excess * values[-1]
            return gain(SHORT_WINDOW) < negligible or gain(WINDOW) < little

        steps = STEPS if length > Length.BRIEF else BRIEF_STEPS
        return minimise(self._guide, steps, enough, MEMORY, rescale=True)

    def has_settled(self, descent: Descent[Evaluation], rounds: Sequence[Round]) -> bool:
        return descent.converged and rounds[-1].change <= thresholds.SETTLED_CHANGE

    def _solved(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, roughly, by preconditioned conjugate gradients."""
        unknowns = self.unknowns
        # A drift is held still, since it trades against a tilt, which is a convention.
        names = unknowns.blocks.keys() - self.problem.named("drift")
        x = np.zeros_like(right)
        residual = right * unknowns.mask(names)
        norms = [0.0] * GROWTH_STEPS
        direction = self._guide(residual)
        size = residual @ direction
        for _ in range(MOST_CG_STEPS):
            change = {k: v for k, v in unknowns.unpacked(direction).items() if k in names}
            moved = self.evaluation.tangent(change)
            weighted = [w * own for w, own in zip(self.weights, moved, strict=True)]
            image = unknowns.packed(self.evaluation.adjoint(weighted, names))
            image += unknowns.packed(self.prior.times(change)) + self._guide.damping * direction
            self._products += 1
            step = size / (direction @ image + 1e-300)
            x = x + step * direction
            residual = residual - step * image
            norms.append(float(np.linalg.norm(x[unknowns.places["field"]])))
            if norms[-1] - norms[-1 - GROWTH_STEPS] <= GROWTH * norms[-1]:
                break
            preconditioned = self._guide(residual)
            before, size = size, residual @ preconditioned
            direction = preconditioned + size / (before + 1e-300) * direction
        return x

    @cached_property
    def _draws(self) -> np.ndarray:
        """Deviations of all the unknowns, as rows whose outer products add up to the covariance."""
        method, unknowns = self.problem.task.method, self.unknowns
        if not (method.checks or method.std):
            return np.zeros((0, unknowns.size))
        rows = []
        for seed in range(min(math.ceil(DRAWN_MODES / self.problem.space.modes), MOST_DRAWS)):
            random = np.random.default_rng(seed)
            noise = []
            for weights, readings in zip(self.weights, self.evaluation.readings, strict=True):
                z = np.sqrt(weights) * white(random, weights.shape)
                noise.append(z if np.iscomplexobj(readings) else z.real)
            right = unknowns.packed(self.evaluation.adjoint(noise, unknowns.blocks))
            rows.append(self._solved(right + unknowns.packed(self.prior.draw(random))))
            if self._products * self.evaluation.work > thresholds.DRAWS_WORK:
                break
        draws = np.array(rows) / math.sqrt(len(rows))
        # A few rough draws miss how the field moves with a number of the equation.
        terms = [name for name in single_numbers(unknowns) if moves_field([name])]
        for place in np.flatnonzero(unknowns.mask(terms)).tolist():
            column = self._column(place)
            if column[place] > 0:
                draws = draws - np.outer(draws[:, place], column / column[place])
                draws = np.vstack([draws, column / math.sqrt(column[place])])
        return draws

    @property
    def deviations(self) -> np.ndarray:
        return np.ascontiguousarray(self._draws[:, self.unknowns.places["field"]]).view(complex)

    def covariance(self, names: Sequence[str]) -> np.ndarray:
        mask = self.unknowns.mask(names)
        if "potential" in names:
            return self._draws[:, mask].T @ self._draws[:, mask]
        places = np.flatnonzero(mask).tolist()
        columns = np.array([self._column(place)[mask] for place in places])
        # The solves are rough, but no covariance is less than that with all else known.
        chosen = mask[self._guide.numbers]
        least = np.linalg.inv(np.linalg.inv(self._guide.of_numbers)[np.ix_(chosen, chosen)])
        deviations = np.sqrt(least.diagonal())
        scales = np.outer(deviations, deviations)
        excess, directions = np.linalg.eigh(((columns + columns.T) / 2 - least) / scales)
        return least + scales * ((directions * np.maximum(excess, 0)) @ directions.T)

    def _column(self, place: int) -> np.ndarray:
        if place not in self._columns:
            self._columns[place] = self._solved(np.eye(1, self.unknowns.size, place)[0])
        return self._columns[place]

    def variances(self, name: str) -> np.ndarray:
        return Guide(self.evaluation, self.problem.unknowns([name]), self.weights, {}).scale

    def promises(
        self,
        evaluation: Evaluation,
        unknowns: Unknowns,
        weights: Sequence[np.ndarray],
        further: Sequence[Sequence[str]],
        rough: bool,
    ) -> list[Promise]:
        """With the field held still, each is a lower bound on the fall."""
        gradient = self._gradient(evaluation, unknowns, weights)
        found = []
        for names in further:
            own = Unknowns([block for name, block in unknowns.blocks.items() if name in names])
            score = gradient[unknowns.mask(names)]
            fall = score @ Guide(evaluation, own, weights, {})(score)
            found.append(Promise(fall, own.size, math.inf))
        return found


def sensitivity(problem: Problem) -> np.ndarray:
    """In proportion to what the data tell of each mode of a component."""
    squares = problem.space.squares
    flux = any(own.shot.data.quantity == "flux" for own in problem.sets)
    return squares + SLOWEST**2 if flux else np.ones(len(squares))


class Guide:
    """About the inverse of the Hessian: a diagonal, and a small matrix for the single numbers.

    It is zero along each gauge. `known` holds the Hessian's diagonal for some blocks.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        unknowns: Unknowns,
        weights: Sequence[np.ndarray],
        known: Parameters,
    ) -> None:
        blocks = unknowns.blocks
        sizes = [block.size for block in blocks.values()]
        self.damping = np.repeat([block.damping for block in blocks.values()], sizes)
        self.numbers = unknowns.mask(single_numbers(unknowns))
        diagonal = unknowns.packed(known)
        columns = []
        for name in (name for name in blocks if name not in known):
            for change, places in unknowns.directions(name):
                changes = evaluation.tangent({name: change})
                if blocks[name].axis is None:
                    columns.append(changes)
                    continue
                others = SENSORS if blocks[name].axis == TIMES else TIMES
                for values, w in zip(changes, weights, strict=True):
                    if values.any():
                        sums = np.sum(w * np.abs(values) ** 2, axis=others)
                        diagonal[places[: len(sums)]] += sums
        self.scale = (diagonal > 0) / (diagonal + self.damping + 1e-300)
        products = [weighted_dot(one, other, weights) for one in columns for other in columns]
        gram = np.reshape(products, (len(columns), len(columns)))
        ridge = self.damping[self.numbers] + 1e-5 * gram.diagonal() + 1e-100
        self.of_numbers = np.linalg.inv(gram + np.diag(ridge))
        self._gauges = [
            unknowns.packed({name: unit * block.gauge(evaluation.parameters[name])})
            for name, block in blocks.items()
            if block.gauge and "field" in unknowns
            for unit in block.units
        ]

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        step = self.scale * gradient
        step[self.numbers] = self.of_numbers @ gradient[self.numbers]
        for gauge in self._gauges:
            along = self.scale * gauge
            step -= along * (gauge @ step / (gauge @ along + 1e-300))
        return step
