"""Unknown terms of the equation, and warnings that name the right one."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, cli, error_of, interval, packet, solve, summary_of, white, write_case

BOX, TIMES = spectral.Box((2.0,), 128, 1), np.linspace(0, 0.4, 801)
PROBES = np.array([[-0.83], [-0.31], [0.12], [0.57]])


def hill(x):
    return 15 * np.exp(-((x[0] - 0.2) ** 2) / 0.15)


def measured(frequencies=lambda mu: mu, potential=0.0, box=BOX, probes=None):
    """Readings of `packet` with 2 % noise, where a mode k has the frequency `frequencies(k²)`."""
    read, step = box.flux if probes is None else box.probe(probes), TIMES[1]
    half, c = np.exp(-0.5j * step * frequencies(box.mu)), box.project(packet) * (box.mu < 3000)
    values = [read(c)]
    for _ in TIMES[1:]:
        u = box.synthesise(half * c)
        c = half * box.analyse(u * np.exp(1j * step * (np.abs(u) ** 2 - potential)))
        values.append(read(c))
    values = np.array(values) + white(np.array(values), 0.02)
    points, quantity = (box.sensors, "flux") if probes is None else (probes, "field")
    return nls_fem.Measurements(points, TIMES, values, quantity=quantity)


def within(result, name, true):
    return abs(result.fitted[name] - true) < 3 * result.fitted[f"{name}_std"] < 0.05 * abs(true)


@pytest.mark.slow
def test_named_parameters_from_a_case_file(tmp_path):
    equation = 'p = 3\npotential = "w * x**2"\nloss = "g"'
    more = '[parameters]\nw = 1\ng = "1 / 2"\n[method]\nunknown = ["w", "g"]\n'
    case = write_case(
        tmp_path, more, data=measured(potential=30 * BOX.x[0] ** 2 - 2j), equation=equation
    )
    done = cli("reconstruct", case, "--no-plots", "--set", "parameters.w=26", ranks=2)
    result = nls_fem.load_result(tmp_path / "case-results")
    assert within(result, "w", 30) and within(result, "g", 2) and not result.warnings
    assert f"Fitted w: {result.fitted['w']:.6g} ±" in done.stdout
    assert error_of(result, packet) < 0.01 and summary_of(tmp_path / "case-results")["overrides"]


def test_a_constant_may_be_unknown():
    line = interval(30)
    w = fem.Constant(line, default_scalar_type(26))
    equation = nls_fem.Equation(potential=w * ufl.SpatialCoordinate(line)[0] ** 2)
    data = measured(potential=30 * BOX.x[0] ** 2)
    result = nls_fem.reconstruct(line, equation, data, nls_fem.Method(unknown=[w]))
    assert within(result, "constant_0", 30) and w.value == 26


def test_a_combination_that_the_data_leave_open_is_named():
    equation = nls_fem.Equation(loss="a + b", parameters={"a": 1, "b": 0.5})
    result = solve("interval", measured(potential=-2j), equation, unknown=["a", "b"], checks=True)
    assert result.fitted["a"] + result.fitted["b"] == pytest.approx(2, rel=0.01)
    assert "cannot tell a and b apart" in result.warnings[0]


def bent(mu):
    return 1.03 * mu - 1e-4 * mu**2 - 0.01j * mu


def test_only_the_orders_of_dispersion_that_are_there_are_kept():
    result = solve("interval", measured(bent), unknown=["dispersion"], checks=True)
    true = {"dispersion_factor": 1.03, "dispersion_k4": -1e-4, "damping_k2": 0.01}
    assert {k for k in result.fitted if k.startswith(("disp", "damp")) and "std" not in k} == set(
        true
    )
    assert [result.fitted[name] for name in true] == pytest.approx(list(true.values()), rel=0.05)
    assert error_of(result, packet) < 0.01 and not result.warnings


def test_a_known_relation_can_be_stated():
    equation = nls_fem.Equation(
        dispersion=1.03, dispersion_correction="-1e-4 * k**4 - 0.01j * k**2"
    )
    result = solve("interval", measured(bent), equation, checks=True)
    assert error_of(result, packet) < 0.01 and not result.warnings


@pytest.mark.slow
def test_a_hidden_potential_comes_with_its_deviation(tmp_path):
    result = solve(
        "interval", measured(potential=hill(BOX.x), probes=PROBES), unknown=["potential"]
    )
    nls_fem.save_result(result, tmp_path, frames=2)
    for found in (result, nls_fem.load_result(tmp_path)):
        gaps = found.potential.x.array - hill(
            found.potential.function_space.tabulate_dof_coordinates().T
        )
        assert (
            np.median(np.abs(gaps)) < 0.3
            and np.mean(np.abs(gaps) < 3 * found.potential_std.x.array) > 0.9
        )
    assert error_of(result, packet) < 0.01 and nls_fem.plot(tmp_path)[0].exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dispersion", "potential"])
def test_nothing_is_found_where_nothing_is_wrong(name):
    plain, result = (solve("interval", measured(), refine=True, unknown=k) for k in ([], [name]))
    assert error_of(result, packet) < 2 * error_of(plain, packet)
    if name == "dispersion":
        assert within(result, "dispersion_factor", 1) and not any(
            "_k" in key for key in result.fitted
        )
    else:
        assert result.fitted["potential_rms"] < 0.1


NEUMANN = spectral.NeumannBox((2.0,), 128, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ({"frequencies": lambda mu: 1.03 * mu}, 'unknown=["dispersion"]'),
        ({"potential": -1.5j}, 'unknown=["loss"]'),
        ({"potential": hill(BOX.x), "probes": PROBES}, 'unknown=["potential"]'),
        ({"box": NEUMANN, "probes": PROBES}, "wall condition"),
    ],
    ids=["dispersion", "loss", "potential", "wall"],
)
def test_the_first_warning_names_the_cause(truth, cause):
    result = solve("interval", measured(**truth), checks=True)
    assert cause in result.warnings[0]
    if cause == "wall condition":
        assert (
            f"by {result.trust['misfit']:.1%}" in result.warnings[0]
            and result.trust["noise"] < 0.04
        )


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ({"parameters": {"w": 1}}, "does not use"),
        ({"robin": "w", "parameters": {"w": 1}}, "wall cannot be fitted"),
        ({"loss": "v", "parameters": {"v": 1}}, "nothing named 'w'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(equation, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        method = nls_fem.Method(unknown=["w"])
        nls_fem.reconstruct(
            MESHES / "interval.geo", nls_fem.Equation(**equation), measured(probes=PROBES), method
        )
