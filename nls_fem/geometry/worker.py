"""A program that runs Gmsh for `session.py`. It imports nothing else of this package.

Gmsh's state is global to a process, and outlives `finalize`. So this one only imports it, and forks
a fresh copy of itself for each session. Each copy is made as soon as the last has ended, so that
nobody waits for it.
"""

import math
import os
import pickle
import signal
import sys
from functools import partial
from operator import attrgetter
from typing import Any, BinaryIO

FINISHED = 77  # the status of a copy whose session ended as it was asked to; a script can give 0


def grade(gmsh: Any, corners: list[list[float]], least: float, slope: float) -> None:
    """Let the cells shrink towards some corners."""

    def size(dim: int, tag: int, x: float, y: float, z: float, proposed: float) -> float:
        distance = min(math.dist((x, y, z), corner) for corner in corners)
        return min(proposed, least + slope * distance)

    gmsh.model.mesh.setSizeCallback(size)


def answer(replies: BinaryIO, succeeded: bool | None, value: object) -> None:
    """`succeeded` is None if Gmsh could not be loaded, or has crashed."""
    pickle.dump((succeeded, value), replies, pickle.HIGHEST_PROTOCOL)
    replies.flush()


def serve(gmsh: Any, requests: BinaryIO, replies: BinaryIO) -> None:
    """Call Gmsh's functions by name, until None is asked for."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    while request := pickle.load(requests):
        name, arguments = request
        try:
            function = partial(grade, gmsh) if name == "grade" else attrgetter(name)(gmsh)
            found = function(*arguments)
        except Exception as error:
            answer(replies, False, str(error))
        else:
            answer(replies, True, found)
    answer(replies, True, None)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # OpenCASCADE prints, whatever Gmsh is told
    try:
        import gmsh
    except (ImportError, OSError) as error:
        answer(replies, None, f"Gmsh cannot be loaded ({error}). See scripts/system-packages.sh.")
        return
    status = FINISHED
    while status == FINISHED:
        child = os.fork()
        if child == 0:
            try:
                serve(gmsh, requests, replies)
                os._exit(FINISHED)
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    answer(replies, None, status)


if __name__ == "__main__":
    main()
