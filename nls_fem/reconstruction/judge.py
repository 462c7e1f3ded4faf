"""The one judge: it turns a solver's diagnostics into the result's warnings and notes."""

from __future__ import annotations

from collections.abc import Collection

from nls_fem.discrete.outcome import Diagnostics, Improved, Outcome
from nls_fem.discrete.solving import Shot
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.findings import sentences
from nls_fem.instrument.view import View
from nls_fem.reconstruction import frame_symptoms, symptoms
from nls_fem.settings.method import SETTINGS, Method, named
from nls_fem.settings.thresholds import ABOUT

PHASE = "The field's overall phase cannot be known from these data; it is arbitrary in the result."
OWN_PARTS = (
    "The data do not fit under your own {}. Check that first: a run without it shows whether it is "
    "the cause."
)
# The symptoms that a user who asks for a rough answer has accepted, if the expected error meets
# that accuracy. A rough mesh can pass for a slightly wrong equation.
OF_ROUGHNESS = ("band", "mesh", "coarse", "detail", "spread", "frames spread", "explained")
NOT_IN_A_WIDE_BAND = (
    "cutoff",
    "carrier",
    "growth",
    "epsilon",
    "prior",
    "boundary",
    "lam",
    "beta",
    "x0",
)


def complaints(diagnostics: Diagnostics, accepted: Collection[str] = ()) -> list[str]:
    """The warnings that a solver's symptoms call for, but for the kinds that are accepted."""
    found: list[str] = []
    for kind, word in symptoms.WORDING.items():
        if kind in diagnostics.symptoms and kind not in accepted:
            # A misfit is told in the result's own figures, whichever stage noticed it.
            figures = {"figures": diagnostics.figures} if kind == "misfit" else {}
            found += word(**diagnostics.symptoms[kind], **figures)
    return found


def judge(shot: Shot, outcome: Outcome, improved: Improved) -> tuple[list[str], list[str]]:
    """The warnings, and the notes that are no cause for doubt. Collective."""
    task, estimate, diagnostics = shot.task, outcome.estimate, outcome.diagnostics
    record, method = diagnostics.record, task.method
    as_asked = diagnostics.errors.total <= method._allowing(0, ABOUT)
    about_field = complaints(diagnostics, OF_ROUGHNESS * as_asked)
    if method.solver != "pinn":
        about_field[:0] = symptoms.about_iteration(estimate.status, len(estimate.residual))
    if about_field and len(record.times) >= SERIES and estimate.discrete is not None:
        about_field += symptoms.about_units(shot.spectrum)
    if not (about_field or as_asked):
        about_field += symptoms.about_error(diagnostics.errors.total, shot.has_images)
    if about_field and {"misfit", "prediction"} & set(diagnostics.symptoms) and task.extensions:
        about_field.insert(0, OWN_PARTS.format(" and ".join(task.extensions.given)))
    about_sensors = (
        [*sentences(diagnostics.findings, record.data.points)] if diagnostics.findings else []
    )
    # Under a wrong model sensors seem to be at fault that are not, so the model comes first.
    wrong_model = {"explained", "misfit"} & set(diagnostics.symptoms)
    warnings = [
        *record.warnings,
        *task.physics.warnings(task.geometry.coarse),
        *(about_field + about_sensors if wrong_model else about_sensors + about_field),
        *improved.warnings,
    ]
    notes = [
        *estimate.domain.notes,
        *task.physics.notes,
        *record.notes,
        *diagnostics.notes,
        *[PHASE] * (not estimate.phase_known),
    ]
    notes += [note for name, note in frame_symptoms.HIDDEN.items() if name in estimate.fitted]
    if isinstance(record, View):
        notes += [frame_symptoms.FILLING] * (record.light == "filling" and task.in_open_space)
        if record.data.sigma is not None:
            notes.append("sigma was ignored: the noise of frames is found from the frames.")
    if "wavenumber" in outcome.choices:
        notes += [
            f"{named(name)} means nothing to a fit in a wide band, and was ignored."
            for name in NOT_IN_A_WIDE_BAND
            if getattr(method, name) != SETTINGS[name].default
            and (name != "boundary" or isinstance(record, View))
        ]
    if "drift" in shot.unknown and "drift" not in estimate.fitted:
        unfitted = "The frames' drift was not fitted, which is done only on a box or in open space."
        notes.insert(0, frame_symptoms.STEADY if task.movable else unfitted)
    if method.size and not (task.geometry.can_refine or task.in_camera_window):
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
            "accuracy",
            "epsilon",
            "prior",
            "std",
            "refine",
            "acceleration",
            "max_iterations",
            "tolerance",
        )
    return table == "pinn"
