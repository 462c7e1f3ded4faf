"""Factors that all ranks share, by substructuring.

The *interface* Γ holds the dofs that lie in the cells of several ranks. Each rank eliminates its
other dofs, the inner ones I. That leaves the Schur complement

    S = A_ΓΓ − Σ A_ΓI A_II⁻¹ A_IΓ,

with one term from each rank. The ranks take turns to be the *keeper* of a matrix's S, which they
factor and solve with. A rank's *rim* is the part of Γ that it owns or that its inner dofs touch.
Only rims are ever sent.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from nls_fem.linalg.ldl import Blocks, Factor, Precision
from nls_fem.linalg.pattern import Pattern
from nls_fem.linalg.supernodes import Supernodes, as_graph, as_star, dissect, factor_entries
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, unlimited


class Substructures:
    """The orders of elimination for one pattern. Every method is collective.

    Attributes:
        own: The supernodes of this rank's inner dofs, which end with its rim.
        interface: Those of S.
        rims: Each rank's rim, as nodes of `interface`.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.comm = comm = pattern.comm
        shared = pattern.on_interface()
        own_numbers = np.arange(shared.sum()) + (comm.exscan(int(shared.sum())) or 0)
        numbers = np.full(pattern.size, -1)
        numbers[shared] = own_numbers
        numbers = np.concatenate([numbers, pattern.halo(numbers)])  # each column's on Γ, or −1
        reached = numbers[pattern.column]
        self.coupling = np.flatnonzero(shared[pattern.row] & (reached >= 0))  # the entries of A_ΓΓ
        rim = np.union1d(own_numbers, reached[~shared[pattern.row] & (reached >= 0)])

        lengths = np.bincount(pattern.row[self.coupling], minlength=len(shared))[shared]
        parts = unlimited(comm).gather((lengths, reached[self.coupling], rim)) or []
        self.interface, self.rims = from_root(comm, lambda: _interface(*zip(*parts, strict=True)))
        with together(comm):
            self.own = _inner(pattern, numbers, self.interface, self.rims[comm.rank])
        self.rim_sizes = np.array([len(rim) for rim in self.rims])
        self.rim_nodes = nodes = np.concatenate(self.rims)
        self.sum_of_rims = as_graph(np.arange(len(nodes) + 1), nodes, self.interface.size).T.tocsr()
        # Rank 0 has the most other work, so its turn comes last.
        self.keepers = itertools.cycle(reversed(range(comm.size)))

    def factor(self, matrices: Iterable[tuple[Blocks, Precision]]) -> SharedFactors:
        return SharedFactors(self, matrices)


class SharedFactors:
    """The factors of some matrices. Every method is collective."""

    def __init__(self, parts: Substructures, matrices: Iterable[tuple[Blocks, Precision]]) -> None:
        self._parts, comm = parts, parts.comm
        self._inner: list[Factor] = []
        self._keepers: list[int] = []
        self._kept: dict[int, Factor] = {}  # of S, by the number of the matrix
        remaining = iter(matrices)
        while self._factor_some(itertools.islice(remaining, comm.size)):
            pass
        self.nbytes = sum(factor.nbytes for factor in (*self._inner, *self._kept.values()))

    def _factor_some(self, matrices: Iterable[tuple[Blocks, Precision]]) -> bool:
        """Factor at most one matrix for each keeper, and tell whether there was any."""
        parts, comm, before = self._parts, self._parts.comm, len(self._inner)
        leaving: list[object] = [None] * comm.size
        for blocks, precision in matrices:
            with together(comm):
                factor = Factor(parts.own, blocks, precision)
            coupling = np.array([[block[parts.coupling] for block in row] for row in blocks])
            self._keepers.append(next(parts.keepers))
            leaving[self._keepers[-1]] = len(self._inner), precision, coupling, factor.complement
            self._inner.append(factor)
            del factor.complement
        arrived = unlimited(comm).alltoall(leaving)
        del leaving
        with together(comm):
            if arrived[0] and parts.interface.size:
                (number, *_), (precision, *_), couplings, complements = zip(*arrived, strict=True)
                coupling = np.concatenate(couplings, axis=2)
                updates = zip(parts.rims, complements, strict=True)
                self._kept[number] = Factor(parts.interface, list(coupling), precision, updates)
        return len(self._inner) > before

    def solve(self, blocks: Sequence[np.ndarray]) -> None:
        """Replace each matrix's block of complex columns, as `Factor.solve` does."""
        parts, pairs = self._parts, zip(self._inner, blocks, strict=True)
        if not (parts.interface.size and blocks):
            for factor, block in pairs:
                factor.solve(block)
            return
        passes = []
        for number, (factor, block) in enumerate(pairs):
            for columns in factor.passes(block):
                nodes = factor.load(columns)
                factor.lower(nodes)
                passes.append((number, columns, nodes))
        self._solve_on_interface([(k, nodes[parts.own.inner :]) for k, _, nodes in passes])
        for number, columns, nodes in reversed(passes):  # the last ones are still in the cache
            self._inner[number].upper(nodes)
            self._inner[number].store(nodes, columns)

    def _solve_on_interface(self, rims: list[tuple[int, np.ndarray]]) -> None:
        """Replace the right-hand sides on this rank's rim, each after its matrix's number."""
        parts, comm, dtype = self._parts, self._parts.comm, self._inner[0].real
        shares: dict[int, list[np.ndarray]] = {keeper: [] for keeper in sorted(self._keepers)}
        lanes = np.zeros(comm.size, int)
        for number, rim in rims:
            shares[self._keepers[number]].append(rim)
            lanes[self._keepers[number]] += rim.shape[1]
        heights = parts.rim_sizes
        near = np.empty(heights[comm.rank] * lanes.sum(), dtype), heights[comm.rank] * lanes
        far = np.empty((heights.sum(), lanes[comm.rank]), dtype), heights * lanes[comm.rank]
        places = _places(near[0], shares)
        for rim, place in places:
            place[:] = rim
        _exchange(comm, near, far)
        start = 0
        for number, rim in rims:
            if kept := self._kept.get(number):
                self._solve_kept(kept, far[0][:, start : start + rim.shape[1]])
                start += rim.shape[1]
        _exchange(comm, far, near)
        for rim, place in places:
            rim[:] = place

    def _solve_kept(self, kept: Factor, rims: np.ndarray) -> None:
        """Replace the right-hand sides on all ranks' rims by the solution of S for their sum."""
        nodes = kept.room(rims.shape[1])
        nodes[:] = self._parts.sum_of_rims @ rims
        kept.lower(nodes)
        kept.upper(nodes)
        rims[:] = nodes[self._parts.rim_nodes]


def busiest_share(dim: int, dofs: float, ranks: int, factors: int) -> float:
    """About how many whole factors' entries the busiest rank holds of so many factors."""
    inner = min(ranks * factor_entries(dim, dofs / ranks) / factor_entries(dim, dofs), 1)
    return inner * factors / ranks + (1 - inner) * math.ceil(factors / ranks)


def _interface(
    lengths: Sequence[np.ndarray], columns: Sequence[np.ndarray], rims: Sequence[np.ndarray]
) -> tuple[Supernodes, list[np.ndarray]]:
    """The supernodes of S and each rank's rim among their nodes, from the ranks' rows of A_ΓΓ."""
    start = np.cumsum(np.concatenate([[0], *lengths]))
    size = len(start) - 1
    coupling = as_graph(start, np.concatenate(columns), size)
    touches = as_graph(np.cumsum([0, *map(len, rims)]), np.concatenate(rims), size)
    # Dofs on the same rims are eliminated together, so a small graph of such faces is ordered.
    _, face, weights = np.unique(
        np.packbits(touches.toarray(), axis=0), axis=1, return_inverse=True, return_counts=True
    )
    members = as_graph(np.arange(size + 1), face.ravel(), len(weights))
    touched = touches @ members
    faces = dissect((members.T @ coupling @ members + touched.T @ touched).tocsr(), weights)
    position = np.argsort(faces)[face.ravel()]
    order = np.argsort(position, kind="stable")
    stars = [as_star(rim[np.argsort(position[rim], kind="stable")]) for rim in rims]
    shape = Supernodes(coupling, order, coupled=np.hstack(stars))
    return shape, [np.sort(shape.position[rim]) for rim in rims]


def _inner(
    pattern: Pattern, numbers: np.ndarray, interface: Supernodes, rim: np.ndarray
) -> Supernodes:
    """This rank's supernodes, which end with its rim in the interface's order."""
    size, shared = pattern.size, np.flatnonzero(numbers >= 0)
    column_of = np.empty(interface.size, np.int32)
    column_of[interface.position[numbers[shared]]] = shared
    last = column_of[rim]
    # The nodes are the owned dofs and then the rest of the rim. No inner dof touches any other.
    foreign = last >= size
    node = np.zeros(len(numbers), np.int32)
    node[:size] = np.arange(size)
    node[last[foreign]] = size + np.arange(foreign.sum())
    inner = np.flatnonzero(numbers[:size] < 0)
    graph = as_graph(pattern.start, node[pattern.column], size + foreign.sum())
    order = inner[dissect(graph[inner][:, inner])]
    return Supernodes(graph, np.concatenate([order, node[last]]), interface.owner[rim])


def _places(
    message: np.ndarray, shares: dict[int, list[np.ndarray]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each array with its place in a message, where one keeper's arrays stand side by side."""
    places, start = [], 0
    for rims in shares.values():
        ends = list(itertools.accumulate((rim.shape[1] for rim in rims), initial=0))
        height = len(rims[0]) if rims else 0
        table = message[start : start + height * ends[-1]].reshape(height, ends[-1])
        places += [
            (rim, table[:, a:b]) for rim, (a, b) in zip(rims, itertools.pairwise(ends), strict=True)
        ]
        start += table.size
    return places


def _exchange(
    comm: Comm, sent: tuple[np.ndarray, np.ndarray], received: tuple[np.ndarray, np.ndarray]
) -> None:
    comm.Alltoallv(list(sent), list(received))
