"""Methods to compare the Carleman–Picard method with."""

from importlib.util import find_spec

from nls_fem.runtime.errors import ToolchainError

if not (find_spec("jax") and find_spec("optax")):
    raise ToolchainError('The PINN needs the extra `pinn`, as in `pip install ".[pinn]"`.')
