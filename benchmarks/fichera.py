"""Re-entrant edges in 3D: the Fichera corner, against finite differences on fine grids.

The flux is infinite along those edges. Two grids are combined by Richardson's rule.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import sparse, special

import nls_fem
from benchmarks import output

GRIDS, FINAL_TIME, SAMPLES, NOISE = (48, 72), 0.3, 301, 0.05
ORDER = 4 / 3  # the differences are of the fourth order, but these edges allow no more


def truth(x: np.ndarray) -> np.ndarray:
    """A packet beside the corner, which vanishes smoothly on the whole wall."""
    packet = np.exp(-((x[0] + 0.3) ** 2 + (x[1] + 0.33) ** 2 + (x[2] + 0.27) ** 2) / 0.15)
    from_notch = np.sum(np.minimum(x[:3], 0) ** 2, axis=0)
    walls = np.prod(1 - x[:3] ** 4, axis=0) * (1 - np.exp(-from_notch / 0.15))
    return packet * np.exp(1j * x[0]) * walls**2


def sensors() -> tuple[np.ndarray, np.ndarray]:
    """Points of the wall that lie on both grids, and the outward normals there."""
    line = np.arange(-11, 12, 2) / 12
    face = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    in_notch, points, normals = np.all(face > 0, axis=1), [], []
    for axis in range(3):
        for place, kept, sign in [(-1, slice(None), -1), (1, ~in_notch, 1), (0, in_notch, 1)]:
            points.append(np.insert(face[kept], axis, place, axis=1))
            normals.append(np.tile(sign * np.eye(3)[axis], (len(points[-1]), 1)))
    return np.vstack(points), np.vstack(normals)


def by_differences(cells: int, times: np.ndarray) -> np.ndarray:
    """The flux of the linear equation, by Chebyshev's series for a fourth-order Laplacian."""
    h, (points, normals) = 2 / cells, sensors()
    x = np.array(np.meshgrid(*[np.arange(1, cells) * h - 1] * 3, indexing="ij")).reshape(3, -1)
    free = ~np.all(x > -h / 2, axis=0)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2)
    eye = sparse.eye_array(cells - 1)
    # The Laplacian is 8 (1 + scaled) / h², where the spectrum of `scaled` lies within ±1.
    scaled = -sparse.eye_array(free.sum())
    for factors in [(line, eye, eye), (eye, line, eye), (eye, eye, line)]:
        second = reduce(sparse.kron, factors).tocsr()[free][:, free]
        scaled = scaled + (second + second @ second / 12) / 8
    scaled = scaled.tocsr()
    places = [np.rint((points - k * h * normals + 1) / h).astype(int) - 1 for k in (1, 2, 3)]
    rows = [(np.cumsum(free) - 1)[np.ravel_multi_index(p.T, (cells - 1,) * 3)] for p in places]
    reach = 8 * times / h**2
    before = truth(x)[free].view(float).reshape(-1, 2)
    now, moments = scaled @ before, []
    for _ in range(int(reach[-1] + 12 * reach[-1] ** (1 / 3))):
        moments.append(
            (-3 * before[rows[0]] + 1.5 * before[rows[1]] - before[rows[2]] / 3) @ [1, 1j] / h
        )
        before, now = now, 2 * (scaled @ now) - before
    orders = np.arange(len(moments))
    weights = special.jv(orders, reach[:, None]) * (-1j) ** (orders % 4) * np.where(orders, 2, 1)
    return np.exp(-1j * reach)[:, None] * (weights @ np.array(moments))


def measurements() -> nls_fem.Measurements:
    times = np.linspace(0, FINAL_TIME, SAMPLES)
    coarse, fine = (by_differences(cells, times) for cells in GRIDS)
    print(f"The two grids differ by {np.linalg.norm(fine - coarse) / np.linalg.norm(fine):.3f}.")
    return nls_fem.Measurements(
        sensors()[0], times, fine + (fine - coarse) / ((GRIDS[1] / GRIDS[0]) ** ORDER - 1)
    )


def main() -> None:
    path = output.OUTPUT / "data" / "fichera.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        nls_fem.write_measurements(path, measurements())
    data = nls_fem.read_measurements(path).with_noise(NOISE)
    result = nls_fem.reconstruct(output.ROOT / "meshes/fichera.geo", nls_fem.Equation(q=0), data)
    dofs = result.initial.function_space.dofmap.index_map.size_global
    row = [dofs, nls_fem.relative_error(result.initial, truth), result.trust["expected_error"]]
    row += [
        len(result.screened),
        " ".join(result.warnings) or "none",
        round(result.seconds["total"]),
    ]
    output.table("fichera", ["Dofs", "Error", "Expected", "Findings", "Warnings", "Seconds"], [row])
