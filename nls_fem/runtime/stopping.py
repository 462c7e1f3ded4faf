"""Obey SIGTERM soon, whatever the program is doing."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STATUS = 128 + signal.SIGTERM
GRACE = 15.0  # seconds to reach a checkpoint; schedulers usually kill after 30

_waits: list[float] = []  # for each stretch that is running, how long a request may wait for it


def watch(speaks: bool, tidy: Callable[[], None]) -> None:
    """From now on, end the process on SIGTERM. This is for a program, and not for a library.

    Python runs its handlers only between two of its own steps, and a factorisation is one step.
    So a thread waits for the signal instead.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.signal(signal.SIGTERM, lambda *_: None)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)

    def wait() -> None:
        while os.read(reader, 1)[0] != signal.SIGTERM:
            pass
        asked = time.monotonic()
        grace = GRACE if _waits else 0.0  # it holds even if the stretch ends meanwhile
        if speaks and grace:
            print(f"Waiting up to {GRACE:.0f} s for a checkpoint.", file=sys.stderr, flush=True)
        while time.monotonic() - asked < max(_waits, default=grace):
            time.sleep(0.05)
        if speaks:
            print("Stopped on request. Pass --resume to go on.", file=sys.stderr, flush=True)
        tidy()
        os._exit(STATUS)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def deferred(seconds: float = GRACE) -> Iterator[None]:
    """A stretch that deals with a request to stop by itself, if it can do so in this time."""
    _waits.append(seconds)
    try:
        yield
    finally:
        _waits.remove(seconds)
