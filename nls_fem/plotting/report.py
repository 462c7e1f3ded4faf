"""The figures: the paper's six panels, with the evidence for trust below them."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nls_fem.io import archive
from nls_fem.plotting.sections import brightest, read_grid, section


def _page(rows: int, title: str, warnings: list[str]) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(13, 3.6 * rows + 0.3 * len(warnings)), layout="constrained")
    figure.suptitle(title, fontsize="x-large")
    if warnings:
        text = "\n".join(textwrap.fill(warning, 170) for warning in warnings)
        figure.supxlabel(text, color="darkred", fontsize="medium", parse_math=False)
    return figure, figure.subplots(rows, 3, squeeze=False)


def reconstruction(folder: Path, summary: dict[str, Any]) -> Figure:
    cut = section(read_grid(folder / "initial.vtu"))
    with archive.opened(folder / "result.npz") as file:
        curves = archive.section(file, "curves/")
    title = "Recovered initial field" + ("" if summary["converged"] else ": NOT CONVERGED")
    title += f", relative L² error {summary['error']:.3g}" if summary.get("error") else ""
    figure, axes = _page(3 if curves else 2, title, summary["warnings"])

    known = "true_real" in cut.arrays
    limits = cut.limits("real", "imag", *["true_real", "true_imag"] * known)
    if known:
        cut.draw(axes[0, 0], "true_real", "True real part", limits)
        cut.draw(axes[0, 1], "true_imag", "True imaginary part", limits)
    else:
        cut.draw(axes[0, 0], "abs", "Modulus")
        cut.draw(axes[0, 1], "phase", "Phase")
    cut.draw(axes[1, 0], "real", "Computed real part", limits)
    cut.draw(axes[1, 1], "imag", "Computed imaginary part", limits)
    trained = summary["parameters"].get("solver") == "pinn"
    step, residual = ("epoch", "Loss") if trained else ("Picard step", "Residual")
    _history(axes[0, 2], summary["relative_change"], "Relative change", step)
    _history(axes[1, 2], summary["residual"], residual, step)
    if not curves:
        return figure

    if "std" in cut.arrays:
        cut.draw(axes[2, 0], "std", "Standard deviation due to noise")
    elif known:
        cut.draw(axes[2, 0], "error", "Error")
    else:
        _settings(axes[2, 0], summary)
    _spectrum(axes[2, 1], curves)
    _flux(axes[2, 2], curves, summary["trust"])
    return figure


def simulation(folder: Path, summary: dict[str, Any]) -> Figure:
    grid = read_grid(folder / "initial.vtu")
    last = read_grid(folder / f"field/frame-{len(summary['times']) - 1:04}.vtu")
    cut, end = section(grid), section(last, brightest(grid))
    figure, axes = _page(2, "Simulation", summary["warnings"])
    cut.draw(axes[0, 0], "real", "Initial real part", cut.limits("real", "imag"))
    cut.draw(axes[0, 1], "imag", "Initial imaginary part", cut.limits("real", "imag"))
    end.draw(axes[0, 2], "abs", "Final modulus")
    with archive.opened(folder / "flux.npz") as file:
        times, flux = file["times"], file["flux"]
    loudest = flux[:, np.abs(flux).mean(0).argmax()]
    axes[1, 0].plot(times, loudest.real, times, loudest.imag, linewidth=0.8)
    axes[1, 0].set(title="Flux at the loudest sensor", xlabel="t")
    axes[1, 0].legend(["real", "imaginary"])
    axes[1, 1].plot(times, np.sqrt(np.mean(np.abs(flux) ** 2, axis=1)))
    axes[1, 1].set(title="Flux, root mean square over the sensors", xlabel="t")
    axes[1, 2].plot(summary["times"], np.divide(summary["mass"], summary["mass"][0]) - 1)
    axes[1, 2].set(title="Relative change of the mass", xlabel="t")
    return figure


def slices(folder: Path) -> Figure:
    """Three cuts through the brightest point of a solid."""
    grid = read_grid(folder / "initial.vtu")
    figure, axes = _page(3, "Initial field", [])
    for axis, row in enumerate(axes):
        cut, top = section(grid, axis=axis), float(grid["abs"].max()) or 1.0
        cut.draw(row[0], "real", "Real part", (-top, top))
        cut.draw(row[1], "imag", "Imaginary part", (-top, top))
        cut.draw(row[2], "abs", "Modulus", (0, top))
    return figure


def _history(axes: Axes, values: list[float | None], title: str, step: str) -> None:
    numbers = np.array(values, float)
    axes.plot(np.arange(1, len(numbers) + 1), numbers, "o-" if len(numbers) < 100 else "-")
    axes.set(title=title, xlabel=step, yscale="log" if np.any(numbers > 0) else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(alpha=0.3)


def _settings(axes: Axes, summary: dict[str, Any]) -> None:
    numbers = {k: v for k, v in summary["parameters"].items() if isinstance(v, int | float)}
    lines = [f"{k:<16}{v:.4g}" for k, v in (numbers | {"dofs": summary["mesh"]["dofs"]}).items()]
    axes.text(0.1, 0.95, "\n".join(lines), family="monospace", va="top")
    axes.set_title("Settings")
    axes.set_axis_off()


def _spectrum(axes: Axes, curves: dict[str, np.ndarray]) -> None:
    (low, high), frequency = curves["band"], curves["frequency"]
    shown = (frequency > low - (high - low) / 2) & (frequency < high + 1.5 * (high - low))
    axes.semilogy(frequency[shown], curves["power"][shown], label="data")
    axes.axhline(curves["floor"].item(), color="0.4", linestyle=":", label="noise")
    axes.axvspan(low, high, color="tab:green", alpha=0.15, label="resolved band")
    axes.set(title="Spectrum of the flux", xlabel="frequency μ of exp(−iμt)")
    axes.legend()


def _flux(axes: Axes, curves: dict[str, np.ndarray], trust: dict[str, float]) -> None:
    if "measured" not in curves:
        axes.set_axis_off()
        return
    axes.plot(curves["times"], curves["measured"].real, ".", markersize=2, label="measured")
    axes.plot(curves["times"], curves["predicted"].real, linewidth=1, label="predicted")
    misfit, noise = np.array([trust["misfit"], trust["noise"]], float)
    axes.set(title=f"Flux: misfit {misfit:.1%}, noise {noise:.1%}", xlabel="t")
    axes.set_ylabel("real part at the loudest sensor")
    axes.legend()
