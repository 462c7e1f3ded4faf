"""A mesh's eigenmodes as the basis of a split step. Best for a narrow band and a long record."""

from __future__ import annotations

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.observation import Observation
from nls_fem.forward.medium import Medium, medium_of
from nls_fem.linalg.dense import Compact, times_real
from nls_fem.runtime.parallel import allreduce, largest

BEAT = 2.0  # radians by which the band's two ends may part in a step; 2π would alias


class Eigenbasis:
    """The modes up to `band_limit` above the potential's least value. Collective.

    Its points are the free dofs. The modes hold the mean potential and the least loss.
    """

    def __init__(self, discrete: Discretisation, band_limit: float) -> None:
        modes, free = eigenmodes(discrete, band_limit), discrete.free
        self.discrete, self.band_limit, self.comm = discrete, band_limit, discrete.comm
        self.frequencies, self.vectors, self.size = modes.values, modes.vectors, len(modes.values)
        self.longest_step = BEAT / band_limit
        # A low precision is enough, since a step only projects a small change.
        self.values = Compact(modes.vectors[free])
        self.duals = Compact(discrete.pattern.multiply(discrete.mass, modes.vectors)[free])
        decay = -largest(self.comm, -discrete.loss)
        self.rates = -1j * modes.values - decay
        medium = medium_of(discrete, dofs=free, even_loss=decay)
        self.tells_weak_motion = medium.potential is None and medium.absorption is None
        self.medium: Medium | None = medium

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        return self.values.expand(c)

    def analyse(self, u: np.ndarray) -> np.ndarray:
        return allreduce(self.comm, self.duals.contract(u))

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray:
        return allreduce(self.comm, self.values.contract(u))

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray:
        return self.duals.expand(c)

    def read_by(self, observe: Observation) -> np.ndarray:
        """What the sensors read of each mode: the real matrix G, sensors × modes."""
        pairs = np.pad(self.vectors, ((0, 0), (0, self.size % 2))).view(complex)  # two in a column
        return np.ascontiguousarray(observe(pairs).T).view(float)[:, : self.size].copy()

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """Those of a field at the owned dofs, in full precision."""
        weighted = self.discrete.pattern.multiply(self.discrete.mass, u)
        return allreduce(self.comm, times_real(self.vectors.T, weighted))
