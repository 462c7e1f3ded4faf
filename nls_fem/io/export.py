"""A field on a regular grid, in the formats of array programs."""

from __future__ import annotations

from collections.abc import Callable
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

POINTS = {1: 1000, 2: 200, 3: 64}  # along each axis, by default
_BYTES_PER_POINT = 400  # while it is located


def export(
    result: Reconstruction, path: Path, points: int | None, t: float | None, overwrite: bool
) -> None:
    """Write the axes and `u0`, or `u` at a time, with NaN outside the domain. Collective.

    The components of a system have their own names.
    """
    domain, write = result.domain, _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: must end in one of {', '.join(_WRITERS)}.")
    if len(domain.axes) > domain.dim:
        raise InputError(
            "The domain is tilted against the axes, so a grid would miss it. Use `result.sample`."
        )
    points = (
        checked("--grid", Annotated[int, pydantic.Field(ge=2)] | None, points) or POINTS[domain.dim]
    )
    if _BYTES_PER_POINT * points**domain.dim > memory_per_rank(domain.comm):
        raise InputError(
            f"--grid {points} makes {points**domain.dim:.3g} points, too many for the memory."
        )
    axes = {
        "xyz"[k]: np.linspace(domain.bounds[0, k], domain.bounds[1, k], points) for k in domain.axes
    }
    single = {"u0" if t is None else "u": result}
    fields = {
        name: own.sample(_rows(axes), t).reshape([points] * domain.dim)
        for name, own in (result.components or single).items()
    }

    def save() -> None:
        with replacing(path, overwrite) as draft:
            write(draft, axes | fields)

    on_root(domain.comm, save)


def _rows(axes: dict[str, np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))


def _write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _write_mat(path: Path, arrays: dict[str, np.ndarray]) -> None:
    from scipy.io import savemat

    savemat(path, arrays, appendmat=False)


def _write_hdf5(path: Path, arrays: dict[str, np.ndarray]) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.update(arrays)


def _write_csv(path: Path, arrays: dict[str, np.ndarray]) -> None:
    axes = {name: array for name, array in arrays.items() if name in ("x", "y", "z")}
    columns = dict(zip(axes, _rows(axes).T, strict=True))
    for name in list(arrays)[len(axes) :]:
        values, prefix = arrays[name].ravel(), f"{name}_" if len(arrays) > len(axes) + 1 else ""
        columns[f"{prefix}real"] = values.real
        columns[f"{prefix}imag"] = np.where(np.isnan(values), np.nan, values.imag)
    np.savetxt(
        path, np.transpose([*columns.values()]), "%.12g", ",", header=",".join(columns), comments=""
    )


_WRITERS: dict[str, Callable[[Path, dict[str, np.ndarray]], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": _write_csv,
}
