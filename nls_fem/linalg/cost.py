"""The size of a factor, before there is a mesh to analyse."""

from __future__ import annotations

import math


def factor_entries(dim: int, dofs: float) -> float:
    """Stored entries for one unknown a node, under nested dissection. Fitted at degrees 3 and 4."""
    dofs = max(dofs, 16)
    return dofs * {1: 9.0, 2: 3.2 * math.log2(dofs), 3: 13.0 * dofs ** (1 / 3)}[dim]
