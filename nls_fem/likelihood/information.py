"""The Fisher information Jᵀ W J as a dense matrix, which a narrow band can afford."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nls_fem.forward.model import Evaluation
from nls_fem.likelihood.readings import Readings

ROWS_PER_UNKNOWN = 12  # of the Jacobian, sampled for its Gram matrix
ENTRIES_AT_ONCE = 500_000


def information(
    readings: Readings, evaluation: Evaluation, weights: np.ndarray, exact: bool = False
) -> np.ndarray:
    """Unless it is `exact`, changes of the field are taken to move as in the linear equation."""
    propagator, phases = readings.propagator, readings.propagator.phases
    if not exact:
        turned = propagator.hats @ evaluation.motion.trajectory.global_phase
        phases = phases * np.exp(1j * turned)[:, None]
    plain = readings.part == "complex" and not (readings.unknown or readings.own_detector or exact)
    if plain and readings.present.mean(0).min() > 0.8:
        sensors = evaluation.parameters["gains"][:, None] * readings.sensors
        hermitian = linear_information(sensors, phases, weights)
        return np.kron(hermitian.real, np.eye(2)) + np.kron(hermitian.imag, [[0, -1], [1, 0]])
    return _sampled(readings, evaluation, weights, phases, exact)


def linear_information(sensors: np.ndarray, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(Gᴴ W G) ∘ (Eᴴ E), taking the weights for a factor of the sensor times one of the time."""
    in_time = weights.mean(1) / weights.mean()
    return ((sensors.conj().T * weights.mean(0)) @ sensors) * ((phases.conj().T * in_time) @ phases)


def _sampled(
    readings: Readings, evaluation: Evaluation, weights: np.ndarray, phases: np.ndarray, exact: bool
) -> np.ndarray:
    """The Gram matrix of the Jacobian's rows, at so many times as follow the band."""
    shared, own, places = _columns(readings, evaluation)
    (count, sensors), head = readings.data.shape, readings.field.stop + len(shared)
    periods = readings.basis.band_limit * np.ptp(readings.propagator.times) / np.pi
    stride = max(int(count / max(ROWS_PER_UNKNOWN * head / sensors, 1.5 * periods, 48)), 1)
    stride = 1 if {"exposure", "background"} & set(readings.unknown) else stride
    every = np.arange(stride // 2, count, stride)
    batches = np.array_split(
        every, min(len(every) * sensors * head // ENTRIES_AT_ONCE + 1, len(every))
    )
    # A real reading changes by Re(conj(slope) δ), where δ is the change of its signal.
    units = (1, 1j) if readings.part == "complex" else (1,)
    slopes = [evaluation.signal_gradient(np.full(weights.shape, unit)) for unit in units]

    gram, cross = np.zeros((head, head)), np.zeros((sensors, len(own), head))
    corner = np.zeros((sensors, len(own), len(own)))
    changes = _signal_changes(readings, evaluation, phases, batches, exact)
    for times, moved in zip(batches, changes, strict=True):
        root = np.sqrt(stride * weights[times])
        for unit, slope in zip(units, slopes, strict=True):
            rows = moved * (root * slope[times].conj())[..., None]
            rows = rows.real if exact else rows.conj().view(float)
            others = [(root * column[times] / unit).real for column in (*shared, *own)]
            rows = np.concatenate(
                [rows, *(row[..., None] for row in others[: len(shared)])], axis=2
            )
            gram += (flat := rows.reshape(-1, head)).T @ flat
            if own:
                columns = np.transpose(others[len(shared) :], (2, 0, 1))  # sensor, kind, time
                cross += columns @ rows.swapaxes(0, 1)
                corner += columns @ columns.swapaxes(1, 2)
    matrix = np.zeros((readings.unknowns.size,) * 2)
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
        if block.per_sensor:
            own += [evaluation.tangent({name: np.full(shape, unit)}) for unit in block.units]
            places += list(np.arange(place.start, place.stop).reshape(-1, len(block.units)).T)
        else:
            directions = np.eye(block.neutral.size).reshape(-1, *shape)
            shared += [evaluation.tangent({name: direction}) for direction in directions]
    return shared, own, np.array(places, int).reshape(-1, len(readings.sensors)).T


def _signal_changes(
    readings: Readings,
    evaluation: Evaluation,
    phases: np.ndarray,
    batches: list[np.ndarray],
    exact: bool,
) -> Iterator[np.ndarray]:
    """For each batch of times, the signals' derivative by the field: times × sensors × columns.

    It has a column for each real unknown if it is exact, and else one for each complex one.
    """
    propagator, sensors, basis = readings.propagator, readings.sensors, readings.basis
    if not exact:
        yield from (sensors * phases[times, None] for times in batches)
        return
    path = evaluation.motion.trajectory
    jacobians = propagator.jacobians(path, basis.values.full(), basis.duals.full())
    jacobian, knot = np.zeros(0), -1
    for times in batches:
        moved = np.empty((len(times), len(sensors), readings.field.stop), complex)
        for row, time in enumerate(times):
            while knot < np.abs(propagator.knots - propagator.times[time]).argmin():
                jacobian, knot = next(jacobians), knot + 1
            moved[row] = (sensors * phases[time]) @ jacobian
        yield moved
