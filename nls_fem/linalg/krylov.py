"""PETSc's KSP, with options under a prefix, and on operators that act on blocks."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from nls_fem.errors import InputError
from nls_fem.linalg.pattern import SCALAR
from nls_fem.runtime.parallel import Comm, cached_communicator, cached_communicators

type Options = Mapping[str, object] | None

QUICK = 12  # CG steps; a longer solve's residual falls too unevenly to be foreseen


VIEWER = re.compile(r"(?:^|_)(?:view|monitor|converged_reason|converged_rate)(?:_|$)")


def configure(ksp: PETSc.KSP, prefix: str, options: Options) -> list[str]:
    """Apply the caller's options, set the solver up, and name those that nothing asked for.

    The global database is left as it was.
    """
    ksp.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    given = {key.lstrip("-"): value for key, value in (options or {}).items()}
    # PETSc would take a viewer's "true" or "false" for the name of a file.
    given = {
        k: None if v is True else v
        for k, v in given.items()
        if not (v is False and VIEWER.search(k))
    }
    before = {key: database.getString(key) for key in given if database.hasName(key)}
    try:
        for key, value in given.items():
            database[key] = value
        ksp.setFromOptions()
        ksp.setUp()
        return [key for key in given if not PETSc.Options().used(prefix + key)]
    except PETSc.Error as error:
        cause = " ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
        raise InputError(
            f"PETSc cannot set up its solver with the options {given}: {cause}"
        ) from None
    finally:
        for key in given:
            del database[key]
        for key, value in before.items():
            database[key] = value


def has_options(prefix: str) -> bool:
    """Whether PETSc's global database holds any options under a prefix."""
    return bool(PETSc.Options(prefix).getAll())


def release(comm: Comm) -> None:
    """Free the PETSc objects that Python has dropped; on several ranks they wait for this."""
    for own in cached_communicators(comm).values():
        PETSc.garbage_cleanup(own)


def about_unused(options: Iterable[str]) -> list[str]:
    return [
        f"PETSc ignored the option {key}. Is it misspelt, or for another solver?" for key in options
    ]


@dataclass(frozen=True)
class Solution:
    x: np.ndarray
    steps: int
    first: float  # the right-hand side's size, in the norm of the preconditioner
    last: float  # the residual's
    exhausted: bool = False  # whether the solver gave up


class BlockSolver:
    """Conjugate gradients, unless the options say otherwise, for a Hermitian block operator."""

    def __init__(
        self,
        comm: Comm,
        shape: tuple[int, int],
        operator: Callable[[np.ndarray], np.ndarray],
        preconditioner: Callable[[np.ndarray, np.ndarray], None],
        *,
        rtol: float,
        most_steps: int,
        prefix: str,
        options: Options,
    ) -> None:
        self.shape = shape
        size = (shape[0] * shape[1] * 16 // SCALAR.itemsize, PETSc.DETERMINE)
        self._shell = shell = _Shell(shape, operator, preconditioner)
        comm = cached_communicator(comm)
        matrix = PETSc.Mat().createPython((size, size), shell, comm=comm)
        matrix.setUp()
        self._right, self._left = matrix.createVecs()
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=rtol, max_it=most_steps, divtol=1e30)
        chosen = {"ksp_type", "-ksp_type"} & set(options or {})
        if not (chosen or PETSc.Options(prefix).hasName("ksp_type")):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(shell)
        self.unused = configure(ksp, prefix, options)
        self._rtol = ksp.rtol
        self._plain = not (options or has_options(prefix))
        ksp.setMonitor(shell.watch)

    def forget(self) -> None:
        """Each solve is independent of the earlier ones anyway."""

    def solve(self, right: np.ndarray, rtol: float | None = None, floor: float = 0.0) -> Solution:
        """`rtol` can only tighten the options' tolerance. Without options, a residual of size
        `floor` will also do.
        """
        self.ksp.rtol = min(self._rtol, rtol or 1)
        self._right.array_w.view(complex)[:] = right.ravel()
        # Single precision in the preconditioner must not meet the data's units.
        scale = self._right.norm(PETSc.NormType.NORM_INFINITY)
        if not 0 < scale < np.inf:
            return Solution(right * 0, 0, scale, scale)
        self._right.scale(1 / scale)
        self._shell.norms = []
        self._shell.goals = (self.ksp.rtol, floor / scale) if self._plain and rtol is None else None
        self.ksp.solve(self._right, self._left)
        norms = [scale * norm for norm in self._shell.norms] if self.ksp.its else [scale]
        x = scale * self._left.array_r.view(complex).reshape(self.shape)
        first, last = (norms[0], norms[-1] or foreseen(norms[:-1])) if norms else (scale, 0.0)
        return Solution(x, self.ksp.its, first, last, self.ksp.reason < 0)


def foreseen(norms: list[float]) -> float:
    """The norm that the last rate foresees."""
    return norms[-1] * (norms[-1] / norms[-2]) if len(norms) > 1 else 0.0


@dataclass
class _Shell:
    """What PETSc calls. It must not refer to the KSP, or neither would be freed in time."""

    shape: tuple[int, int]
    operator: Callable[[np.ndarray], np.ndarray]
    preconditioner: Callable[[np.ndarray, np.ndarray], None]
    norms: list[float] = field(default_factory=list)  # of this solve's residuals
    goals: tuple[float, float] | None = None  # relative and absolute, if they need no confirming

    def watch(self, _: PETSc.KSP, step: int, norm: float) -> None:
        self.norms.append(norm)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._block(y.array_w)[:] = self.operator(self._block(x.array_r))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """A solve's last application would only measure the residual, at the cost of a step.

        So where a quick solve's end is foreseen, the answer is a zero, at which CG stops.
        """
        norms, goals = self.norms, self.goals
        if (
            goals
            and 1 < len(norms) <= QUICK
            and foreseen(norms) < max(goals[0] * norms[0], goals[1])
        ):
            y.zeroEntries()
        else:
            self.preconditioner(self._block(x.array_r), self._block(y.array_w))

    def _block(self, array: np.ndarray) -> np.ndarray:
        return array.view(complex).reshape(self.shape)
