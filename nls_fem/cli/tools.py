"""The commands that take no case file: export, plot and mesh."""

from __future__ import annotations

import json
import sys
from argparse import Namespace

from nls_fem.runtime.errors import printable

_MEASURES = {1: ("length", "end points"), 2: ("area", "wall length"), 3: ("volume", "wall area")}


def export(arguments: Namespace) -> int:
    from nls_fem.io import export, loading

    result = loading.load_result(arguments.path)
    path = arguments.output or arguments.path / "field.npz"
    export.export(result, path, arguments.grid, arguments.time, arguments.overwrite)
    if result.domain.comm.rank == 0:
        axes = ", ".join("xyz"[k] for k in result.domain.axes)
        print(f"The field's indices are [{axes}], in that order.", file=sys.stderr)
        print(path)
    return 0


def plot(arguments: Namespace) -> int:
    from nls_fem.plotting import animation, pictures

    for picture in pictures.plot(arguments.path, animate=arguments.animate):
        print(picture)
    if arguments.interactive:
        animation.show(arguments.path)
    return 0


def mesh(arguments: Namespace) -> int:
    from nls_fem.geometry.source import Geometry

    slits = True if arguments.slits == [] else arguments.slits  # the flag alone means all
    geometry = Geometry(arguments.path, slits=slits)
    facts = geometry.coarse.describe()
    inside, wall = _MEASURES[facts["dim"]]
    origin = "as they are in the file" if geometry.is_mesh else "meshed coarsely for this survey"
    joins = len(geometry.coarse.joins)
    rows = {
        "dimension": facts["dim"],
        "cells": f"{facts['cells']} ({facts['cell_type']}, order {facts['order']}), {origin}",
        inside: f"{facts['volume']:.6g}",
        wall: f"{facts['boundary']:.6g}",
        "extent": " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in facts["extent"]),
    }
    for key in ("groups", "materials"):
        rows[key] = ", ".join(f"{name} ({size:.6g})" for name, size in facts[key].items()) or "none"
    rows["periodic"] = f"{joins} pairs of sides" if joins else "no"
    lines = [f"{name:<12}{value}" for name, value in rows.items()] + facts["notes"]
    if geometry.comm.rank == 0:
        print(json.dumps(facts, indent=2) if arguments.json else printable("\n".join(lines)))
    return 0
