"""Draw a result folder, or a result that is still in memory."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from matplotlib.figure import Figure

from nls_fem.io.folder import read_summary
from nls_fem.io.ownership import replacing
from nls_fem.plotting import report
from nls_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from nls_fem.experiment.simulation import Simulation
    from nls_fem.reconstruction.result import Reconstruction


@overload
def plot(path: str | os.PathLike[str], *, animate: bool = False) -> list[Path]: ...
@overload
def plot(path: Reconstruction | Simulation, *, truth: Any = None) -> Figure | None: ...
def plot(path: Any, *, animate: bool = False, truth: Any = None) -> Any:
    """Draw a folder's pictures into it and return their paths, or return a result's figure.

    Args:
        path: A result folder, for one rank to draw: `report.png`, and `slices.png` for a solid. Or
            a `Reconstruction` or a `Simulation`; that is collective, and other ranks than the first
            get None.
        animate: For a folder, whether to write `field.gif` too.
        truth: For a `Reconstruction`, the true initial field as a function of `x[3, n]`.
    """
    in_memory = not isinstance(path, str | os.PathLike)
    if (in_memory and animate) or (not in_memory and truth is not None):
        raise InputError("animate is for a folder, and truth for a result; save_result takes both.")
    if in_memory:
        return _figure(path, truth)
    folder = Path(path)
    summary = read_summary(folder)
    reports = {folder / "report.png": report.overview}
    if summary["mesh"]["dim"] == 3:
        reports[folder / "slices.png"] = report.slices
    for file, draw in reports.items():
        with replacing(file, overwrite=True) as draft:
            draw(folder, summary).savefig(draft, dpi=100, pil_kwargs={"compress_level": 2})
    if not animate:
        return list(reports)
    from nls_fem.plotting import animation

    with replacing(folder / "field.gif", overwrite=True) as draft:
        animation.animate(folder, draft)
    return [*reports, folder / "field.gif"]


def _figure(result: Any, truth: Any) -> Figure | None:
    if not hasattr(result, "choices") or not hasattr(result, "warnings"):
        raise InputError(
            f"plot takes a folder, a Reconstruction or a Simulation, not {type(result).__name__}."
        )
    # A folder is drawn without MPI or DOLFINx, so these load only now.
    from nls_fem.io.saving import save_result
    from nls_fem.runtime.parallel import on_root

    comm = result.domain.comm
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(comm.bcast(scratch))
        save_result(result, folder, truth=truth, frames=0)
        return on_root(comm, lambda: report.overview(folder, read_summary(folder)))
