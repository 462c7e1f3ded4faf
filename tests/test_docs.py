"""The manual's commands and samples run, and it names what exists."""

import os
import re
import subprocess

import pytest

import nls_fem
from helpers import BIN, ROOT, python, summary_of
from nls_fem.case.schema import TABLES, keys_of, read_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def test_the_tutorial(tmp_path):
    script = "\n".join(blocks("docs/tutorial.md", "sh"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, check=True, timeout=280)
    assert summary_of(tmp_path / "first/case-results")["error"] < 0.01
    measured = summary_of(tmp_path / "first/measured-results")
    assert measured["trust"]["misfit"] == pytest.approx(measured["trust"]["noise"], rel=0.05)
    assert not measured["warnings"] and (tmp_path / "first/measured-results/field.gif").exists()


def test_the_python_samples(tmp_path):
    python("-c", "\n".join(blocks("docs/api.md", "python")), ranks=2, cwd=tmp_path)
    assert summary_of(tmp_path / "line-results")["converged"]


def test_the_readmes_case(tmp_path):
    (tmp_path / "case.toml").write_text(*blocks("README.md", "toml"))
    assert read_settings(tmp_path / "case.toml").data.file


def test_every_key_and_public_name_is_described():
    reference, api = ((ROOT / "docs" / page).read_text() for page in ("reference.md", "api.md"))
    assert not [
        key for table in TABLES.values() for key in keys_of(table) if f"`{key}`" not in reference
    ]
    assert not [
        name for name in nls_fem.__all__ if f"`{name}" not in api or not getattr(nls_fem, name)
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
