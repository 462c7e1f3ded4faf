"""Put the evidence into words. benchmarks/trust.py counts the hits and the false alarms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nls_fem.discrete.solving import Estimate
from nls_fem.instrument.spectrum import Spectrum

UNRESOLVED = 0.08  # share of the field outside the band; the error is about half of it
MISFIT = 0.06  # in the band, beyond noise
UNDETERMINED = 0.1  # the probe's error, which follows the true one
MESH_REACH = 1.3  # times the frequency that a mesh is made for, it still carries to a per cent
ALIASING = 0.8  # of Nyquist's frequency, beyond which a spectrum's tail folds back
SPARSE = 1.3 * np.pi  # radians between sensors; flux is weak at grazing incidence, so over π

_FAILURES = {
    "diverged": (
        "The Picard iteration diverged: the nonlinearity is too strong for it, or the model does "
        "not fit the data. Check p, q and the units; try an earlier final_time, a larger cutoff "
        'or lambda, and acceleration = "auto" with more max_iterations.'
    ),
    "stalled": (
        "The iteration stalled before it converged, as it does when the data do not determine "
        "the field. Observe more of the wall or for longer, or raise epsilon or tolerance."
    ),
    "unfinished": (
        "The Picard iteration had not converged after {steps} steps. Raise max_iterations, and "
        "go on with --resume --overwrite. If the changes do not fall, check p and q, or try an "
        "earlier final_time."
    ),
}


def about_iteration(state: Estimate) -> Iterator[str]:
    if state.status in _FAILURES:
        yield _FAILURES[state.status].format(steps=len(state.residual))


def about_spectrum(
    spectrum: Spectrum, band: tuple[float, float], mesh_top: float, spacing: float
) -> Iterator[str]:
    """`mesh_top` is the highest frequency that the mesh carries, and `spacing` the sensors'."""
    (low, high), time = band, spectrum.record.scales.time
    below = spectrum.frequency < spectrum.lowest
    if spectrum.signal[below].sum() > 2 * spectrum.signal[~below].sum():
        yield (
            "The data oscillate as exp(+iμt), against the model's exp(−iμt). They seem to be in "
            "the conjugate convention: negate their imaginary parts. Samples too far apart in "
            "time, or a potential that is set too high, also do this."
        )
        return
    advice = f"frequencies up to {spectrum.top(UNRESOLVED / 2) / time:.3g}"
    outside = np.hypot(
        spectrum.beyond(high), np.sqrt(max(1 - spectrum.beyond(low - spectrum.resolution) ** 2, 0))
    )
    if outside > UNRESOLVED:
        yield (
            f"The cutoff cannot resolve the data: about {outside:.0%} of the field lies outside "
            f"the band {low / time:.3g} to {high / time:.3g}, so fine detail is lost and edges "
            f"ring. A larger cutoff with a smaller size would resolve more (the data hold "
            f'{advice}); for a field with sharp edges, try prior = "edges".'
        )
    # The spectrum spreads each frequency over one and a half of its resolved intervals.
    carried = (
        spectrum.lowest + MESH_REACH * (mesh_top - spectrum.lowest) + 1.5 * spectrum.resolution
    )
    if (lost := spectrum.beyond(carried)) > UNRESOLVED and carried < high:
        yield (
            f"The mesh cannot resolve the data: about {lost:.0%} of the field lies above "
            f"{carried / time:.3g}, the frequency that it carries. Take a smaller size or a "
            "higher degree."
        )
    top = min(spectrum.top(2 * UNRESOLVED), high)
    if abs(top - spectrum.centre) > ALIASING * spectrum.nyquist:
        yield "The samples are too far apart in time for the data's frequencies, which may alias."
    if spacing * np.sqrt(max(top - spectrum.lowest, 0)) > SPARSE:
        yield "The sensors are too far apart to follow the data's waves along the wall."


def about_fit(misfit: float, noise: float, unresolved: float) -> Iterator[str]:
    if not misfit <= MISFIT + 1.5 * noise + unresolved:
        yield (
            f"The model does not fit the data: the flux of the recovered field is off by "
            f"{misfit:.0%} in the resolved band, where noise explains "
            f"{noise:.1%}. Check p, q, the potential, the dispersion, the geometry and "
            "the units, and that the mesh is fine enough."
        )


def about_probe(error: float, share: float) -> Iterator[str]:
    if not error <= UNDETERMINED:
        wall = "the whole wall" if share > 0.995 else f"{share:.0%} of the wall"
        yield (
            f"These observations cannot determine the field: with {wall} observed for this "
            f"duration, at this noise, a known smooth field comes back {error:.0%} wrong. "
            "Observe more of the wall, with more sensors, or for longer."
        )
