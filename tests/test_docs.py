"""The manual's commands and samples run, and it names what exists."""

import os
import re
import subprocess
import tomllib
from pkgutil import resolve_name

import pytest

import nls_fem
from helpers import BIN, ROOT, python, summary_of
from nls_fem.case.schema import TABLES, keys_of, read_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run_commands(page, folder):
    script = "\n".join(blocks(f"docs/{page}.md", "sh"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, check=True, timeout=800)


def test_every_page_with_samples_has_a_test_here():
    def pages(language):
        return {page.stem for page in PAGES if blocks(page, language)}

    assert pages("sh") == {"tutorial", "laboratory", "images", "walls", "unknowns"}
    assert pages("python") == {"api", "extending"}


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    run_commands("tutorial", tmp_path)
    assert summary_of(tmp_path / "first/case-results")["error"] < 0.01
    measured = summary_of(tmp_path / "first/measured-results")
    assert measured["trust"]["misfit"] == pytest.approx(measured["trust"]["noise"], rel=0.05)
    assert not measured["warnings"] and (tmp_path / "first/measured-results/field.gif").exists()
    assert summary_of(tmp_path / "first/rough")["mesh"]["dofs"] < measured["mesh"]["dofs"]


@pytest.mark.slow
def test_the_page_on_sensors(tmp_path):
    run_commands("laboratory", tmp_path)
    assert len((tmp_path / "trial/case-sensors.csv").read_text().splitlines()) == 9


@pytest.mark.slow
def test_the_page_on_images(tmp_path):
    run_commands("images", tmp_path)
    summary = summary_of(tmp_path / "beam-results")
    assert summary["trust"]["prediction_error"] < 0.05 and not summary["warnings"]


@pytest.mark.slow
def test_the_page_on_materials(tmp_path):
    run_commands("walls", tmp_path)
    summary = summary_of(tmp_path / "guide-results")
    assert summary["error"] < 0.01 and not summary["warnings"]


@pytest.mark.slow
def test_the_page_on_unknown_terms(tmp_path):
    run_commands("unknowns", tmp_path)
    fitted = summary_of(tmp_path / "trap/case-results")["fitted"]
    assert (fitted["w"], fitted["g"]) == pytest.approx((60, 3), rel=0.01)


@pytest.mark.slow
def test_the_python_samples(tmp_path):
    script = "\n".join(blocks("docs/api.md", "python") + blocks("docs/extending.md", "python"))
    python("-c", script, ranks=2, cwd=tmp_path)
    assert summary_of(tmp_path / "line-results")["converged"]


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")])
def test_the_samples_of_case_files(text, tmp_path):
    tables = tomllib.loads(text)
    (tmp_path / "case.toml").write_text(text if "equation" in tables else f"{text}\n[equation]")
    read_settings(tmp_path / "case.toml")
    equation = tables.get("equation", {})
    equation.pop("start_time", None)
    if "file" not in str(equation):
        nls_fem.Equation(**equation, parameters=tables.get("parameters", {}))


def test_every_key_and_public_name_is_described():
    reference, api = ((ROOT / "docs" / page).read_text() for page in ("reference.md", "api.md"))
    assert not [
        key for table in TABLES.values() for key in keys_of(table) if f"`{key}`" not in reference
    ]
    assert not [
        name for name in nls_fem.__all__ if f"`{name}" not in api or not getattr(nls_fem, name)
    ]


def test_the_code_that_the_method_page_points_to_exists():
    page = (ROOT / "docs/method.md").read_text()
    places = re.findall(r"`([\w.]+)` in `([\w/]+)\.py`", page)
    assert len(places) > 5
    for name, path in places:
        resolve_name(f"nls_fem.{path.replace('/', '.')}:{name}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[,']", "", h.lower()).replace(" ", "-") for h in headings]
