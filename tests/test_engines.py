"""The table of features against engines: each feature recovers its field with each engine."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import gmean

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, error_of, packet, white
from nls_fem import Equation, Measurements
from nls_fem.fit.stage import ENGINES
from nls_fem.reconstruction import pipeline, routing
from nls_fem.settings.values import Choice

BOX, TIMES = spectral.Box((2.0,), 128, 1), np.linspace(0, 0.15, 601)
PROBES = np.array([[-0.83], [-0.41], [-0.07], [0.29], [0.56], [0.9]])
PIXELS = np.linspace(-0.98, 0.98, 99)
FRAMES = [0, 15, 40, 75, 120, 180]
TERM = "0.1j * abs(u)**4 * u + 3 * conj(u)"
MEDIA = {
    "cubic": lambda x, t, u: [abs(u) ** 2 * u],
    "strong": lambda x, t, u: [2.5 * abs(u) ** 2 * u],
    "lossy": lambda x, t, u: [abs(u) ** 2 * u + 3j * u],
    "trap": lambda x, t, u: [abs(u) ** 2 * u - 60 * x[0] ** 2 * u],
    "released": lambda x, t, u: [abs(u) ** 2 * u - 200 * x[0] ** 2 * (t < 0.02) * u],
    "term": lambda x, t, u: [abs(u) ** 2 * u + 0.1j * abs(u) ** 4 * u + 3 * u.conj()],
}


@cache
def history(medium="cubic", amplitude=1.0, dispersion=1.0, box=BOX):
    fields = [lambda x: amplitude * packet(x)]
    return spectral.evolve(box, fields, TIMES, MEDIA[medium], [dispersion])[:, 0]


def noisy(values):
    return values + white(values, 0.01)


def flux(*medium):
    return Measurements(BOX.sensors, TIMES, noisy(np.array([*map(BOX.flux, history(*medium))])))


def probes(*medium, part="complex", box=BOX, fault=lambda values: values):
    u = np.array([*map(box.probe(PROBES), history(*medium, box=box))])
    values = {"complex": u, "real": u.real, "intensity": abs(u) ** 2}[part]
    return Measurements(PROBES, TIMES, fault(noisy(values)), quantity="field", part=part)


def frames(*medium, change=lambda u: abs(u) ** 2, part="intensity"):
    u = np.array([*map(BOX.probe(PIXELS[:, None]), history(*medium)[FRAMES])])
    return Measurements.from_grid({"x": PIXELS}, TIMES[FRAMES], noisy(change(u)), part=part)


def spectra():
    k = np.linspace(-30, 30, 81)
    waves = np.exp(-1j * np.outer(BOX.x[0], k)) / 64 / np.sqrt(2 * np.pi)
    values = np.array([BOX.synthesise(c) @ waves for c in history()[FRAMES]])
    return Measurements.from_grid({"kx": k}, TIMES[FRAMES], noisy(values), part="complex")


def blurred(u):
    kernel = np.exp(-((PIXELS[:, None] - PIXELS) ** 2) / (2 * 0.04**2))
    return abs(u) ** 2 @ kernel / kernel.sum(0).max()


def slow():
    light = abs(np.array([*map(BOX.probe(PROBES), history())])) ** 2
    means = [np.trapezoid(light[k - 8 : k + 1], axis=0) / 8 for k in range(8, 601)]
    data = Measurements(
        PROBES, TIMES[8:], noisy(np.array(means)), quantity="field", part="intensity"
    )
    return data.taken_with(shutter=TIMES[8])


class Pair:
    def footprint(self, point):
        return np.array([point - 0.05, point + 0.05]), np.array([1, 0.5j])


def pairs():
    left, right = (np.array([*map(BOX.probe(PROBES + d), history())]) for d in (-0.05, 0.05))
    return Measurements(PROBES, TIMES, noisy(left + 0.5j * right), quantity="field")


class Middle:
    def deviation(self, x):
        return np.where(abs(x[0]) < 0.9, np.inf, 0.01)


GAINS = np.array([1.2, 0.9, 1, 0.85, 1.1, 0.95])
NEUMANN = spectral.NeumannBox((2.0,), 128, 1)
HARMONIC = {"potential": "w * x**2", "parameters": {"w": 45}}

# The data; and what is stated of the equation, the method and the rest; and what must be fitted.
FEATURES = {
    "flux": (flux, {}),
    "real parts": (lambda: probes(part="real"), {}),
    "intensities": (lambda: probes(part="intensity"), {}),
    "frames": (frames, {}),
    "holograms": (lambda: frames(change=lambda u: u, part="complex"), {}),
    "spectra": (spectra, {}),
    "blur": (lambda: frames(change=blurred).taken_with(blur=0.04), {}),
    "shutter": (slow, {}),
    "gaps": (lambda: probes(fault=lambda v: np.where(np.abs(v) > 1.6, np.nan, v)), {}),
    "neumann": (lambda: probes(box=NEUMANN), {"equation": {"neumann": True}}),
    "term": (lambda: flux("term"), {"equation": {"term": TERM}}),
    "damping": (lambda: probes("cubic", 1, 1 - 0.02j), {"equation": {"dispersion": 1 - 0.02j}}),
    "switch": (lambda: probes("released"), {"equation": {"potential": "200*x**2 * (t < 0.02)"}}),
    "runs": (lambda: [frames(), frames("cubic", 1.5).taken_with(amplitude=1.5)], {}),
    "guess": (frames, {"guess": "1.5 * exp(-10 * x**2)"}),
    "footprint": (pairs, {"sensor": Pair()}),
    "own prior": (probes, {"prior": Middle()}),
    "q": (lambda: probes("strong"), {"unknown": ["q"], "fitted": ("q_factor", 2.5)}),
    "loss": (lambda: probes("lossy"), {"unknown": ["loss"], "fitted": ("added_loss", 3)}),
    "loss in frames": (lambda: frames("lossy"), {"unknown": ["loss"], "fitted": ("added_loss", 3)}),
    "dispersion": (
        lambda: probes("cubic", 1, 1.02),
        {"unknown": ["dispersion"], "fitted": ("dispersion_factor", 1.02)},
    ),
    "parameter": (
        lambda: probes("trap"),
        {"equation": HARMONIC, "unknown": ["w"], "fitted": ("w", 60)},
    ),
    "potential": (lambda: probes("trap"), {"equation": HARMONIC, "unknown": ["potential"]}),
    "gains": (lambda: probes(fault=lambda v: v * GAINS), {"unknown": ["gains"]}),
    "offsets": (lambda: probes(fault=lambda v: v + GAINS - 1), {"unknown": ["offsets"]}),
    "exposure": (
        lambda: frames(change=lambda u: abs(u) ** 2 * GAINS[:, None] / gmean(GAINS)),
        {"unknown": ["exposure"]},
    ),
    "background": (lambda: frames(change=lambda u: abs(u) ** 2 + 0.2), {"unknown": ["background"]}),
}


def quick_but(slow, names):
    return [pytest.param(name, marks=pytest.mark.slow) if name in slow else name for name in names]


@pytest.fixture(params=quick_but(["steps", "many eigenmodes"], ENGINES))
def solve(request, monkeypatch):
    """A reconstruction by the second stage alone, with this engine."""
    monkeypatch.setattr(routing, "_engine", lambda *_, **__: Choice(request.param, ""))
    for module in (routing, pipeline):
        monkeypatch.setattr(module, "why_unsupported", lambda _: "the test")

    def solved(data, equation=None, unknown=(), method=None, **more):
        settings = nls_fem.Method(unknown=unknown, start_time=0, **method or {})
        result = nls_fem.reconstruct(
            MESHES / "interval.geo", Equation(**equation or {}), data, settings, **more
        )
        assert result.parameters["propagator"] == request.param
        return result

    return solved


@pytest.mark.parametrize("feature", quick_but(["term"], FEATURES))
def test_a_feature_works(solve, feature):
    data, stated = FEATURES[feature]
    result = solve(data(), **{key: value for key, value in stated.items() if key != "fitted"})
    error = error_of(result, packet)
    assert error < 0.025 and error < 3 * result.trust["expected_error"]
    assert ["missing samples" in text for text in result.warnings] == [True] * (feature == "gaps")
    if "fitted" in stated:
        name, value = stated["fitted"]
        assert result.fitted[name] == pytest.approx(value, abs=0.05 * abs(value - 1))


@pytest.mark.parametrize(("medium", "cause"), [("strong", '"q"'), ("lossy", '"loss"')])
def test_the_cause_of_a_misfit_is_found(solve, medium, cause):
    result = solve(probes(medium))
    assert cause in result.warnings[0]
    assert result.trust["expected_error"] > error_of(result, packet) / 3


def test_a_frame_is_left_out_and_predicted(solve):
    good = solve(frames())
    mirrored = solve(frames(change=lambda u: abs(np.vstack([u[:3], u[3:, ::-1]])) ** 2))
    assert good.trust["prediction_error"] < 0.02 < mirrored.trust["prediction_error"]
    assert mirrored.warnings


def test_edges_are_sharpened(solve):
    def step(x):
        return 1.0 * (abs(x[0] + 0.2) < 0.3)

    box, times = spectral.Box((2.0,), 256, 1), np.linspace(0, 0.05, 801)
    values = spectral.simulate(box, step, times, 3, lambda *_: 1, read=box.probe(PROBES))
    data = Measurements(PROBES, times, noisy(values), quantity="field")
    result = solve(data, method={"prior": "edges", "cutoff": 50})
    assert error_of(result, step) < 0.8 * nls_fem.relative_error(result.plain, step)
