"""Put the evidence into words. benchmarks/trust.py counts the hits and the false alarms."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from nls_fem.instrument.record import Record
from nls_fem.instrument.residuals import Misfit
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.runtime import advice
from nls_fem.settings.method import named

DOUBTFUL = 0.025  # the expected error from which a result is warned of; the true one may be double
# Of the readings in the band, by dimension: what the mesh, the band's edge and a check's own steps
# leave unexplained. The flux at a point of a tetrahedron's face is much the roughest.
ALLOWANCE = {1: 0.012, 2: 0.012, 3: 0.03}
UNRESOLVED = 0.02  # share of the field outside the band that is worth a sentence
MODEL_ERROR = 2.5  # the field's error over the excess misfit, typical of a wrong q or potential
MESH_REACH = 1.3  # times the frequency that a mesh is made for, it still carries to a per cent
ALIASING = 0.8  # of Nyquist's frequency, beyond which a spectrum's tail folds back
SPARSE = 1.3 * np.pi  # radians between sensors; flux is weak at grazing incidence, so over π
NOISY = 0.5  # of the readings, from which noise is named as the cause of an error

CONJUGATE = (
    "The data oscillate as exp(+iμt), against the model's exp(−iμt). They seem to be in the "
    "conjugate convention: negate their imaginary parts. Samples too far apart in time, or a "
    "potential that is set too high, also do this."
)
PHASE = "The field's overall phase cannot be known from these data; it is arbitrary in the result."


def about_iteration(status: str, steps: int) -> Iterator[str]:
    if status == "diverged":
        yield (
            "The Picard iteration diverged: the nonlinearity is too strong for it, or the model "
            "does not fit the data. Check p, q and the units; try an earlier "
            f"{named('final_time')}, or {named('acceleration', 'auto')} with more "
            f"{named('max_iterations')}."
        )
    elif status == "stalled":
        yield (
            "The iteration stalled before it converged, as it does when the data do not determine "
            f"the field. Observe for longer or with more sensors, or raise {named('epsilon')}."
        )
    elif status == "unfinished":
        resume = advice.either("solve(start=result)", "--resume --overwrite")
        yield (
            f"The Picard iteration had not converged after {steps} steps. Raise "
            f"{named('max_iterations')}, and go on with {resume}. If the changes do not fall, "
            f"check p and q, or try an earlier {named('final_time')}."
        )


def about_band(outside: float, band: tuple[float, float], time: float) -> Iterator[str]:
    """`outside` is the share of the field that the band misses, and `time` the unit of time."""
    if outside > UNRESOLVED:
        yield (
            f"The cutoff cannot resolve the data: about {outside:.0%} of the field lies outside "
            f"the band {band[0] / time:.3g} to {band[1] / time:.3g}, so fine detail is lost and "
            f"edges ring. A larger {named('cutoff')} with a smaller {named('size')} would resolve "
            f"more; for a field with sharp edges, try {named('prior', 'edges')}."
        )


def about_mesh(lost: float, carried: float) -> Iterator[str]:
    if lost > 2 * UNRESOLVED:
        yield (
            f"The mesh cannot resolve the data: about {lost:.0%} of the field lies above "
            f"{carried:.3g}, the frequency that it carries. Take a smaller {named('size')} or a "
            f"higher {named('degree')}."
        )


def about_sampling(spectrum: Spectrum, band_top: float, spacing: float) -> Iterator[str]:
    """`spacing` is the sensors'."""
    top = min(spectrum.top(0.16), band_top)
    if abs(top - spectrum.centre) > ALIASING * spectrum.nyquist:
        yield "The samples are too far apart in time for the data's frequencies, which may alias."
    if spacing * np.sqrt(max(top - spectrum.lowest, 0)) > SPARSE:
        yield "The sensors are too far apart to follow the data's waves along the wall."


def unexplained(misfit: Misfit, record: Record) -> str:
    coloured = ", or noise that is strongest at low frequencies" * (record.data.part != "complex")
    return (
        f"The model does not fit the data: the recovered field's readings are off by "
        f"{misfit.band_total:.1%} in the resolved band, where noise explains "
        f"{misfit.band_noise:.1%}. Check the nonlinearity, the potential, the dispersion, the "
        "loss, the geometry, the sensors' positions and the units. Too coarse a mesh also does "
        f"this{coloured}."
    )


def explained(name: str, unknown: Collection[str], q_factor: float, change: float) -> str:
    cause = {
        "q": f"q × {q_factor:.2f} would fit",
        "gains": "a gain for each sensor would fit",
        "offsets": "an offset for each sensor would fit",
    }[name]
    return (
        f"The model does not fit the data: {cause}, and would change the field by {change:.0%}. "
        f"Correct it, or add {named('unknown', [*unknown, name])}."
    )


def about_units(spectrum: Spectrum) -> Iterator[str]:
    """For a result that is in doubt anyway. No mode has a scaled frequency under π² / 4."""
    typical = max(abs(spectrum.top(0.6) - spectrum.lowest), spectrum.resolution / 4)
    if not 1 < typical < 1e4:
        yield (
            f"The times may be in other units than the equation: the data's typical frequency is "
            f"{typical / 100:.2g} times what is usual for this domain and dispersion. Multiplying "
            f"them by {1e3 ** round(np.log10(typical / 100) / 3):g} would make it ordinary."
        )


def about_rival(distance: float) -> Iterator[str]:
    if distance:
        yield (
            f"The data do not determine the field: another that differs by {distance:.0%} fits "
            "them as well. Add sensors off any line of symmetry, or more times."
        )


def about_spread(error: float, figures: dict[str, float], record: Record) -> Iterator[str]:
    """`error` is what noise and the sensors' blind spots leave."""
    if error <= DOUBTFUL:
        return
    share, noise, count = figures["observed_share"], figures["noise"], len(record.points)
    if noise > NOISY:
        cure = f"The readings are {noise**2:.0%} noise, by their power: average several shots."
    elif share > 0.95 or record.data.quantity == "field":
        more = ", with more sensors" if share <= 0.95 and count < 100 else ""
        cure = f"Observe for longer, more often{more}, or with less noise."
    else:
        placing = advice.either("nls_fem.design", "`nls-fem design`")
        cure = f"Observe more of the wall, or for longer; {placing} tells where sensors would help."
    yield (
        f"These observations cannot determine the field: {count} sensors, for this duration and "
        f"at this noise, leave an error of about {error:.0%}. {cure}"
    )


def about_error(error: float) -> Iterator[str]:
    """For an error that no one cause accounts for."""
    if not error <= DOUBTFUL:
        yield f"Expect an error of about {error:.0%}, from noise, the band and the mesh together."
