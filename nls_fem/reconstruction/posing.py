"""Turn what a user passes to a reconstruction into what the solvers take."""

from __future__ import annotations

from dataclasses import replace
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nls_fem.discrete.outcome import fields_in
from nls_fem.discrete.solving import Shot, Start, Task
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain, resolved
from nls_fem.geometry.source import Geometry, rectangle
from nls_fem.instrument.frames import as_frames
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model.coefficients import (
    Coefficient,
    is_function,
    one_for_each,
    sampler,
    time_argument,
)
from nls_fem.model.equation import Equation
from nls_fem.model.physics import pose
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.settings.method import Method, named
from nls_fem.settings.values import BUILT_IN_UNKNOWNS


def camera_window(data: Measurements) -> Geometry:
    """The rectangle that the frames' pixels cover."""
    if (frames := as_frames(data)) is None:
        raise InputError(f"{data.name}: only a camera's frames can do without a geometry.")
    halves = [np.ptp(x) / (len(x) - 1) / 2 for x in (frames.x, frames.y)]
    lines = (
        np.linspace(x.min() - h, x.max() + h, 9)
        for x, h in zip((frames.x, frames.y), halves, strict=True)
    )
    return Geometry(rectangle(MPI.COMM_WORLD, *lines))


def task_for(
    geometry: Geometry | None, equation: Equation, method: Method, data: Measurements, **more: Any
) -> tuple[Task, Measurements]:
    """The task, and the data as its solvers take them. `more` are further attributes of the task.

    Without a geometry, the domain is the camera's window.
    """
    equation, method = named_unknowns(equation, method)
    shape, physics = pose(geometry or camera_window(data), equation, wants_cauchy(equation, data))
    method = replace(method, degree=method.degree or shape.degree)
    task = Task(shape, physics, method, in_camera_window=geometry is None, **more)
    return task, as_solved(data, task)


def named_unknowns(equation: Equation, method: Method) -> tuple[Equation, Method]:
    """The same, with each unknown Constant as a named parameter, and every name checked."""
    parameters, names = dict(equation.parameters), []
    for unknown in method.unknown:
        if isinstance(unknown, str):
            known = [*BUILT_IN_UNKNOWNS, *parameters]
            names.append(resolved(unknown, known, f"{named('unknown')}: the problem has nothing"))
            continue
        given = (name for name, value in parameters.items() if value is unknown)
        names.append(next(given, f"constant_{len(parameters) - len(equation.parameters)}"))
        parameters[names[-1]] = unknown
    if tuple(names) != method.unknown:
        equation = replace(equation, parameters=parameters)
        method = replace(method, unknown=tuple(names))
    for name in parameters.keys() & names:
        _require_fittable(equation, name)
    return equation, method


def _require_fittable(equation: Equation, parameter: str) -> None:
    """A fit keeps the modes of the stated wall and dispersion, up to a factor on the latter."""
    terms = equation.terms_with(parameter)
    subject = f"{named('unknown')} has {parameter}"
    if not terms:
        raise InputError(f"{subject}, which the equation does not use.")
    if fixed := {"robin", "wall_values"}.intersection(terms):
        raise InputError(f"{subject}, which is in {fixed.pop()}. The wall cannot be fitted.")
    if "dispersion" in terms and not isinstance(equation.term("dispersion"), Number):
        raise InputError(
            f"{subject}, which is in a dispersion that is not one number. Only a factor on all of "
            f"it can be fitted, with {named('unknown', ['dispersion'])}."
        )


def wants_cauchy(equation: Equation, data: Measurements) -> bool:
    """Whether the wall's values are known beside its flux: measured, or else stated."""
    return data.wall_values is not None or equation.wall_values is not None


def as_solved(data: Measurements, task: Task) -> Measurements:
    """The data with a driven wall's values, and conjugated if the dispersion is negative."""
    physics, drive = task.physics, task.physics.wall_values
    if drive is not None and data.wall_values is None:
        if (data.quantity, data.part) != ("flux", "complex") or not (
            is_function(drive) or np.isscalar(drive)
        ):
            raise InputError(
                f"{data.name}: a driven wall needs a complex flux, and wall_values as a function."
            )
        x = place_in_space(task.geometry.coarse, data.points, data.name).T
        timed = time_argument(drive)
        rows = (drive(x, *[t] * bool(timed)) if callable(drive) else drive for t in data.times)
        values = [one_for_each("wall_values", row, x.shape[1]) for row in rows]
        data = data._changed(wall_values=np.array(values, complex))
    if physics.mirrored and task.extensions.detector and data.part == "complex":
        raise InputError(
            "With a negative dispersion, a detector of your own must read real numbers."
        )
    return data._conjugated() if physics.mirrored else data


def as_start(start: Reconstruction | Coefficient | None, shot: Shot) -> Start:
    """An earlier result or a field, as a solver's first guess."""
    task = shot.task

    def values(domain: Domain, space: fem.FunctionSpace, times: np.ndarray) -> np.ndarray:
        if isinstance(start, Reconstruction):
            own = start.plain.function_space
            return task.physics.oriented(
                fields_in(space, start.domain, own, start._evolution, times)
            )
        sample = sampler("start", start, domain, space, real=False)
        first = task.method.start_time
        scales = task.physics.scales(domain, shot.data.times[0] if first is None else first)
        fields = np.transpose([sample(t) for t in scales.clock(times)])
        return task.physics.oriented(fields[: space.dofmap.index_map.size_local])

    return None if start is None else values
