"""The forward model against independent solutions, and its derivatives against differences."""

import math
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest

import nls_fem
from helpers import MESHES, altered, distance, line_data, packet
from nls_fem.discrete.solving import Checkpoint
from nls_fem.discrete.waves import Axis, Interpolation
from nls_fem.fit.bands import Bands
from nls_fem.fit.cost import Ceiling
from nls_fem.fit.evaluation import Model
from nls_fem.fit.information import information
from nls_fem.fit.stage import ENGINES, Service
from nls_fem.forward import detector
from nls_fem.forward.modes import ClosedFormModes
from nls_fem.forward.sweeps import Sweep
from nls_fem.reconstruction.posing import posed
from nls_fem.runtime.parallel import Crew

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
    "term": {
        "dispersion": 1 - 0.002j,
        "term": "1j * g * abs(u)**4 * u + 3 * cos(x) * conj(u) + 2j * exp(-9 * x**2)",
        "parameters": {"g": 0.1},
    },
    "switched": {"potential": "60 * x**2 * (t < 0.03)", "dispersion": "1 + 4 * t"},
}
EVERY_UNKNOWN = ("q", "gains", "offsets", "exposure", "background")


def draw(like, random):
    real = random.normal(size=np.shape(like))
    return real + 1j * random.normal(size=np.shape(like)) if np.iscomplexobj(like) else real


def check_derivatives(model, parameters, lengths):
    """For each parameter: the dot-product test of the adjoint, and Taylor's test of the tangent."""
    random, run = np.random.default_rng(1), model(parameters)
    weights = [draw(own, random).astype(own.dtype) for own in run.readings]
    gradient, flat = run.adjoint(weights, lengths), flattened(weights)
    for name, length in lengths.items():
        direction = draw(parameters[name], random) if parameters[name].shape else np.array(1)
        change = (length * direction).astype(parameters[name].dtype)
        tangent = flattened(run.tangent({name: change}))
        scale = np.linalg.norm(tangent) * np.linalg.norm(flat) / np.sqrt(flat.size)
        paired = np.vdot(gradient[name], change).real
        assert paired == pytest.approx(np.vdot(flat, tangent).real, abs=2e-3 * scale), name
        ahead, behind = (
            flattened(model(parameters | {name: parameters[name] + sign * change}).readings)
            for sign in (1, -1)
        )
        assert distance((ahead - behind) / 2, tangent) < 0.02, name


def flattened(arrays):
    return np.concatenate([own.ravel() for own in arrays])


def series(part="complex", samples=300):
    data = altered(line_data(), detector.PARTS[part](line_data().flux, {}).value, part=part)
    return nls_fem.Measurements(data.points, data.times[:samples], data.flux[:samples], part=part)


def modelled(engine, equation, data, unknown=(), field=packet, shape="interval", limit=900.0):
    """The model of some data in an engine's band, and the parameters of a field."""
    geometry = shape and nls_fem.Geometry(MESHES / f"{shape}.geo")
    shot = posed(geometry, equation, nls_fem.Method(unknown=unknown, start_time=0), data)
    engine, crew = ENGINES[engine](shot), Crew(MPI.COMM_WORLD)
    engine.crew, service = crew, Service(engine, (), Checkpoint())
    crew.services |= {"engine": engine, "service": service}
    bands = Bands(engine, crew, Ceiling(math.inf, "", ""), service.record, print)
    problem = bands.problem(engine.space(limit, crew, None))
    values = field(problem.space.points.T * shot.scales.length)
    parameters = problem.neutral(problem.space.analyse(np.atleast_2d(values + 0j)))
    return Model(problem, problem.everything, parameters), parameters


def disturbed(model, parameters, size=0.05):
    unknowns = model.problem.unknowns()
    return unknowns.moved(parameters, size * np.random.default_rng(0).normal(size=unknowns.size))


def gaussian(x, t=0.0):
    """A moving packet of the linear equation in open space."""
    width = 0.2**2 + 4j * t
    moved = (x[0] + 0.1 - 12 * t) ** 2 + (x[1] - 0.1) ** 2
    return 0.2**2 / width * np.exp(-moved / width + 6j * x[0] - 36j * t)


@pytest.fixture(params=[*ENGINES, "eigenmodes on a mesh"])
def engine(request, monkeypatch):
    if request.param not in ENGINES:
        monkeypatch.setattr(ClosedFormModes, "find", lambda _: None)
    return request.param.removesuffix(" on a mesh")


def test_each_engine_moves_a_field_as_a_spectral_solver_does(engine):
    model, parameters = modelled(engine, nls_fem.Equation(), line_data())
    readings = model.problem.sets[0].unit * model(parameters).readings[0]
    assert distance(readings, line_data().flux) < 0.006


@pytest.mark.parametrize("medium", MEDIA)
def test_the_engines_agree(medium):
    runs = [modelled(name, nls_fem.Equation(**MEDIA[medium]), series()) for name in ENGINES]
    first, *others = (model(parameters).readings[0] for model, parameters in runs)
    assert max(distance(own, first) for own in others) < 0.02


@pytest.mark.parametrize(
    ("medium", "part"), [*zip(MEDIA, [*detector.PARTS, *detector.PARTS], strict=False)]
)
def test_the_derivatives_by_the_field_and_the_instrument(engine, medium, part):
    equation = nls_fem.Equation(**MEDIA[medium])
    model, parameters = modelled(engine, equation, series(part), EVERY_UNKNOWN)
    lengths = {"field": 1e-3} | dict.fromkeys(EVERY_UNKNOWN, 0.01)
    check_derivatives(model, disturbed(model, parameters, 0.01), lengths)


def test_the_derivatives_by_the_equations_terms(engine):
    lengths = {"dispersion": 1e-3, "loss": 0.05, "potential": 0.1}
    lengths |= {"parameter/a": 0.05, "parameter/w": 0.5, "parameter/g": 0.05}
    unknown = [name.removeprefix("parameter/") for name in lengths]
    model, parameters = modelled(engine, nls_fem.Equation(**MEDIA["named"]), series(), unknown)
    if engine != "steps":
        lengths |= {"dispersion_k4": 1e-6, "damping_k2": 1e-4}
    parameters |= {k: parameters[k] + 3 * length for k, length in lengths.items()}
    check_derivatives(model, parameters, lengths | {"field": 1e-3})


def test_the_derivatives_of_a_system_in_several_runs(engine):
    values = {"g": 2.0, "r": 9.0}
    equations = {
        a: nls_fem.Equation(term=f"g * abs({b})**2 * {a} + r * {b}", parameters=values)
        for a, b in ("ab", "ba")
    }
    stronger = series("intensity", 200).taken_with(amplitude=1.3, parameters={"r": -4})
    data = {"a": [series(), stronger], "b": series("real").taken_with(shutter=0.002)}
    model, parameters = modelled(
        engine, equations, data, ["q", "g", "r"], lambda x: np.array([packet(x), packet(-x) / 2])
    )
    lengths = {"field": 1e-3, "q": 0.02, "parameter/g": 0.05, "parameter/r": 0.1}
    check_derivatives(model, parameters, lengths)


@pytest.mark.parametrize("medium", ["cubic", "named", "rich"])
def test_the_compiled_sweeps_are_those_in_numpy(medium, monkeypatch):
    model, parameters = modelled("eigenmodes", nls_fem.Equation(**MEDIA[medium]), series(), ["q"])
    change = {"field": draw(parameters["field"], np.random.default_rng(0)), "q": np.array(0.3)}

    def results():
        run = model(parameters)
        gradient = run.adjoint(run.readings, change)
        return run.readings[0], run.tangent(change)[0], gradient["field"], gradient["q"]

    compiled = results()
    monkeypatch.setattr("nls_fem.forward.split_step.swept", Sweep)
    assert max(map(distance, compiled, results())) < 1e-4


def test_steps_that_are_not_kept_are_computed_again(monkeypatch):
    monkeypatch.setattr(ENGINES["steps"], "_room", lambda *_: 0)
    model, parameters = modelled("steps", nls_fem.Equation(**MEDIA["rich"]), series(), ["q"])
    check_derivatives(model, parameters, {"field": 1e-3, "q": 0.01})


@pytest.mark.parametrize("part", detector.PARTS)
@pytest.mark.parametrize("medium", ["cubic", "rich"])
def test_the_dense_information_is_the_tangents_gram_matrix(medium, part):
    equation, unknown = nls_fem.Equation(**MEDIA[medium]), ("q", "gains", "offsets")
    model, parameters = modelled("eigenmodes", equation, series(part, 1201), unknown)
    random, unknowns = np.random.default_rng(0), model.problem.unknowns()
    run = model(disturbed(model, parameters))
    gram = information(run, unknowns, [np.ones(run.readings[0].shape)], exact=True)
    for name in unknowns.blocks:
        change = {name: unknowns.unpacked(random.normal(size=unknowns.size))[name]}
        step, tangent = unknowns.packed(change), run.tangent(change)[0]
        assert step @ gram @ step == pytest.approx(np.linalg.norm(tangent) ** 2, rel=0.1)


@pytest.mark.parametrize("unknown", [("q",), ("gains", "offsets"), ("q", "gains", "offsets")])
def test_the_information_in_a_linear_wave_is_exact_for_separable_weights(unknown):
    model, parameters = modelled("eigenmodes", nls_fem.Equation(), series(), unknown)
    random, unknowns = np.random.default_rng(0), model.problem.unknowns()
    run = model(disturbed(model, parameters) | {"q": np.array(0.0)})
    weights = np.outer(*(0.5 + random.random(count) for count in run.readings[0].shape))
    columns = [run.tangent(unknowns.unpacked(e))[0] for e in np.eye(unknowns.size)]
    jacobian = np.reshape(np.sqrt(weights) * columns, (unknowns.size, -1))
    gram = (jacobian.conj() @ jacobian.T).real
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    assert np.abs((information(run, unknowns, [weights]) - gram) / sizes).max() < 1e-3


def frames(times, part="intensity", **conditions):
    """Those of `gaussian`, on a grid that lies within the square."""
    x = np.linspace(-0.8, 0.8, 41)
    u = np.array([gaussian(np.meshgrid(x, x, indexing="ij"), t) for t in times])
    values = detector.PARTS[part](u, {}).value
    data = nls_fem.Measurements.from_grid({"x": x, "y": x}, times, values, part=part)
    return data.taken_with(**conditions)


WALLS = [{}, {"periodic": ["x", "y"]}, {"neumann": ["left", "top"]}, {"open": True}]


@pytest.mark.parametrize("walls", WALLS, ids=str)
@pytest.mark.parametrize("limit", [600.0, 6000.0])  # for matrices, and for transforms
def test_the_derivatives_of_a_camera(walls, limit):
    equation, unknown = nls_fem.Equation(q=5, **walls), ["q", "drift", "exposure", "background"]
    data = frames([0, 0.004, 0.01], blur=0.03 * ("open" in walls))
    model, parameters = modelled("transforms", equation, data, unknown, gaussian, "square", limit)
    lengths = {"field": 2e-4, "q": 0.5, "drift": 1e-3, "exposure": 0.01, "background": 1e-3}
    check_derivatives(model, disturbed(model, parameters, 1e-3), lengths)


@pytest.mark.parametrize("opened", [True, False])
def test_a_packet_leaves_an_open_window(opened):
    """By the last time most of it has gone, and would have come round a periodic box."""
    data = frames([0, 0.002, 0.15], "complex")
    equation = nls_fem.Equation(q=0, **({"open": True} if opened else {"periodic": ["x", "y"]}))
    model, parameters = modelled("transforms", equation, data, (), gaussian, "square", 3000.0)
    gaps = list(map(distance, model(parameters).readings[0], model.problem.sets[0].data))
    assert max(gaps[:2]) < 5e-3 and (gaps[2] < 0.1 if opened else gaps[2] > 1)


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
    found = detector.binning(np.ones((20, 20), bool), 6)(central.reshape(1, -1), {}).value
    assert distance(found, means.ravel()) < 0.1 * distance(central, means)
