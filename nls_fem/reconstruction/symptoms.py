"""The sentence for each kind of symptom, and the limit from which it is said.

Each function takes the figures that a solver reports under its kind, and yields its warnings.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from nls_fem.discrete.solving import Shot
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.model.walls import Kind
from nls_fem.reconstruction import frame_symptoms
from nls_fem.runtime import advice
from nls_fem.settings import thresholds
from nls_fem.settings.method import named

POOR_TRAINING = 0.1  # of the flux, beyond the noise
# Scaled. Data that are a hundred times faster or slower may be in other units.
USUAL_FREQUENCY = 100


def about_conjugate(tested: bool = False) -> Iterator[str]:
    """`tested` tells whether the conjugated data were fitted, and fit."""
    if tested:
        yield (
            "The model does not fit the data, but it fits their conjugates. They are in the "
            "convention exp(+iμt), against the model's exp(−iμt): negate their imaginary parts."
        )
        return
    yield (
        "The data oscillate as exp(+iμt), against the model's exp(−iμt). They seem to be in the "
        "conjugate convention: negate their imaginary parts. Samples too far apart in time, a "
        "potential that is set too high, or a field that focuses itself strongly also do this."
    )


def about_training(diverged: bool, misfit: float, noise: float) -> Iterator[str]:
    if diverged:
        yield f"The training diverged. Lower {named('learning_rate')}."
    elif misfit > POOR_TRAINING + 1.5 * noise:
        yield (
            f"The network does not fit the data: its flux is off by {misfit:.0%}, where noise "
            f"explains {noise:.0%}. Train for longer, or use {named('solver', 'carleman')}."
        )


def about_gap(share: float) -> Iterator[str]:
    if share:
        yield (
            f"Every sensor has a gap of {share:.0%} of the record or more, which is too long to "
            "bridge well."
        )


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


def about_descent(status: str) -> Iterator[str]:
    if status != "converged":
        yield (
            "The fit stalled before it converged, as it does under a wrong model, or when the "
            "data do not determine the field."
        )


def about_band(outside: float, low: float, high: float) -> Iterator[str]:
    """`outside` is the share of the field that the band misses."""
    if outside > thresholds.UNRESOLVED:
        yield (
            f"The cutoff cannot resolve the data: about {outside:.0%} of the field lies outside "
            f"the band {low:.3g} to {high:.3g}, so fine detail is lost and "
            f"edges ring. A larger {named('cutoff')} with a smaller {named('size')} would resolve "
            f"more; for a field with sharp edges, try {named('prior', 'edges')}."
        )


def about_mesh(lost: float, carried: float) -> Iterator[str]:
    if lost > 2 * thresholds.UNRESOLVED:
        yield (
            f"The mesh cannot resolve the data: about {lost:.0%} of the field lies above "
            f"{carried:.3g}, the frequency that it carries. Take a smaller {named('size')} or a "
            f"higher {named('degree')}."
        )


def about_coarseness(error: float) -> Iterator[str]:
    if error > thresholds.DOUBTFUL:
        yield (
            f"The mesh is too coarse for this field, and adds an error of about {error:.0%}. "
            f"Take a smaller {named('size')} or a higher {named('degree')}, or leave both out."
        )


def about_sampling(spectrum: Spectrum, band_top: float, spacing: float) -> Iterator[str]:
    """`spacing` is the sensors'."""
    top = min(spectrum.top(0.16), band_top)
    if abs(top - spectrum.centre) > thresholds.ALIASING * spectrum.nyquist:
        yield "The samples are too far apart in time for the data's frequencies, which may alias."
    if spacing * np.sqrt(max(top - spectrum.lowest, 0)) > thresholds.SPARSE:
        yield "The sensors are too far apart to follow the data's waves along the wall."


def about_misfit(figures: dict[str, float], part: str, tried: Collection[str]) -> Iterator[str]:
    """`figures` are the result's `trust`. `tried` are the unknowns that did not mend the fit."""
    if {"dispersion", "potential"} <= set(tried):
        cause = (
            "No other q, dispersion, loss or smooth potential mends that. Check the wall condition "
            "first, and then the geometry, the sensors' positions and the units."
        )
    else:
        cause = (
            "Check the nonlinearity, the potential, the dispersion, the loss, the wall condition, "
            "the geometry, the sensors' positions and the units. Too coarse a mesh also does this."
        )
    if part != "complex":
        cause += " It may also be noise that is strongest at low frequencies."
    yield (
        "The model does not fit the data: the recovered field misses them by "
        f"{figures['misfit']:.1%}, where the noise is about {figures['noise']:.1%}. {cause}"
    )


def about_explanation(
    name: str, unknown: Collection[str], fitted: dict[str, Any], change: float, spread: float
) -> Iterator[str]:
    """`fitted` holds the values with which the unknown `name` mends the fit.

    That fit's field differs from the present one by `change`, and is uncertain by `spread`. The
    squared change is the sum of both fields' squared errors, which tells which is the smaller.
    """
    cause = {
        "q": "q × {q_factor:.2f}",
        "dispersion": "the dispersion × {dispersion_factor:.3f}",
        "loss": "an added loss of {added_loss:.3g}",
        "potential": "a smooth added potential",
        "gains": "a gain for each sensor",
        "offsets": "an offset for each sensor",
        "background": "a background or dark level for each frame",
        "exposure": "an exposure for each frame",
    }[name].format_map(fitted)
    cure = f"Correct it, or add {named('unknown', [*unknown, name])}."
    of_camera = name in frame_symptoms.HIDDEN  # whose trial fit lacks the prior that images get
    if not of_camera and 2 * spread**2 > change**2 and spread > thresholds.DOUBTFUL:
        cure = (
            f"Fitting it would leave the field uncertain by {spread:.0%}, so measure it "
            "separately, or add sensors."
        )
    yield (
        f"The model does not fit the data: {cause} would fit, and would change the field by "
        f"{change:.0%}. {cure}"
    )


def about_undetermined(combinations: list[list[str]]) -> Iterator[str]:
    for names in combinations:
        if len(names) == 1:
            yield f"The data cannot determine {names[0]}. State its value, or observe for longer."
        else:
            yield (
                f"The data cannot tell {' and '.join(names)} apart: they determine only a "
                "combination of them. State one of them."
            )


def about_units(shot: Shot) -> Iterator[str]:
    """For a result that is in doubt anyway. No Dirichlet mode has a frequency under π² / 4.

    Without such a wall one mode stands still, and may hold nearly all of the field.
    """
    spectrum = shot.spectrum
    above = 0.6 if shot.task.walls.where(Kind.DIRICHLET).any() else thresholds.UNRESOLVED
    typical = max(abs(spectrum.top(above) - spectrum.origin), spectrum.resolution / 4)
    ratio = typical / USUAL_FREQUENCY
    if not 0.01 < ratio < 100:
        yield (
            f"The times may be in other units than the equation: the data's typical frequency is "
            f"{ratio:.2g} times what is usual for this domain and dispersion. Multiplying "
            f"them by {1e3 ** round(np.log10(ratio) / 3):g} would make it ordinary."
        )


def about_odd_run(names: list[str], rivals: list[str], change: float) -> Iterator[str]:
    """`names` are the data of a run without which the others fit, and `rivals` the only other's."""
    if rivals:
        yield (
            f"The runs of {', '.join(names)} and of {', '.join(rivals)} contradict each other. "
            "Check their amplitudes, parameters, times and files, or add a third run."
        )
        return
    yield (
        f"The run of {', '.join(names)} contradicts the others: they fit without it, with a field "
        f"that differs by {change:.0%}. "
        "Check its amplitude, its parameters, its times and its file."
    )


def about_ambiguity(distance: float, frames: bool) -> Iterator[str]:
    if distance:
        cure = "Add sensors off any line of symmetry, or more times."
        if frames:
            cure = "Add frames at other times."
        yield (
            f"The data do not determine the field: another that differs by {distance:.0%} fits "
            f"them as well. {cure}"
        )


def about_spread(
    error: float, noise: float, observed_share: float, sensors: int, quantity: str, total: float
) -> Iterator[str]:
    """`error` is what noise and the sensors' blind spots leave, of the expected `total`."""
    if error <= thresholds.DOUBTFUL:
        return
    if noise > thresholds.NOISY:
        cure = f"The readings are {noise**2:.0%} noise, by their power: average several shots."
    elif observed_share > thresholds.WHOLE_WALL or quantity == "field":
        more = (
            ", with more sensors"
            if observed_share <= thresholds.WHOLE_WALL and sensors < 100
            else ""
        )
        cure = f"Observe for longer, more often{more}, or with less noise."
    else:
        placing = advice.either("nls_fem.design", "`nls-fem design`")
        cure = f"Observe more of the wall, or for longer; {placing} tells where sensors would help."
    counted = f"{sensors} sensors" if sensors > 1 else "1 sensor"
    yield (
        f"These observations {frame_symptoms.verdict(error)}: with {counted}, this duration and "
        f"this noise, the error is about {total:.0%}. {cure}"
    )


def about_error(error: float, frames: bool) -> Iterator[str]:
    """For an error that no one cause accounts for."""
    if not error <= (thresholds.DOUBTFUL_FRAMES if frames else thresholds.DOUBTFUL):
        yield f"Expect an error of about {error:.0%}, from several small causes together."


# In the order in which they are told.
WORDING: dict[str, Callable[..., Iterator[str]]] = {
    "training": about_training,
    "conjugate": about_conjugate,
    "explained": about_explanation,
    "odd run": about_odd_run,
    "band": about_band,
    "mesh": about_mesh,
    "coarse": about_coarseness,
    "sampling": about_sampling,
    "unchecked": frame_symptoms.about_unchecked,
    "prediction": frame_symptoms.about_prediction,
    "detail": frame_symptoms.about_detail,
    "frames spread": frame_symptoms.about_spread,
    "tilt": frame_symptoms.about_tilt,
    "apart": frame_symptoms.about_parts,
    "misfit": about_misfit,
    "undetermined": about_undetermined,
    "ambiguity": about_ambiguity,
    "spread": about_spread,
    "gap": about_gap,
}
