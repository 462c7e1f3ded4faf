"""A page of panels, three to a row. They are placed by rule, which is quicker than by a solver."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH, PANEL = 13.0, 2.85  # of the page and of a panel, in inches
LEFT, TITLE, BETWEEN, LINE = 0.85, 0.85, 0.95, 0.18  # the margins, the rows' gap, a warning's line
CURVES, TALLEST = 0.75, 1.2  # height over width: of a panel of curves, and of any panel at most
PLAIN_POWERS = (-3, 4)  # of ten, between which ticks are written without an exponent


class Page(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=80)
        return buffer.getvalue()


def page(title: str, aspects: Sequence[float], warnings: Sequence[str]) -> tuple[Page, np.ndarray]:
    """A row of three axes for each height over width, with the warnings under them."""
    lines = [line for warning in warnings for line in textwrap.wrap(warning, 165)]
    heights = PANEL * np.minimum(aspects, TALLEST)
    bottoms = TITLE + np.cumsum(heights + BETWEEN) - BETWEEN  # from the top
    total = bottoms[-1] + 0.7 + LINE * len(lines)
    figure = Page(figsize=(WIDTH, total))
    figure.suptitle(title, y=1 - 0.12 / total, fontsize="x-large")
    figure.text(
        0.02, 0.08 / total, "\n".join(lines), color="darkred", va="bottom", parse_math=False
    )
    boxes = [
        ((LEFT + column * WIDTH / 3) / WIDTH, 1 - bottom / total, PANEL / WIDTH, height / total)
        for bottom, height in zip(bottoms, heights, strict=True)
        for column in (0, 0.98, 1.96)
    ]
    return figure, np.array([figure.add_axes(box) for box in boxes], object).reshape(-1, 3)


def few_ticks(axes: Axes, axis: Literal["x", "both"] = "both") -> None:
    axes.locator_params(axis, nbins=4)
    axes.ticklabel_format(axis=axis, scilimits=PLAIN_POWERS)
