"""The forward model on a user's own function space, with its derivatives."""

from __future__ import annotations

import math
from warnings import warn

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import observation
from nls_fem.discrete.resolution import frequency_for
from nls_fem.experiment.planning import choose_steps, require_memory
from nls_fem.forward import detector as detectors
from nls_fem.forward.model import Linearisation, chained, linear
from nls_fem.forward.model import Part as ModelPart
from nls_fem.forward.on_mesh import LinearSteps, MeshEquation
from nls_fem.forward.stepping import MeshPropagator
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.extension import Extension
from nls_fem.geometry.source import collective
from nls_fem.instrument.measurements import numbers, scale_factor
from nls_fem.instrument.sensors import as_points
from nls_fem.linalg.pattern import as_function, owned
from nls_fem.model.equation import Equation
from nls_fem.model.extensions import Detector, Extensions, Sensor
from nls_fem.model.physics import pose
from nls_fem.model.variation import Variation
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allgather, allreduce, ranks_of
from nls_fem.settings.values import Number, Part, Positive, Quantity, checked, require_type

FEWEST_STEPS = 150
LARGEST_TURN = 0.15  # radians of nonlinear phase in a step; the error is then about a per cent


class ForwardModel:
    """The map from an initial field to what sensors read of it. Every call is collective.

    The time step follows the mesh and never the field, so the map is smooth. The coefficients are
    read once, when the model is made.

    Args:
        space: A scalar Lagrange space.
        equation: The equation's coefficients.
        points: The sensors' positions, sensors × coordinates.
        times: When they are read.
        quantity: "flux" on the wall, or "field" anywhere.
        part: "complex", "real" or "intensity".
        start_time: The clock's reading at the initial field.
        time_step: Shortened to divide the duration. By default it resolves what the mesh does.
        domain: The space's mesh with names for its groups, if the equation uses any.
        sensor: An object that gives each sensor a footprint.
        detector: An object that gives the detector's response curve.
    """

    @collective
    def __init__(
        self,
        space: fem.FunctionSpace,
        equation: Equation,
        points: ArrayLike,
        times: ArrayLike,
        *,
        quantity: str = "flux",
        part: str = "complex",
        start_time: float = 0.0,
        time_step: float | None = None,
        domain: Domain | None = None,
        sensor: Sensor | None = None,
        detector: Detector | None = None,
    ) -> None:
        require_type("space", space, fem.FunctionSpace)
        quantity = checked("quantity", Quantity, quantity)
        part = checked("part", Part, part)
        extensions = Extensions(sensor, detector)
        domain = domain or Domain(space.mesh)
        degree = domain.adopt(space)
        require_type("equation", equation, Equation)
        start_time = checked("start_time", Number, start_time)
        times = np.ravel(numbers("times", times, float))
        if not times.size or times.min() < start_time or times.max() == start_time:
            raise InputError(f"times must lie after start_time, {start_time:g}.")
        physics = pose(domain, equation, (start_time, float(times.max())))[1]
        if not physics.is_plain_laplacian or physics.wall_values is not None:
            raise InputError(
                "ForwardModel takes no wall_values, paraxial = false or dispersion_correction."
            )
        scales = physics.scales(domain, start_time)
        scaled = scales.scaled(times)
        duration = float(scaled.max())
        require_memory(domain, space.dofmap.index_map.size_global, degree)

        discrete = Discretisation(domain, physics, degree, scales.start, duration)
        top = frequency_for(domain.cell_size / domain.length, duration, min(degree, 4))
        variation = Variation(domain, physics, scales, duration)
        step = checked("time_step", Positive | None, time_step)
        steps = choose_steps(variation, top, 0.0, step, FEWEST_STEPS)[0]
        observe = observation(discrete, as_points(points, domain), quantity, "points", sensor)
        on_mesh = MeshEquation([discrete], duration / steps)
        linear_steps = LinearSteps(on_mesh, discrete.lowest + top / 3, exact=True)
        self.space = space
        self._propagator = MeshPropagator(on_mesh, linear_steps, observe, scaled)

        unscale = 1 / scale_factor(quantity, "complex", domain.length)

        def outwards(values: np.ndarray) -> np.ndarray:
            return unscale * physics.oriented(values)

        chain = [detectors.PARTS[part], *detectors.curve(extensions.detector, 1.0)]
        self._inwards = _inwards(discrete, space)
        self._model = chained(self._inwards, self._propagator, linear(outwards, outwards), *chain)
        self._last: tuple[np.ndarray, Linearisation] | None = None

    @collective
    def __call__(self, u0: fem.Function) -> np.ndarray:
        """The readings of an initial field: times × sensors, whole on every rank."""
        return self._run(u0).value.copy()

    @collective
    def tangent(self, u0: fem.Function, du: fem.Function) -> np.ndarray:
        """The derivative of the readings at `u0`, along `du`."""
        return np.asarray(self._run(u0).tangent(self._values("du", du), {}))

    @collective
    def adjoint(self, u0: fem.Function, weights: ArrayLike) -> fem.Function:
        """The function g with Re Σ conj(g) du = Re Σ conj(weights) tangent(u0, du), for every du.

        The first sum is over the owned dofs of all ranks. With the residual as `weights`, g is the
        gradient of half its sum of squares.
        """
        run = self._run(u0)
        given = numbers("weights", weights, complex)
        if given.shape != run.value.shape:
            raise InputError(f"weights has the shape {given.shape}, not {run.value.shape}.")
        given = given if np.iscomplexobj(run.value) else given.real
        return as_function(self.space, run.adjoint(given, ())[0], "gradient")

    def _run(self, u0: fem.Function) -> Linearisation:
        """The last run is kept, since derivatives are usually wanted where the value was."""
        u = self._values("u0", u0)
        comm = ranks_of(self.space.mesh)
        same = self._last is not None and np.array_equal(u, self._last[0])
        if all(comm.allgather(same)) and self._last is not None:
            return self._last[1]
        self._last = None  # its states make room for the new ones
        turn = self._propagator.largest_turn(self._inwards(u, {}).value)
        if turn > LARGEST_TURN:
            warn(
                "This field is too strong for the time step. Give a time_step that is "
                f"{math.ceil(turn / LARGEST_TURN)} times shorter.",
                stacklevel=4,
            )
        self._last = u, self._model(u, {})
        return self._last[1]

    def _values(self, name: str, function: fem.Function) -> np.ndarray:
        require_type(name, function, fem.Function)
        space = function.function_space
        if space.mesh is not self.space.mesh or space.ufl_element() != self.space.ufl_element():
            raise InputError(f"{name} must be a Function of the model's space.")
        return owned(function).astype(complex)


def _inwards(discrete: Discretisation, space: fem.FunctionSpace) -> ModelPart:
    """From the user's dofs to those that are computed on. Of two joined dofs, one counts."""
    domain, oriented = discrete.domain, discrete.physics.oriented
    if not isinstance(domain, Extension):
        return linear(oriented, oriented)
    copied = domain.parent_dofs(discrete.space, space)[: discrete.size]

    def copy(u: np.ndarray) -> np.ndarray:
        return oriented(allgather(domain.comm, u)[copied]) * discrete.physical

    def adjoint(weights: np.ndarray) -> np.ndarray:
        index_map = space.dofmap.index_map
        whole = np.zeros(index_map.size_global, complex)
        np.add.at(whole, copied, oriented(weights) * discrete.physical)
        return allreduce(domain.comm, whole)[slice(*index_map.local_range)]

    return linear(copy, adjoint)
