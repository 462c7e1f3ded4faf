"""Which DOLFINx, PETSc and MPI are here, and whether they fit."""

from __future__ import annotations

import os
from functools import cache

from nls_fem.errors import ToolchainError

OLDEST_DOLFINX = (0, 11)
_ADVICE = (
    'Install nls-fem with its extra, as in `pip install ".[solver]"`, or use a complex DOLFINx '
    "0.11: in the official image, `source dolfinx-complex-mode`; from conda-forge, "
    '`conda install fenics-dolfinx "petsc=*=complex*"`.'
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
        return found, f"DOLFINx with PETSc and MPI cannot be loaded ({error}). {_ADVICE}"
    is_complex = isinstance(PETSc.ScalarType(0), complex)
    mumps = PETSc.Sys.hasExternalPackage("mumps")
    release = ".".join(map(str, PETSc.Sys.getVersion()))
    kind = "complex" if is_complex else "real or single-precision"
    found["PETSc"] = f"{release}, {kind}, {'with' if mumps else 'without'} MUMPS"

    launched = max(int(os.environ.get(name, 1)) for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    faults = {
        f"This DOLFINx lacks double-precision complex scalars. {_ADVICE}": not is_complex,
        f"DOLFINx {dolfinx.__version__} is too old. {_ADVICE}": (
            tuple(map(int, dolfinx.__version__.split(".")[:2])) < OLDEST_DOLFINX
        ),
        f"This PETSc lacks MUMPS. {_ADVICE}": not mumps,
        (
            f"The launcher started {launched} processes that do not see each other, so it belongs "
            "to another MPI library. Use the mpiexec that stands beside this environment's python."
        ): launched > 1 and MPI.COMM_WORLD.size == 1,
    }
    return found, next((fault for fault, present in faults.items() if present), None)


def require() -> None:
    if fault := libraries()[1]:
        raise ToolchainError(fault)
