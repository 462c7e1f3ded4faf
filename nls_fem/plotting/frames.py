"""The report of a fit to a camera's frames: the field, and each frame beside its fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nls_fem.plotting.page import page
from nls_fem.plotting.sections import Section

MOST_FRAMES = 4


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
        measured, fitted = (curves[f"frames_{name}"][k].T.real for name in ("measured", "fitted"))
        arrays = {"measured": measured, "fitted": fitted, "residual": fitted - measured}
        frame = Section(corners, arrays, ("x", "y"))
        limits = (
            min(float(fitted.min()), 0.0) * np.iscomplexobj(curves["frames_fitted"]),
            float(fitted.max()),
        )
        frame.draw(row[0], "measured", f"Measured, t = {curves['frames_times'][k]:.6g}", limits)
        frame.draw(row[1], "fitted", "Fitted", limits)
        frame.draw(row[2], "residual", f"Fitted less measured: {errors[k]:.1%}")
    return figure


def _errors(axes: Axes, curves: dict[str, np.ndarray], prediction: float | None) -> None:
    times, errors = curves["frames_times"], curves["frames_errors"]
    axes.plot(times, errors, "o-", label="fitted, with its noise")
    if prediction is not None:
        axes.plot(times[curves["frames_left_out"]], prediction, "*", ms=12, label="left out")
    axes.set(xlabel="t", ylim=(0, 1.45 * max(errors.max(), prediction or 0)))
    axes.set_title("Relative error of each frame", y=1.0)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.legend(loc="upper center", fontsize="small")
