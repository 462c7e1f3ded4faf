"""The figures: the field and its uncertainty, with the evidence for trust below them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nls_fem.io import archive
from nls_fem.io.ownership import readings_files
from nls_fem.plotting.comparisons import frames_report, sets_report
from nls_fem.plotting.page import CURVES, PLAIN_POWERS, few_ticks, page
from nls_fem.plotting.sections import brightest, read_grid, section
from nls_fem.plotting.setting import Setting

FEW_TIMES, FEW_POINTS = 32, 100  # fewer times, or steps and sensors, each get a large marker


def overview(folder: Path, summary: dict[str, Any]) -> Figure:
    if "residual" not in summary:
        return _simulation(folder, summary)
    with archive.opened(folder / "result.npz") as file:
        curves = archive.section(file, "curves/")
        window = file.get("waves/window")
    title = _title(summary)
    cuts = {
        name: section(read_grid(folder / "initial.vtu", name), window=window)
        for name in summary.get("components", ["u"])
    }
    if "components" in summary or "set0_name" in curves:
        return sets_report(title, cuts, curves, summary)
    cut = cuts["u"]
    if "frames_measured" in curves:
        return frames_report(title, cut, curves, summary)
    setting = Setting.read(folder, summary)
    aspects = {"polar": cut.aspect, "parts": max(cut.aspect, CURVES)}
    aspects |= {name: cut.aspect for name in ("true_real", "potential") if name in cut.arrays}
    if setting:
        aspects["setting"] = cut.aspect
    aspects["evidence"] = CURVES
    figure, axes = page(title, list(aspects.values()), summary["warnings"])
    rows = dict(zip(aspects, axes, strict=True))

    cut.draw(axes[0, 0], "abs", "Modulus")
    cut.draw(axes[0, 1], "phase", "Phase, where the field is not weak")
    if "std" in cut.arrays:
        cut.draw(axes[0, 2], "std", "Standard deviation")
    else:
        _figures(axes[0, 2], summary)
    limits = cut.limits(*(k for k in ("real", "imag", "true_real", "true_imag") if k in cut.arrays))
    cut.draw(axes[1, 0], "real", "Real part", limits)
    cut.draw(axes[1, 1], "imag", "Imaginary part", limits)
    _history(axes[1, 2], summary)
    if "true_real" in rows:
        cut.draw(axes[2, 0], "true_real", "True real part", limits)
        cut.draw(axes[2, 1], "true_imag", "True imaginary part", limits)
        cut.draw(axes[2, 2], "error", "Error")
    if "potential" in rows:
        cut.draw(rows["potential"][0], "potential", "Fitted potential, beyond the stated one")
        cut.draw(rows["potential"][1], "potential_std", "Its standard deviation")
        rows["potential"][2].set_axis_off()
    if setting:
        setting.draw(rows["setting"], cut)
    evidence = {"power": _spectrum, "measured": _fit, "residuals": _sensors}
    for panel, (key, draw) in zip(rows["evidence"], evidence.items(), strict=True):
        panel.locator_params("x", nbins=4)
        panel.ticklabel_format(scilimits=PLAIN_POWERS)
        if key in curves:
            draw(panel, curves, summary["trust"])
        else:
            panel.set_axis_off()
    return figure


def _title(summary: dict[str, Any]) -> str:
    title = "Recovered initial field" + ("" if summary["converged"] else ": NOT CONVERGED")
    if not summary.get("phase_known", True):
        title += ", up to its overall phase"
    if "drift" in summary.get("fitted", {}):
        title += " and tilt"
    if expected := summary["trust"].get("expected_error"):
        title += f". Expected error {expected:.2g}"
    if error := summary.get("error"):
        title += f". Error against u0 {error:.2g}"
    return title


def _simulation(folder: Path, summary: dict[str, Any]) -> Figure:
    names = list(summary.get("components", [""]))
    last = folder / pyvista.PVDReader(folder / "field.pvd").datasets[-1].path
    grids = [read_grid(folder / "initial.vtu", name) for name in names]
    cuts = [section(grid) for grid in grids]
    setting = Setting.read(folder, summary)
    aspects = [*(cut.aspect for cut in cuts), CURVES, *([cuts[0].aspect] if setting else [])]
    figure, axes = page("Simulation", aspects, summary["warnings"])
    if setting:
        setting.draw(axes[-1], cuts[0])
    for row, name, grid, cut in zip(axes, names, grids, cuts, strict=False):
        of = f" of {name}" if name else ""
        cut.draw(row[0], "abs", f"Initial modulus{of}")
        cut.draw(row[1], "phase", f"Initial phase{of}")
        final = section(read_grid(last, name), brightest(grid))
        final.draw(row[2], "abs", f"Final modulus{of}")
    with archive.opened(readings_files(folder, names)[names[0]]) as file:
        times, values = file["times"], file["flux"]
    loudest = values[:, np.abs(values).mean(0).argmax()]
    style = "o" if len(times) < FEW_TIMES else "-"
    row = axes[len(names)]
    row[0].plot(times, loudest.real, style, linewidth=0.8, label="real")
    if np.iscomplexobj(loudest):
        row[0].plot(times, loudest.imag, style, linewidth=0.8, label="imaginary")
        _legend(row[0])
    row[1].plot(times, np.sqrt(np.mean(np.abs(values) ** 2, axis=1)), style)
    row[2].plot(summary["times"], np.divide(summary["mass"], summary["mass"][0] or np.nan) - 1)
    titles = "The loudest sensor", "Root mean square of the sensors", "Relative change of the mass"
    for panel, title in zip(row, titles, strict=True):
        panel.set_title(title, y=1.0, pad=14)
        panel.set_xlabel("t")
        few_ticks(panel)
    return figure


def slices(folder: Path, summary: dict[str, Any]) -> Figure:
    """Three cuts through the brightest point of each field in a solid."""
    names = summary.get("components", [""])
    grids = {name: read_grid(folder / "initial.vtu", name) for name in names}
    cuts = [(name, section(grid, axis=axis)) for name, grid in grids.items() for axis in range(3)]
    figure, axes = page("Initial field", [cut.aspect for _, cut in cuts], [])
    for (name, cut), row in zip(cuts, axes, strict=True):
        top = float(grids[name]["abs"].max()) or 1.0
        of = f" of {name}" if name else ""
        cut.draw(row[0], "real", f"Real part{of}", (-top, top))
        cut.draw(row[1], "imag", f"Imaginary part{of}", (-top, top))
        cut.draw(row[2], "abs", f"Modulus{of}", (0, top))
    return figure


def _history(axes: Axes, summary: dict[str, Any]) -> None:
    step = "Picard step" if summary["krylov_iterations"] else "round"
    labels = {"relative_change": "relative change", "residual": "residual"}
    if summary["parameters"].get("solver") == "pinn":
        step = "epoch"
        labels["residual"] = "loss"
    for key, label in labels.items():
        values = np.array(summary[key], float)
        style = "o-" if len(values) < FEW_POINTS else "-"
        _plot_decades(axes, np.arange(1, len(values) + 1), values, style, label)
    axes.set_title("Convergence", y=1.0)
    axes.set_xlabel(step)
    axes.locator_params("x", nbins=5, integer=True)
    _legend(axes)


def _figures(axes: Axes, summary: dict[str, Any]) -> None:
    settings = {key: summary["parameters"].get(key) for key in ("cutoff", "degree", "size")}
    seconds = round(summary["seconds"]["total"], 1)
    numbers = settings | {"dofs": summary["mesh"]["dofs"], "seconds": seconds}
    lines = [f"{key:<10}{value:.5g}" for key, value in numbers.items() if value]
    axes.text(0.1, 0.5, "\n".join(lines), family="monospace", va="center")
    axes.set_axis_off()


def _spectrum(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    low, high = curves["band"]
    frequency = curves["frequency"]
    shown = (frequency > low - (high - low) / 2) & (frequency < high + 1.5 * (high - low))
    _plot_decades(axes, frequency[shown], curves["power"][shown], "-", "data")
    _plot_decades(axes, frequency[shown], np.full(shown.sum(), curves["floor"]), ":k", "noise")
    axes.axvspan(low, high, color="tab:green", alpha=0.15, label="resolved band")
    axes.set_title("Spectrum of the readings", y=1.0)
    axes.set_xlabel("frequency μ of exp(−iμt)")
    _legend(axes)


def _fit(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    times, measured, predicted = curves["times"], curves["measured"], curves["predicted"]
    few = len(times) < FEW_TIMES
    axes.plot(times, measured.real, ".", markersize=10 if few else 2, label="measured")
    axes.plot(times, predicted.real, "x" if few else "-", linewidth=1, label="predicted")
    misfit, noise = np.array([trust["misfit"], trust["noise"]], float)
    axes.set_title(f"Misfit {misfit:.1%}, noise {noise:.1%}", y=1.0, pad=14)
    part = ", real part" if np.iscomplexobj(measured) else ""
    axes.set(xlabel="t", ylabel=f"the loudest sensor{part}")
    _legend(axes)


def _sensors(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    numbers = curves["numbers"]
    few = len(numbers) < FEW_POINTS
    _plot_decades(axes, numbers, curves["residuals"], "o" if few else ".", "residual / signal")
    _plot_decades(axes, numbers, curves["weights"], "x" if few else ".", "weight / median")
    axes.set_title("Each sensor", y=1.0)
    axes.set_xlabel("sensor")
    axes.locator_params("x", integer=True)
    _legend(axes)


def _legend(axes: Axes) -> None:
    """In one row, with room made for it above the curves."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.14 * (high - low))
    tight = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8, "borderaxespad": 0.2}
    axes.legend(loc="upper center", ncols=3, fontsize="small", **tight)


def _plot_decades(axes: Axes, x: np.ndarray, values: np.ndarray, style: str, label: str) -> None:
    """A logarithmic plot. Matplotlib's own takes half a second to typeset its exponents."""
    axes.plot(x, np.log10(np.where(values > 0, values, np.nan)), style, label=label, markersize=4)
    axes.locator_params("y", nbins=5, steps=[1, 2, 5], integer=True, min_n_ticks=2)
    axes.yaxis.set_major_formatter(lambda power, _: f"{10**power:.2g}")
    axes.grid(alpha=0.3)
