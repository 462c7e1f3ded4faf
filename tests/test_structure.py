"""Imports run one way, in the order of docs/architecture.md."""

import re

from helpers import ROOT


def test_each_part_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    order = re.findall(r"`(\w+)/?`", " ".join(rows))
    for path in (ROOT / "nls_fem").rglob("[a-z]*.py"):
        part = path.relative_to(ROOT / "nls_fem").parts[0].removesuffix(".py")
        for imported in re.findall(r"from nls_fem\.(\w+)", path.read_text()):
            assert order.index(imported) <= order.index(part), f"{path} imports {imported}"
