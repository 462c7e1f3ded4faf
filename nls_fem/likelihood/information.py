"""The Fisher information Jᵀ W J as a dense matrix, which a narrow band can afford."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from nls_fem.forward.model import Evaluation
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.likelihood import jacobians
from nls_fem.likelihood.readings import Readings
from nls_fem.linalg.dense import times_real

ROWS_PER_UNKNOWN = 12  # of the Jacobian, sampled for its Gram matrix
ENTRIES_AT_ONCE = 500_000


def information(
    readings: Readings, evaluation: Evaluation, weights: np.ndarray, exact: bool = False
) -> np.ndarray:
    """Unless it is `exact`, changes of the field are taken to move as in the linear equation."""
    uneven = readings.unknowns.blocks.keys() & set(PER_FRAME) or readings.own_detector
    if readings.part != "complex" or uneven or exact or readings.present.mean(0).min() < 0.8:
        return sampled_information(readings, evaluation, weights, exact)
    return _separable(readings, evaluation, weights)


def _separable(readings: Readings, evaluation: Evaluation, weights: np.ndarray) -> np.ndarray:
    """For complex readings, with the weights taken for a sensor's factor times a time's."""
    stride = _stride(readings, 0) if "potential" in readings.unknowns else 1
    times = np.arange(stride // 2, len(weights), stride)
    gains = evaluation.parameters["gains"]
    phases = _phases(evaluation)[times]
    sensors = readings.sensors if np.all(gains == 1) else gains[:, None] * readings.sensors
    weights = stride * weights[times]
    hermitian = linear_information(sensors, phases, weights)
    field = np.kron(hermitian.real, np.eye(2)) + np.kron(hermitian.imag, [[0, -1], [1, 0]])

    shared, own, places = _columns(readings, evaluation)
    shared, own = ([column[times] for column in columns] for columns in (shared, own))
    if "potential" in readings.unknowns:
        scattered = np.array(list(_by_potential(readings, evaluation, times))) * gains[:, None]
        shared[:0] = scattered.transpose(2, 0, 1)
    if not (shared or own):
        return field
    root = np.sqrt(np.outer(weights.mean(1) / weights.mean(), weights.mean(0)))
    of_all, of_each = (root * np.reshape(c, (-1, *root.shape)) + 0j for c in (shared, own))

    def with_field(column: np.ndarray) -> np.ndarray:
        """A weighted column's products with the field's, for each sensor."""
        return ((root * column).T @ phases.conj() * sensors.conj()).view(float)

    cross = np.reshape([with_field(column).sum(0) for column in of_all], (-1, len(field)))
    rows = of_all.reshape(len(of_all), root.size).view(float)
    gram = np.block([[field, cross.T], [cross, rows @ rows.T]])
    if not own:
        return gram
    each = of_each.transpose(2, 0, 1).conj()  # sensor, kind, time
    border = np.stack([with_field(column) for column in of_each], 1), (each @ of_all.T).real
    return _bordered(gram, np.concatenate(border, 2), (each @ of_each.T).real, places)


def linear_information(sensors: np.ndarray, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(Gᴴ W G) ∘ (Eᴴ E), taking the weights for a factor of the sensor times one of the time."""
    in_time = weights.mean(1) / weights.mean()
    return ((sensors.conj().T * weights.mean(0)) @ sensors) * ((phases.conj().T * in_time) @ phases)


def sampled_information(
    readings: Readings, evaluation: Evaluation, weights: np.ndarray, exact: bool = False
) -> np.ndarray:
    """The Gram matrix of the Jacobian's rows, at so many times as follow the band."""
    shared, own, places = _columns(readings, evaluation)
    count, sensors = readings.data.shape
    head = readings.unknowns.size - places.size  # the unknowns that all sensors share
    stride = _stride(readings, ROWS_PER_UNKNOWN * head)
    every = np.arange(stride // 2, count, stride)
    batches = np.array_split(
        every, min(len(every) * sensors * head // ENTRIES_AT_ONCE + 1, len(every))
    )
    # A real reading changes by Re(conj(slope) δ), where δ is the change of its signal.
    units = (1, 1j) if readings.part == "complex" else (1,)
    slopes = [evaluation.signal_gradient(np.full(weights.shape, unit)) for unit in units]

    gram = np.zeros((head, head))
    cross = np.zeros((sensors, len(own), head))
    corner = np.zeros((sensors, len(own), len(own)))
    by_field = _by_field(readings, evaluation, every, exact)
    by_potential = _by_potential(readings, evaluation, every)
    for times in batches:
        moved = np.array(list(itertools.islice(by_field, len(times))))
        scattered = np.zeros((len(times), sensors, 0))
        if "potential" in readings.unknowns:
            scattered = np.array(list(itertools.islice(by_potential, len(times))))
        root = np.sqrt(stride * weights[times])
        for unit, slope in zip(units, slopes, strict=True):
            factor = (root * slope[times].conj())[..., None]
            rows = (moved * factor).real if exact else (moved * factor).conj().view(float)
            others = [(root * column[times] / unit).real for column in (*shared, *own)]
            of_shared = (row[..., None] for row in others[: len(shared)])
            rows = np.concatenate([rows, (scattered * factor).real, *of_shared], axis=2)
            gram += (flat := rows.reshape(-1, head)).T @ flat
            if own:
                columns = np.transpose(others[len(shared) :], (2, 0, 1))  # sensor, kind, time
                cross += columns @ rows.swapaxes(0, 1)
                corner += columns @ columns.swapaxes(1, 2)
    return _bordered(gram, cross, corner, places)


def _bordered(
    gram: np.ndarray, cross: np.ndarray, corner: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The whole matrix. The first axis of `cross`, `corner` and `places` is that of the sensors."""
    head = len(gram)
    matrix = np.zeros((head + places.size,) * 2)
    matrix[:head, :head], matrix[places, :head] = gram, cross
    matrix[:head, head:] = matrix[head:, :head].T
    matrix[places[:, :, None], places[:, None]] = corner
    return matrix


def _columns(
    readings: Readings, evaluation: Evaluation
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """The Jacobian's columns for the unknowns other than the field, as arrays like the readings.

    The first list has one for each unknown that all sensors share. The second has one for each
    kind of the sensors' own, which holds that of every sensor. The places of those in the vector
    of unknowns follow, as sensors × kinds.
    """
    shared, own, places = [], [], []
    for name, block in list(readings.unknowns.blocks.items())[1:]:
        shape, place = block.neutral.shape, readings.unknowns.places[name]
        if name == "potential":  # its columns are found together
            continue
        if block.per_sensor:
            own += [evaluation.tangent({name: np.full(shape, unit)}) for unit in block.units]
            places += list(np.arange(place.start, place.stop).reshape(-1, len(block.units)).T)
        else:
            directions = np.eye(block.neutral.size).reshape(-1, *shape)
            shared += [evaluation.tangent({name: direction}) for direction in directions]
    return shared, own, np.array(places, int).reshape(-1, len(readings.sensors)).T


def _stride(readings: Readings, rows: int) -> int:
    """The step between the times that are sampled: enough to follow the band, and for some rows."""
    if {"exposure", "background"} & set(readings.unknown):
        return 1
    count, sensors = readings.data.shape
    half_periods = readings.basis.band_limit * np.ptp(readings.times) / np.pi
    return max(int(count / max(rows / sensors, 1.5 * half_periods, 48)), 1)


def _phases(evaluation: Evaluation) -> np.ndarray:
    """The modes' linear motion, with the phase that the whole field gains: times × modes."""
    path = evaluation.motion.trajectory
    turned = path.propagator.hats @ path.global_phase
    return path.propagator.phases * np.exp(1j * turned)[:, None]


def _by_field(
    readings: Readings, evaluation: Evaluation, times: np.ndarray, exact: bool
) -> Iterator[np.ndarray]:
    """At each of some samples, the signal's derivative by the field: sensors × columns.

    It has a column for each real unknown if it is exact, and else one for each complex one.
    """
    path = evaluation.motion.trajectory
    if not exact:
        return (readings.sensors * row for row in _phases(evaluation)[times])
    matrices = jacobians.by_field(readings.basis, path)
    return _read(readings, matrices, path.propagator.phases, times)


def _by_potential(
    readings: Readings, evaluation: Evaluation, times: np.ndarray
) -> Iterator[np.ndarray]:
    """The same for the coefficients of an unknown potential."""
    matrices = jacobians.by_potential(readings.basis, evaluation.motion.trajectory)
    yield from _read(readings, matrices, _phases(evaluation), times)


def _read(
    readings: Readings, matrices: Iterator[np.ndarray], phases: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    nearest = jacobians.at_times(matrices, readings.propagator.knots, readings.times[times])
    for row, matrix in zip(phases[times], nearest, strict=True):
        yield times_real(readings.sensors, row[:, None] * matrix)
