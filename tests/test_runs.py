"""Several runs of one field: scans, spectra, column densities and coefficients in time."""

from dataclasses import replace

import numpy as np
import pytest

import nls_fem
from benchmarks import scans
from benchmarks.reference import spectral
from helpers import MESHES, cli, distance, line_data, packet, solve, summary_of, white
from nls_fem import Equation, InputError, Measurements


def test_spectra_at_several_powers_give_a_pulse():
    scan = scans.fibre(np.random.default_rng(0))
    result, error = scan.solve()
    assert error < 0.03 and error < 3 * result.trust["expected_error"] and not result.warnings
    assert result.trust["prediction_error"] < 0.03
    assert any("cannot tell where the field lies" in note for note in result.notes)


def test_a_run_with_a_wrong_power_is_named():
    scan = scans.fibre(np.random.default_rng(0))
    wrong = scan.data[3]
    scan.data[3] = wrong.taken_with(amplitude=1.25 * wrong.conditions.amplitude)
    assert f"The run of {wrong.name} contradicts the others" in scan.solve()[0].warnings[0]


def test_a_second_camera_may_count_in_any_unit():
    scan = scans.fibre(np.random.default_rng(0))
    own = scan.data[2]
    counts = Measurements.from_grid(own.axes, own.times, 1e8 * own.values)
    scan.data[2] = counts.taken_with(amplitude=own.conditions.amplitude)
    result, error = replace(scan, unknown=("exposure", "background")).solve()
    assert error < 0.03 and result.fitted["data3_exposure"] == pytest.approx([1e8], rel=0.05)


def test_a_mislabelled_file_is_named():
    scan = scans.fibre(np.random.default_rng(0))
    scan.data[3] = scan.data[1].taken_with(amplitude=scan.data[3].conditions.amplitude)
    assert f"The run of {scan.data[1].name} contradicts" in scan.solve()[0].warnings[0]


@pytest.mark.slow
def test_column_densities_give_a_cloud():
    result, error = scans.columns(np.random.default_rng(0)).solve()
    assert error < 0.08 and error < 3 * result.trust["expected_error"]


def test_a_case_with_several_tables_of_data(tmp_path):
    scan, tables = scans.fibre(np.random.default_rng(0)), ""
    for k, own in enumerate(scan.data):
        np.savez(tmp_path / f"{k}.npz", kx=own.axes["kx"], times=own.times, values=own.values)
        tables += f'[[data]]\nfile = "{k}.npz"\namplitude = {own.conditions.amplitude}\n'
    (tmp_path / "case.toml").write_text(
        f'[mesh]\nfile = "{MESHES}/interval.geo"\nscale = {scan.reach}\n'
        f"[equation]\np = 3\nq = {scan.equation.q}\nopen = true\nstart_time = 0\n"
        f'[initial]\nguess = "{scan.guess}"\n{tables}'
    )
    cli("reconstruct", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    assert scan.error(nls_fem.load_result(tmp_path / "out")) < 0.03
    assert not summary_of(tmp_path / "out")["warnings"]


BOX, TIMES = spectral.Box((2.0,), 128, 1), np.linspace(0, 0.3, 1201)


def in_changing_medium():
    """The flux of a linear wave whose dispersion is 1 + 3 t, and whose loss is 10 t."""
    phases = np.outer(TIMES + 1.5 * TIMES**2, BOX.mu)
    history = BOX.project(packet) * np.exp(-1j * phases - 5 * TIMES[:, None] ** 2)
    return np.array([*map(BOX.flux, history)])


CHANGING = Equation(q=0, dispersion="1 + 3 * t", loss="10 * t")


def test_the_forward_solver_follows_a_dispersion_and_a_loss_in_time():
    run = nls_fem.simulate(
        MESHES / "interval.geo",
        CHANGING,
        packet,
        sensors=BOX.sensors,
        times=TIMES,
        size=0.05,
        time_step=2e-4,
    )
    assert distance(run.measurements.values, in_changing_medium()) < 0.003


@pytest.mark.parametrize("refine", [False, True])
def test_both_stages_follow_them(refine, tmp_path):
    flux = in_changing_medium()
    data = Measurements(BOX.sensors, TIMES, flux + white(flux, 0.02))
    result = solve("interval", data, CHANGING, refine=refine, checks=refine)
    assert nls_fem.relative_error(result.initial, packet) < 0.01 and not result.warnings
    nls_fem.save_result(result, tmp_path / "out", frames=2)
    later = nls_fem.load_result(tmp_path / "out").sample([[0.3]], 0.2)
    assert later == pytest.approx(result.sample([[0.3]], 0.2))


def test_a_table_may_have_other_sensors_at_each_time(tmp_path):
    random, rows = np.random.default_rng(0), []
    history = spectral.evolve(BOX, [packet], TIMES, lambda x, t, u: [abs(u) ** 2 * u])[:, 0]
    for t, c in zip(TIMES[:400:10], history[::10], strict=False):
        x = random.uniform(-0.95, 0.95, (6, 1))
        rows += [(*x, t, u.real, u.imag) for x, u in zip(x, BOX.probe(x)(c), strict=True)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="x,t,real,imag", comments="")
    result = solve("interval", nls_fem.read_measurements(tmp_path / "a.csv", quantity="field"))
    assert nls_fem.relative_error(result.initial, packet) < 0.01


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({"parameters": {"hold": 1}}, "no parameter"),
        ({"along": "z"}, "`along` needs intensities"),
        ({"blur": 0.1}, "`blur` needs frames"),
        ({"amplitude": "power"}, "power"),
    ],
)
def test_conditions_that_cannot_hold_are_refused(conditions, cause):
    with pytest.raises(InputError, match=cause):
        solve("interval", line_data().taken_with(**conditions))
