"""Files that each format version's release wrote still open. The samples are never edited."""

import re
import shutil

import numpy as np
import pytest

import nls_fem
from helpers import ROOT, cli, summary_of
from nls_fem.io.versions import FORMAT_VERSION


def truth(x):
    return 2 * np.exp(-((x[0] / 0.3) ** 2) + 3j * x[0])


@pytest.fixture(params=[1, 2, 3])
def sample(request, tmp_path):
    return shutil.copytree(ROOT / f"tests/formats/v{request.param}", tmp_path / "sample")


def test_a_result_loads_and_is_drawn(sample):
    result, summary = nls_fem.load_result(sample / "saved"), summary_of(sample / "saved")
    for field in (result.initial, result.field(0.0)):
        assert nls_fem.relative_error(field, truth) == pytest.approx(summary["error"])
    assert result.std.x.array.max() > 0 and nls_fem.plot(sample / "saved")[0].exists()


def test_version_2_says_what_was_read():
    data = nls_fem.read_measurements(ROOT / "tests/formats/v2/real.npz")
    assert (data.quantity, data.part, np.unique(data.sigma).tolist()) == ("flux", "real", [0.1])


def test_the_second_stage_goes_on_from_its_checkpoint(tmp_path):
    sample = shutil.copytree(ROOT / "tests/formats/v2", tmp_path / "sample")
    done = cli(
        "reconstruct",
        sample / "real.toml",
        "-o",
        sample / "stopped",
        "--resume",
        "--no-plots",
        ranks=2,
    )
    summary = summary_of(sample / "stopped")
    first_change = float(re.search(r"Refining [^:]+: change (\S+),", done.stderr)[1])
    assert "Resuming" in done.stderr and first_change < 0.05  # it is 0.66 from the start
    assert summary["error"] < summary["trust"]["expected_error"] < 0.1


def test_a_case_goes_on_from_its_measurements_and_checkpoint(sample):
    case, before = sample / "case.toml", summary_of(sample / "saved")["residual"]
    case.write_text(case.read_text().replace("max_iterations = 2", ""))
    done = cli("reconstruct", case, "-o", sample / "saved", "--resume", "--overwrite", "--no-plots")
    summary = summary_of(sample / "saved")
    assert "Resuming" in done.stderr
    assert summary["residual"][:2] == before and summary["error"] < 0.02


def test_version_3_keeps_wall_values_and_saturated_pixels():
    data = nls_fem.read_measurements(ROOT / "tests/formats/v3/cauchy.npz")
    assert np.allclose(data.wall_values[0], truth(data.points.T), atol=1e-3)
    assert np.abs(data.wall_values).max() > 0.5
    images = nls_fem.read_measurements(ROOT / "tests/formats/v3/images.npz")
    assert images.stack.shape == (4, 40, 40)
    assert images.saturated.any() and np.array_equal(images.saturated, images.stack == 4095)


def test_a_result_that_is_a_series_of_waves_loads(tmp_path):
    sample = shutil.copytree(ROOT / "tests/formats/v3", tmp_path / "sample")
    result = nls_fem.load_result(sample / "light")
    points = np.c_[np.linspace(-40, 40, 9), np.zeros(9)]
    expected = 90 * np.exp(-np.sum(points**2, axis=1) / 20**2)
    assert np.abs(result.sample(points)) == pytest.approx(expected, abs=5)
    assert nls_fem.plot(sample / "light")[0].exists()


def test_the_fit_to_images_goes_on_from_its_checkpoint(tmp_path):
    sample = shutil.copytree(ROOT / "tests/formats/v3", tmp_path / "sample")
    done = cli(
        "reconstruct", sample / "light.toml", "-o", sample / "stopped", "--resume", "--no-plots"
    )
    assert "Resuming" in done.stderr
    assert summary_of(sample / "stopped")["trust"]["prediction_error"] < 0.1


def test_each_version_has_a_sample():
    found = {path.name for path in (ROOT / "tests/formats").iterdir()}
    assert found == {f"v{number + 1}" for number in range(FORMAT_VERSION)}


def test_version_4_keeps_components_and_spectra(tmp_path):
    sample = shutil.copytree(ROOT / "tests/formats/v4", tmp_path / "sample")
    result, summary = nls_fem.load_result(sample / "saved"), summary_of(sample / "saved")
    for name, own in (("a", truth), ("b", lambda x: 1j * truth(-x))):
        error = nls_fem.relative_error(result.components[name].initial, own)
        assert error == pytest.approx(summary["components"][name]["error"])
    assert nls_fem.plot(sample / "saved")[0].exists()
    spectrum = nls_fem.read_measurements(sample / "spectrum.npz")
    assert (spectrum.quantity, spectrum.part) == ("spectrum", "intensity")
    assert spectrum.values[0] == pytest.approx(np.exp(-(spectrum.points[:, 0] ** 2)))


def test_a_system_goes_on_from_its_checkpoint(tmp_path):
    sample = shutil.copytree(ROOT / "tests/formats/v4", tmp_path / "sample")
    case, before = sample / "case.toml", summary_of(sample / "saved")["residual"]
    case.write_text(case.read_text().replace("max_iterations = 2", ""))
    done = cli("reconstruct", case, "-o", sample / "saved", "--resume", "--overwrite", "--no-plots")
    summary = summary_of(sample / "saved")
    assert "Resuming" in done.stderr and summary["residual"][:2] == before
    assert max(own["error"] for own in summary["components"].values()) < 0.02
