"""The adjoint fit, given the package's own step: Padé's (2, 2) about a carrier, by its kernel.

That step is Gauss's two-stage rule, so a flux is compared as its mean over a step. Values at the
steps would not do: the step leaves the mesh's highest modes standing, which then pass for waves at
the carrier's frequency, and the fit stalls.
"""

from __future__ import annotations

import numpy as np
from dolfinx import mesh as dmesh
from scipy import fft
from scipy.interpolate import CubicSpline

from benchmarks.reference.adjoint import Adjoint
from nls_fem.forward.pade import ROOTS
from nls_fem.linalg.ldl import Factor, Precision
from nls_fem.linalg.supernodes import Supernodes

JUMPS = 2j * 3**0.5 * np.array([1, -1])  # the two resolvents' weights in a step's change
MEANS = np.array([ROOTS[1], -ROOTS[0]]) / (ROOTS[1] - ROOTS[0])  # in its mean


class PadeAdjoint(Adjoint):
    def __init__(
        self, mesh: dmesh.Mesh, degree: int, p: float, final_time: float, steps: int, carrier: float
    ):
        self.carrier = carrier
        super().__init__(mesh, degree, p, final_time, steps)

    def prepare_steps(self, m, k) -> None:
        inner, wall, shifted = self.inner, self.wall, k.copy()
        shifted.data -= self.carrier * m.data
        self.mass, inside = m[inner][:, inner], shifted[inner][:, inner]
        shape = Supernodes(self.mass.indptr, self.mass.indices)
        matrices = [self.mass.data + 1j * self.dt / z * inside.data for z in ROOTS]
        self.factors = [Factor(shape, [[a]], Precision("c16", "c16")) for a in matrices]
        self.fluxes = [
            (mean * shifted - 1j * jump / self.dt * m)[wall][:, inner]
            for mean, jump in zip(MEANS, JUMPS, strict=True)
        ]
        self.mass = self.mass.astype(complex)

    def set_data(self, times: np.ndarray, flux_at_wall_dofs: np.ndarray, band: float) -> None:
        """Keep angular frequencies within `band` of the carrier, and average over each step."""
        omega = np.pi * np.arange(len(times)) / times[-1]
        turned = flux_at_wall_dofs * np.exp(1j * self.carrier * times)[:, None]
        spectrum = fft.dct(turned, type=1, axis=0) * (omega < band)[:, None]
        integral = CubicSpline(times, fft.idct(spectrum, type=1, axis=0)).antiderivative()
        means = np.diff(integral(np.arange(self.steps + 1) * self.dt), axis=0) / self.dt
        self.data = self.wall_mass @ means.T

    def _solve(self, both: np.ndarray) -> None:
        for factor, row in zip(self.factors, both, strict=True):
            factor.solve(row[:, None])

    def misfit_and_gradient(self, u0: np.ndarray) -> tuple[float, np.ndarray]:
        u, angle = np.empty((self.steps + 1, len(u0)), complex), np.empty((self.steps, len(u0)))
        u[0], stages = u0, np.empty((2, self.steps, len(u0)), complex)
        for n in range(self.steps):
            angle[n] = self.dt * np.abs(u[n]) ** (self.p - 1) * (1 if n else 0.5)
            kicked = u[n] * np.exp(1j * angle[n])
            stages[:, n] = self.mass @ kicked
            self._solve(stages[:, n])
            u[n + 1] = kicked + JUMPS[0] * (stages[0, n] - stages[1, n])
        load = self.fluxes[0] @ stages[0].T + self.fluxes[1] @ stages[1].T - self.data
        gap = self.wall_inverse.solve(load)

        sources = np.stack([(flux.T @ gap.conj()).T for flux in self.fluxes], axis=1)
        z = np.zeros(len(u0), complex)
        for n in reversed(range(self.steps)):
            self._solve(both := np.ascontiguousarray(sources[n] + JUMPS[:, None] * z))
            z = self.before_kick(z + self.mass @ (both[0] + both[1]), u[n], angle[n])
        return self.dt * np.vdot(load, gap).real / 2, self.dt * z.conj()
