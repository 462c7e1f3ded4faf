"""How long computations hand over their state for safe keeping, without knowing about files."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from nls_fem.discretisation import Discretisation

type Snapshot = tuple[np.ndarray, dict[str, np.ndarray]]
"""A block with a row for each owned dof, and arrays that are the same on every rank."""


class Keeper:
    """Keeps nothing; `io.checkpoint.Checkpoint` keeps a file. Every method is collective."""

    def restore(self, on: Discretisation) -> Snapshot | None:
        """The state to go on from, if there is one."""
        return None

    def offer(
        self, on: Discretisation, snapshot: Callable[[], Snapshot], needed: bool = False
    ) -> None:
        """A chance to save the state, which must be taken if it is `needed`."""

    def guarding(self) -> AbstractContextManager[None]:
        """A stretch in which offers come often enough for a request to stop to wait for one."""
        return nullcontext()
