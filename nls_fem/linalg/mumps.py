"""Factors through PETSc, which may be spread over several ranks."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from nls_fem.linalg.ldl import Blocks
from nls_fem.linalg.pattern import SCALAR, symmetric_mat
from nls_fem.runtime.parallel import Comm

# INFOG(1), from section 8 of MUMPS's guide.
SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SETTABLE = (4, 6, 7, 8, 10, 11, 12, 13, 14, 20, 22, 23, 24, 28, 29, 35, 36, 37, 38)  # ICNTL
_SHORT_OF_MEMORY = (-5, -7, -13, -19)
_CAUSES = {
    _SHORT_OF_MEMORY: "it could not get the memory it needs. Use more nodes, or a coarser mesh",
    (-6, -10): "a matrix is singular. Look for flat cells in the mesh, and check the units",
    (-51,): "the matrix is too large for its 32-bit ordering",
    SHORT_OF_WORKSPACE: "its workspace stayed too small. Use more ranks, or a coarser mesh",
}


def mend(pc: PETSc.PC) -> None:
    """Factor again with more room while MUMPS lacks workspace. Put other failures in words."""
    for extra in (100, 400, 1600, 0):  # per cent of its own estimate
        if not pc.getFailedReason():
            return
        factor = pc.getFactorMatrix()
        matrix = pc.getOperators()[1]
        if (code := factor.getMumpsInfog(1)) not in SHORT_OF_WORKSPACE or not extra:
            break
        integers = {k: factor.getMumpsIcntl(k) for k in _SETTABLE}
        reals = {k: factor.getMumpsCntl(k) for k in (1, 2, 3, 4, 5, 7)}
        pc.reset()  # PETSc never tries a failed factor again
        pc.setFailedReason(0)
        pc.setOperators(matrix)
        pc.setFactorSetUpSolverType()
        for number, value in (integers | {14: max(extra, 2 * integers[14])}).items():
            pc.getFactorMatrix().setMumpsIcntl(number, value)
        for number, value in reals.items():
            pc.getFactorMatrix().setMumpsCntl(number, value)
        pc.setUp()
    cause = next((words for codes, words in _CAUSES.items() if code in codes), "see its guide")
    raise (FloatingPointError if code in (-6, -10) else MemoryError)(
        f"MUMPS failed with code {code}: {cause}."
    )


class MumpsFactor:
    """What `ldl.Factor` does, on a communicator whose ranks each give their own rows."""

    def __init__(
        self, comm: Comm, start: np.ndarray, column: np.ndarray, blocks: Blocks, prefix: str
    ) -> None:
        self.unknowns = len(blocks)
        self._matrix = symmetric_mat(comm, start, column, blocks)
        self._pc = PETSc.PC().create(comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setOptionsPrefix(prefix or None)
        self._pc.getFactorMatrix().setMumpsCntl(1, 0.0)  # a quasi-definite matrix needs no pivoting
        self._pc.setUp()
        mend(self._pc)
        self._factor = self._pc.getFactorMatrix()
        entries = self._factor.getMumpsInfo(9)  # negative when counted in millions
        self.nbytes = SCALAR.itemsize * (entries if entries >= 0 else -(10**6) * entries)

    def solve(self, block: np.ndarray) -> None:
        bs, comm = self.unknowns, self._matrix.comm
        columns = np.ascontiguousarray(block, complex).view(SCALAR)
        shape = (self._matrix.getSizes()[0], (PETSc.DECIDE, columns.shape[1]))
        right, left = (PETSc.Mat().createDense(shape, comm=comm).setUp() for _ in range(2))
        right.getDenseArray()[bs - 1 :: bs] = columns
        right.assemble()
        left.assemble()
        self._factor.matSolve(right, left)
        columns[:] = left.getDenseArray()[bs - 1 :: bs]
        block[:] = columns.view(complex)
        right.destroy()
        left.destroy()
