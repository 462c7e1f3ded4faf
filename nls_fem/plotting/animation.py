"""The field over time, as a GIF."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyvista
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from nls_fem.plotting.sections import brightest, read_grid, section
from nls_fem.text import require_file

FRAMES_PER_SECOND = 8


def frames_of(folder: Path) -> dict[float, pyvista.UnstructuredGrid]:
    require_file(folder / "field.pvd")
    listed = pyvista.PVDReader(folder / "field.pvd").datasets
    return {entry.time: read_grid(folder / entry.path) for entry in listed}


def animate(folder: Path, path: Path) -> None:
    frames = frames_of(folder)
    through = brightest(next(iter(frames.values())))
    cuts = {time: section(grid, through) for time, grid in frames.items()}
    # The first frame is usually by far the brightest, and would leave the others pale.
    top = float(np.quantile([cut.limits("abs")[1] for cut in cuts.values()], 0.85))
    first, figure = next(iter(cuts.values())), Figure(figsize=(9, 3.8), layout="constrained")
    if first.triangles is None:
        top = max(cut.limits("abs")[1] for cut in cuts.values())
    left, right = figure.subplots(1, 2)
    artists = {
        "real": first.draw(left, "real", "Real part", (-top, top)),
        "abs": first.draw(right, "abs", "Modulus", (0, top)),
    }
    writer = PillowWriter(fps=FRAMES_PER_SECOND)
    with writer.saving(figure, path, dpi=80):
        for time, cut in cuts.items():
            figure.suptitle(f"t = {time:.4g}")
            for name, artist in artists.items():
                (artist.set_ydata if cut.triangles is None else artist.set_array)(cut[name])
            writer.grab_frame()
            figure.set_layout_engine("none")
