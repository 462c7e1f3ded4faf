"""Compile the C kernels for this processor on first use, as DOLFINx compiles its forms."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from nls_fem.runtime.cache import cache_folder

_APPLY = Path(__file__).with_name("apply.c")
_DTYPES = {
    "int16_t": "i2",
    "int": "i4",
    "int64_t": "i8",
    "float": "f4",
    "double": "f8",
    "vec": "u1",
}


class Library(NamedTuple):
    code: ctypes.CDLL
    parameters: dict[str, list[str]]  # each function's C types, read from its source


def call(library: Library, name: str, *arguments: object) -> int:
    """Call a kernel. An array must have its parameter's type, and no gaps within a row."""
    converted = list(arguments)
    for k, (kind, value) in enumerate(zip(library.parameters[name], arguments, strict=True)):
        if isinstance(value, np.ndarray):
            # Complex numbers pass as pairs of reals, and only `solve` is told a stride.
            whole = value.flags.c_contiguous or (name == "solve" and value[:1].flags.c_contiguous)
            if not whole or _DTYPES[kind] != value.real.dtype:
                raise TypeError(f"{name}: argument {k} must be a contiguous array of {kind}.")
            converted[k] = ctypes.c_void_p(value.ctypes.data)
    return getattr(library.code, name)(*converted)


def factor_kernels() -> Library:
    return load(Path(__file__).with_name("factor.c"))


def dense_kernels() -> Library:
    return load(Path(__file__).with_name("dense.c"))


def apply_kernels(dtype: np.dtype) -> Library:
    return load(_APPLY, "float" if dtype == np.float32 else "double")


@cache
def dense_routines() -> tuple[ctypes.c_void_p, ...]:
    """dgemm, dgetrf and dgetri, from the BLAS and LAPACK that SciPy exports."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name_of(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    capsules = [exported[routine] for routine in ("dgemm", "dgetrf", "dgetri")]
    return tuple(ctypes.c_void_p(pointer(capsule, name(capsule))) for capsule in capsules)


@cache
def available() -> bool:
    """Whether the kernels are in the cache or can be compiled. If not, SciPy stands in for them."""
    try:
        (
            factor_kernels(),
            apply_kernels(np.dtype("f4")),
            apply_kernels(np.dtype("f8")),
            dense_kernels(),
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


@cache
def load(source: Path, real: str = "double") -> Library:
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    flags = [
        "-O3",
        *tuning,
        "-ffp-contract=fast",
        "-fopenmp-simd",
        "-shared",
        "-fPIC",
        f"-DREAL={real}",
    ]
    key = hashlib.sha256(source.read_bytes() + repr((flags, _processor())).encode()).hexdigest()
    library = cache_folder("nls-fem") / f"{source.stem}-{key[:16]}.so"
    if not library.exists():
        # Ranks may compile at the same time; the rename makes that harmless.
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            built, compiler = (
                Path(scratch) / library.name,
                shlex.split(os.environ.get("CC") or "cc"),
            )
            subprocess.run(
                [*compiler, *flags, source, "-o", built], check=True, capture_output=True
            )
            built.chmod(0o700)
            built.replace(library)
    text = source.read_text(encoding="utf-8").replace("const ", "").replace("REAL", real)
    heads = re.findall(r"^(?:void|int) (\w+)\((.*?)\)", text, re.MULTILINE | re.DOTALL)
    types = {name: [part.split()[0] for part in parts.split(",")] for name, parts in heads}
    return Library(ctypes.CDLL(str(library)), types)


@cache
def _processor() -> str:
    """A cache on a shared disk must tell one node's instruction set from another's."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((s for s in lines if s.startswith(("flags", "Features"))), platform.machine())
