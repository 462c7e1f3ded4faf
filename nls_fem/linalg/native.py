"""Compile the C kernels for this processor on first use, as DOLFINx compiles its forms."""

from __future__ import annotations

import ctypes
import hashlib
import platform
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cython_blas, cython_lapack

from nls_fem.runtime.cache import cache_folder, compiler
from nls_fem.runtime.errors import ToolchainError

_FLAGS = ("-ffp-contract=fast", "-fopenmp-simd", "-fno-math-errno", "-shared", "-fPIC")
_C_TYPES = {
    np.dtype(code): name
    for code, name in {
        "i2": "int16_t", "i4": "int", "i8": "int64_t",
        "f4": "float", "f8": "double", "c8": "cfloat", "c16": "cdouble",
    }.items()
}  # fmt: skip
# Complex numbers may also pass as pairs of reals.
_ACCEPTED = {
    dtype: (name, _C_TYPES[np.zeros(0, dtype).real.dtype]) for dtype, name in _C_TYPES.items()
}


class Library(NamedTuple):
    code: ctypes.CDLL
    parameters: dict[str, list[str]]  # each function's C types, read from its source


def call(library: Library, name: str, *arguments: object) -> int:
    """Call a kernel. An array must have its parameter's type, and no gaps unless it is strided."""
    converted = list(arguments)
    for k, (kind, value) in enumerate(zip(library.parameters[name], arguments, strict=True)):
        if isinstance(value, np.ndarray):
            whole = value.flags.c_contiguous or name.endswith("strided")
            if not whole or kind not in _ACCEPTED.get(value.dtype, ()):
                raise TypeError(f"{name}: argument {k} must be a contiguous array of {kind}.")
            converted[k] = ctypes.c_void_p(value.ctypes.data)
    return getattr(library.code, name)(*converted)


@cache
def kernels(file: str, real: DTypeLike = float, stored: DTypeLike | None = None) -> Library:
    """The functions of a C file, for one type of numbers, and perhaps another within factors."""
    source = Path(__file__).with_name(f"{file}.c")
    stored = real if stored is None else stored
    return _load(source, _C_TYPES[np.dtype(real)], _C_TYPES[np.dtype(stored)])


@cache
def dense_routines(dtype: np.dtype) -> tuple[ctypes.c_void_p, ...]:
    """gemm, getrf and getri, from the BLAS and LAPACK that SciPy exports."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name_of(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    letter = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    capsules = [exported[letter + routine] for routine in ("gemm", "getrf", "getri")]
    if not all(b"int *" in re.findall(rb"\w+ \*", name(capsule)) for capsule in capsules):
        raise ToolchainError(
            "This SciPy's BLAS has 64-bit integers, and the kernels pass 32-bit ones. Install "
            "SciPy from PyPI or conda-forge."
        )
    return tuple(ctypes.c_void_p(pointer(capsule, name(capsule))) for capsule in capsules)


@cache
def _load(source: Path, real: str, stored: str) -> Library:
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    flags = ["-O3", *tuning, *_FLAGS, f"-DREAL={real}", f"-DSTORED={stored}"]
    code = b"".join(file.read_bytes() for file in (source, *sorted(source.parent.glob("*.h"))))
    key = hashlib.sha256(code + repr((flags, _processor())).encode()).hexdigest()
    stem = cache_folder("nls-fem") / f"{source.stem}-{key[:16]}"
    # A file's name ends in its own digest, so one that a crash has damaged is made again.
    whole = (file for file in stem.parent.glob(f"{stem.name}-*.so") if file == _named(stem, file))
    library = next(whole, None)
    if library is None:
        if not shutil.which(compiler()[0]):
            raise ToolchainError(
                "A kernel has to be compiled for this processor, but there is no C compiler. "
                "Install gcc, or run the case once on a node of this kind that has one, with the "
                "same cache folder."
            )
        # Ranks may compile at the same time; the rename makes that harmless.
        with tempfile.TemporaryDirectory(dir=stem.parent) as scratch:
            built = Path(scratch) / "kernel.so"
            command = [*compiler(), *flags, str(source), "-o", str(built)]
            subprocess.run(command, check=True, capture_output=True)
            built.chmod(0o700)
            library = built.replace(_named(stem, built))
    text = source.read_text(encoding="utf-8").replace("const ", "")
    text = text.replace("REAL", real).replace("STORED", stored)
    heads = re.findall(r"^(?:void|int) (\w+)\((.*?)\)", text, re.MULTILINE | re.DOTALL)
    types = {name: [part.split()[0] for part in parts.split(",")] for name, parts in heads}
    return Library(ctypes.CDLL(str(library)), types)


def _named(stem: Path, file: Path) -> Path:
    return Path(f"{stem}-{hashlib.sha256(file.read_bytes()).hexdigest()[:16]}.so")


@cache
def _processor() -> str:
    """A cache on a shared disk must tell one node's instruction set from another's."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((s for s in lines if s.startswith(("flags", "Features"))), platform.machine())
