"""The paper's Test 1, both stages on several ranks, and every demo at a rough accuracy."""

import json
import re
import runpy
from dataclasses import replace

import gmsh
import numpy as np
import pytest

import nls_fem
from benchmarks.problems import PROBLEMS
from helpers import ROOT, blob, cli, distance, square_data, summary_of, write_case
from nls_fem.case.schema import read_settings
from nls_fem.model.expressions import Expression
from nls_fem.reconstruction import problem

DEMOS = ROOT / "demos"
ROUGH = 0.05


@pytest.fixture
def rough(monkeypatch, tmp_path):
    """Simulations and reconstructions are coarse, and nothing is drawn."""
    posed = problem.posed

    def roughly(geometry, equation, method, *others, **more):
        return posed(geometry, equation, replace(method, accuracy=ROUGH), *others, **more)

    monkeypatch.setattr(problem, "posed", roughly)
    monkeypatch.setattr("nls_fem.experiment.planning.SIMULATION_LOSS", ROUGH / 2)
    monkeypatch.setattr(nls_fem, "plot", lambda *_, **__: [])
    monkeypatch.chdir(tmp_path)
    yield
    if gmsh.isInitialized():  # the next demo would draw into this one's model
        gmsh.finalize()


@pytest.mark.parametrize("demo", sorted(DEMOS.glob("*.py")), ids=lambda demo: demo.stem)
def test_a_script(rough, demo, capsys):
    runpy.run_path(str(demo), run_name="__main__")
    printed = capsys.readouterr().out
    errors = re.findall(r"(?:Relative|Expected) error (\d\S*\d)", printed)
    assert min(map(float, errors)) < 2 * ROUGH


@pytest.mark.parametrize("demo", sorted(DEMOS.glob("[!p]*.toml")), ids=lambda demo: demo.stem)
def test_a_case(demo, tmp_path):
    rough = "--set", f"method.accuracy={ROUGH}", "--set", "output.frames=2"
    cli("run", demo, "-o", tmp_path, "--no-plots", *rough)
    summary = summary_of(tmp_path)
    components = summary.get("components", {"u": summary})
    assert max(own["error"] for own in components.values()) < 2 * ROUGH


def test_the_notebook(rough, capsys):
    cells = json.loads((DEMOS / "notebook.ipynb").read_text())["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    expected, found = map(float, re.findall(r"0\.\d+", capsys.readouterr().out))
    assert found < ROUGH and found < 2 * expected


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_papers_cases_hold_its_fields(number):
    settings, stated = read_settings(DEMOS / f"paper-test{number}.toml"), PROBLEMS[f"Test {number}"]
    x = np.random.default_rng(0).uniform(-1, 1, (3, 20_000))
    assert np.array_equal(Expression(settings.initial.u0)(x), stated.truth(x))
    assert settings.equation.p == stated.p


def test_the_papers_first_test_on_coarse_meshes(tmp_path):
    coarse = "--set", "mesh.size=0.2", "--set", "simulate.size=0.16"
    cli("run", DEMOS / "paper-test1.toml", "-o", tmp_path, "--no-plots", *coarse)
    summary = summary_of(tmp_path)
    assert summary["error"] < 0.4 and summary["krylov_iterations"] <= 60
    assert summary["peaks"]["true"] == [1, 1.5] and 1 < summary["peaks"]["found"][0] < 1.4


def test_both_stages_give_one_answer_on_one_rank_and_on_two(tmp_path):
    data = square_data().with_noise(0.1)
    case = write_case(tmp_path, "[method]\nrefine = true", shape="square", data=data)
    x, fields = np.random.default_rng(0).uniform(-1, 1, (200, 2)), []
    for ranks in (1, 2):
        folder = tmp_path / str(ranks)
        cli("reconstruct", case, "-o", folder, "--no-plots", ranks=ranks)
        summary = summary_of(folder)
        assert summary["krylov_iterations"] and summary["fitted"]["gradients"]
        fields.append(nls_fem.load_result(folder).sample(x))
    assert distance(*fields) < 1e-3 and distance(fields[0], blob(x.T)) < 0.01
