"""Measurements too long, or too dependent on the machine, to be tests."""

from mpi4py import MPI  # noqa: F401  (has to load before DOLFINx does)
