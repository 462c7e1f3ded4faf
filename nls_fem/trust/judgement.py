"""Everything that a result has to tell its user, in the order in which it matters."""

from __future__ import annotations

from nls_fem.discrete.solving import Estimate, Evidence, Improved, Shot, Task
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.findings import sentences
from nls_fem.linalg import native
from nls_fem.settings.method import SETTINGS, Method, named
from nls_fem.trust import verdict


def judge(
    task: Task, shot: Shot, estimate: Estimate, evidence: Evidence, improved: Improved
) -> tuple[list[str], list[str]]:
    """The warnings, and the notes that are no cause for doubt."""
    record, method = shot.record, task.method
    doubts = list(evidence.warnings)
    if method.solver == "carleman":
        doubts = [*verdict.about_iteration(estimate.status, len(estimate.residual)), *doubts]
    if doubts and len(record.times) >= SERIES:
        doubts += verdict.about_units(shot.spectrum)
    warnings = [
        *record.warnings,
        *sentences(evidence.findings, record.data.points),
        *task.equation.doubts,
        *estimate.discrete.domain.doubts,
        *(doubts or verdict.about_error(evidence.figures["expected_error"])),
        *improved.warnings,
    ]
    notes = [*estimate.discrete.domain.notes, *[verdict.PHASE] * (not estimate.phase_known)]
    if not native.available():
        notes.append(
            "There is no C compiler for the solver's kernels, so slower routines stood in."
        )
    if method.size and not task.geometry.can_refine:
        notes.append(f"{named('size')} was ignored, since a DOLFINx mesh is used as it is.")
    for name, setting in SETTINGS.items():
        if getattr(method, name) != setting.default and _ignored(name, method):
            notes.append(
                f"{named(name)} means nothing to {named('solver', method.solver)}, and was ignored."
            )
    return warnings, notes


def _ignored(name: str, method: Method) -> bool:
    table = SETTINGS[name].metadata["table"]
    if method.solver == "pinn":
        return table == "carleman" or name in (
            "epsilon",
            "prior",
            "std",
            "refine",
            "acceleration",
            "max_iterations",
            "tolerance",
        )
    return table == "pinn"
