"""The forward model against independent solutions, and its derivatives against differences."""

from functools import partial

import numpy as np
import pytest

import nls_fem
from helpers import MESHES, altered, discretised, distance, interval, line_data, packet
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import observation
from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis, Interpolation
from nls_fem.forward import detector
from nls_fem.forward.fourier import FourierBasis
from nls_fem.forward.model import Model
from nls_fem.forward.modes import ClosedFormModes, MeshModes
from nls_fem.forward.pade import PadeStep
from nls_fem.forward.pixels import pixels
from nls_fem.forward.split_step import split_step_for
from nls_fem.forward.stepping import MeshPropagator
from nls_fem.geometry.scales import Scales
from nls_fem.instrument.record import screen
from nls_fem.likelihood.information import information
from nls_fem.likelihood.readings import Readings, neutral
from nls_fem.model.physics import Physics, pose

MEDIA = {
    "cubic": {},
    "rich": {
        "nonlinearity": "s / (1 + s / 5)",
        "q": lambda x, t: 4 + x[0] * np.cos(9 * t),
        "potential": lambda x, t: 30 * x[0] * np.sin(20 * t),
        "loss": lambda x: 1 + 8 * x[0] ** 2,
    },
    "named": {
        "p": 2,
        "q": "a * (2 + x)",
        "potential": "w * x**2",
        "loss": "g",
        "parameters": {"a": 1.5, "w": 20.0, "g": 1.0},
    },
}
EVERY_UNKNOWN = ("q", "gains", "offsets", "exposure", "background")


def draw(like, random):
    real = random.normal(size=np.shape(like))
    return real + 1j * random.normal(size=np.shape(like)) if np.iscomplexobj(like) else real


def check_derivatives(model, parameters, lengths):
    """For each parameter: the dot-product test of the adjoint, and Taylor's test of the tangent."""
    random, run = np.random.default_rng(1), model(parameters)
    weights = draw(run.readings, random).astype(run.readings.dtype)
    gradient = run.adjoint(weights, lengths)
    for name, length in lengths.items():
        change = (length * draw(parameters[name], random)).astype(parameters[name].dtype)
        tangent = run.tangent({name: change})
        scale = np.linalg.norm(tangent) * np.linalg.norm(weights) / np.sqrt(weights.size)
        paired = np.vdot(gradient[name], change).real
        assert paired == pytest.approx(np.vdot(weights, tangent).real, abs=2e-3 * scale), name
        ahead, behind = (
            model(parameters | {name: parameters[name] + sign * change}).readings
            for sign in (1, -1)
        )
        assert distance((ahead - behind) / 2, tangent) < 0.01, name


def by_eigenmodes(medium, part="complex", unknown=(), samples=1201, kind=MeshModes):
    data = altered(line_data(), detector.PARTS[part](line_data().flux, {}).value, part=part)
    task = Task(*pose(MESHES / "interval.geo", nls_fem.Equation(**MEDIA[medium])), nls_fem.Method())
    domain = task.geometry.domain(0.1)
    record = screen(data, task.physics.scales(domain), None, data.times[samples - 1])
    mesh = partial(Discretisation, domain, task.physics, 4, 0.0, 0.3)
    modes = kind(task, record.scales, 0.3, 900.0, mesh).find()
    basis = modes.basis(
        modes.at_points(), lambda name, *arguments: getattr(modes, name)(*arguments)
    )
    parameters = neutral(record, modes.coefficients_of(packet(modes.discrete.x.T)))
    parameters |= {k: block.neutral for k, block in basis.terms.blocks.items() if k in unknown}
    propagator = split_step_for(basis, record.times, record.duration, parameters)[0]
    sensors = modes.read_at(data.points, "flux", "")
    return Readings(basis, propagator, sensors, record, unknown), parameters


def by_transforms(equation, axes, interior=None):
    physics, scales = Physics(equation, None), Scales(1.0, 1.0)
    coefficient = partial(physics.at, scales=scales)
    return FourierBasis(axes, physics, scales, coefficient, interior=interior)


def projected(axes, field):
    x, y = (axis.grid(200) for axis in axes)
    values = field(np.array(np.meshgrid(x, y, indexing="ij")))
    c = axes[0].values(x).conj().T @ values @ axes[1].values(y).conj() / 200**2
    return c.ravel().astype("c8")


def gaussian(x, t=0.0):
    """A moving packet of the linear equation in open space."""
    width = 0.2**2 + 4j * t
    moved = (x[0] + 0.1 - 12 * t) ** 2 + (x[1] - 0.1) ** 2
    return 0.2**2 / width * np.exp(-moved / width + 6j * x[0] - 36j * t)


@pytest.mark.parametrize("kind", [MeshModes, ClosedFormModes])
def test_eigenmodes_move_as_a_spectral_solver_does(kind):
    readings, parameters = by_eigenmodes("cubic", kind=kind)
    assert distance(readings.model(parameters).readings, line_data().flux) < 0.004


@pytest.mark.parametrize("part", detector.PARTS)
@pytest.mark.parametrize("medium", MEDIA)
def test_the_derivatives_by_eigenmodes(medium, part):
    readings, parameters = by_eigenmodes(medium, part, EVERY_UNKNOWN, samples=300)
    random, unknowns = np.random.default_rng(0), readings.unknowns
    parameters = unknowns.moved(parameters, 0.05 * random.normal(size=unknowns.size))
    check_derivatives(
        readings.model, parameters, {"field": 1e-3} | dict.fromkeys(EVERY_UNKNOWN, 0.01)
    )


@pytest.mark.parametrize("kind", [MeshModes, ClosedFormModes])
def test_the_derivatives_by_the_equations_terms(kind):
    lengths = {"dispersion": 1e-3, "loss": 0.05, "potential": 0.1, "dispersion_k4": 1e-6}
    lengths |= {"damping_k2": 1e-4, "parameter/a": 0.05, "parameter/w": 0.5, "parameter/g": 0.05}
    readings, parameters = by_eigenmodes("named", "complex", lengths, 300, kind)
    parameters |= {k: parameters[k] + 3 * length for k, length in lengths.items()}
    check_derivatives(readings.model, parameters, lengths | {"field": 1e-3})


@pytest.mark.parametrize("medium", ["cubic", "named", "rich"])
def test_the_compiled_sweeps_are_those_in_numpy(medium, monkeypatch):
    readings, parameters = by_eigenmodes(medium, samples=300)
    change = {"field": draw(parameters["field"], np.random.default_rng(0)), "q": np.array(0.3)}

    def results():
        run = readings.model(parameters)
        gradient = run.adjoint(run.readings, change)
        return run.readings, run.tangent(change), gradient["field"], gradient["q"]

    compiled = results()
    monkeypatch.setattr("nls_fem.forward.sweeps.Sweep._is_compiled", False)
    assert max(map(distance, compiled, results())) < 1e-4


@pytest.mark.parametrize("room", [1e9, 0], ids=["kept", "recomputed"])
@pytest.mark.parametrize("medium", ["cubic", "rich"])
def test_the_derivatives_by_steps_on_a_mesh(medium, room):
    discrete = discretised(nls_fem.Domain(interval(24)), 4, 0.05, **MEDIA[medium])
    observe = observation(discrete, np.array([[-1.0], [1.0]]), "flux", "")
    linear, times = PadeStep(discrete, 1e-3, 150.0, exact=True), np.linspace(0.003, 0.05, 30)
    model = Model(MeshPropagator(linear, observe, times, 0.05, room=room), [], [detector.intensity])
    parameters = {"field": packet(discrete.x.T), "q": np.array(1.3)}
    assert bool(model(parameters).motion.trajectory.checkpoints) == (not room)
    check_derivatives(model, parameters, {"field": 1e-4, "q": 0.01})


@pytest.mark.parametrize("part", detector.PARTS)
@pytest.mark.parametrize("medium", ["cubic", "rich"])
def test_the_dense_information_is_the_tangents_gram_matrix(medium, part):
    readings, parameters = by_eigenmodes(medium, part, ("q", "gains", "offsets"))
    random, unknowns = np.random.default_rng(0), readings.unknowns
    run = readings.model(unknowns.moved(parameters, 0.05 * random.normal(size=unknowns.size)))
    gram = information(readings, run, np.ones(readings.data.shape), exact=True)
    for name in unknowns.blocks:
        change = {name: unknowns.unpacked(random.normal(size=unknowns.size))[name]}
        step = unknowns.packed(change)
        assert step @ gram @ step == pytest.approx(
            np.linalg.norm(run.tangent(change)) ** 2, rel=0.1
        )


@pytest.mark.parametrize("unknown", [("q",), ("gains", "offsets"), ("q", "gains", "offsets")])
def test_the_information_in_a_linear_wave_is_exact_for_separable_weights(unknown):
    readings, parameters = by_eigenmodes("cubic", "complex", unknown, samples=300)
    random, unknowns = np.random.default_rng(0), readings.unknowns
    parameters = unknowns.moved(parameters, 0.05 * random.normal(size=unknowns.size))
    run = readings.model(parameters | {"q": np.array(0.0)})
    weights = np.outer(*(0.5 + random.random(count) for count in readings.data.shape))
    columns = [np.sqrt(weights) * run.tangent(unknowns.unpacked(e)) for e in np.eye(unknowns.size)]
    jacobian = np.reshape(columns, (unknowns.size, -1))
    gram = (jacobian.conj() @ jacobian.T).real
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    assert np.abs((information(readings, run, weights) - gram) / sizes).max() < 1e-3


@pytest.mark.parametrize("ends", [("periodic", "periodic"), ("DD", "NN"), ("DN", "ND")])
@pytest.mark.parametrize("modes", [21, 61])  # few enough for matrices, and enough for transforms
@pytest.mark.parametrize("medium", ["linear", "rich"])
def test_the_derivatives_by_transforms(medium, modes, ends):
    axes = [Axis(-1.0, 2.0, end, modes) for end in ends]
    basis = by_transforms(nls_fem.Equation(**MEDIA.get(medium, {"q": 0})), axes)
    centres, random = [-0.8 + np.arange(n) / 32 for n in (50, 44)], np.random.default_rng(0)
    points = np.stack(np.meshgrid(*centres, indexing="ij"), -1).reshape(-1, 2)
    parameters = {
        "field": 3 * projected(axes, gaussian),
        "q": np.array(1.2),
        "drift": 0.05 * random.normal(size=(3, 2)),
        "exposure": 0.2 * random.normal(size=3),
        "background": 0.1 + 0.01 * random.normal(size=(3, 6)),
    }
    propagator = split_step_for(basis, np.array([0, 0.004, 0.01]), 0.01, parameters)[0]
    parts = detector.chain("intensity", parameters, points, detector.binning((50, 44), 3))
    parts += [
        detector.saturation(np.where(points[:, 0] > 0.7, 0.0, np.inf)),
        detector.anscombe(np.array(0.3)),
    ]
    lengths = {"field": 2e-4, "drift": 1e-3, "exposure": 0.01, "background": 1e-3}
    lengths |= {"q": 0.05} if medium == "rich" else {}
    check_derivatives(Model(propagator, pixels(axes, centres, True), parts), parameters, lengths)


@pytest.mark.parametrize("modes", [41, 121])
def test_a_packet_leaves_an_open_window(modes):
    """By the last time most of it has gone, and would have come round the periodic box."""
    side, times = 4.0 * modes / 121 if modes < 100 else 4.0, np.array([0, 0.002, 0.15])
    opened = modes > 100
    axes = [Axis(-side / 2, side, "periodic", modes)] * 2
    interior = np.array([[-1.0, -1], [1, 1]]) if opened else None
    basis, centres = (
        by_transforms(nls_fem.Equation(q=0), axes, interior),
        [np.linspace(-0.6, 0.6, 40)] * 2,
    )
    parameters = {
        "field": projected(axes, gaussian),
        "drift": np.array([[0, 0], [0.05, -0.02], [0, 0]]),
    }
    propagator = split_step_for(basis, times, 0.15, parameters)[0]
    found = Model(propagator, pixels(axes, centres, True), [])(parameters).readings
    x = np.array(np.meshgrid(*centres, indexing="ij")).reshape(2, -1)
    gaps = [
        distance(u, gaussian(x - drift[:, None], t))
        for u, t, drift in zip(found, times, parameters["drift"], strict=True)
    ]
    assert max(gaps[:2]) < 2e-3 and (gaps[2] < 0.1 if opened else gaps[2] > 1)


@pytest.mark.parametrize("ends", ["DD", "NN", "DN", "ND", "periodic"])
def test_the_transforms_are_sums_of_modes_that_obey_their_ends(ends):
    axis, c = Axis(0.3, 1.7, ends, 9), draw(np.zeros(9, complex), np.random.default_rng(0))
    sums = axis.values(axis.grid(14)) @ c
    assert np.abs(axis.synthesise(c, 14, 0)) * 14**0.5 == pytest.approx(np.abs(sums))
    at_ends, beside = (axis.values(np.array([0.3, 2.0]) + step) @ c for step in (0, 1e-7))
    for letter, value, slope in zip(ends[:2], at_ends, (beside - at_ends) / 1e-7, strict=True):
        assert abs({"D": value, "N": slope}.get(letter, at_ends[0] - at_ends[1])) < 1e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_series_is_summed_at_any_points(dim, scattered):
    random, axes = (
        np.random.default_rng(0),
        [Axis(-1, 2, "periodic", 5), Axis(0, 1, "DD", 4), Axis(0, 2, "ND", 3)][:dim],
    )
    x = random.random((60, dim))
    x = x if scattered else np.round(x * 2) / 2
    matrix = np.ones((60, 1))
    for axis, coordinates in zip(axes, x.T, strict=True):
        matrix = (matrix[:, :, None] * axis.values(coordinates)[:, None]).reshape(60, -1)
    c, values = map(partial(draw, random=random), (matrix[0], matrix[:, 0]))
    assert distance(Interpolation(axes, x)(c), matrix @ c) < 1e-5
    assert distance(Interpolation(axes, x).adjoint(values), matrix.conj().T @ values) < 1e-5


def test_bins_hold_the_means_of_their_pixels():
    x = np.arange(120) - 59.5
    image = np.exp(-(x[:, None] ** 2 + (x - 9) ** 2) / 15**2)
    means, centres = image.reshape(20, 6, 20, 6).mean((1, 3)), x.reshape(20, 6).mean(1)
    central = np.exp(-(centres[:, None] ** 2 + (centres - 9) ** 2) / 15**2)
    found = detector.binning((20, 20), 6)(central.reshape(1, -1), {}).value
    assert distance(found, means.ravel()) < 0.1 * distance(central, means)
