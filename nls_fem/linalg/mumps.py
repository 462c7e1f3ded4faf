"""Factors through PETSc, which may be spread over several ranks."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from nls_fem.linalg.pattern import symmetric_mat
from nls_fem.runtime.parallel import Comm


class MumpsFactor:
    """What `ldl.Factor` does, on a communicator whose ranks each give their own rows."""

    def __init__(
        self, comm: Comm, start: np.ndarray, column: np.ndarray, blocks: list[list[np.ndarray]]
    ) -> None:
        bs = self.unknowns = len(blocks)
        node = np.repeat(np.arange(len(start) - 1), np.diff(start))
        pairs = list(np.ndindex(bs, bs))
        rows = np.concatenate([bs * node + i for i, _ in pairs])
        order = np.argsort(rows, kind="stable")
        columns = np.concatenate([bs * column + j for _, j in pairs])[order]
        values = np.concatenate([blocks[i][j] for i, j in pairs])[order]
        starts = np.searchsorted(rows[order], np.arange(bs * (len(start) - 1) + 1))
        self._matrix = symmetric_mat(comm, starts, columns, values)

        self._pc = PETSc.PC().create(comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factor = self._pc.getFactorMatrix()
        self._factor.setMumpsCntl(1, 0.0)  # a quasi-definite matrix needs no pivoting
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise MemoryError(f"MUMPS failed with code {self._factor.getMumpsInfog(1)}.")
        entries = self._factor.getMumpsInfo(9)  # negative when counted in millions
        self.nbytes = 16 * (entries if entries >= 0 else -(10**6) * entries)

    def solve(self, block: np.ndarray) -> None:
        bs, comm = self.unknowns, self._matrix.comm
        shape = (self._matrix.getSizes()[0], (PETSc.DECIDE, block.shape[1]))
        right, left = (PETSc.Mat().createDense(shape, comm=comm).setUp() for _ in range(2))
        right.getDenseArray()[bs - 1 :: bs] = block
        right.assemble()
        left.assemble()
        self._factor.matSolve(right, left)
        block[:] = left.getDenseArray()[bs - 1 :: bs]
        right.destroy()
        left.destroy()
