"""A plain one-process sketch of the second stage, which the package is timed against.

The field is a sum of eigenfunctions, whose linear motion is exact. Not product code: no MPI, no
input checks, no tuning, and a constant q and loss.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (has to load before PETSc does)

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh
from scipy import linalg
from scipy.sparse.linalg import eigsh, splu
from scipy.spatial import cKDTree


def times_real(matrix: np.ndarray, z: np.ndarray) -> np.ndarray:
    """matrix @ z for a real matrix and a complex vector, in one pass over the matrix."""
    return (matrix @ z.view(z.real.dtype).reshape(-1, 2)).view(z.dtype)[:, 0]


class Modes:
    """The lowest eigenpairs of -dispersion Lap + V, and what a sensor reads of each."""

    def __init__(
        self,
        mesh: dmesh.Mesh,
        count: int,
        dispersion: float = 1.0,
        potential: Callable = lambda x: 0.0,
        neumann: bool = False,
    ) -> None:
        self.space, dim = fem.functionspace(mesh, ("Lagrange", 4)), mesh.topology.dim
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        energy = dispersion * ufl.inner(ufl.grad(u), ufl.grad(v))
        energy += potential(ufl.SpatialCoordinate(mesh)) * ufl.inner(u, v)
        forms = [ufl.inner(u, v) * ufl.dx, energy * ufl.dx, dispersion * ufl.inner(u, v) * ufl.ds]
        m, k, g = (fem.assemble_matrix(fem.form(a)).to_scipy().real.tocsr() for a in forms)
        mesh.topology.create_connectivity(dim - 1, dim)
        facets = dmesh.exterior_facet_indices(mesh.topology)
        self.x = self.space.tabulate_dof_coordinates()[:, :dim]
        wall = fem.locate_dofs_topological(self.space, dim - 1, facets)
        free = np.setdiff1d(np.arange(len(self.x)), [] if neumann else wall)
        self.edges = np.array(
            [fem.locate_dofs_topological(self.space, dim - 1, f[None]) for f in facets]
        )

        self.values, self.fluxes = np.zeros((2, len(self.x), count))
        self.mu, self.values[free] = eigsh(k[free][:, free], count, m[free][:, free], sigma=-0.1)
        self.duals = np.ascontiguousarray((m @ self.values).T)
        load = (k @ self.values - self.duals.T * self.mu)[wall]
        self.fluxes[wall] = splu(g[wall][:, wall].tocsc()).solve(load)

    def flux_at(self, points: np.ndarray) -> np.ndarray:
        """sensors x modes: each mode's weak flux, interpolated along the nearest facet."""
        if points.shape[1] == 3:  # exact only where the points lie on the mesh's wall
            return self._at(points, self.fluxes)
        rows = []
        nearest = cKDTree(self.x[self.edges].mean(1)).query(points)[1]
        for point, dofs in zip(points, self.edges[nearest], strict=True):
            along = np.linalg.svd(self.x[dofs] - self.x[dofs].mean(0))[2][0]
            place = (self.x[dofs] - point) @ along
            rows.append(np.polyfit(place, self.fluxes[dofs], len(dofs) - 1)[-1])
        return np.array(rows)

    def field_at(self, points: np.ndarray) -> np.ndarray:
        return self._at(points, self.values)

    def _at(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        mesh, x = self.space.mesh, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        dim, field, found = mesh.topology.dim, fem.Function(self.space), []
        every = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        trees = geometry.bb_tree(mesh, dim), geometry.create_midpoint_tree(mesh, dim, every)
        cells = geometry.compute_closest_entity(*trees, mesh, x)
        for column in columns.T:
            field.x.array[:] = column
            found.append(field.eval(x, cells).real)
        return np.hstack(found)

    def function(self, c: np.ndarray) -> fem.Function:
        field = fem.Function(self.space)
        field.x.array[:] = self.values @ c
        return field


class Flow:
    """Strang splitting for the slow amplitudes a(t) = exp(i mu t) c(t), and its exact adjoint."""

    def __init__(
        self, modes: Modes, law: Callable, loss: float, times: np.ndarray, dt: float
    ) -> None:
        steps = int(np.ceil(times[-1] / dt))
        self.law, self.dt, self.mu = law, times[-1] / steps, modes.mu
        self.values, self.duals = modes.values.astype("f4"), modes.duals.astype("f4")
        self.values_t, self.duals_t = self.values.T.copy(), self.duals.T.copy()
        self.middles = np.exp(np.outer((np.arange(steps) + 0.5) * self.dt, -1j * modes.mu - loss))
        self.phases = np.exp(np.outer(times, -1j * modes.mu - loss))
        self.hats = np.maximum(0, 1 - abs(times[:, None] / self.dt - np.arange(steps + 1)))

    def forward(self, c0: np.ndarray, q: float) -> np.ndarray:
        """times x modes."""
        slow, self.q, self.fields = [c0], np.float32(q), []
        for turn in self.middles:
            u = times_real(self.values, (slow[-1] * turn).astype("c8"))
            kick = u * (np.exp(1j * self.q * self._angle(abs(u) ** 2)) - 1)
            slow.append(slow[-1] + times_real(self.duals, kick) / turn)
            self.fields.append(u)
        return (self.hats @ np.array(slow)) * self.phases

    def backward(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """Takes a gradient with respect to the last `forward`'s value to one for c0 and q."""
        loads = self.hats.T @ (gradient * self.phases.conj())
        z, by_q = loads[-1], 0.0
        for u, turn, load in zip(self.fields[::-1], self.middles[::-1], loads[-2::-1], strict=True):
            w, s = times_real(self.duals_t, (z / turn.conj()).astype("c8")), abs(u) ** 2 + 1e-12
            angle, slope = self._angle(s), self._angle(s + 1e-4j * s).imag / (1e-4 * s)
            turned = w * np.exp(-1j * self.q * angle)
            by_angle = (turned * u.conj()).imag
            by_q += float(by_angle @ angle)
            back = turned - w + 2 * self.q * by_angle * slope * u
            z = z + times_real(self.values_t, back) * turn.conj() + load
        return z, by_q

    def _angle(self, s: np.ndarray) -> np.ndarray:
        return np.float32(self.dt) * self.law(s)


@dataclass
class Estimate:
    c: np.ndarray
    q: float
    gains: np.ndarray
    expected_error: float  # relative, from the posterior of the linear model; no discretisation
    evaluations: int


def envelope(mu: np.ndarray, power: np.ndarray) -> np.ndarray:
    """A running mean of `power` over the wavenumber, about one lowest mode wide."""
    k = np.sqrt(mu - mu[0] + (mu[2] - mu[0]) / 2)
    window = np.exp(-((k[:, None] - k) ** 2) / (2 * (0.4 * k[0]) ** 2))
    return window @ power / window.sum(1)


def compare(part: str, clean: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residual, and the gradient of a reading with respect to the complex signal."""
    if part == "intensity":
        return abs(clean) ** 2 - data, 2 * clean
    return (clean.real if part == "real" else clean) - data, np.ones(clean.shape)


def fit(
    flow: Flow,
    sensors: np.ndarray,
    data: np.ndarray,
    start: np.ndarray,
    q: float,
    part: str = "complex",
    unknown: tuple[str, ...] = (),
    rounds: int = 8,
    steps: int = 10,
) -> Estimate:
    """Alternate between the field (L-BFGS), and the noise, the prior and the calibration.

    `sensors` is sensors x modes. `unknown` may hold "q", "gains" and "offsets".
    """
    gains, c, count, drifts = np.ones(len(sensors)), start.astype(complex), 0, "offsets" in unknown
    overlap = flow.phases.conj().T @ (flow.phases - drifts * flow.phases.mean(0))
    clean = flow.forward(c, q) @ sensors.T
    typical = (
        np.median(abs(data)) ** (1 if part == "intensity" else 2) / np.sum(sensors**2, 1).mean()
    )
    prior = envelope(flow.mu, abs(c) ** 2) + 1e-3 * typical
    weights = 1.0 * (abs(data) < 10 * np.quantile(abs(data), 0.9))

    for round_ in range(rounds):
        if "gains" in unknown and c.any() and round_ < 2:
            gains = best_gains(clean, data, weights, drifts)
        gap, slope = compare(part, gains * clean, data)
        gap = abs(gap - drifts * gap.mean(0)) ** 2
        median = np.median(gap, 0 if len(data) > 150 else None)  # by sensor, where there are enough
        noise = median / (np.log(2) if part == "complex" else 0.455)
        weights = 1 / np.maximum(noise, gap / 9)  # a spike counts for less the farther out it lies
        worth = (weights * abs(slope) ** 2).mean(0) * (1 if part == "complex" else 0.5)
        reading = gains[:, None] * sensors
        information = (reading.conj().T * worth) @ reading * overlap
        diagnostics = information @ c + c / prior
        for _ in range(8 if round_ else 0):  # MacKay's update of the prior, on the linear model
            covariance = linalg.inv(information + np.diag(1 / prior))
            seen = 1 - covariance.diagonal().real / prior
            prior = envelope(flow.mu, abs(covariance @ diagnostics) ** 2) / envelope(
                flow.mu, seen + 1e-9
            )
            prior = np.clip(prior, 1e-6 * typical, 1e3 * typical)
        hessian, gauge = information + np.diag(1 / prior), np.zeros(0)
        if "gains" in unknown and c.any():
            gauge = np.sqrt(weights.sum() * np.mean(abs(clean) ** 2)) * np.exp(
                -1j * np.angle(gains)
            )
            cross = (flow.phases.conj().T @ (weights * clean)) * reading.conj().T
            own = np.diag(1 + np.sum(weights * abs(clean) ** 2, 0)) + np.outer(gauge.conj(), gauge)
            hessian = np.block([[hessian, cross], [cross.conj().T, own]])
        whiten = linalg.inv(linalg.cholesky(hessian))
        q_unit = 0.0
        if "q" in unknown and round_:
            change = (flow.forward(c, q + 1e-2) @ sensors.T - clean) / 1e-2
            q_unit = 2 / np.sqrt(np.sum(weights * abs(slope * change) ** 2))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            step, more_gains = np.split(whiten @ x[:-1].view(complex), [len(c)])
            trial, drift = c + step, gauge @ more_gains  # the gauge holds the gains' mean
            tried = gains + more_gains if len(gauge) else gains
            signal = flow.forward(trial, q + q_unit * x[-1]) @ sensors.T
            gap, slope = compare(part, tried * signal, data)
            gap = gap - drifts * np.average(gap, 0, weights)  # the best offsets for this trial
            pull = weights * gap * slope
            by_c, by_q = flow.backward((pull * tried.conj()) @ sensors)
            by_gains = np.sum(pull * signal.conj(), 0)[: len(gauge)] + drift * gauge.conj()
            value = (
                np.sum(weights * abs(gap) ** 2) + np.sum(abs(trial) ** 2 / prior) + abs(drift) ** 2
            )
            by_x = whiten.conj().T @ np.append(by_c + trial / prior, by_gains)
            return value / 2, np.append(by_x.view(float), q_unit * by_q)

        x, used = descend(loss, np.zeros(2 * len(hessian) + 1), steps)
        step, more_gains = np.split(whiten @ x[:-1].view(complex), [len(c)])
        c, q, count = c + step, q + q_unit * x[-1], count + used
        if len(gauge):
            gains = gains + more_gains
            c, gains = c * abs(gains).mean(), gains / abs(gains).mean()
        clean = flow.forward(c, q) @ sensors.T
    return Estimate(c, q, gains, linalg.norm(whiten[: len(c)]) / linalg.norm(c), count)


def find_phase(
    flow: Flow, sensors: np.ndarray, intensity: np.ndarray, tries: int = 4
) -> np.ndarray:
    """A start from intensities alone: relaxed averaged reflections on the linear model."""
    stride = max(1, len(intensity) // 200)
    phases, modulus = flow.phases[::stride], np.sqrt(np.maximum(intensity[::stride], 0))
    power, rng, found = np.mean(modulus**2), np.random.default_rng(0), []
    prior = np.exp(-8 * (flow.mu - flow.mu[0]) / np.ptp(flow.mu))
    prior *= power / np.mean(sensors**2 @ prior)
    solve = linalg.inv(
        (sensors.T @ sensors) * (phases.conj().T @ phases) + np.diag(0.05 * power / prior)
    )

    def nearest(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c = solve @ ((signal @ sensors) * phases.conj()).sum(0)
        return c, (phases * c) @ sensors.T

    for _ in range(tries):
        c = np.sqrt(prior / 2) * rng.normal(size=(len(prior), 2)).view(complex)[:, 0]
        signal = (phases * c) @ sensors.T
        for step in range(300):
            measured = modulus * np.exp(1j * np.angle(signal))
            if step < 250:
                signal = 0.85 * (signal + nearest(2 * measured - signal)[1]) - 0.7 * measured
            else:
                c, signal = nearest(measured)
        found.append((linalg.norm(abs(signal) - modulus), c))
    return min(found, key=lambda pair: pair[0])[1]


def best_gains(
    clean: np.ndarray, data: np.ndarray, weights: np.ndarray, drifts: bool
) -> np.ndarray:
    """Each sensor's complex gain by least squares, with a mean modulus of 1 and no mean phase."""
    clean = clean - drifts * clean.mean(0)
    gains = np.sum(weights * clean.conj() * data, 0) / np.sum(weights * abs(clean) ** 2, 0)
    return gains / np.exp(1j * np.angle(gains.sum())) / abs(gains).mean()


def descend(loss, x: np.ndarray, steps: int) -> tuple[np.ndarray, int]:
    """L-BFGS whose first step is the full Newton step of the whitened problem."""
    (value, gradient), pairs, used = loss(x), [], 1
    for _ in range(steps):
        if gradient @ gradient < 0.5:  # less than the noise moves it
            break
        d, alphas = gradient.copy(), []
        for s, y in reversed(pairs):
            alphas.append(s @ d / (s @ y))
            d -= alphas[-1] * y
        for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
            d += (alpha - y @ d / (s @ y)) * s
        for _ in range(8):
            with np.errstate(all="ignore"):  # too long a step may overflow, and is then shortened
                trial, used = loss(x - d), used + 1
            if trial[0] < value:
                break
            d /= 3
        else:
            break
        if -d @ (trial[1] - gradient) > 0:
            pairs.append((-d, trial[1] - gradient))
        x, (value, gradient) = x - d, trial
    return x, used
