"""The second stage's model: against a spectral solver, and against finite differences."""

import numpy as np
import pytest

import nls_fem
from helpers import MESHES, altered, distance, line_data, packet
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import observation
from nls_fem.instrument.measurements import PARTS
from nls_fem.instrument.record import screen
from nls_fem.likelihood.flow import Modal, flow_for
from nls_fem.likelihood.readings import Guess, Readings

MEDIA = {
    "cubic": {},
    "rich": {
        "nonlinearity": "s / (1 + s / 5)",
        "q": lambda x, t: 4 + x[0] * np.cos(9 * t),
        "potential": lambda x, t: 30 * x[0] * np.sin(20 * t),
        "loss": lambda x: 1 + 8 * x[0] ** 2,
    },
}


def model_of(medium, part="complex", unknown=()):
    domain, data = nls_fem.Geometry(MESHES / "interval.geo").domain(0.1), line_data()
    discrete = Discretisation(domain, nls_fem.Equation(**MEDIA[medium]), 4, 0.0, 0.3)
    record = screen(altered(data, PARTS[part](data.flux), part=part), discrete.scales, None, None)
    modal = Modal(discrete, 900.0)
    c = modal.analyse(packet(discrete.x.T))
    sensors = modal.read_by(observation(discrete, data.points, "flux", ""))
    model = Readings(flow_for(modal, record.times, 0.3, c, 1.0)[0], sensors, record, unknown)
    return model, Guess(c, 1.0, np.ones(2, complex), np.zeros(2, record.values.dtype))


def test_the_path_is_that_of_a_spectral_solver():
    model, guess = model_of("cubic")
    assert distance(model.trial(guess).predicted, line_data().flux) < 0.004


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("medium", MEDIA)
def test_the_adjoint_and_the_tangent_are_finite_differences(medium, part):
    model, guess = model_of(medium, part, ("q", "gains", "offsets"))
    random = np.random.default_rng(0)
    guess = model.moved(guess, 0.05 * random.normal(size=model.size))
    trial, weights = model.trial(guess), np.ones(model.data.shape)
    gradient, gram = model.gradient(trial, weights), model.information(trial, weights, exact=True)
    kinds = np.searchsorted([model.field.stop, model.sensor_start], np.arange(model.size), "right")
    for kind, length in enumerate([3e-4, 1e-2, 1e-2]):  # the field, q, and the sensors' own
        step = length * random.normal(size=model.size) * (kinds == kind)
        ahead, behind = (model.trial(model.moved(guess, s)).residual for s in (step, -step))
        change = (ahead - behind) / 2
        assert gradient @ step == pytest.approx(np.vdot(trial.residual, change).real, rel=3e-3)
        assert step @ gram @ step == pytest.approx(np.vdot(change, change).real, rel=0.1)
