"""Gmsh in a process of its own, which shares no state with the user's or an earlier read's."""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from nls_fem.runtime.errors import ToolchainError

_LOCK = threading.RLock()


class GmshError(Exception):
    """What Gmsh said of a call, or that it crashed in it."""


class Remote:
    """Stands for the module `gmsh`, or for one of its names, in the worker."""

    def __init__(self, name: str = "") -> None:
        self._name = name

    def __getattr__(self, name: str) -> Remote:
        return Remote(f"{self._name}.{name}".lstrip("."))

    def __call__(self, *arguments: object) -> Any:
        return _exchange(pickle.dumps((self._name, arguments)))


@contextmanager
def session() -> Iterator[Remote]:
    """A Gmsh that has never been used."""
    with _LOCK:
        if worker().poll() is not None:
            _stop()
        try:
            yield Remote()
            _exchange(pickle.dumps(None))
        except BaseException:
            _stop()  # it may be in the middle of anything
            raise


@cache
def worker() -> subprocess.Popen[bytes]:
    """The worker, which is started by the first call, and loads while its caller goes on."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    # It must find the caller's Gmsh, wherever that is.
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command,
        stdin=pipe,
        stdout=pipe,
        stderr=subprocess.DEVNULL,
        env=environment,
        process_group=0,
    )


@atexit.register
def _stop() -> None:
    if worker.cache_info().currsize:
        process = worker()
        worker.cache_clear()
        with suppress(OSError), process:
            os.killpg(process.pid, signal.SIGKILL)


def kill() -> None:
    """End the worker without waiting for it, as another thread may."""
    if worker.cache_info().currsize:
        with suppress(OSError):
            os.killpg(worker().pid, signal.SIGKILL)


def _exchange(request: bytes) -> Any:
    process: Any = worker()
    with suppress(BrokenPipeError):  # its last words tell why
        process.stdin.write(request)
        process.stdin.flush()
    try:
        succeeded, value = pickle.load(process.stdout)  # from our own child, never from a file
    except (EOFError, pickle.UnpicklingError):
        raise GmshError("it stopped without a word") from None
    if succeeded is None and isinstance(value, str):
        raise ToolchainError(value)
    if not succeeded:
        raise GmshError("it crashed" if succeeded is None else value)
    return value
