"""What a finished fit says of itself: its expected error, its symptoms, and the fitted numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nls_fem.discrete.outcome import Errors, Likelihood, Symptoms
from nls_fem.fit import conventions
from nls_fem.fit.course import Finished, excused_in, unresolved_in
from nls_fem.fit.eigenmodes import ModalSpace
from nls_fem.fit.frames import Binned
from nls_fem.fit.identification import undetermined
from nls_fem.fit.pictures import pictures
from nls_fem.fit.posterior import Fit
from nls_fem.fit.readings import Readings
from nls_fem.fit.search import suspect
from nls_fem.fit.series import Series
from nls_fem.forward.model import Parameters
from nls_fem.instrument.findings import Finding
from nls_fem.instrument.selection import observed_facets
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model.potential import FittedPotential
from nls_fem.priors import spectral
from nls_fem.settings.thresholds import (
    MOST_CALIBRATED,
    POOR_PREDICTION,
    PREDICTION_TO_ERROR,
    STEEP,
    UNRESOLVED,
    UNSETTLED,
)

WIDER_PRIOR = 10.0  # times the largest variance of the fit's prior


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A fit as plain arrays, which one rank can send to the others.

    Attributes:
        limit: The band's.
        portrait: The fields, for their engine to show.
        estimate: The attributes of the `Estimate` that need no mesh.
        diagnostics: Those of the `Diagnostics`.
        errors: Each component's.
        phases_known: For each component, whether the data tell its overall phase.
        likelihood: What a prior needs, if one is to follow.
        predicted: The first set's readings, scaled.
        weights: Those of its sensors.
        instrument: Its instrument's parameters, in the unit of its readings.
        bins: The centres of its frames' bins, in the case's units.
    """

    limit: float
    portrait: Any
    estimate: dict[str, Any]
    diagnostics: dict[str, Any]
    errors: list[Errors]
    phases_known: list[bool]
    likelihood: Likelihood | None
    predicted: np.ndarray
    weights: np.ndarray
    instrument: Parameters
    bins: list[np.ndarray]


def answer_of(finished: Finished) -> Answer:
    found, problem = finished.fit, finished.fit.problem
    space, shot, first = problem.space, problem.shot, problem.sets[0]
    shift, potential, diagnosis = (
        conventions.displacement(found),
        _potential(found),
        Diagnosis(finished),
    )
    parameters = found.parameters
    if "drift" in parameters:
        parameters = parameters | {
            "drift": parameters["drift"] - shift[: len(parameters["drift"].T)]
        }
    fitted = {"modes": space.modes, "gradients": problem.effort.gradients}
    settled = found.settled or found.rounds[-1].change < UNSETTLED + found.spread
    variances, masses = found.spreads
    spreads = np.sqrt(variances / (variances + masses + 1e-300)).tolist()
    return Answer(
        limit=space.limit,
        portrait=space.portrait(found.parameters, found.deviations, shift),
        estimate={
            "band": found.band,
            "wavenumber": math.sqrt(space.limit),
            "status": "converged" if settled else "stalled",
            "relative_change": [own.change for own in found.rounds],
            "residual": [own.misfit for own in found.rounds],
            "fitted": fitted | _fitted(found, parameters, potential),
            "potential": potential,
        },
        diagnostics=diagnosis.attributes(),
        errors=[replace(diagnosis.errors, spread=spread) for spread in spreads],
        phases_known=(~problem.free_phases.any(0)).tolist(),
        likelihood=_likelihood(found) if shot.task.method.prior == "edges" else None,
        predicted=first.unit
        * found.evaluation.readings[0].astype(np.result_type(first.data, float)),
        weights=found.weightings[0].weights.mean(0, float),
        instrument=first.own(parameters),
        bins=[x * first.view.length for x in first.centres] if isinstance(first, Binned) else [],
    )


class Diagnosis:
    """The symptoms follow from the kind of data, whichever engine ran."""

    def __init__(self, finished: Finished) -> None:
        self.finished, self.fit = finished, finished.fit
        found, self.shot = finished.fit, finished.fit.problem.shot
        limited = finished.ceiling is not None
        self.unresolved, self.excused = unresolved_in(found, limited), excused_in(found, limited)
        # A prior that follows the field leaves a smooth residual of its own.
        shrunk = found.spread / 2 if found.curvature.adaptive else 0.0
        self.failed = found.fails(self.excused + shrunk)
        self.tilt, self.scatter = 0.0, 0.0
        first = found.problem.sets[0]
        if conventions.hides_tilt(found.problem) and "drift" not in self.shot.task.method.unknown:
            assert isinstance(first, Binned)
            drift = first.view.displacements + found.parameters["drift"] * first.view.length
            self.tilt, self.scatter = conventions.lost_tilt(first.view, drift)
        self.errors = self._errors()

    def _errors(self) -> Errors:
        found, finished, problem = self.fit, self.finished, self.fit.problem
        cropped = max(
            (own.view.cropped for own in problem.sets if isinstance(own, Binned)), default=0
        )
        return Errors(
            spread=found.spread,
            unresolved=math.hypot(self.unresolved, cropped, problem.space.engine.error),
            model=self._model_error(),
            unfinished=0.0
            if found.settled or not problem.is_dense
            else 2 * found.rounds[-1].change,
            ambiguity=math.hypot(finished.rival, finished.parts, self.tilt),
        )

    def _model_error(self) -> float:
        found, check, explanation = self.fit, self.finished.check, self.finished.explanation
        if explanation.unknown:
            return explanation.change
        if self._is_unchecked:
            return 1.0
        images = self.shot.has_images  # whose light never fits to its noise
        of_misfit = 0.0 if images and check else found.misfit.field_error(self.failed)
        if check and (self.failed or images or check.prediction > POOR_PREDICTION):
            return max(of_misfit, PREDICTION_TO_ERROR * max(check.prediction, found.excess))
        return of_misfit

    @property
    def _is_unchecked(self) -> bool:
        """Whether the data are so few frames of intensity that other fields would fit them too."""
        problem = self.fit.problem
        return problem.is_blind and sum(len(own.times) for own in problem.sets) < 3

    def attributes(self) -> dict[str, Any]:
        found, check = self.fit, self.finished.check
        sizes = [own.sizes(readings, w, self.failed) for own, readings, w in found.sets()]
        noise, misfit = np.sqrt(np.mean(np.square(sizes), axis=0)).tolist()
        figures = found.misfit.figures() | {
            "noise": noise,
            "misfit": misfit,
            "unresolved": self.unresolved,
        }
        if self.shot.frames is None:
            domain, first = self.shot.task.geometry.coarse, found.problem.sets[0]
            observed = observed_facets(
                domain, place_in_space(domain, first.points, self.shot.data.name)
            )
            figures["observed_share"] = observed @ domain.wall.measures / domain.boundary
        else:
            figures["excess_misfit"] = found.excess
        if check is not None:
            figures["prediction_error"] = check.prediction
        first_findings, *other_findings = self._findings()
        return {
            "errors": self.errors,
            "figures": figures,
            "symptoms": self._of_model() | self._of_data(figures),
            "curves": pictures(found, check.used if check else None),
            "findings": first_findings,
            "other_findings": other_findings,
            "misfit": found.misfit,
            "fits": not self.failed,
        }

    def _findings(self) -> list[list[Finding]]:
        found, doubted = self.fit, self.failed or bool(self.finished.explanation.unknown)
        blameless = doubted or self.errors.unresolved > UNRESOLVED

        def signs(own: Readings) -> np.ndarray | float:
            fitted = own.prefix + "gains" in found.problem.unknown
            return 1.0 if fitted else own.own(found.parameters).get("gains", 1.0)

        return [
            own.findings(readings, weighting, signs(own), blameless)
            if isinstance(own, Series)
            else []
            for own, readings, weighting in found.sets()
        ]

    def _of_model(self) -> Symptoms:
        """The symptoms of a misfit. That also fills the band's top, with no sign of fine detail."""
        found, shot, explanation = self.fit, self.shot, self.finished.explanation
        tested = explanation.unknown == "conjugate"
        if tested or (shot.is_series and shot.spectrum.conjugate and suspect(found, self.excused)):
            return {"conjugate": {"tested": tested}}
        # Another dispersion relation mends a fit to steep light, but the exact one is known.
        is_steep = explanation.unknown == "dispersion" and self._sine > STEEP
        if (other := explanation.fit) is not None and not (is_steep and self.finished.check):
            symptoms = self._of_band(unresolved_in(other, self.finished.ceiling is not None))
            if explanation.unknown == "run":
                sets = zip(other.problem.sets, other.used, strict=True)
                names = [own.shot.data.name for own, mask in sets if not mask.any()]
                rivals = [own.shot.data.name for own, _, _ in other.sets()] * (
                    len(other.problem.runs()) == 2
                )
                return symptoms | {
                    "odd run": {"names": names, "rivals": rivals, "change": explanation.change}
                }
            symptoms["explained"] = {
                "name": explanation.unknown,
                "unknown": shot.task.method.unknown,
                "fitted": _of_equation(other),
                "change": explanation.change,
                "spread": other.spread,
            }
            return symptoms
        is_hidden = self.failed and (shot.is_series or self.finished.ceiling is None)
        symptoms = self._of_band(found.shown_beyond if is_hidden else self.unresolved)
        if shot.frames is not None and self.finished.check is not None:
            symptoms["prediction"] = self._of_prediction()
        elif self.failed:
            symptoms["misfit"] = {
                "part": shot.data.part,
                "tried": (*shot.unknown, *explanation.tried),
            }
        return symptoms

    def _of_band(self, outside: float) -> Symptoms:
        ceiling, limit = self.finished.ceiling, self.fit.problem.space.limit
        if ceiling is None and outside < self.fit.spread / 2:
            return {}  # the noise does far more harm, and no wider band would help
        wavenumber = math.sqrt(limit) / self.shot.scales.length
        ending = ceiling and (ceiling.cause, ceiling.cure)
        return {"detail": {"outside": outside, "wavenumber": wavenumber, "limit": ending}}

    def _of_data(self, figures: dict[str, float]) -> Symptoms:
        """The symptoms of data that leave something open. A misfit would pass for those."""
        found, finished, shot = self.fit, self.finished, self.shot
        symptoms: Symptoms = {"tilt": {"error": self.tilt, "scatter": self.scatter}}
        if self._is_unchecked:
            symptoms["unchecked"] = {"frames": sum(len(own.times) for own in found.problem.sets)}
        if finished.parts > self.errors.model:  # under a model that is off by more, any change fits
            symptoms["apart"] = {"error": finished.parts}
        if self.failed or finished.explanation.unknown:
            return symptoms
        symptoms["undetermined"] = {"combinations": undetermined(found)}
        symptoms["ambiguity"] = {"distance": finished.rival, "frames": shot.frames is not None}
        variances, masses = found.spreads
        error = math.hypot(
            math.sqrt(np.max(variances / (variances + masses + 1e-300))), self.errors.unfinished
        )
        if shot.frames is not None:
            return symptoms | {"frames spread": {"error": error}}
        symptoms["spread"] = {
            "error": error,
            "noise": figures["noise"],
            "observed_share": figures["observed_share"],
            "sensors": len(found.problem.sets[0].points),
            "quantity": shot.data.quantity,
        }
        return symptoms

    def _of_prediction(self) -> dict[str, Any]:
        """The error in what was left out, and the figures that hint at its cause."""
        found, shot, check = self.fit, self.shot, self.finished.check
        assert check is not None
        view, equation = shot.view, shot.task.physics.stated
        labels = [label for own in found.problem.sets for label in self._labels(own)]
        left_out = np.flatnonzero(~np.concatenate(check.used))
        light = np.nan_to_num(view.values.real).reshape(len(view.times), -1)
        saturated = np.sum(light * view.saturated.reshape(light.shape), 1) / (light.sum(1) + 1e-30)
        return {
            "error": check.prediction,
            "training": check.training,
            "strict": self.failed and not shot.has_images,
            "label": labels[left_out[0]],
            "frames": dict(zip(labels, found.errors[1].tolist(), strict=True)),
            "walled_window": shot.task.in_camera_window and not equation.open and view.reaches_edge,
            "sine": self._sine,
            "spreading": view.divergence / view.wavenumber(0.6) if view.divergence else 1.0,
            "saturated": float(saturated.max()),
            "unknown": shot.unknown,
        }

    @property
    def _sine(self) -> float:
        """That of the light's typical angle, or 0 unless the equation is that of paraxial light."""
        equation, space = self.shot.task.physics.stated, self.fit.problem.space
        if not (equation.wavelength and equation.paraxial):
            return 0.0
        energies = np.sum(np.abs(self.fit.field.reshape(space.components, -1)) ** 2, axis=0)
        typical = math.sqrt(abs(np.average(space.squares, weights=energies)))
        return typical / self.shot.scales.length * equation.wavelength / (2 * math.pi)

    def _labels(self, own: Readings) -> list[str]:
        name = own.shot.data.name
        if not isinstance(own, Binned):
            return [name] * len(own.times)
        labels = [own.view.data.labels[k] for k in own.view.samples]
        return [f"{label} of {name}" for label in labels] if self.shot.others else labels


def _of_equation(found: Fit) -> dict[str, Any]:
    """The terms that are one number each, with their standard deviations, in the case's units."""
    blocks = [
        block for block in found.curvature.unknowns.blocks.values() if not block.neutral.shape
    ]
    variances = (
        found.curvature.covariance([block.name for block in blocks]).diagonal()
        if blocks
        else np.zeros(0)
    )
    fitted: dict[str, Any] = {}
    for block, variance in zip(blocks, variances, strict=True):
        fitted |= block.report(
            found.parameters[block.name], found.inflation * np.sqrt(variance), 1.0
        )
    return fitted


def _fitted(
    found: Fit, parameters: Parameters, potential: FittedPotential | None
) -> dict[str, Any]:
    """The unknowns with their standard deviations, and each sensor's noise, in the case's units."""
    problem, fitted = found.problem, _of_equation(found)
    if potential is not None:
        x = problem.space.points[problem.space.inside] * problem.shot.scales.length
        at_points = potential.at(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        sizes = (math.sqrt(np.mean(values**2)) for values in at_points.values())
        fitted["potential_rms"], fitted["potential_rms_std"] = sizes
    for own, _, weighting in found.sets():
        entries: dict[str, Any] = {}
        if isinstance(own, Series) and len(own.record.data.points) <= MOST_CALIBRATED:
            known = {"noise": np.sqrt(weighting.variance.mean(0)) * own.unit / own.record.factor}
            if np.any((gains := own.own(parameters).get("gains", np.ones(1))) != 1):
                known["gains"] = gains.real
            entries = own.for_each_sensor(known)
        for name, value in own.own(parameters).items():
            if own.prefix + name in problem.unknown:
                entries |= own.reported(name, value, found.curvature.variances(own.prefix + name))
        fitted |= {own.prefix + key: value for key, value in entries.items()}
    return fitted


def _potential(found: Fit) -> FittedPotential | None:
    if "potential" not in found.problem.unknown:
        return None
    shot = found.problem.shot
    unit = (-1 if shot.task.physics.mirrored else 1) / shot.scales.time
    covariance = found.curvature.covariance(["potential"]) * (unit * found.inflation) ** 2
    return FittedPotential(
        shot.task.geometry.coarse.bounds, unit * found.parameters["potential"], covariance
    )


def _likelihood(found: Fit) -> Likelihood | None:
    """What the data alone say of the field, if known: the posterior with a far wider prior."""
    space, prior = found.problem.space, found.curvature.prior.variances
    if not (isinstance(space, ModalSpace) and found.problem.is_dense and space.components == 1):
        return None
    precision = spectral.inverse(found.curvature.covariance(["field"]))
    evidence = precision @ found.field.view(float) - (2 / prior * found.problem.mean).view(float)
    precision += np.diag(np.repeat(2 / (WIDER_PRIOR * prior.max()) - 2 / prior, 2))
    covariance = spectral.inverse(precision)
    mean = space.as_stated((covariance @ evidence).view(complex))[0]
    if space.rotation is not None:
        turn = np.kron(space.rotation, np.eye(2))
        covariance = turn @ covariance @ turn.T
    return Likelihood(np.zeros(0), np.sort(space.basis.terms.kinetic), mean, covariance)
