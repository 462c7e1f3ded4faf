"""One, two and three ranks give the same answers, and really share the work."""

import json
import os

import numpy as np
import pytest
import pyvista

import nls_fem
from helpers import ROOT, blob, distance, python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folders = {ranks: tmp_path_factory.mktemp("ranks") for ranks in (1, 2, 3)}
    for ranks, folder in folders.items():
        python(
            ROOT / "tests/on_ranks.py",
            folder,
            ranks=ranks,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
        )
    return {n: {**np.load(folder / "found.npz"), "folder": folder} for n, folder in folders.items()}


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "name",
    ["kernel", "later", "partial", "teams", "few", "line", "flux", "alone", "neumann"],
)
def test_ranks_agree(runs, ranks, name):
    assert distance(runs[ranks][name], runs[1][name]) < 1e-6


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("name", ["edges", "refined", "sampled", "misfit"])
def test_what_is_found_in_single_precision_agrees_to_less(runs, ranks, name):
    assert distance(runs[ranks][name], runs[1][name]) < 1e-3


@pytest.mark.parametrize("ranks", [2, 3])
def test_an_open_layer_is_cut_otherwise_but_absorbs_alike(runs, ranks):
    assert distance(runs[ranks]["walls"], runs[1]["walls"]) < 1e-3


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_error_bar_agrees_to_two_digits(runs, ranks):
    assert distance(runs[ranks]["deviation"], runs[1]["deviation"]) < 0.01


@pytest.mark.parametrize("share", ["rows", "factor_bytes"])
def test_rows_and_factors_are_divided(runs, share):
    assert runs[2][share].max() < 0.62 * runs[1][share].sum()
    assert runs[3][share].max() < 0.45 * runs[1][share].sum()


def test_products_and_sweeps_that_three_ranks_share_are_those_of_one():
    printed = python(ROOT / "tests/shares_on_ranks.py", ranks=3).stdout
    gaps, held = json.loads(printed.splitlines()[-1])
    assert len(gaps) == 27
    assert max(gaps) < 1e-5
    assert max(held) < 6  # of the matrices that were dealt out


def test_factors_that_five_ranks_share_solve_their_systems():
    found = json.loads(python(ROOT / "tests/factors_on_ranks.py", ranks=5).stdout.splitlines()[-1])
    assert len(found) == 4
    for residuals in found.values():
        assert residuals.pop("packed") < 2e-4
        assert max(residuals.values()) < 1e-12


def test_there_can_be_more_ranks_than_slices_and_cells(runs):
    assert runs[3]["slices"] < 3 and np.abs(runs[3]["few"]).max() > 0


def test_an_error_on_one_rank_reaches_all(runs):
    assert runs[3]["failed_together"] == 3


def test_a_result_of_three_ranks_loads_on_one(runs):
    one, three = (nls_fem.load_result(runs[n]["folder"] / "result") for n in (1, 3))
    errors = [nls_fem.relative_error(result.field(0.1), blob) for result in (one, three)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-6)


def test_a_large_series_is_written_in_pieces_that_make_the_whole(runs):
    frames = [pyvista.get_reader(runs[n]["folder"] / "pieces/field.pvd") for n in (1, 3)]
    assert frames[1].datasets[-1].path.endswith(".pvtu")
    one, three = (reader.read()[0].integrate_data() for reader in frames)
    assert three["abs"] == pytest.approx(one["abs"], rel=1e-6) and three["Area"] == pytest.approx(4)
