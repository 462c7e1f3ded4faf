"""A field on a regular grid, in the formats of array programs."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from nls_fem.io.ownership import replacing
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import on_root
from nls_fem.settings.values import checked

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv")
POINTS = {1: 1000, 2: 200, 3: 64}  # along each axis, by default
_BYTES_PER_POINT = 400  # while it is located


def export(
    result: Reconstruction, path: Path, points: int | None, t: float | None, overwrite: bool
) -> None:
    """Write the axes and `u0`, or `u` at a time, with NaN outside the domain. Collective.

    The components of a system have their own names.
    """
    domain = result.domain
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: must end in one of {', '.join(SUFFIXES)}.")
    if len(domain.axes) > domain.dim:
        raise InputError(
            "The domain is tilted against the axes, so a grid would miss it. Use `result.sample`."
        )
    points = checked("--grid", Annotated[int, pydantic.Field(ge=2)] | None, points)
    points = points or POINTS[domain.dim]
    if _BYTES_PER_POINT * points**domain.dim > memory_per_rank(domain.comm):
        raise InputError(
            f"--grid {points} makes {points**domain.dim:.3g} points, too many for the memory."
        )
    low, high = domain.bounds
    axes = {"xyz"[k]: np.linspace(low[k], high[k], points) for k in domain.axes}
    components = result.components or {"u0" if t is None else "u": result}
    fields = {
        name: own.sample(_rows(axes), t).reshape([points] * domain.dim)
        for name, own in components.items()
    }

    def save() -> None:
        with replacing(path, overwrite) as draft:
            _write(draft, axes, fields)

    on_root(domain.comm, save)


def _rows(axes: dict[str, np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))


def _write(path: Path, axes: dict[str, Any], fields: dict[str, Any]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        with path.open("wb") as file:
            np.savez(file, **(axes | fields))
    elif suffix == ".mat":
        from scipy.io import savemat

        savemat(path, axes | fields, appendmat=False)
    elif suffix == ".csv":
        columns = dict(zip(axes, _rows(axes).T, strict=True))
        for name, values in fields.items():
            prefix = f"{name}_" if len(fields) > 1 else ""
            columns[f"{prefix}real"] = values.real.ravel()
            columns[f"{prefix}imag"] = np.where(np.isnan(values), np.nan, values.imag).ravel()
        table = np.column_stack(list(columns.values()))
        np.savetxt(path, table, "%.12g", ",", header=",".join(columns), comments="")
    else:
        import h5py

        with h5py.File(path, "w") as file:
            file.update(axes | fields)
