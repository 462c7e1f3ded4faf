"""Checkpoints. Rows are stored with their coordinates, so any number of ranks can read them."""

from __future__ import annotations

import json
import math
import signal
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.solving import Checkpoint, Snapshot
from nls_fem.geometry.source import MESHING
from nls_fem.io import archive, ownership
from nls_fem.runtime import stopping
from nls_fem.runtime.errors import InputError, Interrupted
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, on_root, unlimited

# Two parts of an identity that the checkpoints of earlier releases lack.
OTHER_FILES = "a file that the case reads"
READINGS = "what the sensors read"
STAGES = ("", "-refinement", "-wide", "-simulation", "-finer-simulation")
FILES = tuple(f"checkpoint{stage}.npz" for stage in STAGES)
COLUMNS_AT_ONCE = 8  # so that no rank ever holds a whole block
SAME_NODE = 1e-9  # of the domain's length: a stored node lies this near to the mesh's own


def claim(files: Collection[Path], inputs: Collection[Path] = ()) -> None:
    """Refuse to go on if any of these files exists and is no checkpoint. For one rank."""
    ownership.require_replaceable(files, list(filter(_is_checkpoint, files)), inputs)


def _is_checkpoint(file: Path) -> bool:
    return not file.is_symlink() and ownership.has_members(file, "header")


def changes(stored: dict[str, str], identity: dict[str, str]) -> str:
    """The parts in which two identities differ, in words. Empty if there are none."""
    return ", ".join(part for part in identity | stored if stored.get(part) != identity.get(part))


class CheckpointFile(Checkpoint):
    """Saves at most every `interval` seconds, and when SIGTERM asks the run to stop. Collective.

    `identity` names the case: a checkpoint with another one is refused.
    """

    def __init__(
        self, comm: Comm, path: Path, identity: dict[str, str], interval: float, resume: bool
    ) -> None:
        self.comm, self.path, self.identity, self.interval = comm, path, identity, interval
        self.settings: dict[str, Any] = {}  # those that were chosen, for a resumed run to repeat
        self.resumed = resume and from_root(comm, path.exists)
        self.meshing = MESHING  # the format version whose meshes it belongs to
        if self.resumed:
            header = from_root(comm, self._read_header)
            self.settings = header["settings"]
            self.meshing = header.get("meshing", 2 if header.get("gmsh_alone", True) else 3)
        self._saved_at = monotonic()
        self._stop = False
        self._resume = resume
        self._later: list[CheckpointFile] = []

    def beside(self, stage: str) -> CheckpointFile:
        path = self.path.with_stem(f"{self.path.stem}-{stage}")
        later = CheckpointFile(self.comm, path, self.identity, self.interval, self._resume)
        if not later.resumed:
            later.meshing = self.meshing
        self._later.append(later)
        return later

    def arrays(self) -> dict[str, np.ndarray]:
        if not self.resumed:
            return {}
        with together(self.comm), archive.opened(self.path) as file:
            arrays = archive.section(file, "arrays/")
        return arrays

    def _read_header(self) -> dict[str, Any]:
        with archive.opened(self.path) as file:
            header = json.loads(file["header"].item())
            unrecorded = {k: v for k, v in self.identity.items() if k in (OTHER_FILES, READINGS)}
            differing = changes(unrecorded | header["identity"], self.identity)
        if differing:
            raise InputError(
                f"{self.path}: this checkpoint is of a different case: {differing} "
                "changed. Run without --resume to start afresh."
            )
        return header

    def restore(self, discrete: Discretisation) -> Snapshot | None:
        if not self.resumed:
            return None
        with together(self.comm), archive.opened(self.path) as file:
            x = file["x"]
            distance, rows = KDTree(x).query(discrete.x)
            if len(x) != discrete.dofs or np.any(distance > SAME_NODE * discrete.domain.length):
                raise InputError(f"{self.path}: this checkpoint is of a different mesh.")
            if len(np.unique(rows[discrete.free])) < discrete.free.sum():
                raise InputError(
                    f"{self.path}: a Neumann slit's two sides cannot be told apart in it."
                )
            block = archive.columns(file, "block/", rows)
            arrays = archive.section(file, "arrays/")
        return block, arrays

    def offer(
        self,
        discrete: Discretisation | Callable[[], Discretisation] | None,
        snapshot: Callable[[], Snapshot],
        needed: bool = False,
    ) -> None:
        due = needed or monotonic() - self._saved_at >= self.interval
        due, stop = np.any(self.comm.allgather((due, self._stop)), axis=0)
        if due or stop:
            with stopping.deferred(math.inf):
                self._save(discrete() if callable(discrete) else discrete, *snapshot())
            self._saved_at = monotonic()
        if stop:
            raise Interrupted(f"Stopped on request. Pass --resume to go on from {self.path}.")

    def _save(
        self, discrete: Discretisation | None, block: np.ndarray, arrays: dict[str, np.ndarray]
    ) -> None:
        draft = self.path.with_name(f".nls-fem-{self.path.name}")
        header = json.dumps(
            {"identity": self.identity, "settings": self.settings, "meshing": self.meshing}
        )

        def begin() -> None:
            draft.parent.mkdir(parents=True, exist_ok=True)
            archive.create(draft)
            archive.append(draft, {"header": header})
            archive.append(draft, arrays, "arrays/")

        def add(name: str, rows: np.ndarray) -> None:
            parts = unlimited(self.comm).gather(rows) or []
            on_root(self.comm, lambda: archive.append(draft, {name: np.concatenate(parts)}))

        def finish() -> None:
            ownership.flush(draft)
            claim([self.path])
            draft.replace(self.path)

        try:
            on_root(self.comm, begin)
            if discrete is not None:
                add("x", discrete.x)
                for first in range(0, max(block.shape[1], 1), COLUMNS_AT_ONCE):
                    add(f"block/{first:06}", block[:, first : first + COLUMNS_AT_ONCE])
            on_root(self.comm, finish)
        except (OSError, InputError):
            on_root(self.comm, lambda: draft.unlink(missing_ok=True))
            raise

    @contextmanager
    def guarding(self) -> Iterator[None]:
        before = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_stop", True))
        try:
            with stopping.deferred():
                yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
        if self.comm.allreduce(self._stop):  # it came after the last offer
            raise Interrupted("Stopped on request. Pass --resume to go on.")

    def discard(self) -> None:
        on_root(self.comm, lambda: self.path.unlink() if _is_checkpoint(self.path) else None)
        for later in self._later:
            later.discard()
