"""What a finished fit says of itself: its expected error, its symptoms, and the fitted numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nls_fem.discrete.outcome import Errors, Likelihood, Symptoms
from nls_fem.fit import conventions
from nls_fem.fit.course import Finished, excused_in, unresolved_in
from nls_fem.fit.curvature import single_numbers
from nls_fem.fit.eigenmodes import ModalSpace
from nls_fem.fit.frames import Binned
from nls_fem.fit.identification import undetermined
from nls_fem.fit.pictures import pictures
from nls_fem.fit.posterior import Fit
from nls_fem.fit.readings import Readings
from nls_fem.fit.search import suspect
from nls_fem.fit.series import Series
from nls_fem.forward.model import Parameters
from nls_fem.geometry.points import in_3d
from nls_fem.instrument.findings import Finding
from nls_fem.instrument.selection import observed_facets
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model.potential import FittedPotential
from nls_fem.priors import spectral
from nls_fem.settings import thresholds

WIDER_PRIOR = 10.0  # times the largest variance of the fit's prior


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A fit as plain arrays, which one rank can send to the others."""

    limit: float  # of the band
    portrait: Any  # the fields, for their engine to show
    estimate: dict[str, Any]  # the attributes of the `Estimate` that need no mesh
    diagnostics: dict[str, Any]  # those of the `Diagnostics`
    errors: list[Errors]  # of each component
    phases_known: list[bool]  # for each component, whether the data tell its overall phase
    likelihood: Likelihood | None  # what a prior needs, if one is to follow
    predicted: np.ndarray  # the first set's readings, scaled
    weights: np.ndarray  # of the first set's sensors
    instrument: Parameters  # of the first set, in the unit of its readings
    bins: list[np.ndarray]  # the centres of the first set's bins, in the case's units


def answer_of(finished: Finished) -> Answer:
    found, problem = finished.fit, finished.fit.problem
    space, first = problem.space, problem.sets[0]
    shift = conventions.displacement(found)
    potential = _potential(found)
    diagnosis = Diagnosis(finished)
    parameters = found.parameters
    if (drift := parameters.get("drift")) is not None:
        parameters = parameters | {"drift": drift - shift[: drift.shape[1]]}
    fitted = {"modes": space.modes, "gradients": problem.effort.gradients}
    settled = found.settled or found.rounds[-1].change < thresholds.UNSETTLED + found.spread
    readings = found.evaluation.readings[0].astype(np.result_type(first.data, float))
    return Answer(
        limit=space.limit,
        portrait=space.portrait(found.parameters, found.deviations, shift),
        estimate={
            "band": found.evaluation.band(0),
            "wavenumber": math.sqrt(space.limit),
            "status": "converged" if settled else "stalled",
            "relative_change": [own.change for own in found.rounds],
            "residual": [own.misfit for own in found.rounds],
            "fitted": fitted | _fitted(found, parameters, potential),
            "potential": potential,
        },
        diagnostics=diagnosis.attributes(),
        errors=[replace(diagnosis.errors, spread=spread) for spread in found.spreads],
        phases_known=(~problem.free_phases.any(0)).tolist(),
        likelihood=_likelihood(found) if problem.task.method.prior == "edges" else None,
        predicted=first.unit * readings,
        weights=found.weightings[0].weights.mean(0, float),
        instrument=first.own(parameters),
        bins=[x * first.view.length for x in first.centres] if isinstance(first, Binned) else [],
    )


class Diagnosis:
    """The symptoms follow from the kind of data, whichever engine ran."""

    def __init__(self, finished: Finished) -> None:
        found = finished.fit
        self.finished, self.fit, self.shot = finished, found, found.problem.shot
        limited = finished.ceiling is not None
        self.unresolved = unresolved_in(found, limited)
        self.excused = excused_in(found, limited)
        self._frames = sum(len(own.times) for own in found.problem.sets)
        # Other fields would fit so few frames of intensity too.
        self._is_unchecked = found.problem.is_blind and self._frames < thresholds.FEWEST_FRAMES
        # A prior that follows the field leaves a smooth residual of its own.
        shrunk = found.spread / 2 if found.curvature.adaptive else 0.0
        self.failed = found.fails(self.excused + shrunk)
        self.tilt = self.scatter = 0.0
        first = found.problem.sets[0]
        if conventions.hides_tilt(found.problem) and "drift" not in self.shot.task.method.unknown:
            assert isinstance(first, Binned)
            drift = first.view.displacements + found.parameters["drift"] * first.view.length
            self.tilt, self.scatter = conventions.lost_tilt(first.view, drift)
        self.errors = self._errors()

    def _errors(self) -> Errors:
        found, finished, problem = self.fit, self.finished, self.fit.problem
        cropped = max((view.cropped for view in problem.views), default=0)
        is_unfinished = problem.is_dense and not found.settled
        return Errors(
            spread=found.spread,
            unresolved=math.hypot(self.unresolved, cropped, problem.space.engine.error),
            model=self._model_error(),
            unfinished=2 * found.rounds[-1].change if is_unfinished else 0.0,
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
        if check and (self.failed or images or check.prediction > thresholds.POOR_PREDICTION):
            worst = max(check.prediction, found.excess)
            return max(of_misfit, thresholds.PREDICTION_TO_ERROR * worst)
        return of_misfit

    def attributes(self) -> dict[str, Any]:
        found, check = self.fit, self.finished.check
        sizes = [own.sizes(readings, w, self.failed) for own, readings, w in found.sets()]
        noise, misfit = np.sqrt(np.mean(np.square(sizes), axis=0)).tolist()
        figures = found.misfit.figures()
        figures |= {"noise": noise, "misfit": misfit, "unresolved": self.unresolved}
        if self.shot.frames is None:
            domain, first = found.problem.domain, found.problem.sets[0]
            sensors = place_in_space(domain, first.points, self.shot.data.name)
            observed = observed_facets(domain, sensors)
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
        found = self.fit
        doubted = self.failed or bool(self.finished.explanation.unknown)
        blameless = doubted or self.errors.unresolved > thresholds.UNRESOLVED
        findings = []
        for own, readings, weighting in found.sets():
            fits_gains = own.prefix + "gains" in found.problem.unknown
            signs = 1.0 if fits_gains else own.gains(found.parameters)
            findings.append(own.findings(readings, weighting, signs, blameless))
        return findings

    def _of_model(self) -> Symptoms:
        """The symptoms of a misfit. That also fills the band's top, with no sign of fine detail."""
        found, shot, explanation = self.fit, self.shot, self.finished.explanation
        tested = explanation.unknown == "conjugate"
        if tested or (shot.is_series and shot.spectrum.conjugate and suspect(found, self.excused)):
            return {"conjugate": {"tested": tested}}
        # Another dispersion relation mends a fit to steep light, but the exact one is known.
        is_steep = explanation.unknown == "dispersion" and self._sine > thresholds.STEEP
        if (other := explanation.fit) is not None and not (is_steep and self.finished.check):
            symptoms = self._of_band(unresolved_in(other, self.finished.ceiling is not None))
            if explanation.unknown == "run":
                sets = zip(other.problem.sets, other.used, strict=True)
                names = [own.shot.data.name for own, mask in sets if not mask.any()]
                is_pair = len(other.problem.runs()) == 2
                rivals = [own.shot.data.name for own, _, _ in other.sets()] if is_pair else []
                odd = {"names": names, "rivals": rivals, "change": explanation.change}
                return symptoms | {"odd run": odd}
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
            tried = (*shot.unknown, *explanation.tried)
            symptoms["misfit"] = {"part": shot.data.part, "tried": tried}
        return symptoms

    def _of_band(self, outside: float) -> Symptoms:
        ceiling, limit = self.finished.ceiling, self.fit.problem.space.limit
        if ceiling is None and outside < self.fit.spread / 2:
            return {}  # the noise does far more harm, and no wider band would help
        wavenumber = math.sqrt(limit) / self.shot.scales.length
        ending = (ceiling.cause, ceiling.cure) if ceiling else None
        return {"detail": {"outside": outside, "wavenumber": wavenumber, "limit": ending}}

    def _of_data(self, figures: dict[str, float]) -> Symptoms:
        """The symptoms of data that leave something open. A misfit would pass for those."""
        found, finished, shot = self.fit, self.finished, self.shot
        symptoms: Symptoms = {"tilt": {"error": self.tilt, "scatter": self.scatter}}
        if self._is_unchecked:
            symptoms["unchecked"] = {"frames": self._frames}
        if finished.parts > self.errors.model:  # under a model that is off by more, any change fits
            symptoms["apart"] = {"error": finished.parts}
        if self.failed or finished.explanation.unknown:
            return symptoms
        symptoms["undetermined"] = {"combinations": undetermined(found)}
        symptoms["ambiguity"] = {"distance": finished.rival, "frames": shot.frames is not None}
        error = math.hypot(np.max(found.spreads), self.errors.unfinished)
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
        view = shot.view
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
        typical = math.sqrt(abs(np.average(space.squares, weights=space.energies(self.fit.field))))
        return typical / self.shot.scales.length * equation.wavelength / (2 * math.pi)

    def _labels(self, own: Readings) -> list[str]:
        name = own.shot.data.name
        if not isinstance(own, Binned):
            return [name] * len(own.times)
        labels = [own.view.data.labels[k] for k in own.view.samples]
        return [f"{label} of {name}" for label in labels] if self.shot.others else labels


def _of_equation(found: Fit) -> dict[str, Any]:
    """The terms that are one number each, with their standard deviations, in the case's units."""
    if not (names := single_numbers(found.curvature.unknowns)):
        return {}
    deviations = found.inflation * np.sqrt(found.curvature.covariance(names).diagonal())
    fitted: dict[str, Any] = {}
    for name, deviation in zip(names, deviations, strict=True):
        fitted |= found.problem.blocks[name].report(found.parameters[name], deviation, 1.0)
    return fitted


def _fitted(
    found: Fit, parameters: Parameters, potential: FittedPotential | None
) -> dict[str, Any]:
    """The unknowns with their standard deviations, and each sensor's noise, in the case's units."""
    problem = found.problem
    fitted = _of_equation(found)
    if potential is not None:
        x = problem.space.points[problem.space.inside] * problem.shot.scales.length
        sizes = (math.sqrt(np.mean(values**2)) for values in potential.at(in_3d(x)).values())
        fitted["potential_rms"], fitted["potential_rms_std"] = sizes
    for own, _, weighting in found.sets():
        entries: dict[str, Any] = {}
        if isinstance(own, Series) and len(own.record.data.points) <= thresholds.MOST_CALIBRATED:
            known = {"noise": np.sqrt(weighting.variance.mean(0)) * own.unit / own.record.factor}
            if np.any((gains := own.gains(parameters)) != 1):
                known["gains"] = np.real(gains)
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
    mean = unit * found.parameters["potential"]
    return FittedPotential(found.problem.domain.bounds, mean, covariance)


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
