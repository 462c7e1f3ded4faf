"""The prior `edges`: keep what the data fix, and choose the rest to have the least variation.

The data fix the field's eigen-coefficients c inside the band. On a finer lattice, this minimises

    TV(Re u) + TV(Im u) + ‖Φᵀ u − c‖² / (2 α)

by the primal-dual method of Chambolle and Pock. The parts are taken in the phase in which the
variation is least: a constant one, a tilted one, or the field's own if that is far from both.
"""

from __future__ import annotations
from nls_fem.priors import spectral
from nls_fem.discrete.outcome import Likelihood

import math

import numpy as np
from scipy import optimize

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.outcome import Diagnostics, Estimate, Improved
from nls_fem.discrete.resolution import band_limit_for
from nls_fem.linalg.dense import Compact
from nls_fem.priors.lattice import Lattice
from nls_fem.runtime.parallel import Progress, allreduce, largest
from nls_fem.settings.method import named

TRUSTED = 0.9  # of the band limit; the time basis blurs the coefficients next to its edge
RADIANS_PER_POINT = 0.45  # of the band's shortest wave on the lattice; 0.6 leaves edges wider
# α, in units of the field's peak times the shortest wave's 1 / k. A third of it lowers the error a
# little but lets ripples through; three times as much lowers the peaks.
SLACK = 0.01
STEP = 0.05  # the primal one, in the same units
STEPS = 350
RELAXATION = 1.6  # of each step; with 1.9 the peaks still swing at the end
# The variation must fall to these shares for a tilt to be removed, and for all of the phase. Pieces
# of constant phase reach 0.6 by the second, and are better left as they are.
TILTED, CURVED = 0.9, 0.45
MOST_EIGENFUNCTIONS = 800
MOST_POINTS = 150_000


class Band:
    """Coefficients of lattice fields in the eigenfunctions, and fields from coefficients."""

    def __init__(self, lattice: Lattice, block: np.ndarray) -> None:
        self.lattice, self.comm = lattice, lattice.discrete.comm
        self._modes = Compact(block)
        # The lattice's quadrature leaves them slightly off orthonormal; the Gram matrix mends that.
        sampled = lattice.sample(self._modes.full())
        self.gram = allreduce(self.comm, (sampled.T @ (lattice.mass * sampled)).astype(float))

    def analyse(self, field: np.ndarray) -> np.ndarray:
        integrals = _complex(self.lattice.sample_adjoint(field))
        return allreduce(self.comm, _columns(self._modes.contract(integrals)))

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        return self.lattice.sample(_columns(self._modes.expand(_complex(coefficients))))


def improve(estimate: Estimate, diagnostics: Diagnostics, progress: Progress) -> Improved:
    """The sharpened field, unless it adds more than the plain one leaves unexplained."""
    discrete, figures, noise = (
        estimate.discrete,
        diagnostics.figures,
        diagnostics.figures["band_noise"],
    )
    assert discrete is not None
    band_limit = max(min(estimate.mesh_top, estimate.band[1]) - discrete.lowest, 10)
    lattice, values = sharpen(
        discrete, estimate.initial, band_limit, noise, progress, estimate.likelihood
    )
    change = lattice.distance(values, estimate.initial)
    unexplained = math.sqrt(max(figures["band_misfit"] ** 2 - noise**2, 0))
    if not change <= 3 * (figures["unresolved"] + unexplained) + 0.3 * noise:
        return Improved(
            warnings=[
                f"{named('prior', 'edges')} was not applied. It would change the field by "
                f"{change:.0%}, but the data show no such detail beyond the band: the field seems "
                "to be smooth."
            ]
        )
    std = (
        None
        if diagnostics.std is None
        else np.abs(lattice.sample(diagnostics.std[:, None])[:, 0], dtype=float)
    )
    return Improved(
        lattice.function(values, "initial"), None if std is None else lattice.function(std, "std")
    )


def sharpen(
    discrete: Discretisation, plain: np.ndarray, band_limit: float, noise: float, progress: Progress, likelihood: Likelihood | None = None
) -> tuple[Lattice, np.ndarray]:
    """The sharpened field on its lattice. Collective.

    `band_limit` is the top of the resolved band above the potential, and `noise` the relative error
    that noise leaves in it.
    """
    dim, size = discrete.domain.dim, discrete.domain.cell_size / discrete.domain.length
    band_limit *= TRUSTED
    band_limit = min(
        band_limit,
        band_limit_for(discrete.domain, discrete.potential_quantiles, MOST_EIGENFUNCTIONS),
    )
    parts = min(
        size * math.sqrt(band_limit) / RADIANS_PER_POINT,
        discrete.degree * (MOST_POINTS / discrete.dofs) ** (1 / dim),
    )
    progress("Finding the band", 0, None, "")
    lattice = Lattice(discrete, int(np.clip(math.ceil(parts), discrete.degree, 10)))
    if likelihood is None:
        modes = eigenmodes(discrete, band_limit)
        frequencies, band = modes.values - discrete.lowest, Band(lattice, modes.vectors)
    else:
        frequencies, band = likelihood.frequencies, Band(lattice, likelihood.modes)
    scale = largest(discrete.comm, np.abs(plain)) or 1.0
    start = lattice.sample(_columns(plain / scale)).astype(float)
    if not len(frequencies):
        return lattice, scale * _complex(start)
    phase = _frame(lattice, _complex(start)).astype("c8")
    u = _columns(_complex(start) / phase).astype("f4")

    def analyse(field: np.ndarray) -> np.ndarray:
        return band.analyse(_columns(_complex(field) * phase))

    target = analyse(u)
    alpha = max(SLACK, noise) / math.sqrt(band_limit) * (1 + (frequencies / band_limit / 0.8) ** 8)
    tau = STEP / math.sqrt(band_limit)
    slack = np.kron(np.diag(alpha) + tau * band.gram, np.eye(2))
    if likelihood is not None:
        target = _columns(likelihood.mean / scale)
        slack += EXPERIMENT(likelihood, scale, lattice, u, alpha)
    gain = (tau * spectral.inverse(slack)).astype("f4")
    sigma = np.repeat(1 / (tau * lattice.steepness), 2).reshape(-1, 2).astype("f4")
    dual = np.zeros((dim, len(sigma), 2), "f4")
    for n in range(STEPS):
        progress("Sharpening edges", n, STEPS, "")
        moved = u - tau * lattice.gradient_adjoint(dual)
        moved -= _columns(
            _complex(band.synthesise((gain @ (analyse(moved) - target).ravel().astype("f4")).reshape(-1, 2))) * phase.conj()
        )
        turned = dual + sigma * lattice.gradient(2 * moved - u)
        turned /= np.maximum(np.sqrt((turned**2).sum(0)), 1)
        dual += RELAXATION * (turned - dual)
        u += RELAXATION * (moved - u)
    progress("Sharpening edges", STEPS, STEPS, "")
    return lattice, _complex(moved).astype(complex) * (phase * scale)


def _frame(lattice: Lattice, field: np.ndarray) -> np.ndarray:
    """The phase to remove at each point. It turns with the field's own."""
    comm, x = lattice.discrete.comm, lattice.x[: lattice.size]
    turn, least = _flattest(lattice, field)
    tilt = np.exp(1j * (x @ lattice.wave_vector(field)))
    angle, variation = _flattest(lattice, field / tilt)
    frame = tilt * angle if variation < TILTED * least else np.full(len(x), turn)
    modulus = np.linalg.norm(lattice.gradient(_columns(np.abs(field)))[..., 0], axis=0)
    curved = allreduce(comm, lattice.weights @ modulus) < CURVED * min(least, variation)
    return np.exp(1j * np.angle(field)) if curved else frame


def _flattest(lattice: Lattice, field: np.ndarray) -> tuple[complex, float]:
    """The constant phase whose removal leaves the least variation, and that variation."""
    comm, slope = lattice.discrete.comm, _complex(lattice.gradient(_columns(field))).astype(complex)

    def variation(angle: float) -> float:
        parts = _columns(slope * np.exp(-1j * angle))
        return float(allreduce(comm, lattice.weights @ np.sqrt((parts**2).sum(0)).sum(1)))

    origin = np.angle(allreduce(comm, lattice.weights @ (slope**2).sum(0) ** 2)) / 4
    step = np.pi / 32
    best = min(origin + step * np.arange(-8, 8), key=variation)
    found = optimize.minimize_scalar(
        lambda turn: variation(best + turn), bounds=(-step, step), options={"xatol": 1e-5}
    )
    return complex(np.exp(1j * (best + found.x))), found.fun


def _columns(values: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(values + 0j)
    return values[..., None].view(values.real.dtype)


def _complex(columns: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(columns).view(np.result_type(columns, 1j))[..., 0]


def EXPERIMENT(likelihood, scale, lattice, u, alpha):
    return 150 * likelihood.covariance / scale**2
