"""A PyVista window on the field, with a slider for time."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import numpy as np
import pyvista

from nls_fem.errors import InputError
from nls_fem.plotting.animation import frames_of
from nls_fem.plotting.sections import brightest, read_grid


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
    plotter, dim = pyvista.Plotter(title=str(folder)), first.get_cell(0).dimension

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
    (plotter.view_isometric if dim == 3 else plotter.view_xy)()
    return plotter
