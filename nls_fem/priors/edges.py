"""The prior `edges`: keep what the data fix, and choose the rest to have the least variation.

The data fix the field's coefficients c inside the band. On a finer lattice, this minimises

    TV(Re u) + TV(Im u) + ½ (Φᵀ u − c)ᵀ (α + λ Σ)⁻¹ (Φᵀ u − c)

by the primal-dual method of Chambolle and Pock. The parts are taken in the phase in which the
variation is least: a constant one, a tilted one, or the field's own if that is far from both.

The diagonal α allows for the error of the model, and grows towards the band's edge. After the
second stage, Σ is the covariance that the data leave. So the variation also decides what they
do not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem
from scipy import optimize

from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.outcome import Diagnostics, Estimate, Improved
from nls_fem.discrete.resolution import band_limit_for
from nls_fem.discrete.waves import Axis, Interpolation, squared_wavenumbers
from nls_fem.geometry.domain import Domain
from nls_fem.linalg.dense import Compact
from nls_fem.priors import spectral
from nls_fem.priors.lattice import Lattice
from nls_fem.runtime.parallel import Progress, agreed, allreduce, largest
from nls_fem.settings.method import named

TRUSTED = 0.9  # of the band limit; the time basis blurs the coefficients next to its edge
RADIANS_PER_POINT = 0.45  # of the band's shortest wave on the lattice; 0.6 leaves edges wider
# α, in units of the field's peak times the shortest wave's 1 / k. A third of it lowers the error a
# little but lets ripples through; three times as much lowers the peaks.
SLACK = 0.01
# By how much a model's error grows from the band's bottom to its top. At this value the peaks of
# drawn shapes are unbiased under the paper's scheme; the study `beams` tries other shapes.
MODEL_GROWTH = 10.0
# The share of that misfit that counts after the first stage, whose model has no lattice term.
# On drawn shapes, a quarter leaves the peaks 7 % high, and all of it adds a quarter to the error.
FIRST_STAGE_EXCESS = 0.5
STEP = 0.05  # the primal one, in the same units
STEPS = 350
RELAXATION = 1.6  # of each step; with 1.9 the peaks still swing at the end
# The variation must fall to these shares for a tilt to be removed, and for all of the phase. Pieces
# of constant phase reach 0.6 by the second, and are better left as they are.
TILTED, CURVED = 0.9, 0.45
MOST_EIGENFUNCTIONS = 800
PADDING = 1.15  # a box of waves over the domain that it holds
MOST_POINTS, MOST_PARTS = 150_000, 10  # of the lattice, and of a cell's edge in it
MOST_BYTES, SECONDS = MOST_POINTS * (1000 + 4 * MOST_EIGENFUNCTIONS), 4.0  # on one rank
# The prior may change a field by these multiples of its error and misfit, and of the noise.
CHANGE_PER_ERROR, CHANGE_PER_NOISE = 3, 0.3


class BoxWaves:
    """The waves of a periodic box about a domain up to a band limit, at the dofs.

    They are orthonormal in the box. Within the domain their Gram matrix is at most the identity.
    """

    def __init__(self, domain: Domain, space: fem.FunctionSpace, band_limit: float) -> None:
        low, high = domain.bounds[:, : domain.dim] / domain.length
        sides = PADDING * (high - low)
        pairs = zip(low, sides, strict=True)
        axes = [Axis.up_to(band_limit**0.5, start, side, "periodic") for start, side in pairs]
        x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, : domain.dim]
        self._series = Interpolation(axes, x / domain.length)
        self._size = np.float32(sides.prod() ** -0.5)
        self.frequencies = squared_wavenumbers(axes).ravel()

    def expand(self, c: np.ndarray) -> np.ndarray:
        return self._size * self._series(c)

    def contract(self, u: np.ndarray) -> np.ndarray:
        return self._size * self._series.adjoint(u)


class Band:
    """Between fields on the lattice, which lack the factor `phase`, and their coefficients.

    The coefficients' real and imaginary parts alternate.
    """

    def __init__(self, lattice: Lattice, modes: Compact | BoxWaves, phase: np.ndarray) -> None:
        self.lattice, self._modes, self.phase = lattice, modes, phase
        self.comm = lattice.comm

    def gain(self, slack: np.ndarray, tau: float) -> Callable[[np.ndarray], np.ndarray]:
        """The map τ (slack + τ Gram)⁻¹. The slack of a box's waves is its diagonal alone."""
        if isinstance(self._modes, BoxWaves):
            return partial(np.multiply, (tau / (slack + tau)).astype("f4"))
        # The lattice's quadrature leaves eigenmodes slightly off orthonormal.
        sampled = self.lattice.sample(self._modes.full)
        sampled *= np.sqrt(self.lattice.mass)
        gram = allreduce(self.comm, (sampled.T @ sampled).astype(float))
        matrix = (np.diag(slack) if slack.ndim == 1 else slack) + tau * np.kron(gram, np.eye(2))
        return partial(np.matmul, (tau * spectral.inverse(matrix)).astype("f4"))

    def analyse(self, field: np.ndarray) -> np.ndarray:
        integrals = self.lattice.sample_adjoint(_columns(_complex(field) * self.phase))
        return allreduce(self.comm, self._modes.contract(_complex(integrals)).view("f4"))

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        field = self.lattice.sample(_columns(self._modes.expand(coefficients.view("c8"))))
        return _columns(_complex(field) * self.phase.conj())


def improve(estimate: Estimate, diagnostics: Diagnostics, progress: Progress) -> Improved:
    """The sharpened field, which adds no more than the data leave unexplained."""
    figures, errors = diagnostics.figures, diagnostics.errors
    noise, excess = figures["band_noise"], 0.0
    # After a fit, the excess misfit lies in the band, so it tells how wrong the coefficients are.
    if estimate.likelihood:
        excess = figures["excess_misfit"]
    elif estimate.fitted:
        excess = FIRST_STAGE_EXCESS * figures["excess_misfit"]
    if estimate.likelihood is None and estimate.wavenumber:
        noise = errors.spread  # the readings' own noise has been averaged away
    unexplained = math.sqrt(max(figures["band_misfit"] ** 2 - figures["band_noise"] ** 2, 0))
    allowed = CHANGE_PER_ERROR * (errors.total + unexplained) + CHANGE_PER_NOISE * noise
    lattice, start, values = sharpen(estimate, noise, excess, progress)
    doubt, warnings = 0.0, []
    change = lattice.distance(values, estimate.initial)
    if change > allowed:
        doubt = allowed
        values = start + allowed / change * (values - start)
        warnings.append(
            f"The data show little of the detail that {named('prior', 'edges')} adds, so it has "
            f"changed the field by {allowed:.0%} and not {change:.0%}. A smooth field is better "
            "without it."
        )
    std = None
    if diagnostics.std is not None:
        sampled = lattice.sample(diagnostics.std[:, None])[:, 0]
        std = lattice.function(np.abs(sampled, dtype=float), "std")
    return Improved(lattice.function(values, "initial"), std, warnings, doubt)


def sharpen(
    estimate: Estimate, noise: float, excess: float, progress: Progress
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """A lattice, with the plain and the sharpened field on it. Collective.

    `noise` and `excess` are the relative misfits in the band, from noise and from the model.
    """
    progress("Finding the band", 0, None, "")
    modes, frequencies, band_limit = _modes(estimate)
    lattice = _lattice_for(estimate, band_limit)
    scale = largest(lattice.comm, np.abs(estimate.initial)) or 1.0
    start = _complex(lattice.sample(_columns(estimate.initial / scale)).astype(float))
    if not len(frequencies):
        return lattice, scale * start, scale * start

    band = Band(lattice, modes, _phase_to_remove(lattice, start).astype("c8"))
    u = _columns(start / band.phase).astype("f4")
    heights = frequencies / band_limit
    at_edge = max(SLACK, noise) * (1 + (heights / 0.8) ** 8)
    alpha = np.maximum(at_edge, excess * (1 + MODEL_GROWTH * heights)) / math.sqrt(band_limit)
    slack = np.repeat(alpha, 2)
    target = band.analyse(u)
    if likelihood := estimate.likelihood:
        # Under the prior exp(−λ TV), n numbers have a variation of n / λ.
        strength = len(slack) / max(lattice.variation(u), 1e-12)
        slack = np.diag(slack) + strength * likelihood.covariance / scale**2
        target = (likelihood.mean / scale).view(float)
    u = _minimise(band, u, target, slack, STEP / math.sqrt(band_limit), progress)
    return lattice, scale * start, _complex(u).astype(complex) * (band.phase * scale)


def _modes(estimate: Estimate) -> tuple[Compact | BoxWaves, np.ndarray, float]:
    """The modes that the data fix, their frequencies, and their band limit."""
    discrete, likelihood, domain = estimate.discrete, estimate.likelihood, estimate.domain
    if likelihood is not None:
        frequencies = likelihood.frequencies
        return Compact.of(likelihood.modes), frequencies, float(frequencies[-1])
    if discrete is None or (estimate.wavenumber and domain.is_flat):
        band_limit = TRUSTED * estimate.wavenumber**2
        waves = BoxWaves(domain, estimate.space, band_limit)
        return waves, waves.frequencies, band_limit
    resolved = max(min(estimate.mesh_top, estimate.band[1]) - discrete.lowest, 10)
    most = band_limit_for(domain, discrete.potential_quantiles, MOST_EIGENFUNCTIONS)
    band_limit = agreed(domain.comm, min(TRUSTED * resolved, most))
    modes = eigenmodes(discrete, band_limit)
    return Compact.of(modes.vectors), modes.values - discrete.lowest, band_limit


def _lattice_for(estimate: Estimate, band_limit: float) -> Lattice:
    domain, space = estimate.domain, estimate.space
    degree = space.element.basix_element.degree
    wanted = domain.cell_size / domain.length * math.sqrt(band_limit) / RADIANS_PER_POINT
    most = degree * (MOST_POINTS / space.dofmap.index_map.size_global) ** (1 / domain.dim)
    parts = int(np.clip(math.ceil(min(wanted, most)), degree, MOST_PARTS))
    return Lattice(domain, space, agreed(domain.comm, parts))


def _minimise(
    band: Band, u: np.ndarray, target: np.ndarray, slack: np.ndarray, tau: float, progress: Progress
) -> np.ndarray:
    """The primal-dual steps from u. `slack` is α + λ Σ, and tau the primal step."""
    lattice = band.lattice
    gain = band.gain(slack, tau)
    sigma = np.repeat(1 / (tau * lattice.steepness), 2).reshape(-1, 2).astype("f4")
    dual = np.zeros((lattice.domain.dim, len(sigma), 2), "f4")
    for n in range(STEPS):
        progress("Sharpening edges", n, STEPS, "")
        moved = u - tau * lattice.gradient_adjoint(dual)
        moved -= band.synthesise(gain((band.analyse(moved) - target).astype("f4")))
        turned = dual + sigma * lattice.gradient(2 * moved - u)
        turned /= np.maximum(np.sqrt((turned**2).sum(0)), 1)
        dual += RELAXATION * (turned - dual)
        u += RELAXATION * (moved - u)
    progress("Sharpening edges", STEPS, STEPS, "")
    return moved


def _phase_to_remove(lattice: Lattice, field: np.ndarray) -> np.ndarray:
    """A factor of modulus 1 at each point: constant, tilted, or with the field's own phase."""
    tilt = np.exp(1j * (lattice.x[: lattice.size] @ lattice.wave_vector(field)))
    constant, plain = _flattest(lattice, field)
    constant_with_tilt, tilted = _flattest(lattice, field / tilt)
    if lattice.variation(_columns(np.abs(field))) < CURVED * min(plain, tilted):
        return np.exp(1j * np.angle(field))
    return tilt * constant_with_tilt if tilted < TILTED * plain else np.full(len(field), constant)


def _flattest(lattice: Lattice, field: np.ndarray) -> tuple[complex, float]:
    """The constant phase whose removal leaves the least variation, and that variation."""
    comm = lattice.comm
    slope = _complex(lattice.gradient(_columns(field))).astype(complex)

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
    """The real and the imaginary part, in a new last axis. `_complex` undoes it."""
    values = np.ascontiguousarray(values + 0j)
    return values[..., None].view(values.real.dtype)


def _complex(columns: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(columns).view(np.result_type(columns, 1j))[..., 0]
