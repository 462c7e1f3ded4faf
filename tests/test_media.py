"""Other nonlinearities, loss, moving potentials and Neumann walls, in every solver."""

import numpy as np
import pytest

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, blob, distance, error_of, interval, line_data, packet, solve, white


def gausson(x, t):
    """It solves the logarithmic equation with q = 8, and moves."""
    return np.exp(-4 * (x[0] - 2 * t) ** 2 + 1j * (x[0] - t - 8 * t))


def wobbling(x, t):
    """A Gaussian whose phase tilts back and forth, for which a potential and a loss are made."""
    return np.exp(-4 * (x[0] - np.sin(3 * t) / 3) ** 2 + 0.5j * np.cos(3 * t) * x[0])


def made_potential(law):
    def potential(x, t):
        y = x[0] - np.sin(3 * t) / 3
        dispersion = 64 * y**2 - 8 - np.cos(3 * t) ** 2 / 4
        return dispersion + 1.5 * np.sin(3 * t) * x[0] + 3 * law(np.exp(-8 * y**2))

    return potential


def fading(x, t):
    """Uniform between Neumann walls, with the phase ∫ q |u|² dt."""
    return 2 * np.exp(-1.5 * t + 4j * (1 - np.exp(-3 * t))) + 0 * x[0]


def absorbed(x, t):
    """A Gaussian in the loss 16 x², which makes its width and its frequency complex."""
    root = np.sqrt(-16j)
    return np.exp(-root * x[0] ** 2 / 2 - 1j * root * t)


EXACT = {
    "logarithmic": (gausson, {"nonlinearity": "log(s)", "q": 8.0}),
    "saturable": (
        wobbling,
        {
            "nonlinearity": "s / (1 + s)",
            "q": 3.0,
            "potential": made_potential(lambda s: s / (1 + s)),
        },
    ),
    "cubic-quintic": (
        wobbling,
        {
            "nonlinearity": lambda s: s - s**2,
            "q": 3.0,
            "potential": made_potential(lambda s: s - s**2),
        },
    ),
    "loss": (fading, {"q": 3.0, "loss": 1.5, "neumann": True}),
    "layer": (absorbed, {"q": 0.0, "loss": lambda x: 16 * x[0] ** 2}),
}


@pytest.mark.parametrize("name", EXACT)
def test_at_least_second_order_in_time_against_closed_forms(name):
    (exact, medium), errors = EXACT[name], []
    for step in (4e-3, 2e-3):
        run = nls_fem.simulate(
            interval(50, 3.5),
            nls_fem.Equation(**medium),
            lambda x: exact(x, 0),
            0.2,
            time_step=step,
        )
        errors.append(nls_fem.relative_error(run.fields[-1], lambda x: exact(x, 0.2)))
    assert np.log2(errors[0] / errors[1]) > 1.8 and errors[1] < 1e-3


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_space_with_a_neumann_group(degree):
    def mode(x, t):
        return np.cos(0.75 * np.pi * (x[0] + 1)) * np.exp(-1j * (0.75 * np.pi) ** 2 * t)

    equation, errors = nls_fem.Equation(q=0, neumann=["left"]), []
    for size in (0.2, 0.1):
        run = nls_fem.simulate(
            MESHES / "interval.geo", equation, lambda x: mode(x, 0), 0.01, size=size, degree=degree
        )
        errors.append(nls_fem.relative_error(run.fields[-1], lambda x: mode(x, 0.01)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)
    assert run.measurements.points.tolist() == [[1.0]]
    assert run.measurements.flux[0, 0] == pytest.approx(0.75 * np.pi, rel=0.01)


def test_the_mass_decays_at_twice_the_loss():
    run = nls_fem.simulate(interval(30), nls_fem.Equation(loss=2.5), packet, 0.2)
    assert run.mass == pytest.approx(run.mass[0] * np.exp(-5 * run.times), rel=1e-9)


def stirred(x, t):
    return 25 * x[0] * np.sin(30 * t)


def layer(x):
    return 1 + 30 * np.clip(np.abs(x[0]) - 0.6, 0, None) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("name", ["saturable", "logarithmic", "layer", "stirred", "neumann"])
def test_both_stages_recover_the_field(name, refine):
    box, times = (
        (spectral.NeumannBox if name == "neumann" else spectral.Box)((2.0,), 128, 1),
        np.linspace(0, 0.3, 1201),
    )
    medium, reference = {
        "saturable": ({"nonlinearity": "4 * s / (1 + s)"}, {"law": lambda s: 4 * s / (1 + s)}),
        "logarithmic": ({"nonlinearity": "log(s + 0.01)"}, {"law": lambda s: np.log(s + 0.01)}),
        "layer": ({"loss": layer}, {"potential": -1j * layer(box.x)}),
        "stirred": ({"potential": stirred}, {"law": np.ones_like}),
        "neumann": ({"neumann": True}, {"read": box.probe(box.sensors)}),
    }[name]
    if name == "stirred":  # the reference's q(x, t) times 1 is minus a potential
        medium["q"] = 0
    q = (lambda x, t: -stirred(x, t)) if name == "stirred" else (lambda x, t: 1.0)
    values = spectral.simulate(box, packet, times, 3, q, **reference)
    quantity = "field" if name == "neumann" else "flux"
    data = nls_fem.Measurements(box.sensors, times, values + white(values, 0.01), quantity=quantity)
    result = solve("interval", data, nls_fem.Equation(**medium), refine=refine, checks=True)
    assert error_of(result, packet) < (0.006 if refine else 0.015) and not result.warnings
    assert result.parameters["refine"] is refine and result.krylov_iterations


def test_the_first_stage_reads_values_on_a_neumann_wall_in_two_dimensions():
    box, times = spectral.NeumannBox((2.0, 2.0), 32, 24), np.linspace(0, 0.25, 301)
    values = spectral.simulate(box, blob, times, 3, lambda x, t: 1.0, read=box.probe(box.sensors))
    data = nls_fem.Measurements(box.sensors, times, values, quantity="field").with_noise(0.05)
    assert (
        error_of(solve("square", data, nls_fem.Equation(neumann=True), refine=False), blob) < 0.01
    )


@pytest.mark.parametrize(
    "same", [{"loss": 0}, {"nonlinearity": "s"}, {"nonlinearity": lambda s: s}]
)
def test_no_loss_and_the_law_s_are_the_cubic_equation(same):
    cubic, other = (solve("interval", line_data(), nls_fem.Equation(**k)) for k in ({"p": 3}, same))
    assert distance(other.initial, cubic.initial) < 1e-9


@pytest.mark.parametrize(
    ("medium", "settings", "cause"),
    [
        ({"loss": 1.0}, {"solver": "pinn"}, "cannot take loss"),
        ({"nonlinearity": "log(s)"}, {"solver": "pinn"}, "cannot take nonlinearity"),
        ({"neumann": True}, {}, 'quantity="field"'),
        ({"neumann": ["lfet"]}, {}, "neumann: the wall has no group named 'lfet'"),
        ({"nonlinearity": "s", "p": 5}, {}, "not both"),
        ({"nonlinearity": "s * x"}, {}, "x is unknown"),
        ({"nonlinearity": "1j * s"}, {}, "must be real"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(medium, settings, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        solve("interval", line_data(), nls_fem.Equation(**medium), **settings)
