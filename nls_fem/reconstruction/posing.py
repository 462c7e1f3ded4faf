"""Turn what a user passes to a reconstruction into what the solvers take."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nls_fem.discrete.outcome import fields_in
from nls_fem.discrete.solving import Shot, Start, Task
from nls_fem.geometry.domain import Domain, resolved
from nls_fem.geometry.source import Geometry, rectangle
from nls_fem.instrument.frames import Frames, as_frames
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model import terms
from nls_fem.model.coefficients import (
    Coefficient,
    Field,
    is_function,
    one_for_each,
    sampler,
    time_argument,
)
from nls_fem.model.coupling import require_regular
from nls_fem.model.equation import Equation, as_system
from nls_fem.model.physics import Physics, by_component, pose
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.errors import InputError
from nls_fem.settings.method import Method, named
from nls_fem.settings.values import BUILT_IN_UNKNOWNS, require_type

type Equations = Equation | Mapping[str, Equation]
type Data = (
    Measurements | Sequence[Measurements] | Mapping[str, Measurements | Sequence[Measurements]]
)
type Guess = Field | complex | str | Mapping[str, Field | complex | str]


def _camera_window(data: Measurements) -> Geometry:
    """The rectangle that the frames' pixels cover."""
    frames = as_frames(data)
    if frames is None or list(frames.axes) != ["x", "y"] or data.conditions.along:
        raise InputError(f"{data.name}: only a camera's frames can do without a geometry.")
    lines = []
    for x in frames.axes.values():
        half_pixel = np.ptp(x) / (len(x) - 1) / 2
        lines.append(np.linspace(x.min() - half_pixel, x.max() + half_pixel, 9))
    return Geometry(rectangle(MPI.COMM_WORLD, *lines))


def sets_of(data: Data, names: Sequence[str]) -> list[tuple[str, Measurements]]:
    """Each set of data, with the name of the component that it sees."""
    if not isinstance(data, Mapping):
        if len(names) > 1:
            raise InputError(
                f"The data of a system must be given by component: some of {[*names]}."
            )
        data = {names[0]: data}
    sets: list[tuple[str, Any]] = []
    for name, given in data.items():
        if name not in names:
            raise InputError(f"There are data for {name!r}, but the components are {[*names]}.")
        for own in given if isinstance(given, list | tuple) else [given]:
            require_type("data", own, Measurements, "read_measurements reads them from a file.")
            sets.append((name, own))
    if not sets:
        raise InputError("There are no data.")
    return sets


def posed(
    geometry: Geometry | None,
    equation: Equations,
    method: Method,
    data: Data,
    guess: Guess | None = None,
    **more: Any,
) -> Shot:
    """The task with its data, as the solvers take them. `more` are further attributes of the task.

    Without a geometry, the domain is the camera's window, which is open unless a wall is stated.
    """
    equations = as_system(equation)
    if geometry is None and not any(own.conditions for own in equations.values()):
        equations = {name: replace(own, open=True) for name, own in equations.items()}
    sets = sets_of(data, list(equations))
    equations = {name: equations[name] for name, _ in sets} | equations  # the first one is seen
    equations, method = _named_unknowns(equations, method, [own for _, own in sets])
    cauchy = any(  # the wall's values are known beside its flux: measured, or else stated
        own.wall_values is not None or equations[name].wall_values is not None for name, own in sets
    )
    start = min(own.times[0] for _, own in sets) if method.start_time is None else method.start_time
    last = max(own.times[-1] for _, own in sets)
    final = method.final_time
    span = float(start), float(final if final is not None and final > start else last)
    shape, physics = pose(geometry or _camera_window(sets[0][1]), equations, span, cauchy)
    require_regular(physics, shape.coarse, start)
    if method.prior != "none" and (method.solver == "pinn" or len(physics.system) > 1):
        raise InputError(f"{named('prior', method.prior)} takes one field, and no PINN.")
    method = replace(method, degree=method.degree or shape.degree)
    guesses = () if guess is None else _guesses(guess, physics)
    task = Task(shape, physics, method, in_camera_window=geometry is None, guesses=guesses, **more)
    return shot_for(task, data)


def shot_for(task: Task, data: Data) -> Shot:
    """Some data under a task, with the first component's before the others."""
    method = task.method
    system = {own.name: own for own in task.physics.system}
    sets = sorted(sets_of(data, list(system)), key=lambda pair: list(system).index(pair[0]))
    tasks = {
        name: task if own is task.physics else replace(task, physics=own)
        for name, own in system.items()
    }
    start = None
    if len(sets) > 1 and method.start_time is None:
        start = min(float(own.times[0]) for _, own in sets)
    last = max(own.times[-1] for _, own in sets)
    shots = []
    for name, own in sets:
        final = method.final_time
        if final is not None and own.times[-1] < min(final, last):
            final = None
        shots.append(Shot(tasks[name], _as_solved(own, tasks[name]), final, start_time=start))
        _require_readable(shots[-1])
    shot = replace(shots[0], others=tuple(shots[1:])) if len(shots) > 1 else shots[0]
    if not shot.duration > 0:
        raise InputError(
            f"{shot.data.name}: all readings are of the initial time, so they show no motion. "
            f"If the field started earlier, set {named('start_time')}."
        )
    return shot


def _require_readable(shot: Shot) -> None:
    """Refuse data that cannot be of this domain and equation, before any work."""
    data, conditions = shot.data, shot.data.conditions
    coarse, physics = shot.task.geometry.coarse, shot.task.physics
    axes = "xyz"[: coarse.dim]
    equations = [own.stated for own in physics.system]
    for name, _ in conditions.parameters:
        resolved(name, [*physics.stated.parameters], f"{data.name}: the equation has no parameter")
        _require_variable(equations, name, f"{data.name} has a {name} of its own")
    values = physics.stated.values | dict(conditions.parameters)
    amplitude = terms.evaluated("amplitude", conditions.amplitude, values, "")
    if not (np.isfinite(amplitude) and amplitude):
        raise InputError(f"{data.name}: amplitude must not be {amplitude}.")
    if conditions.along and (data.part != "intensity" or conditions.along not in axes):
        raise InputError(f"{data.name}: `along` needs intensities, and one of the axes {[*axes]}.")
    if isinstance(data, Frames) and coarse.is_flat:
        wanted = [name for name in axes if name != conditions.along]
        if [name[-1] for name in data.axes] != wanted:
            raise InputError(
                f"{data.name}: the frames have the axes {[*data.axes]}, but the domain calls for "
                f"{wanted}. Frames that integrate along an axis need `along`."
            )
    asked = {
        "`along`": conditions.along,
        "`blur`": conditions.blur,
        "a spectrum": data.quantity == "spectrum",
        named("unknown", ["drift"]): "drift" in shot.task.method.unknown,
    }
    for request, is_asked in asked.items():
        if is_asked and shot.frames is None:
            raise InputError(
                f"{data.name}: {request} needs frames on an even grid, without gains, offsets or a "
                "sensor of your own."
            )


def _named_unknowns(
    equations: dict[str, Equation], method: Method, sets: Sequence[Measurements]
) -> tuple[dict[str, Equation], Method]:
    """The same, with each unknown Constant as a named parameter, and every name checked."""
    stated = next(iter(equations.values())).parameters
    parameters = dict(stated)
    names = []
    for unknown in method.unknown:
        if isinstance(unknown, str):
            known = [*BUILT_IN_UNKNOWNS, *parameters]
            names.append(resolved(unknown, known, f"{named('unknown')}: the problem has nothing"))
            continue
        given = (name for name, value in parameters.items() if value is unknown)
        names.append(next(given, f"constant_{len(parameters) - len(stated)}"))
        parameters[names[-1]] = unknown
    if tuple(names) != method.unknown:
        equations = {name: replace(own, parameters=parameters) for name, own in equations.items()}
        method = replace(method, unknown=tuple(names))
    values = next(iter(equations.values())).values
    in_amplitudes: set[str] = set()
    for data in sets:
        for text in terms.texts_in(data.conditions.amplitude):
            in_amplitudes.update(terms.parsed("amplitude", text, "", values).parameters)
    for name in sorted(parameters.keys() & names):
        subject = f"{named('unknown')} has {name}"
        in_terms = any(own.terms_with(name) for own in equations.values())
        if not (in_terms or name in in_amplitudes):
            raise InputError(f"{subject}, which the equation does not use.")
        if all(name in dict(own.conditions.parameters) for own in sets):
            raise InputError(f"{subject}, but every set of data states a value of its own.")
        _require_variable(equations.values(), name, subject)
    return equations, method


def _require_variable(equations: Iterable[Equation], parameter: str, subject: str) -> None:
    """A fit keeps the modes of the stated wall and dispersion, up to a factor on the latter."""
    for equation in equations:
        used = equation.terms_with(parameter)
        if fixed := {"robin", "wall_values"}.intersection(used):
            raise InputError(f"{subject}, which is in {fixed.pop()}. The wall cannot be fitted.")
        if "dispersion" in used and not isinstance(equation.coefficient("dispersion"), Number):
            raise InputError(
                f"{subject}, which is in a dispersion that is not one number. Only a factor on all "
                f"of it can be fitted, with {named('unknown', ['dispersion'])}."
            )


def _guesses(guess: Guess, physics: Physics) -> list[Field]:
    """Each component's, in the solvers' convention."""

    def as_function(value: Any, own: Physics) -> Field:
        if isinstance(value, str):
            value = terms.evaluated("guess", value, own.stated.values, "xyz")
        if not (is_function(value) or isinstance(value, Number)):
            raise InputError("guess must be a number, an expression or a function of x.")
        return lambda x: own.oriented(
            one_for_each("guess", value(x) if callable(value) else value, x.shape[1])
        )

    return list(map(as_function, by_component("guess", guess, physics, 0.0), physics.system))


def _as_solved(data: Measurements, task: Task) -> Measurements:
    """The data with a driven wall's values, and conjugated if the dispersion is negative."""
    physics, drive = task.physics, task.physics.wall_values
    if drive is not None and data.wall_values is None:
        is_complex_flux = (data.quantity, data.part) == ("flux", "complex")
        if not (is_complex_flux and (is_function(drive) or np.isscalar(drive))):
            raise InputError(
                f"{data.name}: a driven wall needs a complex flux, and wall_values as a function."
            )
        x = place_in_space(task.geometry.coarse, data.points, data.name).T
        if callable(drive):
            is_timed = time_argument(drive)
            rows = [drive(x, t) if is_timed else drive(x) for t in data.times]
        else:
            rows = [drive] * len(data.times)
        values = [one_for_each("wall_values", row, x.shape[1]) for row in rows]
        data = data._changed(wall_values=np.array(values, complex))
    if physics.mirrored and task.extensions.detector and data.part == "complex":
        raise InputError(
            "With a negative dispersion, a detector of your own must read real numbers."
        )
    return data._conjugated() if physics.mirrored else data


def as_start(
    start: Reconstruction | Coefficient | Mapping[str, Coefficient] | None, shot: Shot
) -> Start:
    """An earlier result or a field, as a solver's first guess."""
    if start is None:
        return ()
    given = start.components if isinstance(start, Reconstruction) and start.components else start
    fields = by_component("start", given, shot.task.physics, 0.0)
    pairs = zip(fields, shot.task.physics.system, strict=True)
    return [partial(_values, shot, field, own) for field, own in pairs]


def guessed(shot: Shot) -> Start:
    """The user's guess as a start, if there is one."""
    pairs = zip(shot.task.guesses, shot.task.physics.system, strict=False)
    return [partial(_values, shot, terms.mapped(guess, own.oriented), own) for guess, own in pairs]


def _values(
    shot: Shot,
    start: Reconstruction | Coefficient,
    physics: Physics,
    domain: Domain,
    space: fem.FunctionSpace,
    times: np.ndarray,
) -> np.ndarray:
    """A component's start at the owned dofs × some scaled times."""
    clock = shot.scales.clock(times)
    if isinstance(start, Reconstruction):
        elapsed = np.minimum(start.start_time + clock - shot.start, start.final_time)
        own_times = np.array([start._scaled(t) for t in elapsed])
        own_space = start.plain.function_space
        values = fields_in(space, start.domain, own_space, start._evolution, own_times)
    else:
        sample = sampler("start", start, domain, space, real=False)
        values = np.transpose([sample(t) for t in clock])[: space.dofmap.index_map.size_local]
    return physics.oriented(values)
