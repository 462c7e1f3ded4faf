"""Terms of the user's own, and coupled components, in both solvers and both stages."""

import json
from functools import cache

import numpy as np
import pytest

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, PACKET, cli, distance, packet, solve, summary_of, white
from nls_fem import Equation, InputError, Measurements

LINE, BOX, TIMES = MESHES / "interval.geo", spectral.Box((2.0,), 128, 1), np.linspace(0, 0.3, 1201)


def other(x):
    return 1.5j * np.exp(-(((x[0] - 0.2) / 0.22) ** 2) - 2j * x[0])


TRUTHS = {"a": packet, "b": other}
# For each system: the terms as texts and as a function, and the dispersions.
SYSTEMS = {
    "spinor": (
        ["(abs(a)**2 + 2 * abs(b)**2) * a + 8 * b", "(abs(b)**2 + 2 * abs(a)**2) * b + 8 * a"],
        lambda x, t, a, b: [
            (abs(a) ** 2 + 2 * abs(b) ** 2) * a + 8 * b,
            (abs(b) ** 2 + 2 * abs(a) ** 2) * b + 8 * a,
        ],
        [1, 1],
    ),
    "strong coupling": (["60 * b", "60 * a"], lambda x, t, a, b: [60 * b, 60 * a], [1, 1]),
    "second harmonic": (
        ["3 * conj(a) * b", "1.5 * a**2"],
        lambda x, t, a, b: [3 * a.conj() * b, 1.5 * a**2],
        [1, 0.7],
    ),
}


@cache
def fluxes(name):
    _, terms, dispersions = SYSTEMS[name]
    history = spectral.evolve(BOX, [*TRUTHS.values()], TIMES, terms, dispersions)
    return {key: np.array([*map(BOX.flux, history[:, k])]) for k, key in enumerate(TRUTHS)}


def measured(name):
    return {
        key: Measurements(BOX.sensors, TIMES, flux + white(flux, 0.03, seed))
        for seed, (key, flux) in enumerate(fluxes(name).items())
    }


def equations(name):
    texts, _, dispersions = SYSTEMS[name]
    parts = zip(TRUTHS, texts, dispersions, strict=True)
    return {key: Equation(q=0, term=text, dispersion=a) for key, text, a in parts}


def errors(result):
    return [nls_fem.relative_error(result.components[k].initial, u) for k, u in TRUTHS.items()]


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_forward_solver_agrees_with_a_spectral_one(name):
    settings = {"sensors": BOX.sensors, "times": TIMES[::4], "size": 0.05, "time_step": 2e-4}
    run = nls_fem.simulate(LINE, equations(name), TRUTHS, **settings)
    for key, flux in fluxes(name).items():
        assert distance(run.components[key].measurements.values, flux[::4]) < 0.003


@pytest.mark.parametrize(("scheme", "order"), [("splitting", 2), ("semi-implicit-euler", 1)])
def test_a_manufactured_system_converges_at_the_schemes_order(scheme, order):
    """The sources make a = (1 + t) cos(πx/2) and b = exp(3it) sin(πx) a solution."""
    a, b = "(1 + t) * cos(pi * x / 2)", "exp(3j * t) * sin(pi * x)"
    source_a = f"1j * cos(pi * x / 2) - pi**2 / 4 * {a} + 2j * abs({b})**2 * {a} + conj({b})"
    source_b = f"(-3 - (1 - 0.1j) * pi**2) * {b} + ({a})**2"
    system = {
        "a": Equation(q=0, term=f"2j * abs(b)**2 * a + conj(b) - ({source_a})"),
        "b": Equation(q=0, term=f"a**2 - ({source_b})", dispersion=1 - 0.1j),
    }
    initial = {"a": lambda x: np.cos(np.pi * x[0] / 2), "b": lambda x: np.sin(np.pi * x[0])}

    def error(step):
        run = nls_fem.simulate(LINE, system, initial, 0.4, size=0.1, time_step=step, scheme=scheme)
        found = run.components["b"].fields[-1]
        return nls_fem.relative_error(found, lambda x: np.exp(1.2j) * initial["b"](x))

    assert np.log2(error(0.004) / error(0.002)) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("refine", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["spinor", "second harmonic"])
def test_each_stage_recovers_all_components(name, refine):
    result = solve("interval", measured(name), equations(name), refine=refine, checks=True)
    assert result.converged and not result.warnings
    for error, own in zip(errors(result), result.components.values(), strict=True):
        assert error < 0.012 and error < 3 * own.trust["expected_error"]


def test_the_second_stage_takes_over_a_coupling_that_defeats_the_first():
    result = solve("interval", measured("strong coupling"), equations("strong coupling"))
    assert result.converged and result.parameters["refine"] and max(errors(result)) < 0.012


def test_a_component_without_sensors_is_seen_through_its_coupling():
    data = {"a": measured("strong coupling")["a"]}
    assert max(errors(solve("interval", data, equations("strong coupling")))) < 0.015


def test_components_with_one_operator_share_their_factors():
    def preconditioners(name):
        problem = nls_fem.InverseProblem(LINE, equations(name), measured(name))
        return {id(own.factored.preconditioner) for own in problem._stages.first.components}

    assert (len(preconditioners("spinor")), len(preconditioners("second harmonic"))) == (1, 2)


@pytest.mark.parametrize(
    ("term", "known"), [("0.1j * abs(u)**4 * u", False), ("9 * conj(u)", True)]
)
def test_a_term_may_fix_the_phase_of_intensities(term, known):
    equation = Equation(term=term)
    sensors, times = [[-0.8], [-0.45], [-0.1], [0.3], [0.55], [0.85]], np.linspace(0, 0.1, 101)
    run = nls_fem.simulate(
        LINE, equation, packet, sensors=sensors, times=times, quantity="field", part="intensity"
    )
    problem = solve("interval", run.measurements, equation, accuracy=0.2, cutoff=8)
    assert problem.phase_known is known


def test_a_strong_damping_raises_the_expected_error():
    def result(a):
        history = spectral.evolve(BOX, [packet], TIMES, lambda x, t, u: [0 * u], [a])[:, 0]
        flux = np.array([*map(BOX.flux, history)])
        data = Measurements(BOX.sensors, TIMES, flux + white(flux, 0.05))
        return solve("interval", data, Equation(q=0, dispersion=a), checks=True)

    weak, strong = result(1 - 0.01j), result(1 - 2j)
    assert strong.trust["expected_error"] > 3 * weak.trust["expected_error"]
    assert nls_fem.relative_error(strong.initial, packet) < 3 * strong.trust["expected_error"]


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("v * u", "v"),
        ("u / abs(u)**2", "term"),
        ("__import__('os')", "term"),
        ("-40j * abs(u)**2 * u", "term"),
    ],
)
def test_a_bad_term_is_named(term, cause):
    with pytest.raises(InputError, match=cause):
        nls_fem.simulate(LINE, Equation(term=term), packet, 0.3)


def test_data_of_an_unknown_component_are_refused():
    with pytest.raises(InputError, match="data for 'c'"):
        solve("interval", {"c": measured("spinor")["a"]}, equations("spinor"))


CASE = f"""
[mesh]
file = "{LINE}"
[equation]
p = 3
final_time = 0.3
[components.a]
term = "5 * b"
u0 = "{PACKET}"
[components.b]
term = "5 * a"
u0 = "1.5j * exp(-((x - 0.2) / 0.22)**2 - 2j * x)"
[simulate]
noise = 0.03
"""


@pytest.mark.parametrize("refine", ["false", pytest.param("true", marks=pytest.mark.slow)])
def test_files_carry_every_component_from_two_ranks(tmp_path, refine):
    (tmp_path / "case.toml").write_text(CASE)
    folder, setting = tmp_path / "out", f"method.refine={refine}"
    cli("run", tmp_path / "case.toml", "-o", folder, "--set", setting, ranks=2)
    found, summary = errors(nls_fem.load_result(folder)), summary_of(folder)
    assert max(found) < 0.01, json.dumps(summary["warnings"])
    assert [own["error"] for own in summary["components"].values()] == pytest.approx(found)
    assert all(own["trust"]["expected_error"] > 0 for own in summary["components"].values())
    arrays = (folder / "initial.vtu").read_bytes()
    assert b'"a_abs"' in arrays and b'"b_phase"' in arrays and (folder / "report.png").exists()
