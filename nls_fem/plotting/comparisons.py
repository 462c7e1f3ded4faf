"""Reports that show data beside their fit: a camera's frames, or several sets of data."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nls_fem.plotting.page import CURVES, few_ticks, page
from nls_fem.plotting.sections import Section

MOST_FRAMES, MOST_SETS = 4, 12  # that are shown
SIGNED = 0.1  # of its largest value; a set that goes further below zero is shown with its sign


def frames_report(
    title: str, cut: Section, curves: dict[str, np.ndarray], summary: dict[str, Any]
) -> Figure:
    """Shown are the first and the last frame, the one that was left out, and the worst fitted."""
    errors = curves["frames_errors"]
    left_out = int(curves["frames_left_out"])
    wanted = [0, len(errors) - 1, left_out, *np.argsort(-errors).tolist()]
    shown = sorted(list(dict.fromkeys(k for k in wanted if k >= 0))[:MOST_FRAMES])
    figure, axes = page(title, [cut.aspect] * (1 + len(shown)), summary["warnings"])
    cut.draw(axes[0, 0], "abs", "Modulus")
    cut.draw(axes[0, 1], "phase", "Phase, where the field is not weak")
    _errors(axes[0, 2], curves, summary["trust"].get("prediction_error"))
    corners = curves["frames_extent"].reshape(2, 2).T
    for row, k in zip(axes[1:], shown, strict=True):
        measured, fitted = curves["frames_measured"][k], curves["frames_fitted"][k]
        titles = f"Measured, t = {curves['frames_times'][k]:.6g}", "Fitted"
        frame = _compared(corners, ("x", "y"), measured, fitted)
        _draw_compared(row, frame, titles, errors[k], signed=np.iscomplexobj(fitted))
    return figure


def sets_report(
    title: str, cuts: dict[str, Section], curves: dict[str, np.ndarray], summary: dict[str, Any]
) -> Figure:
    """A row for each component's section in `cuts`, and one for each set that fits worst."""
    sets: dict[str, dict[str, np.ndarray]] = {}
    for key, array in curves.items():
        if key.startswith("set"):
            number, _, name = key.partition("_")
            sets.setdefault(number, {})[name] = array
    worst = sorted(sets, key=lambda number: -sets[number]["error"])[:MOST_SETS]
    shown = [own for number, own in sets.items() if number in worst]
    aspects = [cut.aspect for cut in cuts.values()]
    aspects += [1.0 if own["fitted"].ndim > 1 else CURVES for own in shown]
    figure, axes = page(title, aspects, summary["warnings"])
    for row, (name, cut) in zip(axes, cuts.items(), strict=False):
        expected = summary.get("components", {}).get(name, summary)["trust"]["expected_error"]
        cut.draw(row[0], "abs", f"|{name}|, expected error {expected:.2g}")
        cut.draw(row[1], "phase", f"Phase of {name}")
        titles = {"error": "Error", "std": "Standard deviation", "real": "Real part"}
        last = next(key for key in titles if key in cut.arrays)
        peak = cut.limits("abs")[1]
        limits = (-peak, peak) if last == "real" else None
        cut.draw(row[2], last, f"{titles[last]} of {name}", limits)
    for row, own in zip(axes[len(cuts) :], shown, strict=True):
        _draw_set(row, own)
    return figure


def _draw_set(row: np.ndarray, own: dict[str, np.ndarray]) -> None:
    labels = tuple(own["axes"].tolist())
    places = own["extent"].reshape(-1, 2).T
    if len(labels) == 1:
        places = np.linspace(places[0, 0], places[1, 0], len(own["fitted"]))
    cut = _compared(places, labels, own["measured"], own["fitted"])
    name = str(own["name"]).rpartition("/")[2].replace("$", "")[-24:]
    titles = (
        f"{name}, t = {own['time']:.4g}" if "time" in own else name,
        "Fitted; also predicted by the others" if own["left_out"] else "Fitted",
    )
    signed = cut["fitted"].min() < -SIGNED * cut["fitted"].max()
    _draw_compared(row, cut, titles, float(own["error"]), signed)


def _compared(
    places: np.ndarray, labels: tuple[str, ...], measured: np.ndarray, fitted: np.ndarray
) -> Section:
    arrays = {"measured": measured, "fitted": fitted, "residual": fitted - measured}
    return Section(places, {name: array.T.real for name, array in arrays.items()}, labels)


def _draw_compared(
    row: np.ndarray, cut: Section, titles: tuple[str, str], error: float, signed: bool
) -> None:
    low = min(float(cut["fitted"].min()), 0.0) if signed else 0.0
    limits = low, float(cut["fitted"].max())
    cut.draw(row[0], "measured", titles[0], limits)
    cut.draw(row[1], "fitted", titles[1], limits)
    cut.draw(row[2], "residual", f"Fitted less measured: {error:.1%}")


def _errors(axes: Axes, curves: dict[str, np.ndarray], prediction: float | None) -> None:
    times, errors = curves["frames_times"], curves["frames_errors"]
    axes.plot(times, errors, "o-", label="fitted, with its noise")
    if prediction is not None:
        axes.plot(times[curves["frames_left_out"]], prediction, "*", ms=12, label="left out")
    axes.set(xlabel="t", ylim=(0, 1.45 * max(errors.max(), prediction or 0)))
    axes.set_title("Relative error of each frame", y=1.0)
    few_ticks(axes)
    axes.legend(loc="upper center", fontsize="small")
