"""The sentences for the symptoms of a fit to a camera's frames."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from nls_fem.runtime import advice
from nls_fem.settings import thresholds
from nls_fem.settings.method import named

# A beam's divergence over the least that its detail allows. Outside these, the units are in doubt.
SLOWEST_SPREADING, FASTEST_SPREADING = 0.4, 30

# What the data cannot tell once an unknown is free.
HIDDEN = {
    "drift": (
        "Each frame's drift was fitted, which hides the field's overall tilt, and in a trap its "
        "sloshing."
    ),
    "exposure": (
        "Each frame's exposure was fitted, which hides any even loss or gain. The field's "
        "amplitude is that at the frames' mean exposure."
    ),
    "background": "Each frame's background was fitted, which hides any light that is as smooth.",
}
CROOKED_RAIL = f'add "background", "exposure" and "drift" to {named("unknown")}'
STEADY = (
    "The frames' even drift was taken for the field's own tilt. A camera on a crooked rail would "
    f"show the same: for that, {CROOKED_RAIL}."
)
FILLING = (
    "The light fills the frames. Slow variations of its phase are then poorly known, and so is the "
    "field near the edge. A dark level cannot be told from the light, so give a dark frame if the "
    "camera has one."
)


def about_prediction(
    error: float,
    training: float,
    strict: bool,
    label: str,
    frames: dict[str, float],
    sine: float,
    spreading: float,
    saturated: float,
    unknown: Collection[str],
) -> Iterator[str]:
    """A poor prediction of the frame that was left out, with its likeliest cause.

    Args:
        error: That frame's, beyond its noise.
        training: The same for the frames that were fitted.
        strict: Whether the frames should fit to their noise, and do not.
        label: What the frame is called.
        frames: Each frame's misfit in the final fit, by its label.
        sine: Of the field's typical angle, if the equation is paraxial.
        spreading: The beam's divergence over the least that its sharpest frame allows.
        saturated: The largest share of a frame's light that lies in saturated pixels.
        unknown: What was fitted.
    """
    worst = max(frames, key=frames.__getitem__)
    limit = thresholds.DOUBTFUL if strict else thresholds.POOR_PREDICTION
    if max(error, training, frames[worst] / thresholds.ODD_FRAME) <= limit:
        return
    missing = [name for name in HIDDEN if name not in unknown]
    if "loss" in unknown and "exposure" in missing:  # which would hide it
        missing.remove("exposure")
    next_worst = max((misfit for name, misfit in frames.items() if name != worst), default=math.inf)
    units = "the wavelength or dispersion, the pixel's size and the times"
    if not SLOWEST_SPREADING < spreading < FASTEST_SPREADING:
        pace = "more slowly than any wave with such detail can" if spreading < 1 else "far too fast"
        cause = f"The beam spreads {pace}. Check the units of {units}."
    elif sine > thresholds.STEEP:
        cause = f"The light is too steep for the paraxial equation: set {_key('paraxial', False)}."
    elif thresholds.ODD_FRAME * next_worst < frames[worst] and next_worst <= thresholds.MENDED:
        cause = f"Of all, {worst} fits far worse than the others. Check its time, or leave it out."
    elif saturated > thresholds.MOSTLY_SATURATED:
        cause = (
            f"{saturated:.0%} of one frame's light is in saturated pixels. Expose for less long."
        )
    elif training < error / 3:
        cause = "The frames are too few or too far apart. Add some between them."
    else:
        freed = f", try {named('unknown', [*unknown, *missing])}," if missing else ","
        cause = (
            f"The model does not fit the frames. Check {units}{freed} "
            "and that the light is coherent and steady from frame to frame."
        )
    yield (
        f"A frame that was left out, {label}, is predicted with an error of {error:.0%}, and the "
        f"others are fitted to {training:.0%}. {cause}"
    )


def about_unchecked(frames: int) -> Iterator[str]:
    subject = "One frame of intensity is" if frames == 1 else f"{frames} frames of intensity are"
    yield (
        f"{subject} too few to check the result, and other fields may fit them as well. Take at "
        "least three, and better five."
    )


def about_detail(outside: float, wavenumber: float, limit: tuple[str, str] | None) -> Iterator[str]:
    """`limit` names what ended the band and how to widen it, unless a wider one gained nothing."""
    if outside > thresholds.UNRESOLVED:
        ending = "A wider band fits the data no better."
        if limit is not None:
            ending = f"The band ends there because of {limit[0]}. {limit[1]}".strip()
        yield (
            f"The band cannot resolve the data: about {outside:.0%} of the field lies beyond the "
            f"wavenumber {wavenumber:.3g}. {ending} For a field with sharp edges, try "
            f"{named('prior', 'edges')}."
        )


def verdict(error: float) -> str:
    """What data do to a field, if they leave this error."""
    return "cannot determine the field" if error > thresholds.USELESS else "limit the accuracy"


def about_spread(error: float, total: float) -> Iterator[str]:
    if error > thresholds.DOUBTFUL_FRAMES:
        yield (
            f"These frames {verdict(error)}: at this noise the error is about {total:.0%}. Take "
            "more frames, over a longer time, or with more light."
        )


def about_tilt(error: float, scatter: float) -> Iterator[str]:
    if error > thresholds.DOUBTFUL_FRAMES:
        yield (
            f"The frames move evenly, but for a shake of {scatter:.1f} pixels. If that is the "
            f"field's own tilt, the result lacks it, and is off by {error:.0%}. If the camera's "
            f"rail is askew, {CROOKED_RAIL}."
        )


def about_parts(error: float) -> Iterator[str]:
    if error > thresholds.DOUBTFUL:
        yield (
            "Parts of the field hardly overlap in any frame, so the phase between them is unknown: "
            f"a field that differs by {error:.0%} fits as well. Add frames in which they meet."
        )


def _key(name: str, value: bool) -> str:
    return advice.setting("Equation", "equation", name, value)
