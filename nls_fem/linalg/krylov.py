"""PETSc's KSP, with an operator on blocks as its Mat and a preconditioner as its PC."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import caxpy

from nls_fem.linalg.options import VIEWER, explained, names_under
from nls_fem.linalg.pattern import SCALAR
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Comm, allreduce, cached_communicator, cached_communicators

type BlockMap = Callable[[np.ndarray], np.ndarray]

QUICK = 12  # CG steps; a longer solve's residual falls too unevenly to be foreseen
DEPTH = 8  # directions that are recycled; with 4 or 24, a strong field takes as many steps
WHAT_WORKS = (
    "The operator has no assembled entries, so pc_type must be python or none, and ksp_type a "
    'Krylov method such as cg, fcg, minres, gmres or fgmres. With solver = "assembled", any '
    "preconditioner can be tried."
)


def release(comm: Comm) -> None:
    """Free the PETSc objects that Python has dropped; on several ranks they wait for this."""
    for own in cached_communicators(comm).values():
        PETSc.garbage_cleanup(own)


@dataclass(frozen=True)
class Solution:
    """An approximate solution of H x = b. The sizes are about those in the norm of H⁻¹."""

    x: np.ndarray
    steps: int
    first: float  # the size of b
    last: float  # that of the residual
    exhausted: bool = False  # whether the solver gave up


def solved(ksp: PETSc.KSP, comm: Comm, right: np.ndarray, advice: str) -> Solution:
    """Any KSP's solution for a complex block. bᴴ x tells the size of b."""
    x, b = ksp.getOperators()[0].createVecs()
    b.array_w.view(complex)[:] = right.ravel()
    ksp.setConvergenceHistory(reset=True)
    with explained(advice):
        ksp.solve(b, x)
    norms = ksp.getConvergenceHistory()
    solution = x.array_r.view(complex).reshape(right.shape).copy()
    first = math.sqrt(abs(comm.allreduce(np.vdot(right, solution))))
    fall = norms[-1] / norms[0] if len(norms) and norms[0] else 0.0
    x.destroy()
    b.destroy()
    return Solution(solution, ksp.its, first, fall * first, ksp.reason < 0)


class BlockSolver:
    """A KSP for a Hermitian operator on blocks. Make it while its options are in force. Collective.

    By default it is conjugate gradients with two savings. They stop one step early if their rate
    predicts that this step would reach the tolerance, and they may recycle earlier solves'
    directions. Options that only watch leave all that as it is. Any others get PETSc's own test.
    """

    def __init__(
        self, comm: Comm, shape: tuple[int, int], *, rtol: float, most_steps: int, prefix: str
    ) -> None:
        self.comm = comm
        self._shell = _Shell(comm, shape)
        size = (math.prod(shape) * np.dtype(complex).itemsize // SCALAR.itemsize, PETSc.DETERMINE)
        matrix = PETSc.Mat().createPython((size, size), self._shell, cached_communicator(comm))
        matrix.setUp()
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=rtol, max_it=most_steps, divtol=1e30)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._shell)
        given = {key for key in names_under(prefix, None) if key.startswith(("ksp_", "pc_"))}
        watching = all(VIEWER.search(key) or key == "ksp_max_it" for key in given)
        self._default_rtol = rtol if watching else None
        if "ksp_type" not in given:
            # With the plain norm, CG tests a residual before it spends the preconditioner on it.
            norms = PETSc.KSP.NormType
            ksp.setNormType(norms.UNPRECONDITIONED if watching else norms.NATURAL)
        with explained(WHAT_WORKS):
            ksp.setFromOptions()
            if ksp.pc.getType() not in ("python", "none"):
                raise InputError(f"PETSc cannot use pc_type {ksp.pc.getType()}. {WHAT_WORKS}")
            ksp.setUp()

    def set_operators(
        self, exact: BlockMap, rough: BlockMap | None, preconditioner: BlockMap, recycle: bool
    ) -> None:
        """`rough` is the operator in single precision, which the default solver takes if given."""
        self._exact, self._rough = exact, rough
        self._recycle = recycle and rough is not None
        self._shell.preconditioner = preconditioner
        self.forget()

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""
        self._shell.directions.forget()

    def solve(self, right: np.ndarray, rtol: float | None = None, floor: float = 0.0) -> Solution:
        """`rtol` can only tighten the tolerance. By default a residual of size `floor` will do."""
        # Single precision must not meet the data's units.
        scale = max(self.comm.allgather(np.abs(right.view(float)).max(initial=0)))
        if not 0 < scale < np.inf:
            return Solution(right * 0, 0, scale, scale)
        ksp, usual = self.ksp, self.ksp.rtol
        rtol = min(usual, rtol or 1)
        # A user may also have changed the KSP itself since its options were read.
        if (ksp.getType(), ksp.pc.getType(), usual) == ("cg", "python", self._default_rtol):
            found = self._by_default(right / scale, rtol, floor / scale)
        else:
            self._shell.operator = self._exact
            self._shell.recycles = False
            ksp.setConvergenceTest(None)
            ksp.rtol = rtol
            found = solved(ksp, self.comm, right / scale, WHAT_WORKS)
            ksp.rtol = usual
        return replace(found, x=scale * found.x, first=scale * found.first, last=scale * found.last)

    def _by_default(self, right: np.ndarray, rtol: float, floor: float) -> Solution:
        shell, reasons = self._shell, PETSc.KSP.ConvergedReason
        shell.operator = self._rough or self._exact
        shell.recycles = self._recycle
        shell.norms = norms = list[float]()
        start, known = shell.directions.take_from(right)

        def test(_: PETSc.KSP, step: int, plain_norm: float) -> int:
            if not plain_norm or (step and _foreseen(norms) <= max(rtol * first(), floor)):
                return reasons.CONVERGED_RTOL
            return reasons.ITERATING

        def first() -> float:
            return math.hypot(known, *norms[:1])

        self.ksp.setConvergenceTest(test)
        found = solved(self.ksp, self.comm, right, WHAT_WORKS)
        shell.directions.keep_new()
        return Solution(found.x + start, found.steps, first(), _foreseen(norms), found.exhausted)


def _foreseen(norms: list[float]) -> float:
    """The norm after the step that followed the last of these, as far as their rate tells it."""
    rate = norms[-1] / norms[-2] if 1 < len(norms) <= QUICK else 1.0
    return rate * norms[-1] if norms else 0.0


class _Shell:
    """What PETSc calls. It must not refer to the KSP, or neither would be freed in time."""

    operator: BlockMap
    preconditioner: BlockMap

    def __init__(self, comm: Comm, shape: tuple[int, int]) -> None:
        self.comm, self.shape = comm, shape
        self.directions = _Directions(comm)
        self.recycles = False
        self.norms: list[float] = []  # of this solve's residuals, under the preconditioner

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        direction = x.array_r.view(complex).reshape(self.shape)
        if self.recycles:
            direction = direction.astype(np.complex64)
        y.array_w.view(complex)[:] = image = self.operator(direction).ravel()
        if self.recycles:
            self.directions.add(direction.ravel(), image)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, out = x.array_r.view(complex), y.array_w.view(complex)
        step = self.preconditioner(residual.reshape(self.shape)).ravel()
        out[:] = self.directions.conjugate(step) if self.recycles else step
        self.norms.append(math.sqrt(abs(self.comm.allreduce(np.vdot(residual, out)))))


class _Directions:
    """The latest directions W of earlier solves, with Wᴴ H W = 1, in single precision.

    A solve starts from the best x in their span, and its own directions are made conjugate to
    them. So a new right-hand side costs no restart. This is the augmented CG of Erhel and
    Guyomarc'h.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.forget()

    def forget(self) -> None:
        self._kept: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=DEPTH)  # each w and H w
        self._new: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=DEPTH)

    def add(self, direction: np.ndarray, image: np.ndarray) -> None:
        energy = self.comm.allreduce(float(np.vdot(direction, image).real))
        if energy > 0:
            scale = np.float32(energy**-0.5)
            self._new.append((scale * direction, scale * image))

    def keep_new(self) -> None:
        self._kept.extend(self._new)
        self._new.clear()

    def take_from(self, right: np.ndarray) -> tuple[np.ndarray | float, float]:
        """The best x in the span, and its energy's root. `right` becomes its residual."""
        if not self._kept:
            return 0.0, 0.0
        flat = right.ravel().astype(np.complex64)
        weights = allreduce(self.comm, np.array([np.vdot(w, flat) for w, _ in self._kept]))
        x, explained_part = np.zeros((2, len(flat)), np.complex64)
        for weight, (w, image) in zip(weights, self._kept, strict=True):
            _add(x, weight, w)
            _add(explained_part, weight, image)
        right -= explained_part.reshape(right.shape)
        return x.reshape(right.shape), float(np.linalg.norm(weights))

    def conjugate(self, step: np.ndarray) -> np.ndarray:
        """The step less its part along W."""
        step = step.astype(np.complex64, copy=False)
        weights = allreduce(self.comm, np.array([np.vdot(image, step) for _, image in self._kept]))
        for weight, (w, _) in zip(weights, self._kept, strict=True):
            _add(step, -weight, w)
        return step


def _add(vector: np.ndarray, weight: complex, other: np.ndarray) -> None:
    """In place, and in one pass."""
    if len(vector):
        caxpy(other, vector, a=weight)
