import os

from mpi4py import MPI  # noqa: F401  (has to load before DOLFINx does)

from hypothesis import settings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
