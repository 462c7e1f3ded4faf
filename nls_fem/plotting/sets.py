"""The report of a fit with several components or sets of data: a row for each."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nls_fem.plotting.page import CURVES, page
from nls_fem.plotting.sections import Section

MOST_SETS = 12  # that are shown: those that fit worst


def sets_report(
    title: str, cuts: dict[str, Section], curves: dict[str, np.ndarray], summary: dict[str, Any]
) -> Figure:
    """`cuts` has a section of each component, under its name."""
    sets: dict[str, dict[str, np.ndarray]] = {}
    for key, array in curves.items():
        if key.startswith("set"):
            number, _, name = key.partition("_")
            sets.setdefault(number, {})[name] = array
    worst = sorted(sets, key=lambda number: -sets[number]["error"])[:MOST_SETS]
    shown = [own for number, own in sets.items() if number in worst]
    aspects = [cut.aspect for cut in cuts.values()] + [
        1.0 if own["fitted"].ndim > 1 else CURVES for own in shown
    ]
    figure, axes = page(title, aspects, summary["warnings"])
    for row, (name, cut) in zip(axes, cuts.items(), strict=False):
        expected = summary.get("components", {}).get(name, summary)["trust"]["expected_error"]
        cut.draw(row[0], "abs", f"|{name}|, expected error {expected:.2g}")
        cut.draw(row[1], "phase", f"Phase of {name}")
        last = next(key for key in ("error", "std", "real") if key in cut.arrays)
        titles = {"error": "Error", "std": "Standard deviation", "real": "Real part"}
        cut.draw(row[2], last, f"{titles[last]} of {name}")
    for row, own in zip(axes[len(cuts) :], shown, strict=True):
        _draw_set(row, own)
    return figure


def _draw_set(row: np.ndarray, own: dict[str, np.ndarray]) -> None:
    measured, fitted, labels = (
        own["measured"].T.real,
        own["fitted"].T.real,
        tuple(own["axes"].tolist()),
    )
    places = own["extent"].reshape(-1, 2).T
    places = np.linspace(places[0, 0], places[1, 0], len(fitted)) if len(labels) == 1 else places
    cut = Section(
        places, {"measured": measured, "fitted": fitted, "residual": fitted - measured}, labels
    )
    limits = (
        min(float(fitted.min()), 0.0) if fitted.min() < -0.1 * fitted.max() else 0.0,
        float(fitted.max()),
    )
    name = str(own["name"]).rpartition("/")[2].replace("$", "")[-24:]
    cut.draw(
        row[0], "measured", f"{name}, t = {own['time']:.4g}" if "time" in own else name, limits
    )
    cut.draw(
        row[1],
        "fitted",
        "Fitted; also predicted by the others" if own["left_out"] else "Fitted",
        limits,
    )
    cut.draw(row[2], "residual", f"Fitted less measured: {own['error']:.1%}")
