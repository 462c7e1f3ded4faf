"""Imports run one way, in the order of docs/architecture.md."""

import ast
import re

import pytest

from helpers import ROOT

ROWS = re.findall(
    r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text().split("##")[0], re.M
)
FLOORS = {part: k for k, row in enumerate(ROWS) for part in re.findall(r"`(\w+)/?`", row)}
SOURCES = sorted((ROOT / "nls_fem").rglob("[a-z]*.py"))


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [f"{prefix}{alias.name}.".split(".") for alias in node.names]
            yield from (path[1] for path in paths if path[0] == "nls_fem")


@pytest.mark.parametrize(
    "line", ["from nls_fem import cli", "import nls_fem.cli.main", "from nls_fem.cli import main"]
)
def test_every_spelling_of_an_import_is_seen(line):
    assert list(imported_parts(f"def f():\n    {line}")) == ["cli"]


def test_each_part_imports_only_from_those_above_it():
    for path in SOURCES:
        part = path.relative_to(ROOT / "nls_fem").parts[0].removesuffix(".py")
        for imported in imported_parts(path.read_text()):
            assert imported == part or FLOORS[imported] < FLOORS[part], f"{path} imports {imported}"
