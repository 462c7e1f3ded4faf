"""What sensors read, and the paper's noise model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.runtime.errors import InputError
from nls_fem.settings.values import WORD, Measured, NonNegative, Number, Part, Positive, checked


def scale_factor(quantity: str, part: str, length: float) -> float:
    """What takes readings to the scaled variables in which `length` is 1."""
    if quantity != "flux":
        return 1.0
    return length**2 if part == "intensity" else length


@dataclass(frozen=True)
class Conditions:
    """How some readings were taken. `Measurements.taken_with` describes each."""

    amplitude: float | str = 1.0
    parameters: tuple[tuple[str, float], ...] = ()
    along: str = ""
    blur: float = 0.0
    shutter: float = 0.0

    @property
    def run(self) -> tuple[object, ...]:
        """What the field's motion depends on. Readings that agree in it see the same run."""
        return self.amplitude, self.parameters


@dataclass(frozen=True, init=False, eq=False)
class Measurements:
    """Readings of sensors that share a clock. They are the same on every rank.

    Args:
        points: Sensors × coordinates, in any order and at any spacing.
        times: The times of the samples, evenly spaced or not.
        flux: The readings, times × sensors. NaN marks a missing value.
        name: What messages call these data.
        values: Another name for `flux`, here and as an attribute.
        quantity: "flux", the outward normal derivative on the wall; "field", u itself; or
            "spectrum", its Fourier transform, for which the points are wavenumbers on a grid.
        part: "complex", "real", or "intensity", which is the squared modulus.
        sigma: The noise's root mean square, if it is known: one number, one for each sensor, or
            one for each reading.
        wall_values: u itself at the same sensors and times, beside a complex flux.
    """

    points: np.ndarray
    times: np.ndarray
    flux: np.ndarray
    name: str
    notes: tuple[str, ...]  # on what may be wrong with them
    quantity: str
    part: str
    sigma: np.ndarray | None  # times × sensors, or one row for all times
    wall_values: np.ndarray | None = None
    remarks: tuple[str, ...] = ()  # on what was done to them, which is no cause for doubt
    conditions: Conditions = Conditions()

    def __init__(
        self,
        points: ArrayLike,
        times: ArrayLike,
        flux: ArrayLike | None = None,
        name: str = "The data",
        *,
        values: ArrayLike | None = None,
        quantity: str = "flux",
        part: str = "complex",
        sigma: ArrayLike | None = None,
        wall_values: ArrayLike | None = None,
    ) -> None:
        try:
            if (flux is None) == (values is None):
                raise InputError("give the readings once, as `flux` or as `values`.")
            quantity = checked("quantity", Measured, quantity)
            part = checked("part", Part, part)
            readings = as_part(numbers("flux", values if flux is None else flux, complex), part)
            fields = _tidy(
                numbers("points", points, float),
                numbers("times", times, float),
                readings,
                None if sigma is None else numbers("sigma", sigma, complex).real,
            )
            if wall_values is not None:
                is_complex_flux = (quantity, part) == ("flux", "complex")
                if not is_complex_flux or np.shape(wall_values) != readings.shape:
                    raise InputError("`wall_values` must go with a complex flux of the same shape.")
                on_wall = Measurements(points, times, wall_values, "`wall_values`")
                fields["wall_values"] = on_wall.flux
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        self._set(**fields, name=name, quantity=quantity, part=part)

    @classmethod
    def from_frames(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        times: ArrayLike,
        values: ArrayLike,
        name: str = "The frames",
        *,
        part: str = "intensity",
        sigma: ArrayLike | None = None,
    ) -> Measurements:
        """A camera's frames `values[times, x, y]` of the field. Each pixel becomes a sensor."""
        return cls.from_grid({"x": x, "y": y}, times, values, name, part=part, sigma=sigma)

    @classmethod
    def from_grid(
        cls,
        axes: Mapping[str, ArrayLike],
        times: ArrayLike,
        values: ArrayLike,
        name: str = "The frames",
        *,
        part: str = "intensity",
        sigma: ArrayLike | None = None,
    ) -> Measurements:
        """Frames `values[times, *axes]` with one, two or three axes.

        The axes x, y and z are those of the field. The axes kx, ky and kz are those of its
        spectrum, (2π)^(−d/2) ∫ u exp(−i k·x) dx.
        """
        from nls_fem.instrument.frames import Frames

        return Frames(axes, times, values, name, part=part, sigma=sigma)

    @classmethod
    def from_images(
        cls,
        images: ArrayLike,
        pixel: float | tuple[float, float],
        times: ArrayLike,
        name: str = "The images",
        *,
        centre: tuple[float, float] | None = None,
        flip: str = "",
        dark: ArrayLike | None = None,
        flat: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Measurements:
        """A camera's intensities, as it saved them.

        Args:
            images: Times × rows × columns. Columns run along x, and rows along y.
            pixel: The distance between pixels; or that along x, and that along y.
            times: When each was taken. For light, the distance along the beam.
            name: What messages call these data.
            centre: The column and the row at which x = y = 0; by default, the image's middle.
            flip: "x", "y" or "xy": the axes that run against the columns and rows.
            dark: An image without light, which is subtracted.
            flat: An image of even light, which gives each pixel's sensitivity.
            mask: An image that is nonzero at the pixels to leave out.
        """
        from nls_fem.instrument.frames import from_images

        return from_images(images, pixel, times, name, centre, flip, dark, flat, mask)

    def __repr__(self) -> str:
        missing = np.isnan(self.flux).mean()
        gaps = f", {missing:.2%} missing" if missing else ""
        return self._described(f"{len(self.points)} sensors") + gaps

    def _described(self, places: str) -> str:
        span = f"{len(self.times)} times from {self.times[0]:.4g} to {self.times[-1]:.4g}"
        return f"Measurements: {self.quantity} ({self.part}) at {places}, {span}"

    @property
    def values(self) -> np.ndarray:
        """The readings, times × sensors."""
        return self.flux

    def taken_with(
        self,
        *,
        amplitude: float | str = 1.0,
        parameters: Mapping[str, float] | None = None,
        along: str = "",
        blur: float = 0.0,
        shutter: float = 0.0,
    ) -> Measurements:
        """The same readings, with how they were taken.

        Args:
            amplitude: The run started from this times the initial field. It may be an expression
                in the parameters.
            parameters: The values that some of the equation's parameters had in this run.
            along: "x", "y" or "z": the axis along which frames integrate the intensity.
            blur: The standard deviation of a Gaussian that smears the frames, in their axes' unit.
            shutter: Each reading is the mean over so long a time, which ends at its own.
        """
        values = checked("parameters", dict[Annotated[str, WORD], Number], parameters or {})
        conditions = Conditions(
            amplitude if isinstance(amplitude, str) else checked("amplitude", Positive, amplitude),
            tuple(sorted(values.items())),
            checked("along", Annotated[Literal["", "x", "y", "z"], WORD], along),
            checked("blur", NonNegative, blur),
            checked("shutter", NonNegative, shutter),
        )
        return self._changed(conditions=conditions)

    def with_noise(self, level: float, seed: int = 0) -> Measurements:
        """The readings times 1 + level z, z uniform in the unit disc, or in (−1, 1) if real."""
        level = checked("noise", NonNegative, level)
        try:
            random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.") from None

        def noisy(readings: np.ndarray) -> np.ndarray:
            area, turn = random.random((2, *readings.shape))
            if self.part != "complex":
                return readings * (1 + level * (2 * turn - 1))
            return readings * (1 + level * (np.sqrt(area) * np.exp(2j * np.pi * turn)))

        return self._with_readings(noisy)

    def _with_readings(self, change: Callable[[np.ndarray], np.ndarray]) -> Measurements:
        """These data with other readings, and without a sigma."""
        flux = change(self.flux)
        values = None if self.wall_values is None else change(self.wall_values)
        return self._changed(flux=flux, wall_values=values, sigma=None)

    def _set(self, **attributes: object) -> None:
        """For an object that is being made. Users see it as frozen."""
        vars(self).update(attributes)

    def _changed(self, **attributes: object) -> Measurements:
        other = copy(self)
        other._set(**attributes)
        return other

    def _conjugated(self) -> Measurements:
        # Frames make their `flux` on demand, so only the arrays that exist are looked at.
        held = {name: vars(self).get(name, 0) for name in ("flux", "stack", "wall_values")}
        return self._changed(**{name: a.conj() for name, a in held.items() if np.iscomplexobj(a)})


def as_part(readings: np.ndarray, part: str) -> np.ndarray:
    """Complex readings as they are, and any others as real numbers."""
    if part == "complex":
        return readings
    if np.any(readings.imag[np.isfinite(readings)]):
        raise InputError(f'readings with part = "{part}" must be real, but are complex.')
    return readings.real.copy()


def numbers(key: str, values: ArrayLike | None, dtype: type) -> np.ndarray:
    """A user's array as finite floats, or as complex numbers with NaN where it is masked."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"`{key}` has rows of unequal length.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"`{key}` must hold numbers, not {array.dtype}.")
    if dtype is float and np.any(array.imag):
        raise InputError(f"`{key}` must be real.")
    array = (array.real if dtype is float else array).astype(dtype, order="C")
    if (mask := mask_of(values)) is not None:
        array[mask] = np.nan
    if dtype is float and not np.isfinite(array).all():
        raise InputError(f"`{key}` holds values that are not finite.")
    return array


def mask_of(values: Any) -> np.ndarray | None:
    """The mask of a masked array, or of nested lists that hold some. None if nothing is masked."""
    if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
        masks = [mask_of(item) for item in values]
        if any(mask is not None for mask in masks):
            blank = np.zeros(np.shape(values[0]), bool)
            return np.array([blank if mask is None else mask for mask in masks])
    return np.ma.getmaskarray(values) if np.ma.is_masked(values) else None


def _tidy(
    points: np.ndarray, times: np.ndarray, flux: np.ndarray, sigma: np.ndarray | None
) -> dict[str, object]:
    """The arrays in their usual shapes and in the order of time, with notes on what was done."""
    notes = []
    times = np.atleast_1d(times.squeeze())
    if times.ndim != 1:
        raise InputError(f"`times` must be a list, but has the shape {times.shape}.")
    flux = flux[:, None] if flux.ndim == 1 else flux
    if flux.ndim != 2 or len(times) not in flux.shape:
        raise InputError(f"`flux` has the shape {flux.shape}, not {len(times)} times × sensors.")
    if len(flux) != len(times):
        sigma = sigma.T if sigma is not None and sigma.shape == flux.shape else sigma
        flux = np.ascontiguousarray(flux.T)
        notes.append("The flux array was sensors × times, and has been transposed.")
    sensors = flux.shape[1]
    shape = points.shape
    if points.ndim < 2:
        points = points.reshape((1, -1) if sensors == 1 else (-1, 1))
    if points.ndim == 2 and len(points) != sensors:
        points = np.ascontiguousarray(points.T)
    if points.ndim != 2 or len(points) != sensors or not 1 <= points.shape[1] <= 3:
        raise InputError(f"`points` has the shape {shape}, not {sensors} sensors × coordinates.")
    if len(times) == sensors and _roughness(flux) > 4 * _roughness(flux.T):
        notes.append("The flux array is square, and smoother along its rows: is it transposed?")
    present = np.isfinite(flux)
    if not present.any():
        raise InputError("the flux has no finite value.")
    flux[~present] = np.nan
    sigma = None if sigma is None else tidy_sigma(sigma, present)

    if (even := _unrounded(times)) is not None:
        times = even
        notes.append(
            "The times were rounded until they repeat, and were taken as evenly spaced. Save more "
            "digits."
        )
    if np.any(np.diff(times) <= 0):
        order = np.argsort(times)
        times, flux = times[order], flux[order]
        sigma = sigma if sigma is None or len(sigma) == 1 else sigma[order]
        repeated = times[1:][np.diff(times) == 0]
        if len(repeated):
            raise InputError(
                f"`times` must increase, but {repeated[0]:g} occurs twice. Were they rounded to "
                "too few digits?"
            )
    return {"points": points, "times": times, "flux": flux, "sigma": sigma, "notes": tuple(notes)}


def _unrounded(times: np.ndarray) -> np.ndarray | None:
    """The evenly spaced times that round to these, if these repeat all along and there are such."""
    steps = np.diff(times)
    index = np.arange(len(times))
    if np.sum(steps == 0) < 4 or np.sum(steps > 0) < 4 or steps.min() < 0:
        return None
    even = times[0] + np.polyval(np.polyfit(index, times - times[0], 1), index)
    return even if np.abs(even - times).max() < 0.6 * steps[steps > 0].min() else None


def tidy_sigma(sigma: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The stated noise as times × sensors, or as one row for all times."""
    if sigma.shape != present.shape:
        if sigma.size not in (1, present.shape[1]):
            raise InputError(
                f"`sigma` has the shape {sigma.shape}; it must be one number, one for each sensor, "
                "or one for each reading."
            )
        sigma = np.broadcast_to(sigma.reshape(1, -1), (1, present.shape[1]))
    usable = (sigma > 0) & np.isfinite(sigma)
    if not (usable | ~present).all():
        raise InputError("`sigma` must be positive wherever there is a reading.")
    return np.where(usable, sigma, sigma[usable].max())


def _roughness(flux: np.ndarray) -> float:
    return float(np.nansum(np.abs(np.diff(flux, axis=0))))
