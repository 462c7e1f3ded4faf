"""MkDocs hooks: the README as the home page, the API from docstrings, and formulas in MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import nls_fem

README = Path(__file__).parents[1] / "README.md"
API = README.parent / "docs" / "api.md"


def on_files(files, config):
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    home = re.sub(r"\[(CITATION\.cff)\]\(\1\)", r"`\1`", home)
    # Of a class, only what the API page names is public.
    words = "|".join(sorted(set(re.findall(r"[`.](\w+)", API.read_text(encoding="utf-8")))))
    options = f"    options: {{filters: ['^({words})$', '!^_']}}\n"
    entries = "".join(f"\n::: nls_fem.{name}\n{options}" for name in nls_fem.__all__)
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "docstrings.md", content=f"# Docstrings\n{entries}"))
    return files


def on_page_markdown(markdown, **_):
    """GitHub typesets the same `math` blocks itself."""
    return re.sub(
        r"^```math\n(.*?)\n```",
        lambda block: f'<div style="margin: 1em 0">{convert(block[1], display="block")}</div>',
        markdown,
        flags=re.MULTILINE | re.DOTALL,
    )
