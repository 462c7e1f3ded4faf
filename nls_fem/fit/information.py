"""The Fisher information Jᵀ W J as a dense matrix, for readings of eigenmodes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nls_fem.fit.evaluation import Evaluation
from nls_fem.forward.split_step import Trajectory
from nls_fem.forward.unknowns import SENSORS, TIMES, Unknowns
from nls_fem.linalg.dense import real_columns

ROWS_PER_UNKNOWN = 12  # of the Jacobian, sampled for its Gram matrix
SEPARABLE_TIMES = 300  # that are sampled at least, where the information has a closed form
EVEN_SHARE = 0.8  # of the times at which every sensor must have a weight, for that closed form
ENTRIES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Column:
    """The change of some readings with one unknown, or with one of each time or of each sensor."""

    values: np.ndarray
    places: np.ndarray  # in the vector of unknowns
    axis: int | None

    def at(self, times: np.ndarray) -> Column:
        places = self.places[times] if self.axis == TIMES else self.places
        return Column(self.values[times], places, self.axis)

    def real_part(self, root: np.ndarray, unit: complex) -> Column:
        """Its part along the unit 1 or i, times the root of the weights."""
        return Column((root * self.values / unit).real, self.places, self.axis)


def information(
    evaluation: Evaluation,
    unknowns: Unknowns,
    weights: Sequence[np.ndarray],
    exact: bool = False,
    sampled: bool = False,
) -> np.ndarray:
    """Jᵀ W J. Unless it is `exact`, changes of the field move as in the linear equation.

    Unless it is `sampled`, complex readings get a closed form, which needs nearly even weights.
    """
    columns: list[list[Column]] = [[] for _ in weights]
    for name in unknowns.blocks.keys() - {"field", "potential"}:
        for change, places in unknowns.directions(name):
            for own, values in zip(columns, evaluation.tangent({name: change}), strict=True):
                if values.any():
                    own.append(Column(values, places, unknowns.blocks[name].axis))
    gram = np.zeros((unknowns.size,) * 2)
    for number, branch in enumerate(evaluation.branches):
        jacobian = Jacobian(evaluation, number, unknowns, weights[number], columns[number])
        readings, kinds = branch.readings, {column.axis for column in columns[number]}
        even = weights[number].all(0).any() and (weights[number] > 0).mean(0).min() >= EVEN_SHARE
        plain = readings.part == "complex" and not readings.shot.task.extensions.detector
        if plain and even and not (exact or sampled or TIMES in kinds):
            jacobian.add_separable(gram)
        else:
            jacobian.add_sampled(gram, exact)
    return gram


def linear_information(sensors: np.ndarray, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(Gᴴ W G) ∘ (Eᴴ E), taking the weights for a factor of the sensor times one of the time."""
    in_time = weights.mean(1) / weights.mean()
    return ((sensors.conj().T * weights.mean(0)) @ sensors) * ((phases.conj().T * in_time) @ phases)


class Jacobian:
    """That of one branch. `columns` are for all unknowns but the field and a potential."""

    def __init__(
        self,
        evaluation: Evaluation,
        number: int,
        unknowns: Unknowns,
        weights: np.ndarray,
        columns: Sequence[Column],
    ) -> None:
        self.unknowns, self.weights, self.columns = unknowns, weights, columns
        self.branch, self.detected = evaluation.branches[number], evaluation.detected[number]
        self.path = evaluation.motions[self.branch.run].trajectory
        readings = self.branch.readings
        self.gains = readings.own(evaluation.parameters).get("gains")
        self.sensors = np.tile(readings.matrix, readings.space.components)
        # The run's first envelope shows its amplitude.
        c = evaluation.parameters["field"]
        self.amplitude = complex(
            np.vdot(c, self.path.sweep.envelopes[0]) / (np.vdot(c, c) + 1e-300)
        )

    def _path_at(self, times: np.ndarray) -> Trajectory:
        return self.path.at(self.branch.readings.times[times])

    def phases(self, times: np.ndarray) -> np.ndarray:
        """How each initial coefficient moves the same mode of the component that is read."""
        return self.amplitude * self._path_at(times).weak_motion[:, self.branch.readings.component]

    def add_separable(self, gram: np.ndarray) -> None:
        """Add the closed form, which takes the weights for a sensor's factor times a time's."""
        rows = 0 if "potential" in self.unknowns else SEPARABLE_TIMES * len(self.sensors)
        times = self._times(rows)
        field, gains = self.unknowns.places["field"], self.gains
        weights = self.weights[times] * len(self.weights) / len(times)
        sensors = self.sensors if gains is None else gains[:, None] * self.sensors
        phases = self.phases(times)
        hermitian = linear_information(sensors, phases, weights)
        # The rows of a coefficient's real and imaginary part, each as pairs of real numbers.
        gram[field, field][0::2] += hermitian.conj().view(float)
        gram[field, field][1::2] += (1j * hermitian.conj()).view(float)

        columns = [own.at(times) for own in self.columns]
        if "potential" in self.unknowns:
            scattered = np.array(list(self._by_potential(times))).transpose(2, 0, 1)
            places = np.flatnonzero(self.unknowns.mask(["potential"]))[:, None]
            scattered *= 1 if gains is None else gains
            columns += [Column(*pair, None) for pair in zip(scattered, places, strict=True)]
        root = np.sqrt(np.outer(weights.mean(1) / weights.mean(), weights.mean(0)))
        conjugates = phases.conj().astype("c8")
        for column in columns:
            cross = (root**2 * column.values).T.astype("c8") @ conjugates * sensors.conj()
            cross = np.ascontiguousarray(cross, complex).view(float)
            cross = cross if column.axis == SENSORS else cross.sum(0, keepdims=True)
            gram[column.places, field] += cross
            gram[field, column.places] += cross.T
        if not columns:
            return
        for unit in (1, 1j):
            weighted = [own.real_part(root, unit) for own in columns]
            _add_rows(gram, np.zeros((*root.shape, 0)), np.zeros(0, int), weighted)

    def add_sampled(self, gram: np.ndarray, exact: bool) -> None:
        """Add the Gram matrix of the rows at so many times as follow the band."""
        places = np.flatnonzero(self.unknowns.mask(["field", "potential"]))
        per_time = any(column.axis == TIMES for column in self.columns)
        every = self._times(np.inf if per_time else ROWS_PER_UNKNOWN * len(places))
        share = np.count_nonzero(self.weights.any(1)) / len(every)
        # A real reading changes by Re(conj(slope) δ), where δ is the change of its signal.
        units = (1, 1j) if self.branch.readings.part == "complex" else (1,)
        ones = np.ones(self.weights.shape, self.detected.value.dtype)
        slopes = [self.detected.adjoint(unit * ones, ())[0] for unit in units]
        if exact:
            by_field = self._by_field(every)
        else:
            by_field = (self.sensors * row for row in self.phases(every))
        by_potential = self._by_potential(every)
        batches = len(every) * len(self.sensors) * len(places) // ENTRIES_AT_ONCE + 1
        for times in np.array_split(every, min(batches, len(every))):
            moved = np.array(list(itertools.islice(by_field, len(times))))
            scattered = np.zeros((*moved.shape[:2], 0))
            if "potential" in self.unknowns:
                scattered = np.array(list(itertools.islice(by_potential, len(times))))
            root = np.sqrt(share * self.weights[times])
            for unit, slope in zip(units, slopes, strict=True):
                factor = (root * slope[times].conj())[..., None]
                rows = (moved * factor).real if exact else (moved * factor).conj().view(float)
                rows = np.concatenate([rows, (scattered * factor).real], 2)
                columns = [own.at(times).real_part(root, unit) for own in self.columns]
                _add_rows(gram, rows, places, columns)

    def _times(self, rows: float) -> np.ndarray:
        """Those that are sampled: enough to follow the band, and for so many rows."""
        readings, used = self.branch.readings, np.flatnonzero(self.weights.any(1))
        half_periods = readings.space.limit * np.ptp(readings.times[used]) / np.pi
        stride = max(int(len(used) / max(rows / len(self.sensors), 1.5 * half_periods, 48)), 1)
        return used[stride // 2 :: stride]

    def _by_field(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """At some samples, the signal's exact derivative by the field's real unknowns."""
        changes = self.amplitude * np.kron(np.eye(self.sensors.shape[1]), [[1], [1j]])
        step = self._path_at(times).propagator
        return self._read(self.path.sweep.jacobians(changes), step.phases, times)

    def _by_potential(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """The same by a potential's coefficients, in Born's approximation.

        What each shape scatters moves on as in the linear equation, with the field's global phase.
        """
        path, step = self.path, self._path_at(times).propagator
        shapes = np.vstack([own.shapes for own in step.basis.terms.components]).T.astype("f4")

        def scattered() -> Iterator[np.ndarray]:
            change = np.zeros((len(shapes), len(step.rates)), complex)
            yield change
            for n, turn in enumerate(step.turns):
                factor = -1j * step.steps[n] * np.exp(-1j * path.global_phase[n])
                change = change + factor * step.basis.analyse(path.sweep.fields[n] * shapes) / turn
                yield change

        turned = np.exp(1j * step.hats @ path.global_phase)[:, None]
        yield from self._read(scattered(), step.phases * turned, times)

    def _read(
        self, envelopes: Iterator[np.ndarray], phases: np.ndarray, times: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Sensors × columns at each sample, from the envelope's changes at the nearest knot."""
        readings, step = self.branch.readings, self.path.propagator
        changes, reached = np.zeros(0), -1
        for t, turned in zip(readings.times[times], phases, strict=True):
            while reached < np.abs(step.knots - t).argmin():
                changes = next(envelopes)
                reached += 1
            own = np.hsplit(changes * turned, readings.space.components)[readings.component]
            yield real_columns(readings.matrix, own).T


def _add_rows(
    gram: np.ndarray, rows: np.ndarray, places: np.ndarray, columns: Sequence[Column]
) -> None:
    """Add the Gram matrix of real rows [time, sensor, place], beside some further columns."""
    shared = [column for column in columns if column.axis is None]
    if shared:
        rows = np.concatenate([rows, np.stack([own.values for own in shared], 2)], axis=2)
        places = np.concatenate([places, *(own.places for own in shared)])
    shape = rows.shape[:2]
    rows = rows.reshape(shape[0] * shape[1], -1)
    if len(places) == len(gram) and np.all(np.diff(places) > 0):
        gram += rows.T @ rows
    else:
        gram[np.ix_(places, places)] += rows.T @ rows
    if not (others := [column for column in columns if column.axis is not None]):
        return
    # Each of these has one entry in a row, at the place of that row's time or sensor.
    where = [own.places[:, None] if own.axis == TIMES else own.places for own in others]
    indices = np.stack([np.broadcast_to(own, shape) for own in where], 2).ravel()
    entries = np.stack([own.values for own in others], 2).ravel()
    row_starts = len(others) * np.arange(len(rows) + 1)
    side = sparse.csr_array((entries, indices, row_starts), (len(rows), len(gram)))
    cross, corner = side.T @ rows, (side.T @ side).tocoo()
    gram[:, places] += cross
    gram[places] += cross.T
    gram[corner.row, corner.col] += corner.data
