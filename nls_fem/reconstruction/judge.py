"""The one judge: it turns a solver's diagnostics into the result's warnings and notes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from nls_fem.discrete.outcome import Diagnostics, Improved, Outcome
from nls_fem.discrete.solving import Shot
from nls_fem.instrument.findings import sentences
from nls_fem.reconstruction import frame_symptoms, symptoms
from nls_fem.settings.method import SETTINGS, named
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
NOT_OF_PINN = ("accuracy", "epsilon", "prior", "std", "refine")
OF_PICARD = ("acceleration", "max_iterations", "tolerance")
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
    task, diagnostics = shot.task, outcome.diagnostics
    about_field = _about_field(shot, outcome)
    about_sensors = []
    findings = [diagnostics.findings, *diagnostics.other_findings]
    for own, found in zip(shot.all, findings, strict=False):
        if found:  # frames have none, and need not list their points
            about_sensors += _of_set(shot, own, sentences(found, own.data.points))
    warnings = [text for own in shot.all for text in _of_set(shot, own, own.used.warnings)]
    coarse = task.geometry.coarse
    warnings += dict.fromkeys(text for own in task.physics.system for text in own.warnings(coarse))
    # Under a wrong model sensors seem to be at fault that are not, so the model comes first.
    wrong_model = {"explained", "misfit", "odd run"} & set(diagnostics.symptoms)
    warnings += about_field + about_sensors if wrong_model else about_sensors + about_field
    warnings += [warning for own in improved for warning in own.warnings]
    return warnings, _notes(shot, outcome)


def _about_field(shot: Shot, outcome: Outcome) -> list[str]:
    task, estimate, diagnostics = shot.task, outcome.estimate, outcome.diagnostics
    as_asked = diagnostics.errors.total <= task.method._allowing(0, ABOUT)
    warnings = complaints(diagnostics, OF_ROUGHNESS if as_asked else ())
    if "gradients" in estimate.fitted:  # the second stage's, which other faults keep from settling
        warnings += symptoms.about_descent(estimate.status)
    elif task.method.solver != "pinn":
        warnings = [*symptoms.about_iteration(estimate.status, len(estimate.residual)), *warnings]
    if warnings and shot.is_series:
        warnings += symptoms.about_units(shot)
    if not (warnings or as_asked):
        warnings += symptoms.about_error(diagnostics.errors.total, shot.frames is not None)
    prediction = diagnostics.symptoms.get("prediction")  # frames report it even if it is good
    is_poor = prediction and any(frame_symptoms.about_prediction(**prediction))
    if task.extensions and (is_poor or "misfit" in diagnostics.symptoms):
        warnings.insert(0, OWN_PARTS.format(" and ".join(task.extensions.given)))
    return warnings


def _of_set(shot: Shot, own: Shot, texts: Iterable[str]) -> list[str]:
    """Sentences about one set, which name it if there are several."""
    name = f"{own.data.name}: "
    return [name + text.removeprefix(name) if shot.others else text for text in texts]


def _notes(shot: Shot, outcome: Outcome) -> list[str]:
    task, estimate, method = shot.task, outcome.estimate, shot.task.method
    notes = []
    if "drift" in shot.unknown and "drift" not in estimate.fitted:
        notes.append(frame_symptoms.STEADY)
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
        table = setting.metadata["table"]
        if method.solver == "pinn":
            is_foreign = table == "carleman" or name in NOT_OF_PINN + OF_PICARD
        else:
            is_foreign = table == "pinn"
        if is_foreign:
            why = f"means nothing to {named('solver', method.solver)}"
        elif name in OF_FIRST_STAGE and "ksp" not in outcome.choices and method.solver != "pinn":
            why = "belongs to Carleman–Picard, which did not run"
        elif name == "boundary" and shot.frames is not None:
            why = "means nothing to frames"
        else:
            continue
        notes.append(f"{named(name)} {why}, and was ignored.")
    return notes
