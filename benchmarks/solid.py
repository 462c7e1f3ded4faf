"""A wide band in a solid that is no box: a cylinder's modes, from 200 sensors.

The field is a random sum of the exact modes, under the linear equation. The wavenumber 32 takes in
3,114 of them, and some minutes: `python -m benchmarks.solid 32`.
"""

from __future__ import annotations

import resource
import sys
from time import perf_counter

from mpi4py import MPI

import gmsh
import numpy as np
from scipy import special

import nls_fem
from benchmarks import output

HEIGHT, SENSORS, FINAL_TIME, NOISE = 2.0, 200, 0.25, 0.03


class Cylinder:
    """The modes J_m(a r) exp(i m θ) sin(b z) of radius 1 up to a wavenumber."""

    def __init__(self, top: float) -> None:
        rows = [
            (m, a, b)
            for m in range(-int(top), int(top) + 1)
            for a in special.jn_zeros(abs(m), int(top / 3) + 1)
            for b in np.arange(1, top * HEIGHT / np.pi) * np.pi / HEIGHT
            if np.hypot(a, b) < top
        ]
        self.m, self.a, self.b = np.transpose(rows)
        self.frequencies = self.a**2 + self.b**2

    def at(self, x: np.ndarray, normals: np.ndarray | None = None) -> np.ndarray:
        """Their values at points [n, xyz], or their slopes along the wall's normals there."""
        r, turn = (
            np.hypot(x[:, :1], x[:, 1:2]),
            np.exp(1j * self.m * np.arctan2(x[:, 1:2], x[:, :1])),
        )
        radial, axial = special.jv(self.m, self.a * r), np.sin(self.b * x[:, 2:])
        values = radial * axial
        if normals is not None:
            side = self.a * special.jvp(self.m, self.a * r) * axial
            values = np.where(
                normals[:, 2:], normals[:, 2:] * radial * self.b * np.cos(self.b * x[:, 2:]), side
            )
        return values * turn / special.jv(self.m + 1, self.a)


def _points(random: np.random.Generator, count: int) -> np.ndarray:
    r, angle = np.sqrt(random.uniform(0, 0.98, count)), random.uniform(0, 2 * np.pi, count)
    return np.c_[r * np.cos(angle), r * np.sin(angle), random.uniform(0.02, HEIGHT - 0.02, count)]


def main(top: float = 22.0) -> None:
    random, modes = np.random.default_rng(0), Cylinder(top)
    c = random.normal(size=2 * len(modes.m)).view(complex) * np.exp(
        -2.5 * modes.frequencies / top**2
    )
    sensors, normals = _points(random, SENSORS), np.zeros((SENSORS, 3))
    normals[:, 2] = random.choice([-1, 0, 1], SENSORS, p=[1 / 6, 2 / 3, 1 / 6])
    on_side = normals[:, 2] == 0
    sensors[on_side, :2] /= np.linalg.norm(sensors[on_side, :2], axis=1, keepdims=True)
    sensors[~on_side, 2] = HEIGHT * (normals[~on_side, 2] > 0)
    times = np.linspace(0, FINAL_TIME, 601)
    flux = (c * np.exp(-1j * np.outer(times, modes.frequencies))) @ modes.at(sensors, normals).T
    data = nls_fem.Measurements(sensors, times, flux).with_noise(NOISE)

    if MPI.COMM_WORLD.rank == 0:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, HEIGHT, 1)
        gmsh.model.occ.synchronize()
    method, began = nls_fem.Method(accuracy=0.05, checks=False, time_limit=1e5), perf_counter()
    result = nls_fem.reconstruct(gmsh.model, nls_fem.Equation(q=0), data, method)
    seconds, peak = perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    x = _points(random, 1500)
    truth = modes.at(x) @ c
    error = float(np.linalg.norm(result.sample(x) - truth) / np.linalg.norm(truth))
    dofs = result.initial.function_space.dofmap.index_map.size_global
    row = [len(c), result.fitted["modes"], dofs, error, round(seconds), peak, len(result.warnings)]
    header = ["Modes", "In the band", "Dofs", "Error", "Seconds", "Peak GB", "Warnings"]
    output.table("solid", header, [row])


if __name__ == "__main__":
    main(float(sys.argv[1]))
