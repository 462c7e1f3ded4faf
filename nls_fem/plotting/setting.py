"""The panel that shows a problem's materials, the kinds of its wall, and its sensors."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nls_fem.plotting.page import few_ticks
from nls_fem.plotting.sections import Section, read_grid

# In the order of the numbers in `wall.vtu`.
KINDS = ("Neumann", "Dirichlet", "Robin", "periodic", "open", "measured")
COLOURS = ("tab:blue", "black", "tab:orange", "tab:green", "tab:red", "tab:purple")
DIRICHLET = KINDS.index("Dirichlet")
MOST_SENSORS = 200  # that are shown; more would hide the wall


@dataclass(frozen=True, eq=False)
class Setting:
    """What a result folder says of its problem."""

    materials: list[str]
    facets: np.ndarray  # [facet, node, xyz]
    kinds: np.ndarray
    sensors: np.ndarray

    @classmethod
    def read(cls, folder: Path, summary: dict[str, Any]) -> Setting | None:
        """None if there is only one material within a Dirichlet wall, which needs no picture."""
        if not (folder / "wall.vtu").exists():
            return None
        wall = read_grid(folder / "wall.vtu")
        materials = list(summary["mesh"].get("materials", ()))
        kinds = np.asarray(wall.cell_data.get("condition", [DIRICHLET]))
        if len(materials) < 2 and np.all(kinds == DIRICHLET):
            return None
        facets = np.asarray(wall.points).reshape(wall.n_cells, -1, 3)
        return cls(materials, facets, kinds, np.asarray(read_grid(folder / "sensors.vtu").points))

    def draw(self, row: np.ndarray, cut: Section) -> None:
        """Draw it in the plane or on the line of a cut, in a row of panels with its legend."""
        axes, key, spare = row
        key.set_axis_off()
        spare.set_axis_off()
        entries = self._materials(axes, cut)
        shown = ["xyz".find(label) for label in cut.labels]
        whole = min(shown) >= 0 and not cut.place  # a cut through a solid misses most of the wall

        def flat(x: np.ndarray) -> np.ndarray:
            height = np.zeros(x.shape[:-1]) if cut.is_line else x[..., shown[1]]
            return np.stack([x[..., shown[0]], height], axis=-1)

        for kind in np.unique(self.kinds):
            entries.append(Line2D([], [], color=COLOURS[kind], lw=3, label=f"{KINDS[kind]} wall"))
            nodes = flat(self.facets[self.kinds == kind])
            if whole and cut.is_line:
                axes.vlines(nodes[:, 0, 0], -1, 1, COLOURS[kind], lw=3)
            elif whole:  # a facet's two ends come before its other nodes
                lines = nodes[:, [0, *range(2, nodes.shape[1]), 1]]
                axes.add_collection(LineCollection(list(lines), colors=COLOURS[kind], lw=3))
        if whole and len(self.sensors) <= MOST_SENSORS:
            entries += axes.plot(*flat(self.sensors).T, "o", color="0.3", ms=3, label="sensor")
        axes.set(xlabel=cut.labels[0], box_aspect=cut.aspect)
        if cut.is_line:
            axes.set_yticks([])
        else:
            axes.set_ylabel(cut.labels[1])
        axes.set_title(f"Materials and walls{cut.place}", y=1.0)
        few_ticks(axes, "x")
        axes.use_sticky_edges = False
        axes.autoscale()
        legend = key.legend(handles=entries, loc="center left", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)

    def _materials(self, axes: Axes, cut: Section) -> list[Artist]:
        if "material" not in cut.arrays:
            return []
        palette = colormaps["Pastel1"]
        colours = [palette(number % palette.N) for number in range(len(self.materials))]
        numbers = cut["material"]
        if cut.is_line:
            for number, colour in enumerate(colours):
                axes.fill_between(cut.x, -1, 1, where=numbers == number, color=colour)
        else:
            extent: Any = cut.x.T.ravel()
            style: Any = {"origin": "lower", "interpolation": "nearest", "aspect": "auto"}
            limits = -0.5, palette.N - 0.5
            axes.imshow(numbers % palette.N, palette, clim=limits, extent=extent, **style)
        return [Patch(color=c, label=name) for c, name in zip(colours, self.materials, strict=True)]
