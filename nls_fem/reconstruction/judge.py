"""The one judge: it turns a solver's diagnostics into the result's warnings and notes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from nls_fem.discrete.outcome import Diagnostics, Improved, Outcome
from nls_fem.discrete.solving import Shot
from nls_fem.instrument.findings import sentences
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
OF_FIRST_STAGE = ("growth", "epsilon", "lam", "beta", "x0")
PLACE = (
    "Spectra cannot tell where the field lies. "
    "Its centre is that of the guess, or else of the domain."
)


def complaints(diagnostics: Diagnostics, accepted: Collection[str] = ()) -> list[str]:
    """The warnings that a solver's symptoms call for, but for the kinds that are accepted."""
    found: list[str] = []
    for kind, word in symptoms.WORDING.items():
        if kind in diagnostics.symptoms and kind not in accepted:
            # A misfit is told in the result's own figures, whichever stage noticed it.
            figures: dict[str, Any] = {"figures": diagnostics.figures} if kind == "misfit" else {}
            if kind.endswith("spread"):  # a run has one error figure
                figures["total"] = diagnostics.errors.total
            found += word(**diagnostics.symptoms[kind], **figures)
    return found


def judge(
    shot: Shot, outcome: Outcome, improved: Sequence[Improved]
) -> tuple[list[str], list[str]]:
    """The warnings, and the notes that are no cause for doubt. Collective."""
    task, estimate, diagnostics = shot.task, outcome.estimate, outcome.diagnostics
    method = task.method
    as_asked = diagnostics.errors.total <= method._allowing(0, ABOUT)
    about_field = complaints(diagnostics, OF_ROUGHNESS if as_asked else ())
    if "gradients" in estimate.fitted:  # whatever else is wrong also keeps a fit from settling
        about_field += symptoms.about_descent(estimate.status)
    elif method.solver != "pinn":
        about_field[:0] = symptoms.about_iteration(estimate.status, len(estimate.residual))
    if about_field and shot.is_series:
        about_field += symptoms.about_units(shot.spectrum)
    if not (about_field or as_asked):
        about_field += symptoms.about_error(diagnostics.errors.total, shot.frames is not None)
    if about_field and {"misfit", "prediction"} & set(diagnostics.symptoms) and task.extensions:
        about_field.insert(0, OWN_PARTS.format(" and ".join(task.extensions.given)))
    about_sensors = []
    for own, findings in zip(
        shot.all, [diagnostics.findings, *diagnostics.other_findings], strict=False
    ):
        about_sensors += _of_set(
            shot, own, sentences(findings, own.data.points) if findings else []
        )
    # Under a wrong model sensors seem to be at fault that are not, so the model comes first.
    wrong_model = {"explained", "misfit", "odd run"} & set(diagnostics.symptoms)
    warnings = [
        *(text for own in shot.all for text in _of_set(shot, own, own.used.warnings)),
        *dict.fromkeys(
            w for own in task.physics.system for w in own.warnings(task.geometry.coarse)
        ),
        *(about_field + about_sensors if wrong_model else about_sensors + about_field),
        *(warning for own in improved for warning in own.warnings),
    ]
    return warnings, _notes(shot, outcome)


def _of_set(shot: Shot, own: Shot, texts: Iterable[str]) -> list[str]:
    """Sentences about one set, which name it if there are several."""
    return [f"{own.data.name}: {text}" if shot.others else text for text in texts]


def _notes(shot: Shot, outcome: Outcome) -> list[str]:
    task, estimate, method = shot.task, outcome.estimate, shot.task.method
    notes = (
        [frame_symptoms.STEADY]
        if "drift" in shot.unknown and "drift" not in estimate.fitted
        else []
    )
    notes += estimate.domain.notes
    notes += dict.fromkeys(note for own in task.physics.system for note in own.notes)
    notes += [text for own in shot.all for text in _of_set(shot, own, own.used.notes)]
    notes += outcome.diagnostics.notes
    if not all(own.estimate.phase_known for own in outcome.each):
        notes.append(PHASE)
    if shot.is_placeless:
        notes.append(PLACE)
    notes += [note for name, note in frame_symptoms.HIDDEN.items() if name in estimate.fitted]
    if shot.frames is not None and shot.view.light == "filling" and task.in_open_space:
        notes.append(frame_symptoms.FILLING)
    if method.size and not (task.geometry.can_refine or task.in_camera_window):
        notes.append(f"{named('size')} was ignored, since a DOLFINx mesh is used as it is.")
    for name, setting in SETTINGS.items():
        if getattr(method, name) == setting.default:
            continue
        if _ignored(name, method):
            notes.append(
                f"{named(name)} means nothing to {named('solver', method.solver)}, and was ignored."
            )
        elif name in OF_FIRST_STAGE and "ksp" not in outcome.choices and method.solver != "pinn":
            notes.append(
                f"{named(name)} belongs to Carleman–Picard, which did not run, and was ignored."
            )
        elif name == "boundary" and shot.frames is not None:
            notes.append(f"{named(name)} means nothing to frames, and was ignored.")
    return notes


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
