"""What an open wall reflects of a packet, against the closed form, and the dofs that it adds."""

from __future__ import annotations

import numpy as np

import nls_fem
from benchmarks import output
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.model.physics import Physics

WIDTH, WAVENUMBER, SIZE = 0.22, 20.0, 0.1
ANGLES = (0, 30, 45, 60)


def _row(case: tuple[str, int]) -> list[object]:
    shape, degrees = case
    direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    start = np.array([0.25, -0.25]) * (shape == "square")  # aimed at the wall x = 1

    def packet(x: np.ndarray, t: float = 0.0) -> np.ndarray:
        spread, k = WIDTH**2 + 4j * t, WAVENUMBER * direction
        moved = np.sum((x[:2].T - start - 2 * k * t) ** 2, axis=1)
        return WIDTH**2 / spread * np.exp(-moved / spread + 1j * (k @ x[:2] - WAVENUMBER**2 * t))

    equation = nls_fem.Equation(q=0, open=True)
    geometry = output.ROOT / "meshes" / f"{shape}.geo"
    run = nls_fem.simulate(geometry, equation, lambda x: packet(x), 0.06, size=SIZE, frames=13)
    x = run.fields[0].function_space.tabulate_dof_coordinates().T
    size = np.linalg.norm(packet(x))
    gaps = [
        np.linalg.norm(u.x.array - packet(x, t)) for u, t in zip(run.fields, run.times, strict=True)
    ]
    dofs = Discretisation(run.domain, Physics(equation, run.domain), 4).dofs
    return [shape, degrees, max(gaps) / size, dofs / x.shape[1]]


def main() -> None:
    cases = [("square", angle) for angle in ANGLES] + [("disc", 0)]
    header = ["Shape", "Degrees from the normal", "Largest error over the packet", "Dofs, times"]
    output.table("walls", header, output.in_parallel(_row, cases))
