"""Tables and figures, printed and kept in benchmarks/output."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "benchmarks" / "output"


def table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[Sequence]:
    """Print the rows as they come, in Markdown, and return them."""
    OUTPUT.mkdir(exist_ok=True)
    kept = []
    print(f"\n{name}")
    with (OUTPUT / f"{name}.md").open("w") as file:

        def line(cells: Sequence[object]) -> None:
            text = " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
            for stream in (file, None):
                print(f"| {text} |", file=stream, flush=True)

        line(header)
        line(["---"] * len(header))
        for row in rows:
            line(row)
            kept.append(row)
    return kept


def in_parallel[T, R](work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """The results in their order, from two processes if there are two cores."""
    with ProcessPoolExecutor(min(len(os.sched_getaffinity(0)), 2), get_context("spawn")) as pool:
        yield from pool.map(work, items)


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Figure, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)
    print(f"Drew {OUTPUT / name}.png", flush=True)
