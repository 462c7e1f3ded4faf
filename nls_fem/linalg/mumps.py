"""Factors through PETSc, which may be spread over several ranks."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from nls_fem.linalg.ldl import Blocks
from nls_fem.linalg.pattern import SCALAR, symmetric_mat
from nls_fem.runtime.parallel import Comm

# INFOG(1), from section 8 of MUMPS's guide.
SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_CAUSES = {
    (-5, -7, -13, -19): "it could not get the memory it needs. Use more nodes, or a coarser mesh",
    _SINGULAR: "a matrix is singular. Look for flat cells in the mesh, and check the units",
    (-51,): "the matrix is too large for its 32-bit ordering",
    SHORT_OF_WORKSPACE: "its workspace stayed too small. Use more ranks, or a coarser mesh",
}
# The controls ICNTL and CNTL that a new factor takes over from a failed one.
_INTEGERS = (4, 6, 7, 8, 10, 11, 12, 13, 14, 20, 22, 23, 24, 28, 29, 35, 36, 37, 38)
_REALS = (1, 2, 3, 4, 5, 7)
_EXTRA_WORKSPACE = 14  # the ICNTL that holds it, in per cent of MUMPS's own estimate


def mend(pc: PETSc.PC) -> None:
    """Factor again with more room while MUMPS lacks workspace. Put other failures in words."""
    for extra in (100, 400, 1600, None):  # the last round only looks at the last try
        if not pc.getFailedReason():
            return
        factor = pc.getFactorMatrix()
        matrix = pc.getOperators()[1]
        code = factor.getMumpsInfog(1)
        if code not in SHORT_OF_WORKSPACE or extra is None:
            break
        integers = {k: factor.getMumpsIcntl(k) for k in _INTEGERS}
        integers[_EXTRA_WORKSPACE] = max(extra, 2 * integers[_EXTRA_WORKSPACE])
        reals = {k: factor.getMumpsCntl(k) for k in _REALS}
        pc.reset()  # PETSc never tries a failed factor again
        pc.setFailedReason(0)
        pc.setOperators(matrix)
        pc.setFactorSetUpSolverType()
        for number, value in integers.items():
            pc.getFactorMatrix().setMumpsIcntl(number, value)
        for number, value in reals.items():
            pc.getFactorMatrix().setMumpsCntl(number, value)
        pc.setUp()
    cause = next((words for codes, words in _CAUSES.items() if code in codes), "see its guide")
    kind = FloatingPointError if code in _SINGULAR else MemoryError
    raise kind(f"MUMPS failed with code {code}: {cause}.")


class MumpsFactor:
    """What `ldl.Factor` does, on a communicator whose ranks each give their own rows."""

    def __init__(
        self, comm: Comm, start: np.ndarray, column: np.ndarray, blocks: Blocks, prefix: str
    ) -> None:
        self.unknowns = len(blocks)
        self._matrix = symmetric_mat(comm, start, column, blocks)
        self._pc = pc = PETSc.PC().create(comm)
        pc.setOperators(self._matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setOptionsPrefix(prefix or None)
        pc.getFactorMatrix().setMumpsCntl(1, 0.0)  # a quasi-definite matrix needs no pivoting
        pc.setUp()
        mend(pc)
        self._factor = pc.getFactorMatrix()
        entries = self._factor.getMumpsInfo(9)  # negative when counted in millions
        self.nbytes = SCALAR.itemsize * (entries if entries >= 0 else -(10**6) * entries)

    def solve(self, block: np.ndarray, power: int = 1) -> None:
        if power > 1:
            self.solve(block, power - 1)
        last_unknowns = slice(self.unknowns - 1, None, self.unknowns)  # of each node
        columns = np.ascontiguousarray(block, complex).view(SCALAR)
        shape = (self._matrix.getSizes()[0], (PETSc.DECIDE, columns.shape[1]))
        comm = self._matrix.comm
        right, left = (PETSc.Mat().createDense(shape, comm=comm).setUp() for _ in range(2))
        right.getDenseArray()[last_unknowns] = columns
        right.assemble()
        left.assemble()
        self._factor.matSolve(right, left)
        columns[:] = left.getDenseArray()[last_unknowns]
        block[:] = columns.view(complex)
        right.destroy()
        left.destroy()
