"""The forward model on a user's space, and sensors, detectors and priors from outside."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, altered, distance, error_of, interval, line_data, packet, white

CUBIC = nls_fem.Equation()


def function(space, values):
    u = fem.Function(space, dtype=complex)
    u.x.array[:] = values(space.tabulate_dof_coordinates().T) if callable(values) else values
    return u


def test_it_reads_what_a_spectral_solver_does():
    space, data = fem.functionspace(interval(30), ("Lagrange", 4)), line_data()
    model = nls_fem.ForwardModel(space, CUBIC, data.points, data.times)
    assert distance(model(function(space, packet)), data.flux) < 0.005


@pytest.mark.parametrize("part", ["complex", "real", "intensity"])
@pytest.mark.parametrize(
    "walls", [{}, {"periodic": True}, {"open": True}, {"dispersion": -2.0}], ids=str
)
def test_its_adjoint_and_tangent(walls, part):
    space, random = fem.functionspace(interval(16), ("Lagrange", 3)), np.random.default_rng(0)
    equation, times = nls_fem.Equation(**walls), np.linspace(0.01, 0.04, 9)
    model = nls_fem.ForwardModel(space, equation, [-0.4, 0.5], times, quantity="field", part=part)
    u, du = function(space, packet), function(space, 1e-4 * random.normal(size=98).view(complex))
    tangent, weights = model.tangent(u, du), white(model(u), 1.0)
    paired = np.vdot(model.adjoint(u, weights).x.array, du.x.array).real
    assert paired == pytest.approx(np.vdot(weights, tangent).real, rel=1e-5)
    ahead, behind = (model(function(space, u.x.array + s * du.x.array)) for s in (1, -1))
    assert distance((ahead - behind) / 2, tangent) < 1e-4


def test_a_space_is_a_geometry_and_holds_the_result():
    space = fem.functionspace(interval(40), ("Lagrange", 3))
    result = nls_fem.reconstruct(space, CUBIC, line_data())
    assert result.initial.function_space is space and error_of(result, packet) < 0.01


def test_a_constant_that_has_changed_is_seen():
    q = fem.Constant(line := interval(30), default_scalar_type(3))
    problem = nls_fem.InverseProblem(
        line, nls_fem.Equation(q=q), line_data(), nls_fem.Method(checks=False)
    )
    assert error_of(problem.solve(), packet) > 0.05
    q.value = 1
    assert error_of(problem.solve(), packet) < 0.01


class Pair:
    def footprint(self, point):
        return point + np.array([[-0.1], [0.1]]), np.array([0.7, 0.3])


class Saturating:
    def response(self, readings):
        return 8 * np.tanh(readings / 8)

    def slope(self, readings):
        return 1 / np.cosh(readings / 8) ** 2


class Support:
    def deviation(self, x):
        return np.where(np.abs(x[0] + 0.1) < 0.7, np.inf, 0)


def test_a_sensor_with_a_footprint():
    box, times, points = (
        spectral.Box((2.0,), 128, 1),
        np.linspace(0, 0.3, 601),
        np.array([[-0.55], [0.2], [0.7]]),
    )
    left, right = box.probe(points - 0.1), box.probe(points + 0.1)
    values = spectral.simulate(
        box, packet, times, 3, lambda *_: 1, read=lambda c: 0.7 * left(c) + 0.3 * right(c)
    )
    data = nls_fem.Measurements(points, times, values + white(values, 0.01), quantity="field")
    arguments = MESHES / "interval.geo", CUBIC
    assert error_of(nls_fem.reconstruct(*arguments, data, sensor=Pair()), packet) < 0.01
    run = nls_fem.simulate(
        *arguments, packet, sensors=points, times=times, quantity="field", sensor=Pair()
    )
    assert distance(run.measurements.flux, values) < 0.005


def test_a_detector_with_a_curve():
    values = Saturating().response(line_data().flux.view(float)).view(complex)
    assert distance(values, line_data().flux) > 0.1
    data = altered(line_data(), values + white(values, 0.01))
    result = nls_fem.reconstruct(MESHES / "interval.geo", CUBIC, data, detector=Saturating())
    assert error_of(result, packet) < 0.01 and not result.warnings


def test_a_prior_on_the_support_helps_where_the_data_are_short():
    data = line_data(final_time=0.08).with_noise(0.2)
    plain, informed = (
        nls_fem.reconstruct(
            MESHES / "interval.geo", CUBIC, data, nls_fem.Method(refine=True), prior=prior
        )
        for prior in (None, Support())
    )
    assert error_of(informed, packet) < 0.6 * error_of(plain, packet)


def test_an_object_that_lacks_a_method_is_refused():
    with pytest.raises(nls_fem.InputError, match="include `response` and `slope`"):
        nls_fem.reconstruct(MESHES / "interval.geo", CUBIC, line_data(), detector=Pair())


@pytest.mark.parametrize("size", [0.02, 2.0])
def test_a_prior_that_the_data_contradict_is_named(size):
    class Elsewhere:
        def deviation(self, x):
            return size * np.exp(-((x[0] - 0.7) ** 2) / 0.02)

    data = line_data().with_noise(0.05)
    result = nls_fem.reconstruct(MESHES / "interval.geo", CUBIC, data, prior=Elsewhere())
    assert "your own prior" in result.warnings[0]
