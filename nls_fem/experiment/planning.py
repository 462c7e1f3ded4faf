"""The simulation's mesh and time step, from the frequencies that the initial field holds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import dofs_for, frequency_for, rounded, size_for, size_within
from nls_fem.forward.on_mesh import fastest_rate
from nls_fem.forward.pade import steps_for
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.faults import thinned
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.model.coefficients import Coefficient, is_function, one_for_each, time_argument
from nls_fem.model.coupling import Coupling
from nls_fem.model.variation import Variation
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.runtime.parallel import allreduce
from nls_fem.settings.thresholds import SIMULATION_LOSS
from nls_fem.settings.values import GIVEN, Choice

PILOT_DOFS = {1: 400, 2: 5000, 3: 8000}
MOST_DOFS = {1: 1000, 2: 14_000, 3: 30_000}  # unless the user asks for more
SPREADING = 8.0  # times its rate, a weak nonlinearity raises the top frequency of a wave packet
FEWEST_STEPS = 400
GAUSSIAN_TAIL = 12.0  # times its mean frequency, above which a Gaussian has SIMULATION_LOSS
DRIVE_SAMPLES = 2048
LANCZOS_STEPS, LANCZOS_SHIFT = 40, 300.0  # for the initial field's spectrum; the shift is scaled
NONLINEAR_TURN = 0.02  # radians of nonlinear phase in a step
FINER = 0.75  # than the mesh that a simulation must not share


def discretise(
    geometry: Geometry,
    variation: Variation,
    initials: Sequence[Coefficient],
    size: float | None,
    degree: int | None,
    finer_than: float | None,
) -> tuple[list[Discretisation], np.ndarray, dict[str, Choice]]:
    """A mesh that suits the components' initial fields, their state on it, and the choices made.

    Collective.
    """
    coarse, start, duration = geometry.coarse, variation.scales.start, variation.duration
    reason = GIVEN if degree else "the most accuracy for its dofs"
    degree = degree or 4
    choices = {"degree": Choice(degree, reason), "size": Choice(size, GIVEN)}

    def on(domain: Domain) -> tuple[list[Discretisation], np.ndarray]:
        discretes = Discretisation(domain, variation.physics, degree, start, duration).system()
        fields = []
        for own, initial in zip(discretes, initials, strict=True):
            u = own.field("u0", initial)
            fields.append(own.constrained(u) if variation.physics.wall_values is None else u)
        return discretes, np.concatenate(fields)

    if size is None and geometry.can_refine:
        pilot = size_within(coarse, PILOT_DOFS[coarse.dim], degree) * coarse.length
        top = top_frequencies(*on(domain_at(geometry, pilot, degree)))[:, 1].max()
        choices["size"] = choose_size(variation, top, degree, finer_than)
    wanted = choices["size"].value or coarse.cell_size
    discretes, u = on(domain_at(geometry, wanted, degree, fewest_parts=2 if finer_than else 1))
    if geometry.is_mesh:
        reason = "the given mesh's, cut up as far as needed"
        choices["size"] = Choice(discretes[0].domain.cell_size, reason)
    return discretes, u, choices


def pace(
    discretes: Sequence[Discretisation], u: np.ndarray, variation: Variation, step: float | None
) -> tuple[int, float, Choice, list[str]]:
    """The number of steps, their carrier and their length, and a warning if the mesh is short."""
    first = discretes[0]
    domain, lowest, duration = first.domain, first.lowest, variation.duration
    tops = top_frequencies(discretes, u)
    warnings = []
    resolved = frequency_for(domain.cell_size / domain.length, duration, first.degree)
    if tops[:, 1].max() > 3 * resolved:
        warnings.append(
            "The initial field has finer detail than the simulation resolves, such as a jump or a "
            "nonzero value on the wall. The flux is accurate up to a frequency of about "
            f"{(resolved + lowest) / first.scales.time:.3g}."
        )
    paces = np.array([[own.physics.pace(first.scales)] for own in discretes])
    at_first, top = np.max(paces * np.minimum(tops, resolved), axis=0).tolist()
    rate = fastest_rate(discretes, np.maximum(np.abs(u), drive_spectrum(first, duration)[1]))
    depth = max(abs(pace * own.lowest) for own, pace in zip(discretes, paces[:, 0], strict=True))
    steps, choice = choose_steps(variation, top + depth, rate, step)
    return steps, lowest + min(at_first, top) / 2, choice, warnings


def top_frequencies(discretes: Sequence[Discretisation], u: np.ndarray) -> np.ndarray:
    """What nearly all of each component lies below: components × (at first, ever).

    The frequencies count from the potential's least value, in the component's own unit of time. A
    component that starts from nothing gets the shape of the term that feeds it.
    """
    fields = np.split(u, len(discretes))
    tops = []
    size = np.linalg.norm(fields, axis=0)
    for number, (own, field) in enumerate(zip(discretes, fields, strict=True)):
        if own.physics.wall_values is None and not own.norm(field):
            coupling = Coupling.of(own.physics, own.x, own.scales, {}, own.physical)
            field = own.constrained(coupling.term(number, fields, own.duration / 2))
        fed = own.physics.wall_values is not None or own.norm(field)
        tops.append(_tops_of(own, field, size) if fed else (0.0, 0.0))
    if not np.any(tops):
        raise InputError("u0 is zero everywhere inside the domain.")
    return np.array(tops)


def _tops_of(discrete: Discretisation, u: np.ndarray, size: np.ndarray) -> tuple[float, float]:
    """The nonlinear potential spreads the field: a front runs out with the wavenumber √(2 rate),
    which adds to the field's own. That rate is the one for fields of the modulus `size`.
    """
    duration = discrete.duration
    if discrete.physics.wall_values is None:
        linear = _spectral_top(discrete, u)
        rate = discrete.fastest_rate(size, duration)
    else:  # the field is no sum of the closed wall's modes
        driven, peak = drive_spectrum(discrete, duration)
        mean = discrete.pattern.energy(discrete.laplace, u) / (discrete.norm(u) ** 2 or 1)
        linear = max(driven - discrete.lowest, GAUSSIAN_TAIL * mean, 30)
        rate = discrete.fastest_rate(np.maximum(np.abs(u), peak), duration)
    front = (math.sqrt(max(linear, 0)) + math.sqrt(2 * rate)) ** 2
    return linear + 2 * rate, min(front, linear + SPREADING * rate)


def drive_spectrum(discrete: Discretisation, duration: float) -> tuple[float, float]:
    """The top frequency and the peak of a driven wall's values, or zeros."""
    drive = discrete.physics.wall_values
    if drive is None or not is_function(drive):
        return 0.0, abs(drive) if np.isscalar(drive) else 0.0  # type: ignore[arg-type]
    centres = discrete.users_domain.wall.centres
    x = thinned(centres[np.lexsort(centres.T)], 64).T
    clock = discrete.scales.clock(np.linspace(0, duration, DRIVE_SAMPLES))
    rows = (drive(x, t) if time_argument(drive) else drive(x) for t in clock)
    values = np.nan_to_num([one_for_each("wall_values", row, x.shape[1]) for row in rows])
    power = np.sum(np.abs(fft.fft(values.T * np.hanning(DRIVE_SAMPLES))) ** 2, axis=0)
    frequencies = 2 * np.pi * np.abs(fft.fftfreq(DRIVE_SAMPLES, duration / DRIVE_SAMPLES))
    order = np.argsort(-frequencies)
    top = frequencies[order][np.argmax(np.cumsum(power[order]) >= SIMULATION_LOSS**2 * power.sum())]
    return discrete.comm.bcast((rounded(top), float(np.abs(values).max())))


def _spectral_top(discrete: Discretisation, u: np.ndarray) -> float:
    """Lanczos steps with a resolvent give the Gauss rule of the field's spectral measure."""
    shift = LANCZOS_SHIFT
    solve = discrete.inverse(discrete.stiffness + (shift - discrete.lowest) * discrete.mass)

    def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        weighted = discrete.pattern.multiply(discrete.mass, right)
        return allreduce(discrete.comm, left.conj().T @ weighted)

    basis = [u[:, None] / discrete.norm(u)]
    images: list[np.ndarray] = []
    while len(images) < min(LANCZOS_STEPS, len(basis)):
        rest = solve(discrete.constrained(discrete.pattern.multiply(discrete.mass, basis[-1])))
        images.append(rest)
        span = np.hstack(basis)
        for _ in range(2):
            rest = rest - span @ products(span, rest)
        size = discrete.norm(rest)
        if size > 1e-7 * discrete.norm(images[-1]):
            basis.append(rest / size)
    projected = products(np.hstack(basis[: len(images)]), np.hstack(images))
    values, vectors = linalg.eigh(projected)  # rising, so from the highest frequency down
    return 1 / values[np.cumsum(np.abs(vectors[0]) ** 2) > SIMULATION_LOSS**2][0] - shift


def choose_size(variation: Variation, top: float, degree: int, finer_than: float | None) -> Choice:
    coarse = variation.domain
    size = size_for(top, variation.duration, degree)
    reason = "resolves the initial field"
    floor = size_within(coarse, MOST_DOFS[coarse.dim], degree)
    if size < floor:
        size, reason = floor, "the finest that is quick; the initial field has finer detail"
    finer = rounded(degree * variation.spacing(size / degree, floor / degree))
    if finer < size:
        size, reason = finer, "follows the potential and q, as far as is quick"
    if finer_than and size * coarse.length > FINER * finer_than:
        return Choice(FINER * finer_than, "finer than the reconstruction's mesh")
    return Choice(size * coarse.length, reason)


def domain_at(geometry: Geometry, size: float, degree: int, fewest_parts: int = 1) -> Domain:
    """Mesh a geometry at a size, or cut up a given mesh, if the run will fit in memory."""
    coarse = geometry.coarse
    if not geometry.can_refine:
        require_memory(coarse, dofs_for(coarse, None, degree), degree)
        return coarse
    if not geometry.is_mesh:
        require_memory(coarse, dofs_for(coarse, size / coarse.length, degree), degree)
        return geometry.resolving(size)
    parts = max(fewest_parts, geometry.parts(size))
    require_memory(coarse, dofs_for(coarse, None, degree * parts), degree)
    return geometry.resolving(coarse.cell_size / parts)


def choose_steps(
    variation: Variation,
    top: float,
    nonlinear: float,
    step: float | None,
    fewest: int = FEWEST_STEPS,
) -> tuple[int, Choice]:
    """The number of time steps, and their length with its reason."""
    duration, time = variation.duration, variation.scales.time
    if step is not None:
        steps = max(math.ceil(duration * time / step - 1e-6), 7)
        return steps, Choice(duration * time / steps, GIVEN)
    limits = {
        "samples the highest frequency six times a period": top * duration,
        "keeps the phase error under 0.003": steps_for(top / 2 * duration, 0.003),
        "follows the nonlinear phase": nonlinear * duration / NONLINEAR_TURN,
        "follows the coefficients in time": variation.schedule().steps,
        f"makes {fewest} samples, to average noise over": fewest,
    }
    reason = max(limits, key=limits.__getitem__)
    steps = math.ceil(limits[reason])
    return steps, Choice(duration * time / steps, reason)


def require_memory(coarse: Domain, dofs: float, degree: int) -> None:
    def need(n: float) -> float:
        """In bytes, for so many dofs."""
        return 60 * factor_entries(coarse.dim, n) + 8000 * n

    available = memory_per_rank(coarse.comm) * coarse.comm.size
    if need(dofs) > available:
        fitting = dofs
        while need(fitting) > 0.8 * available and fitting > 10:
            fitting *= 0.9
        raise InputError(
            f"The simulation would have about {dofs:.3g} dofs and need {need(dofs) / GIGABYTE:.3g} "
            f"GB of memory, but there are {available / GIGABYTE:.3g} GB. It would fit with size = "
            f"{size_within(coarse, fitting, degree) * coarse.length:.2g} or more."
        )
