"""What a run tells its user, from one rank: progress on standard error, the rest on output."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from nls_fem.runtime.errors import printable
from nls_fem.settings.values import DEFAULT, GIVEN, Choice

if TYPE_CHECKING:
    from nls_fem.reconstruction.forecast import Forecast

START_UP = 1.5  # seconds for the imports, the reading and the writing of any run
LOG_INTERVAL = 5.0  # seconds between lines about one task, where there is no terminal


class Console:
    """Prints if its rank `speaks`. It is also the library's progress callback."""

    def __init__(self, speaks: bool) -> None:
        self.speaks = speaks
        self._task = ""
        self._bar: Any = None
        self._shown = 0.0  # when the last line was printed
        self._began = 0.0, 0  # when the task first reported, and its steps by then

    def __call__(self, task: str, done: int, total: int | None, remark: str) -> None:
        if not self.speaks:
            return
        if task != self._task or done < self._began[1]:
            self._began = monotonic(), done
        remark = ", ".join(filter(None, [remark, self._time_left(done, total)]))
        if sys.stderr.isatty():
            self._draw(task, done, total, remark)
        elif task != self._task or monotonic() - self._shown > LOG_INTERVAL:
            count = f"{done}/{total}" if total else done
            head = f"{task} {count}" if done else task
            print(f"{head}: {remark}" if remark else head, file=sys.stderr, flush=True)
            self._shown = monotonic()
        self._task = task

    def _time_left(self, done: int, total: int | None) -> str:
        """That of the present task, at its pace so far."""
        began, first = self._began
        if total is None or not first < done < total:
            return ""
        return f"about {_duration((monotonic() - began) * (total - done) / (done - first))} left"

    def _draw(self, task: str, done: int, total: int | None, remark: str) -> None:
        from rich import console, progress

        if task != self._task or self._bar is None:
            self.clear()
            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[remark]}"),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._bar.add_task(task, total=total, remark="")
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, remark=remark)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._task = None, ""

    def say(self, text: str) -> None:
        self.clear()
        if self.speaks:
            print(printable(text), flush=True)

    def warn(self, warnings: Iterable[str], kind: str = "warning") -> None:
        self.clear()
        if self.speaks:
            for warning in warnings:
                print(printable(f"{kind}: {warning}"), file=sys.stderr, flush=True)

    def show_choices(self, title: str, choices: Mapping[str, Choice]) -> None:
        telling = {k: c for k, c in choices.items() if c.reason != DEFAULT}
        lines = [f"  {k:<15}{_brief(c.value):<12} {c.reason}" for k, c in telling.items()]
        self.say("\n".join([title, *lines]))


def outcome_of(summary: dict[str, Any]) -> Iterator[str]:
    """The lines that end a run."""
    size = f"{summary['mesh']['dofs']} dofs, {summary['seconds']['total']:.1f} s"
    if "residual" not in summary:
        yield f"Simulated with {size}."
        return
    trust, fitted = summary["trust"], summary["fitted"]
    work = []
    if steps := summary["krylov_iterations"]:
        method = summary["parameters"]["ksp"]
        solves = "direct solves" if method == "preonly" else f"{method.upper()} steps"
        work.append(f"{len(summary['residual'])} Picard and {steps} {solves}")
    refined = "gradients" in fitted
    if refined:
        work.append(f"{fitted['gradients']} gradients in {fitted['modes']} modes")
    state = "Converged" if summary["converged"] else "NOT converged"
    yield f"{state} after {', then '.join(work)}; {size}." if work else f"Done; {size}."
    if summary["reasons"]["refine"] not in (GIVEN, DEFAULT):
        yield f"Second stage {'used' if refined else 'not used'}: {summary['reasons']['refine']}."
    which = "recovered" if summary["parameters"]["prior"] == "none" else "plain"
    if "misfit" in trust:
        yield (
            f"The {which} field misses the data by {trust['misfit']:.1%}; the noise is about "
            f"{trust['noise']:.1%}."
        )
    if "prediction_error" in trust:
        yield (
            f"What was left out of a trial fit is predicted to {trust['prediction_error']:.1%}, "
            "beyond its noise."
        )
    for name, value in fitted.items():
        if isinstance(value, float) and f"{name}_std" in fitted:
            label = "factor on q" if name == "q_factor" else name
            yield f"Fitted {label}: {value:.6g} ± {fitted[f'{name}_std']:.2g}"
    for name in ("gains", "offsets"):
        if f"{name}_std" in fitted:
            sizes = np.abs(fitted[name])
            spread = np.nanmedian(fitted[f"{name}_std"])
            moduli = f"{np.nanmin(sizes):.3g} to {np.nanmax(sizes):.3g}"
            yield f"Fitted {name}: moduli {moduli}, each ± {spread:.2g}"
    but = ", apart from its tilt" if "drift" in fitted else ""
    yield f"Expected error of the {which} field: {trust['expected_error']:.2g}{but}"
    for name, own in summary.get("components", {}).items():
        true = f"; the error against u0 is {own['error']:.2g}" if "error" in own else ""
        yield f"  of {name}: {own['trust']['expected_error']:.2g}{true}"
    if "peaks" in summary:
        found, true = (", ".join(f"{p:.4g}" for p in peaks) for peaks in summary["peaks"].values())
        yield f"Largest real and imaginary parts: {found}; those of u0: {true}"
    if "error" in summary:
        phase = "" if summary["phase_known"] else ", up to the phase"
        yield f"Relative L² error against u0{phase}: {summary['error']:.4f}"


def forecast_of(stages: Iterable[Forecast], ranks: int, room: float) -> Iterator[str]:
    """The lines of a dry run. `room` is the bytes that each rank has."""
    yield f"Forecast for {ranks} {'ranks' if ranks > 1 else 'rank'} with {room / 1e9:.3g} GB each"
    for stage in stages:
        cost = stage.cost
        rows = {
            "dofs": f"about {cost.dofs:.0f}" if cost.dofs else "none; a mesh only shows the result",
            "modes": f"{cost.modes:.0f}",
            "memory": f"{cost.bytes_per_rank / 1e9:.2g} GB on each rank",
            "time": f"roughly {_duration(START_UP + cost.seconds)}",
            "useful ranks": f"up to {cost.useful_ranks}",
        }
        yield f"Stage: {stage.stage} ({stage.when})"
        yield from (f"  {name:<15}{value}" for name, value in rows.items())


def _duration(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 99 else f"{seconds / 60:.0f} min"


def _brief(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_brief, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
