"""From an image file's samples to upright frames whose counts are in proportion to the light."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nls_fem.instrument import counts
from nls_fem.io.image_formats import Page, read_pages
from nls_fem.runtime.errors import InputError

ONE_HUE = 0.1  # the spread of colours off one line, over that along it, up to which they are shades
ONE_HUE_OF_PALETTE = ONE_HUE / 10  # the same for the entries of a palette
LONGEST_COLOUR_MAP = 12  # in full swings of one channel; jet takes 5, and a photograph's over 20
# For each value of the orientation tag: whether to transpose, and then which axes to reverse.
_UPRIGHT = {
    2: (False, (2,)), 3: (False, (1, 2)), 4: (False, (1,)),
    5: (True, ()), 6: (True, (2,)), 7: (True, (1, 2)), 8: (True, (1,)),
}  # fmt: skip
_FALSE_COLOUR = (
    "has colours that are no shades of one hue, as those of a false-colour map are. The mean of "
    "its channels is then not the intensity. Save the camera's counts."
)
_LOSSY = (
    "is compressed as JPEG, which blurs fine fringes and usually bends the scale of intensities. "
    "Prefer the camera's raw format."
)


@dataclass(frozen=True)
class Developed:
    frames: np.ndarray  # [frame, row, column], in single precision
    saturated: np.ndarray  # a mask of the pixels at which some colour is saturated
    aspect: float  # a pixel's height over its width
    remarks: list[str]  # these and the warnings go after the file's name
    warnings: list[str]


def develop(path: Path, room: float, of_light: bool = True) -> Developed:
    """One file's frames. Unless they are `of_light`, a tone curve is not undone."""
    pages = read_pages(path, room)
    if not of_light:
        pages = [replace(page, gamma=1.0, profile=None) for page in pages]
    parts = [_developed(path, page) for page in pages]
    if len({part.frames.shape[1:] for part in parts}) > 1:
        raise InputError(f"{path}: its pages are of unequal size.")
    return joined(parts)


def joined(parts: Sequence[Developed]) -> Developed:
    """All the parts' frames, with each remark and warning once."""
    return Developed(
        np.concatenate([part.frames for part in parts]),
        np.concatenate([part.saturated for part in parts]),
        parts[0].aspect,
        list(dict.fromkeys(remark for part in parts for remark in part.remarks)),
        list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )


def _developed(path: Path, page: Page) -> Developed:
    remarks = [_LOSSY] if page.lossy else []
    warnings = []
    if page.palette is not None:
        page = _without_palette(path, page, page.palette, remarks)
    samples = page.samples.reshape(-1, *page.samples.shape[-3:])
    samples = samples[..., : 3 if samples.shape[-1] > 2 else 1]  # without any opacity
    aspect = page.aspect
    if page.orientation in _UPRIGHT:
        transposed, reversed_axes = _UPRIGHT[page.orientation]
        if transposed:
            samples = samples.swapaxes(1, 2)
            aspect = 1 / aspect
        samples = np.flip(samples, reversed_axes)
        remarks.append("states an orientation, and was turned upright.")

    light = _linear(page, samples, remarks)
    saturated = np.zeros(samples.shape[:-1], bool)
    if np.any(samples[..., 1:] != samples[..., :1]):
        remarks.append("is in colour, and was made grey by the mean of its channels.")
        for channel in np.moveaxis(samples, -1, 0):
            saturated |= counts.saturated(channel)
        if not _are_shades(light, ~saturated):
            warnings.append(_FALSE_COLOUR)
    return Developed(light.mean(-1, dtype="f4"), saturated, aspect, remarks, warnings)


def _without_palette(path: Path, page: Page, palette: np.ndarray, remarks: list[str]) -> Page:
    """A palette of shades gives the counts. A colour map only displays them: they are the index."""
    indices = page.samples[..., 0].astype(int)
    used = palette[np.unique(indices)].astype(float)
    spreads = np.linalg.svd(used, compute_uv=False)
    if len(spreads) == 1 or spreads[1] <= ONE_HUE_OF_PALETTE * spreads[0]:
        return replace(page, samples=palette.astype("u2" if palette.max() > 255 else "u1")[indices])
    if np.abs(np.diff(used, axis=0)).sum() > LONGEST_COLOUR_MAP * used.max():
        raise InputError(
            f"{path}: its palette has many colours in no order, so the intensity cannot be told "
            "from it. Save the camera's counts."
        )
    remarks.append("has a false-colour palette, so its indices were taken for the counts.")
    return replace(page, gamma=1.0, profile=None)


def _linear(page: Page, samples: np.ndarray, remarks: list[str]) -> np.ndarray:
    """The samples with the stated tone curve undone, over the same range."""
    if (page.gamma == 1 and not page.profile) or samples.dtype not in ("u1", "u2"):
        return samples
    top = np.iinfo(samples.dtype).max
    levels = np.linspace(0, 1, top + 1, dtype="f4")
    light = _tone_curve(page.profile, levels) if page.profile else levels ** (1 / page.gamma)
    stated = "a colour profile" if page.profile else f"a gamma of {page.gamma:.3g}"
    remarks.append(
        f"states {stated}, whose tone curve was undone. If its counts are linear all the same, "
        "save it without."
    )
    return (top * light)[samples]


def _tone_curve(profile: bytes, levels: np.ndarray) -> np.ndarray:
    """The light of these levels of grey, by an ICC profile."""
    import imagecodecs

    space = "gray" if profile[16:20] == b"GRAY" else "rgb"
    ramp = levels[None] if space == "gray" else np.dstack([levels] * 3)
    linear = imagecodecs.cms_profile("linearrgb")
    colours = imagecodecs.cms_transform(
        ramp, profile, linear, colorspace=space, outcolorspace="rgb"
    )
    return colours[0, :, 1]


def _are_shades(colours: np.ndarray, used: np.ndarray) -> bool:
    """Whether the colours lie along one line. Covariances between neighbours leave out noise."""
    centred = colours.astype("f4") - colours[used].mean(0, dtype="f4")
    pairs = used[:, 2:] & used[:, :-2]
    covariance = centred[:, 2:][pairs].T @ centred[:, :-2][pairs]
    *_, off, along = np.linalg.eigvalsh(np.nan_to_num(covariance + covariance.T))
    return bool(off <= ONE_HUE**2 * along)
