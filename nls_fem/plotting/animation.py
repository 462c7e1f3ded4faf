"""The field over time: as a GIF, or in a PyVista window with a slider."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import numpy as np
import pyvista
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from nls_fem.plotting.sections import brightest, read_grid, section
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file

FRAMES_PER_SECOND = 8
# The first frame is usually by far the brightest, and would leave the others pale. So the colours
# end at this quantile of the frames' peaks.
COLOUR_QUANTILE = 0.85


def frames_of(folder: Path) -> dict[float, pyvista.UnstructuredGrid]:
    require_file(folder / "field.pvd")
    listed = pyvista.PVDReader(folder / "field.pvd").datasets
    return {entry.time: read_grid(folder / entry.path) for entry in listed}


def animate(folder: Path, path: Path) -> None:
    frames = frames_of(folder)
    through = brightest(next(iter(frames.values())))
    cuts = {time: section(grid, through) for time, grid in frames.items()}
    first = next(iter(cuts.values()))
    peaks = [cut.limits("abs")[1] for cut in cuts.values()]
    top = max(peaks) if first.is_line else float(np.quantile(peaks, COLOUR_QUANTILE))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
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
                update = artist.set_ydata if cut.is_line else artist.set_array
                update(cut[name])
            writer.grab_frame()
            figure.set_layout_engine("none")


def show(folder: Path) -> None:
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        raise InputError(
            f"--interactive needs a screen, and DISPLAY is not set. Open {folder / 'field.pvd'} "
            "in ParaView on a machine that has one."
        )
    scene(folder).show()


def scene(folder: Path) -> pyvista.Plotter:
    frames = frames_of(folder)
    times = np.array(list(frames))
    frames[times[0]] = first = read_grid(folder / "initial.vtu")  # with the prior, if there is one
    plotter = pyvista.Plotter(title=str(folder))
    dim = first.get_cell(0).dimension
    x, y, z = brightest(first)

    def go_to(time: float) -> None:
        grid = frames[times[np.abs(times - time).argmin()]]
        shown = grid.slice_orthogonal(x=x, y=y, z=z) if dim == 3 else grid.tessellate()
        plotter.add_mesh(
            shown, scalars="abs", name="field", line_width=8, lighting=False, reset_camera=False
        )

    plotter.add_slider_widget(go_to, rng=times[[0, -1]], value=times[0], title="t", fmt="%.3g")
    go_to(times[0])
    if (folder / "sensors.vtu").exists():
        plotter.add_points(read_grid(folder / "sensors.vtu").points, color="red", point_size=2)
    plotter.camera_position = "iso" if dim == 3 else "xy"
    return plotter
