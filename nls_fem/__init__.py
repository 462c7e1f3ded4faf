"""Recover the initial field of a nonlinear Schrödinger equation from its flux through the wall.

The names in `__all__` are the public interface, and docs/api.md describes them. They load on first
use, so that the command line starts quickly and can explain a missing DOLFINx.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nls_fem.runtime.errors import InputError
from nls_fem.version import __version__ as __version__

if TYPE_CHECKING:
    from nls_fem.discrete.accuracy import relative_error
    from nls_fem.experiment.design import Design, design
    from nls_fem.experiment.forward_model import ForwardModel
    from nls_fem.experiment.simulation import Simulation, simulate
    from nls_fem.geometry.domain import Domain
    from nls_fem.geometry.source import Geometry
    from nls_fem.instrument.measurements import Measurements
    from nls_fem.io.images import read_images
    from nls_fem.io.loading import load_result
    from nls_fem.io.measurements import read_measurements, write_measurements
    from nls_fem.io.saving import save_result
    from nls_fem.model.equation import Equation
    from nls_fem.plotting.pictures import plot
    from nls_fem.reconstruction.problem import InverseProblem, reconstruct
    from nls_fem.reconstruction.result import Reconstruction
    from nls_fem.settings.method import Method


_HOMES = {
    "Design": "experiment.design",
    "Domain": "geometry.domain",
    "Equation": "model.equation",
    "ForwardModel": "experiment.forward_model",
    "Geometry": "geometry.source",
    "InverseProblem": "reconstruction.problem",
    "Measurements": "instrument.measurements",
    "Method": "settings.method",
    "Reconstruction": "reconstruction.result",
    "Simulation": "experiment.simulation",
    "design": "experiment.design",
    "load_result": "io.loading",
    "plot": "plotting.pictures",
    "read_images": "io.images",
    "read_measurements": "io.measurements",
    "reconstruct": "reconstruction.problem",
    "relative_error": "discrete.accuracy",
    "save_result": "io.saving",
    "simulate": "experiment.simulation",
    "write_measurements": "io.measurements",
}


__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nls_fem' has no attribute {name!r}")
    if name != "plot":
        import_module("nls_fem.runtime.toolchain").require()
    return getattr(import_module(f"nls_fem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
