"""Measurements of the field or of its spectrum on a grid, as a camera takes them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.instrument import counts
from nls_fem.instrument.measurements import Measurements, as_part, mask_of, numbers, tidy_sigma
from nls_fem.runtime.errors import InputError
from nls_fem.settings.values import Number, Part, Positive, checked

PER_FRAME = ("background", "exposure", "drift")  # what a camera adds to each of its images
FEWEST_PIXELS = 8  # along each axis, for points to be taken for a camera's
BLIND = 0.1  # of the usual sensitivity, below which a flat frame marks a pixel as dead

type Pixel = Positive | tuple[Positive, Positive]


class Frames(Measurements):
    """Readings `stack[time, *axes]`. The flat `points` and `flux` are made only when asked for.

    Attributes:
        axes: The pixels' coordinates, under the names x, y and z, or kx, ky and kz.
        stack: The readings, with NaN where there is none.
        labels: What messages call each frame.
        saturated: For a camera's own images, a mask of the pixels at the end of its range. Other
            frames have None.
    """

    axes: dict[str, np.ndarray]
    stack: np.ndarray
    labels: tuple[str, ...]
    saturated: np.ndarray | None

    def __init__(
        self,
        axes: Mapping[str, ArrayLike],
        times: ArrayLike,
        values: ArrayLike,
        name: str,
        *,
        part: str = "intensity",
        sigma: ArrayLike | None = None,
        saturated: np.ndarray | None = None,
        labels: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        try:
            part = checked("part", Part, part)
            if not re.fullmatch("x?y?z?|(kx)?(ky)?(kz)?", "".join(map(str, axes)) or "none"):
                raise InputError(
                    f"the axes must be some of x, y, z or of kx, ky, kz, in this order, "
                    f"not {[*axes]}."
                )
            times = np.ravel(numbers("times", times, float))
            lines = {key: np.ravel(numbers(key, axis, float)) for key, axis in axes.items()}
            sizes = {"times": len(times)} | {key: len(line) for key, line in lines.items()}
            stack = _stack(values, sizes, part, images=saturated is not None)
            if sigma is not None:
                given = numbers("sigma", sigma, complex).real
                given = given.reshape(-1, stack[0].size) if given.ndim > 1 else given
                sigma = tidy_sigma(given, np.isfinite(stack).reshape(len(times), -1))
            order = np.argsort(times)
            repeated = times[order][1:][np.diff(times[order]) == 0]
            if len(repeated):
                raise InputError(f"`times` must increase, but {repeated[0]:g} occurs twice.")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        labels = labels or [f"the frame at t = {t:g}" for t in times]
        rising = slice(None) if np.all(np.diff(times) > 0) else order  # a slice makes no copy
        self._set(
            axes=lines,
            times=times[rising],
            stack=stack[rising],
            sigma=sigma if sigma is None or len(sigma) == 1 else sigma[rising],
            saturated=None if saturated is None else saturated[rising],
            labels=tuple(labels[k] for k in order),
            name=name,
            notes=(),
            remarks=tuple(notes),
            quantity="spectrum" if "k" in "".join(lines) else "field",
            part=part,
        )

    @cached_property
    def points(self) -> np.ndarray:
        grids = np.meshgrid(*self.axes.values(), indexing="ij")
        return np.stack(grids, -1).reshape(-1, len(self.axes))

    @property
    def x(self) -> np.ndarray:
        return self.axes["x"]

    @property
    def y(self) -> np.ndarray:
        return self.axes["y"]

    @cached_property
    def flux(self) -> np.ndarray:
        precise = np.result_type(self.stack, float)
        return self.stack.reshape(len(self.times), -1).astype(precise, copy=False)

    @property
    def are_images(self) -> bool:
        """Whether they come straight from a camera, with its background, exposure and drift."""
        return self.saturated is not None

    @property
    def is_even(self) -> bool:
        """Whether the pixels are evenly spaced, and enough of them to be treated as a grid."""
        return all(
            len(a) >= FEWEST_PIXELS and np.ptp(np.diff(a)) < 0.01 * abs(a[1] - a[0])
            for a in self.axes.values()
        )

    def cleaned(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Some frames without their hot pixels, a mask of the saturated ones, and notes on both."""
        stack = self.stack[samples]
        notes = list(self.remarks)
        if self.part != "intensity" or len(self.axes) != 2:
            return stack, np.zeros(stack.shape, bool), notes
        if self.saturated is None:
            notes += counts.blank_stamps(stack) + counts.unwrap(stack)
            saturated = counts.saturated(stack)
        else:
            saturated = self.saturated[samples]
        hot = 0
        for frame in stack:
            found = counts.hot(frame)
            frame[found] = np.nan
            hot += found.sum()
        if hot:
            notes.append(f"Hot or dead pixels were left out, {hot} in all.")
        if saturated.any():
            worst = self.labels[samples[saturated.sum((1, 2)).argmax()]]
            notes.append(
                f"{saturated.sum()} pixels are saturated, most of them in {worst}. They were not "
                "taken at their face value."
            )
        return stack, saturated, notes

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.stack.shape[1:]))
        return self._described(f"{shape} pixels")

    def _with_readings(self, change: Callable[[np.ndarray], np.ndarray]) -> Measurements:
        flux = change(self.flux)
        stack = flux.reshape(self.stack.shape)
        return self._changed(flux=flux, stack=stack, sigma=None, saturated=None)


def as_frames(data: Measurements, names: str = "xy") -> Frames | None:
    """The data as frames, if they have an even grid, or if their points fill most of one.

    `names` are those of the points' coordinates. A spectrum's grid need not be even.
    """
    if isinstance(data, Frames):
        return data if data.is_even or data.quantity == "spectrum" else None
    if data.quantity == "flux" or data.points.shape[1] != len(names):
        return None
    lines, places = zip(*(np.unique(x, return_inverse=True) for x in data.points.T), strict=True)
    shape = tuple(map(len, lines))
    if math.prod(shape) > 3 * len(data.points):
        return None
    if len(np.unique(np.ravel_multi_index(places, shape))) < len(data.points):
        return None

    def gridded(values: np.ndarray) -> np.ndarray:
        stack = np.full((len(data.times), *shape), np.nan, values.dtype)
        stack[:, *places] = values
        return stack

    sigma = None if data.sigma is None else gridded(data.sigma)
    prefix = "k" if data.quantity == "spectrum" else ""
    axes = {prefix + name: line for name, line in zip(names, lines, strict=True)}
    frames = Frames(axes, data.times, gridded(data.flux), data.name, part=data.part, sigma=sigma)
    frames._set(notes=data.notes, remarks=data.remarks, conditions=data.conditions)
    return as_frames(frames)


def from_images(
    images: ArrayLike,
    pixel: float | tuple[float, float],
    times: ArrayLike,
    name: str,
    centre: tuple[float, float] | None,
    flip: str,
    dark: ArrayLike | None,
    flat: ArrayLike | None,
    mask: ArrayLike | None,
    labels: Sequence[str] = (),
    notes: Sequence[str] = (),
    clipped: np.ndarray | bool = False,
) -> Frames:
    """The work of `Measurements.from_images`. `clipped` masks pixels known to be saturated."""
    pitches = np.broadcast_to(checked("pixel", Pixel, pixel), 2)
    flip = checked("flip", Literal["", "x", "y", "xy", "yx"], flip)
    centre = checked("centre", tuple[Number, Number] | None, centre)
    stack = _images(f"{name}: `images`", images)
    if len(stack) != np.size(times):
        fault = f"{name}: there are {len(stack)} frames, but {np.size(times)} `times`."
        raise InputError(" ".join([fault, *notes]))
    notes = list(notes)
    height, width = stack.shape[1:]
    clipped = np.broadcast_to(clipped, stack.shape)
    rows, columns = counts.one_colour(stack)
    if rows.step:
        notes.append(
            "The images show a colour sensor's mosaic. Only the brightest pixel of each four was "
            "used."
        )
    stack = stack[:, rows, columns]
    notes += counts.blank_stamps(stack) + counts.unwrap(stack)
    saturated = counts.saturated(stack) | clipped[:, rows, columns]

    def calibration(key: str, values: ArrayLike) -> np.ndarray:
        frames = _images(f"{name}: `{key}`", values)
        if frames.shape[1:] != (height, width):
            raise InputError(
                f"{name}: `{key}` has {frames.shape[2]} × {frames.shape[1]} pixels, but the frames "
                f"have {width} × {height}."
            )
        return frames.mean(0)[rows, columns]

    level = 0 if dark is None else calibration("dark", dark)
    stack -= level
    if flat is not None:
        sensitivity = calibration("flat", flat) - level
        usual = np.nanmedian(sensitivity)
        if not usual > 0:
            raise InputError(f"{name}: `flat` must be brighter than the dark level.")
        stack /= np.where(sensitivity > BLIND * usual, sensitivity / usual, np.nan)
    if mask is not None:
        hidden = calibration("mask", mask) != 0
        if hidden.mean() > 0.5:
            notes.append(
                f"The mask hides {hidden.mean():.0%} of the pixels: those where it is not 0."
            )
        stack[:, hidden] = np.nan

    stack = stack.swapaxes(1, 2)
    saturated = saturated.swapaxes(1, 2)
    middle = centre or ((width - 1) / 2, (height - 1) / 2)
    x = (np.arange(width)[columns] - middle[0]) * pitches[0] * (-1 if "x" in flip else 1)
    y = (np.arange(height)[rows] - middle[1]) * pitches[1] * (-1 if "y" in flip else 1)
    axes = {"x": x, "y": y}
    frames = Frames(axes, times, stack, name, saturated=saturated, labels=labels, notes=notes)
    if not frames.is_even:
        raise InputError(f"{name}: an image must be at least {FEWEST_PIXELS} pixels wide and high.")
    return frames


def _images(subject: str, values: ArrayLike) -> np.ndarray:
    """One image or several, as a new array of single precision."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{subject} must all have the same size.") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3):
        raise InputError(
            f"{subject} must be real numbers, as times × rows × columns, not {array.dtype} of the "
            f"shape {array.shape}."
        )
    array = array.astype("f4")
    array[~np.isfinite(array)] = np.nan
    if (mask := mask_of(values)) is not None:
        array[mask] = np.nan
    return array.reshape(-1, *array.shape[-2:])


def _stack(values: ArrayLike, sizes: dict[str, int], part: str, images: bool) -> np.ndarray:
    """The readings in their shape. A camera's images are large, and keep their single precision."""
    stack = np.asarray(values, "f4") if images else numbers("values", values, complex)
    shape = tuple(sizes.values())
    if stack.shape != shape and (1, *stack.shape) != shape:
        raise InputError(f"`values` has the shape {stack.shape}, not {' × '.join(sizes)}, {shape}.")
    present = np.isfinite(stack)
    if not present.any():
        raise InputError("the frames have no finite value.")
    if not images:
        stack = as_part(stack, part)
    stack[~present] = np.nan
    return stack.reshape(shape)
