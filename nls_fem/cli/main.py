"""Parse the arguments, run a command, and turn its outcome into an exit status."""

from __future__ import annotations

import argparse
import atexit
import ctypes
import gc
import io
import os
import re
import sys
import traceback
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

from nls_fem.geometry import session
from nls_fem.runtime import advice, stopping, toolchain
from nls_fem.runtime.errors import InputError, Interrupted, ToolchainError, printable
from nls_fem.version import __version__

_CASE_COMMANDS = {
    "simulate": "initial field -> wall flux (flux.npz) and the evolving field",
    "reconstruct": "wall flux -> initial field",
    "run": "both, then the error against the known field",
}

NEGATIVE = re.compile(r"-\.?\d")
# A word such as -ksp_type. One that starts with -o is our own -o with its value, but for -options_.
PETSC_OPTION = re.compile(r"-(?:nls_fem_)?((?:options|[a-np-z][a-z]*)_\w+)")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
GLOBAL_VIEWERS = ("log_view", "memory_view", "options_left")  # PETSc reads these as it starts


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="nls-fem",
        description="Recover the initial field of a nonlinear Schrödinger equation from its flux.",
        epilog="Exit status: 0 success, 2 bad input, 3 not converged (results are still written).",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="show the libraries, and if they fit")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, does: str, module: str, **path: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        sub.add_argument("path", type=Path, **path)
        sub.set_defaults(module=module)
        sub._negative_number_matcher = NEGATIVE  # argparse takes -3e3 for a flag before 3.13
        return sub

    def case_command(name: str, does: str) -> argparse.ArgumentParser:
        sub = command(name, does, "cases", metavar="CASE.toml")
        example = "as in equation.q=2; may be repeated"
        sub.add_argument(
            "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help=example
        )
        return sub

    for name, does in _CASE_COMMANDS.items():
        sub = case_command(name, does)
        sub.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="where results go")
        sub.add_argument("--no-plots", action="store_true", help="draw no pictures")
        sub.add_argument("--overwrite", action="store_true", help="replace an earlier result")
        sub.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
        if name == "reconstruct":
            does = "measurements instead of [data] file; several share one set-up"
            sub.add_argument("--data", type=Path, nargs="+", metavar="FILE", help=does)
            does = "tell the stages, dofs, memory, time and useful ranks, and stop"
            sub.add_argument("--dry-run", action="store_true", help=does)
    sub = case_command("design", "where to put sensors, and the error to expect")
    sub.add_argument("--sensors", type=int, required=True, metavar="N", help="how many")
    sub.add_argument("-o", "--output", type=Path, metavar="FILE", help="a CSV file of positions")
    sub.add_argument("--overwrite", action="store_true", help="replace that file")
    sub = command("export", "a result's field on a regular grid", "tools", metavar="FOLDER")
    sub.add_argument("-o", "--output", type=Path, metavar="FILE", help=".npz, .mat, .h5 or .csv")
    sub.add_argument("--grid", type=int, metavar="N", help="points along each axis")
    sub.add_argument("--time", type=float, metavar="T", help="the field then, not the initial one")
    sub.add_argument("--overwrite", action="store_true", help="replace that file")
    sub = command("plot", "pictures from a finished run", "tools", metavar="FOLDER")
    sub.add_argument("--animate", action="store_true", help="also write field.gif")
    sub.add_argument("--interactive", action="store_true", help="open a PyVista window")
    sub = command("mesh", "what a geometry file holds", "tools", metavar="FILE")
    sub.add_argument("--json", action="store_true", help="print JSON")
    sub.add_argument("--slits", nargs="*", metavar="GROUP", help="as [mesh] slits; alone, true")
    does = "a commented, runnable case.toml with its geometry; or a demo with its own"
    default = "by default, the demo's name"
    sub = command("init", does, "starting", nargs="?", metavar="FOLDER", help=default)
    sub.add_argument("--demo", metavar="NAME", help="such as hole; an unknown name lists them all")
    return top


def main(argv: list[str] | None = None) -> int:
    words, petsc = _apart(sys.argv[1:] if argv is None else argv)
    viewers = [key for key in GLOBAL_VIEWERS if petsc.get(key) == "true"]
    petsc = {key: value for key, value in petsc.items() if key not in viewers}
    _tune_process(viewers)
    is_first_rank = not toolchain.launch()[0]
    stopping.watch(is_first_rank, session.kill)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a locale may lack the formulas' letters
    arguments = parser().parse_args(words)
    if petsc and arguments.command not in ("reconstruct", "run"):
        parser().error(f"-{next(iter(petsc))}: PETSc's options go with reconstruct and run.")
    for key, value in petsc.items():
        arguments.set.append(f"petsc.{key}={value}")
    advice.COMMAND_LINE.set(True)
    if arguments.version:
        return _version()
    if arguments.command is None:
        parser().print_help(sys.stderr)
        return 2
    try:
        if is_first_rank and _needs_gmsh(arguments):
            session.worker()  # Gmsh loads there while DOLFINx loads here
        command = getattr(_loaded(arguments), arguments.command)
        with _guard():
            return command(arguments)
    except (InputError, ToolchainError) as error:
        return _fail(2, f"error: {error}")
    except Interrupted as error:
        return _fail(143, str(error))
    except KeyboardInterrupt:
        return _fail(130, "Interrupted.")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(1, f"error: {place}{error.strerror or error}. Earlier results are unchanged.")
    except (MemoryError, FloatingPointError) as error:
        return _fail(1, f"error: {str(error) or 'Out of memory.'}")
    except Exception:
        return _fail(1, traceback.format_exc())


def _apart(argv: list[str]) -> tuple[list[str], dict[str, str]]:
    """Our own words, and PETSc's options with their values, as in -ksp_type gmres -ksp_view."""
    words = []
    petsc = {}
    key = None  # of the option just before, which may take this word as its value
    for word in argv:
        if option := PETSC_OPTION.fullmatch(word):
            key = option[1]
            petsc[key] = "true"
            continue
        is_ours = word.endswith(".toml") or (word.startswith("-") and not NEGATIVE.match(word))
        if key is None or is_ours:
            words.append(word)
        else:
            petsc[key] = word
        key = None
    return words, petsc


def _loaded(arguments: argparse.Namespace) -> ModuleType:
    """The command's module. Imported objects last, so the garbage collector may skip them."""
    gc.disable()
    try:
        if arguments.command not in ("plot", "init"):
            toolchain.require()
            _load_on_use("f2py")  # SciPy imports these two, which is a tenth of all imports
            _load_on_use("testing")
        return import_module(f"nls_fem.cli.{arguments.module}")
    finally:
        gc.freeze()
        gc.enable()


def _load_on_use(name: str) -> None:
    """Put off loading one of NumPy's modules until one of its attributes is needed."""
    full = f"numpy.{name}"
    if full not in sys.modules and (spec := util.find_spec(full)) and spec.loader:
        spec.loader = util.LazyLoader(spec.loader)
        module = sys.modules[full] = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(sys.modules["numpy"], name, module)


def _needs_gmsh(arguments: argparse.Namespace) -> bool:
    """A guess, which only decides whether Gmsh is started early."""
    if arguments.command != "reconstruct":
        return arguments.command not in ("plot", "init", "export")
    try:
        return b"mesh" in arguments.path.read_bytes().lower()
    except OSError:
        return False


def _tune_process(petsc_flags: list[str]) -> None:
    """Settings that a library must leave to its caller."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the ranks fill the cores
    # PETSc would answer SIGTERM with the banner of a crash.
    flags = " ".join(f"-{flag}" for flag in ("no_signal_handler", *petsc_flags))
    os.environ["PETSC_OPTIONS"] = f"{flags} {os.environ.get('PETSC_OPTIONS', '')}"
    # Arrays from 8 MB on go back to the system when they are freed, and smaller ones are reused.
    # That lowers a large solid's peak memory by 0.2 GB.
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(M_MMAP_THRESHOLD, 2**23)
        tune(M_TRIM_THRESHOLD, 2**26)
    gc.set_threshold(50_000)  # collections are frequent by default, and find little
    atexit.register(gc.freeze)  # and the last one would visit all that a run made


def _version() -> int:
    found, fault = toolchain.libraries()
    if _rank() == 0:
        print(f"nls-fem {__version__}")
        for name in ("DOLFINx", "PETSc", "MPI"):
            print(f"{name}: {found.get(name, 'not found')}")
        print(f"These do not fit. {fault}" if fault else "These fit.")
    return 0


def _rank() -> int:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.rank if mpi else 0


def _guard() -> AbstractContextManager[None]:
    """What passes an error on to all ranks, if the command has loaded MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None:
        return nullcontext()
    return import_module("nls_fem.runtime.failure").guarded(mpi.COMM_WORLD)


def _fail(status: int, message: str) -> int:
    if _rank() == 0:
        print(printable(message), file=sys.stderr, flush=True)
    return status
