"""Which DOLFINx, PETSc and MPI are here, and whether they fit."""

from __future__ import annotations

import os
import sys
from functools import cache

from nls_fem.runtime.errors import ToolchainError

OLDEST = {"dolfinx": (0, 11), "mpi4py": (4, 0), "petsc4py": (3, 23)}
_ADVICE = (
    'Install nls-fem with its extra, as in `pip install ".[solver]"`, or use DOLFINx 0.11 from '
    "its official image or from conda-forge."
)


@cache
def libraries() -> tuple[dict[str, str], str | None]:
    """The libraries that were found, and what is wrong with them, if anything."""
    found: dict[str, str] = {}
    try:
        from mpi4py import MPI

        found["MPI"] = " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())
        import dolfinx

        found["DOLFINx"] = dolfinx.__version__
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI library
        return found, f"DOLFINx with petsc4py and MPI cannot be loaded ({error}). {_ADVICE}"
    scalar = PETSc.ScalarType.__name__
    mumps = PETSc.Sys.hasExternalPackage("mumps")
    release = ".".join(map(str, PETSc.Sys.getVersion()))
    kind = {"complex128": "complex", "float64": "real"}.get(scalar, scalar)
    found["PETSc"] = f"{release}, {kind}, {'with' if mumps else 'without'} MUMPS"

    if kind not in ("complex", "real"):
        return found, f"This PETSc lacks double precision. {_ADVICE}"
    if not mumps:
        return found, f"This PETSc lacks MUMPS. {_ADVICE}"
    launched = launch()[1]
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        return found, (
            f"The launcher started {launched} processes that do not see each other, so it belongs "
            "to another MPI library. Use the mpiexec that stands beside this environment's python, "
            "or `srun --mpi=pmi2`."
        )
    for name, (major, minor) in OLDEST.items():
        version = sys.modules[name].__version__
        if tuple(map(int, version.split(".")[:2])) < (major, minor):
            return found, f"{name} {version} is too old, for {major}.{minor} is needed. {_ADVICE}"
    return found, None


def launch() -> tuple[int, int]:
    """This process's number and their count, as a launcher tells them before MPI is loaded."""
    pairs = [("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")]
    if "SLURM_PTY_PORT" not in os.environ:  # an interactive shell is a step of its own
        pairs.append(("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
        # A batch script has SLURM_NTASKS too, but no step, and is always task 0.
        if "SLURM_STEP_ID" in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
            pairs.append(("SLURM_PROCID", "SLURM_NTASKS"))
    for rank, size in pairs:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank) or 0), int(os.environ[size])
    return 0, 1


def require() -> None:
    if fault := libraries()[1]:
        raise ToolchainError(fault)
