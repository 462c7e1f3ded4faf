"""The figures: the field and its uncertainty, with the evidence for trust below them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nls_fem.io import archive
from nls_fem.io.ownership import READINGS_FILE, readings_file
from nls_fem.plotting.frames import frames_report
from nls_fem.plotting.page import CURVES, page
from nls_fem.plotting.sections import Section, brightest, read_grid, section
from nls_fem.plotting.sets import sets_report
from nls_fem.plotting.setting import Setting


def reconstruction(folder: Path, summary: dict[str, Any]) -> Figure:
    with archive.opened(folder / "result.npz") as file:
        curves, waves = (archive.section(file, f"{name}/") for name in ("curves", "waves"))
    cut = section(read_grid(folder / "initial.vtu"), window=waves.get("window"))
    known = "true_real" in cut.arrays
    expected = summary["trust"].get("expected_error")
    title = "Recovered initial field" + ("" if summary["converged"] else ": NOT CONVERGED")
    title += "" if summary.get("phase_known", True) else ", up to its overall phase"
    title += " and tilt" * ("drift" in summary.get("fitted", {}))
    title += f". Expected error {expected:.2g}" if expected else ""
    title += f". Error against u0 {summary['error']:.2g}" if summary.get("error") else ""
    if "components" in summary or "set0_name" in curves:
        names, window = summary.get("components", ["u"]), waves.get("window")
        cuts = {
            name: section(read_grid(folder / "initial.vtu", name), window=window) for name in names
        }
        return sets_report(title, cuts, curves, summary)
    if "frames_measured" in curves:
        return frames_report(title, cut, curves, summary)
    beside = cut.aspect if cut.aspect >= CURVES else CURVES
    setting = Setting.read(folder, summary)
    hidden = "potential" in cut.arrays
    rows = [cut.aspect, beside, *[cut.aspect] * (known + hidden + bool(setting)), CURVES]
    figure, axes = page(title, rows, summary["warnings"])
    if hidden:
        cut.draw(axes[2 + known, 0], "potential", "Fitted potential, beyond the stated one")
        cut.draw(axes[2 + known, 1], "potential_std", "Its standard deviation")
        axes[2 + known, 2].set_axis_off()
    _draw_setting(setting, axes[-2], cut)
    cut.draw(axes[0, 0], "abs", "Modulus")
    cut.draw(axes[0, 1], "phase", "Phase, where the field is not weak")
    if "std" in cut.arrays:
        cut.draw(axes[0, 2], "std", "Standard deviation")
    else:
        _figures(axes[0, 2], summary)
    limits = cut.limits("real", "imag", *["true_real", "true_imag"] * known)
    cut.draw(axes[1, 0], "real", "Real part", limits)
    cut.draw(axes[1, 1], "imag", "Imaginary part", limits)
    _history(axes[1, 2], summary)
    if known:
        cut.draw(axes[2, 0], "true_real", "True real part", limits)
        cut.draw(axes[2, 1], "true_imag", "True imaginary part", limits)
        cut.draw(axes[2, 2], "error", "Error")
    for panel, draw, key in zip(
        axes[-1], (_spectrum, _fit, _sensors), ("power", "measured", "residuals"), strict=True
    ):
        panel.locator_params("x", nbins=4)
        panel.ticklabel_format(scilimits=(-3, 4))
        if key in curves:
            draw(panel, curves, summary["trust"])
        else:
            panel.set_axis_off()
    return figure


def simulation(folder: Path, summary: dict[str, Any]) -> Figure:
    names, last = (
        list(summary.get("components", [""])),
        pyvista.PVDReader(folder / "field.pvd").datasets[-1].path,
    )
    grids = [read_grid(folder / "initial.vtu", name) for name in names]
    cuts, setting = list(map(section, grids)), Setting.read(folder, summary)
    rows = [*(cut.aspect for cut in cuts), CURVES, *([cuts[0].aspect] if setting else [])]
    figure, panels = page("Simulation", rows, summary["warnings"])
    _draw_setting(setting, panels[-1], cuts[0])
    for row, name, grid, cut in zip(panels, names, grids, cuts, strict=False):
        of = f" of {name}" if name else ""
        cut.draw(row[0], "abs", f"Initial modulus{of}")
        cut.draw(row[1], "phase", f"Initial phase{of}")
        section(read_grid(folder / last, name), brightest(grid)).draw(
            row[2], "abs", f"Final modulus{of}"
        )
    axes = panels[len(names) - 1 :]
    with archive.opened(folder / (readings_file(names[0]) if names[0] else READINGS_FILE)) as file:
        times, values = file["times"], file["flux"]
    loudest = values[:, np.abs(values).mean(0).argmax()]
    style = "o" if len(times) < 32 else "-"
    axes[1, 0].plot(times, loudest.real, style, linewidth=0.8, label="real")
    if np.iscomplexobj(loudest):
        axes[1, 0].plot(times, loudest.imag, style, linewidth=0.8, label="imaginary")
        _legend(axes[1, 0])
    axes[1, 1].plot(times, np.sqrt(np.mean(np.abs(values) ** 2, axis=1)), style)
    axes[1, 2].plot(summary["times"], np.divide(summary["mass"], summary["mass"][0] or np.nan) - 1)
    titles = "The loudest sensor", "Root mean square of the sensors", "Relative change of the mass"
    for panel, title in zip(axes[1], titles, strict=True):
        panel.set_title(title, y=1.0, pad=14)
        panel.set_xlabel("t")
        panel.locator_params(nbins=4)
        panel.ticklabel_format(scilimits=(-3, 4))
    return figure


def slices(folder: Path, summary: dict[str, Any]) -> Figure:
    """Three cuts through the brightest point of each field in a solid."""
    grids = {
        name: read_grid(folder / "initial.vtu", name) for name in summary.get("components", [""])
    }
    cuts = [(name, section(grid, axis=axis)) for name, grid in grids.items() for axis in range(3)]
    figure, axes = page("Initial field", [cut.aspect for _, cut in cuts], [])
    for (name, cut), row in zip(cuts, axes, strict=True):
        top, of = float(grids[name]["abs"].max()) or 1.0, f" of {name}" if name else ""
        cut.draw(row[0], "real", f"Real part{of}", (-top, top))
        cut.draw(row[1], "imag", f"Imaginary part{of}", (-top, top))
        cut.draw(row[2], "abs", f"Modulus{of}", (0, top))
    return figure


def _draw_setting(setting: Setting | None, row: np.ndarray, cut: Section) -> None:
    if setting is not None:
        setting.draw(row[0], row[1], cut)
        for axes in row[1:]:
            axes.set_axis_off()


def _history(axes: Axes, summary: dict[str, Any]) -> None:
    step = "Picard step" if summary["krylov_iterations"] else "round"
    if trained := summary["parameters"].get("solver") == "pinn":
        step = "epoch"
    for key, label in {
        "relative_change": "relative change",
        "residual": "loss" if trained else "residual",
    }.items():
        values = np.array(summary[key], float)
        _plot_decades(
            axes, np.arange(1, len(values) + 1), values, "o-" if len(values) < 100 else "-", label
        )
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
    (low, high), frequency = curves["band"], curves["frequency"]
    shown = (frequency > low - (high - low) / 2) & (frequency < high + 1.5 * (high - low))
    _plot_decades(axes, frequency[shown], curves["power"][shown], "-", "data")
    _plot_decades(axes, frequency[shown], np.full(shown.sum(), curves["floor"]), ":k", "noise")
    axes.axvspan(low, high, color="tab:green", alpha=0.15, label="resolved band")
    axes.set_title("Spectrum of the readings", y=1.0)
    axes.set_xlabel("frequency μ of exp(−iμt)")
    _legend(axes)


def _fit(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    few = len(curves["times"]) < 32
    axes.plot(
        curves["times"], curves["measured"].real, ".", markersize=10 if few else 2, label="measured"
    )
    axes.plot(
        curves["times"],
        curves["predicted"].real,
        "x" if few else "-",
        linewidth=1,
        label="predicted",
    )
    misfit, noise = np.array([trust["misfit"], trust["noise"]], float)
    axes.set_title(f"Misfit {misfit:.1%}, noise {noise:.1%}", y=1.0, pad=14)
    axes.set(
        xlabel="t",
        ylabel="the loudest sensor" + ", real part" * np.iscomplexobj(curves["measured"]),
    )
    _legend(axes)


def _sensors(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    style = "o" if len(curves["numbers"]) < 100 else "."
    numbers, other = curves["numbers"], "x" if style == "o" else "."
    _plot_decades(axes, numbers, curves["residuals"], style, "residual / signal")
    _plot_decades(axes, numbers, curves["weights"], other, "weight / median")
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
