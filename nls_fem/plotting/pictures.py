"""Write the pictures of a result folder."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from nls_fem.io.folder import read_summary
from nls_fem.plotting import animation, report


def plot(path: str | os.PathLike[str], *, animate: bool = False) -> list[Path]:
    """Draw report.png, slices.png for a solid, and field.gif on request. Call it on one rank."""
    folder = Path(path)
    summary = read_summary(folder)
    page = report.reconstruction if "residual" in summary else report.simulation
    painters: dict[str, Callable[[Path], None]] = {
        "report.png": lambda to: page(folder, summary).savefig(to, dpi=100)
    }
    if summary["mesh"]["dim"] == 3:
        painters["slices.png"] = lambda to: report.slices(folder).savefig(to, dpi=100)
    if animate:
        painters["field.gif"] = lambda to: animation.animate(folder, to)
    for name, paint in painters.items():
        draft = folder / f".{os.getpid()}-{name}"
        try:
            paint(draft)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
    return [folder / name for name in painters]
