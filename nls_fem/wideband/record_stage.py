"""The wide-band second stage for sensors anywhere. It widens its band until the field fits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Outcome, Symptoms
from nls_fem.discrete.probes import probes_of
from nls_fem.discrete.resolution import spare_error, spare_misfit
from nls_fem.discrete.solving import Checkpoint, Shot, Start, Task
from nls_fem.forward.model import Parameters
from nls_fem.forward.prediction import as_measurements
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import allowance
from nls_fem.instrument.selection import observed_facets, usable
from nls_fem.instrument.sensors import place_in_space
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Crew, from_root
from nls_fem.settings.thresholds import SECOND_STAGE_LOSS
from nls_fem.settings.values import Choice
from nls_fem.wideband import ladder
from nls_fem.wideband.box import box_for
from nls_fem.wideband.canvas import in_modes, with_mesh_error
from nls_fem.wideband.cost import Ceiling, Cost
from nls_fem.wideband.fit import Fit, dot, fit
from nls_fem.wideband.ladder import Ladder, Rung
from nls_fem.wideband.level import Level
from nls_fem.wideband.mesh import MeshService
from nls_fem.wideband.prior import white
from nls_fem.wideband.record_level import RecordLevel
from nls_fem.wideband.solution import Solution, estimate_of, solution_of, unresolved_in

WIDER = {1: 1.5, 2: 1.25, 3: 1.15}  # of the wavenumber; each makes about half as many modes again
WIDEST = 8.0  # times the first band's wavenumber
FIRST_STEPS = 12  # of L-BFGS, while the weights are still those of the start's residual
SHARES = (0.2, 0.45, 1.0)  # of a record that is fitted by stages
PHASE_STARTS = 3  # of phase retrieval
GAIN = 0.8  # to which a wider band must lower what is unresolved or unexplained
PLENTY = 0.01  # a share beyond the band that is not worth the cost of a wide band's next level


@dataclass(frozen=True, eq=False)
class Found:
    """The solution, with the readings that it predicts and each sensor's weight."""

    solution: Solution
    predicted: np.ndarray
    weights: np.ndarray
    fitted: dict[str, np.ndarray | float]


class RecordStage:
    """Every method is collective."""

    def __init__(self, task: Task, on_mesh: bool) -> None:
        self.task, self.on_mesh, self.domain = task, on_mesh, task.geometry.coarse
        self.choices: dict[str, Choice] = {}

    def survey(self, shot: Shot) -> tuple[Cost, float, Ceiling]:
        """What bands cost, the first one's wavenumber, and the highest that is allowed."""
        task, record, comm = self.task, shot.record, self.domain.comm
        box = box_for(task, record.scales, record.duration, self.on_mesh)
        room = memory_per_rank(comm)
        cost = Cost(task, box, len(record.times), len(record.points), record.data.part, False)
        first = comm.bcast(math.sqrt(band.first_band_limit(task, shot, self.on_mesh)))
        top = from_root(comm, lambda: cost.ceiling(WIDEST * first, first / 4, room, shot.data.name))
        return cost, min(first, top.wavenumber), top

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began, task, coarse = perf_counter(), self.task, self.domain
        record = usable(shot.record, coarse, task.walls.shows("flux"), task.method.boundary, 0.0)
        cost, first, top = self.survey(shot)
        box, data = cost.box, record.data
        probes = probes_of(task, record.points, data.quantity, data.name)
        service = MeshService(task, record.scales, record.duration, data.quantity, data.name)
        crew = Crew(coarse.comm, service)

        def level_at(wavenumber: float) -> Level:
            return RecordLevel(box, record, probes, wavenumber, shot.unknown, crew, task)

        given = start and in_modes(task, box, first, start)
        with checkpoint.guarding():
            task.progress("Fitting", 0, None, "")
            saved = checkpoint.arrays()
            steps = (
                Ladder.unpack(saved) if saved else crew.lead(lambda: _first(level_at(first), given))
            )
            while True:
                steps = steps.within(task)
                remark = f"{steps.last.prediction:.2g} of the field is beyond the band"
                task.progress("Widening the band", steps.last.gradients, None, remark)
                checkpoint.offer(None, steps.pack)
                if steps.finished or steps.last.wavenumber >= top.wavenumber:
                    break
                wider = min(WIDER[coarse.dim] * steps.last.wavenumber, top.wavenumber)
                steps = crew.lead(lambda: _climbed(steps, level_at(wider)))  # noqa: B023
        task.progress("Drawing from the posterior", 0, None, "")
        found = crew.lead(lambda: self._finish(level_at(steps.last.wavenumber), steps.last, record))

        comparison = Comparison(record, found.predicted, found.weights)
        sensors = place_in_space(coarse, record.points, data.name)
        estimate, std, choices = estimate_of(
            task,
            box,
            found.solution,
            service,
            np.zeros(coarse.dim),
            sensors=sensors,
            fitted=found.fitted,
            phase_known=data.part != "intensity" and "gains" not in shot.unknown,
            predict=partial(as_measurements, comparison),
        )
        estimate = replace(estimate, observed=observed_facets(estimate.domain, sensors))
        share = estimate.observed @ estimate.domain.wall.measures / estimate.domain.boundary
        stopped = top if top.cause and not steps.finished else None
        diagnostics = _diagnostics(shot, found.solution, comparison, float(share), stopped)
        wavenumber = Choice(
            found.solution.wavenumber / coarse.length, "the band that holds the field"
        )
        choices = {"wavenumber": wavenumber} | choices
        diagnostics = with_mesh_error(task, estimate, replace(diagnostics, std=std))
        return Outcome(estimate, diagnostics, choices, perf_counter() - began)

    def _finish(self, level: Level, rung: Rung, record: ScreenedData) -> Found:
        rounds = ladder.settled(
            level, rung.parameters, np.ones(len(level.times), bool), adaptive=True
        )
        solution = solution_of(rounds, rung.gradients, self.task.method)
        last = rounds[-1]
        fitted: dict[str, np.ndarray | float] = {}
        for name, block in list(level.blocks.items())[1:]:
            deviation = solution.deviations.get(name, np.full(block.neutral.shape, np.nan))
            for key, value in block.report(
                last.parameters[name], deviation, record.factor / level.unit
            ).items():
                fitted[key] = record.of_every_sensor(value) if block.per_sensor else value
        predicted = level.unit * last.run.readings.astype(record.values.dtype)
        return Found(solution, predicted, last.weighting.weights.mean(0, float), fitted)


def _first(level: Level, given: np.ndarray | None) -> Ladder:
    """The first level's fit. Other starts are tried only if the obvious one fails."""
    count = len(level.times)
    tries: list[tuple[int, tuple[float, ...]]] = [(0, (1.0,))]
    if level.part == "intensity":
        tries += [(seed, SHARES) for seed in range(1, PHASE_STARTS)]
    elif level.box.takes_steps:
        tries.append((0, SHARES))
    fits, gradients = list[Rung](), 0
    for seed, shares in tries:
        if given is None or fits:
            parameters = _start(level, seed)
        else:
            parameters = level.neutral(given / np.float32(level.amplitude))
        for share in shares:
            used = np.arange(count) < max(share * count, 3)
            opening = level.part != "intensity"  # phase retrieval needs its prior from the start
            rounds = [fit(level, parameters, used, FIRST_STEPS, opening=opening)]
            rounds += ladder.settled(level, rounds[0].parameters, used, adaptive=False)
            parameters = rounds[-1].parameters
            gradients = gradients + sum(r.gradients for r in rounds)
        fits.append(_rung(rounds[-1], gradients))
        if not rounds[-1].misfit.exceeds(0.03 + fits[-1].prediction):
            break
    rung = replace(min(fits, key=lambda rung: rung.merit), gradients=gradients)
    return Ladder(rung, rung, _is_enough(rung))


def _climbed(steps: Ladder, level: Level) -> Ladder:
    before, every = steps.last, np.ones(len(level.times), bool)
    rounds = ladder.settled(
        level, level.carried(before.parameters, before.wavenumber), every, False
    )
    rung = _rung(rounds[-1], before.gradients + sum(found.gradients for found in rounds))
    # If neither falls, what fills the band's top is noise or a misfit, and not the field.
    gained = rung.prediction < GAIN * before.prediction or rung.training < GAIN * before.training
    return Ladder(rung, rung, _is_enough(rung) or not gained)


def _rung(found: Fit, gradients: int) -> Rung:
    """Its `training` is the misfit beyond the noise, and its `prediction` what is unresolved."""
    misfit, level = found.misfit, found.level
    excess = misfit.excess * misfit.exceeds(0.0)
    return Rung(
        level.wavenumber, found.parameters, excess, unresolved_in(found), misfit.total, gradients
    )


def _is_enough(rung: Rung) -> bool:
    return rung.prediction < PLENTY and rung.training < PLENTY + SECOND_STAGE_LOSS


def _start(level: Level, seed: int) -> Parameters:
    """The readings sent back through the linear equation. Intensities get a random field."""
    random = np.random.default_rng(seed)
    end = float(level.times[-1])
    falling = np.exp(-2 * (level.basis.wavenumbers / level.wavenumber) ** 2) * level.in_band
    c = (white(random, falling.shape) * falling).astype("c8")
    faint = np.float32(1e-4 / np.linalg.norm(c))  # so that the nonlinear term does nothing
    run = level.model(level.neutral(faint * c), end)[1]
    if level.part == "intensity":
        size = np.mean(np.abs(level.data)) / np.mean(np.abs(run.signal) ** 2 * level.present)
        return level.neutral(c * faint * np.float32(size**0.5))
    back = (run.adjoint(level.data)["field"] * level.in_band / level.sensitivity).astype("c8")
    again = run.tangent({"field": back}) * level.present
    size = np.vdot(again, level.data).real / (dot(again, again) + 1e-30)
    return level.neutral(back * np.float32(size))


def _diagnostics(
    shot: Shot, found: Solution, comparison: Comparison, share: float, stopped: Ceiling | None
) -> Diagnostics:
    """`share` is the observed one of the wall, and `stopped` what ended the band too early."""
    record = comparison.record
    misfit = found.misfit
    series = len(comparison.record.times) >= SERIES
    limit, dim = found.wavenumber**2, shot.task.geometry.coarse.dim
    # The top modes of a wide band hold noise too, which `spread` has counted already.
    own_tail = (
        found.unresolved if stopped else min(found.unresolved, misfit.excess + SECOND_STAGE_LOSS)
    )
    unresolved = max(own_tail, band.beyond(shot, limit))
    allowed = allowance(dim, record.data.quantity, truncated_in_time=True)
    failed = misfit.exceeds(allowed + spare_misfit(shot.task.method, dim) + unresolved)
    rough = spare_error(shot.task.method)  # the error of longer time steps
    signal = np.nanmean(np.abs(record.values) ** 2)
    total = math.sqrt(np.nanmean(np.abs(comparison.predicted - record.values) ** 2) / signal)
    noise = min(total, math.sqrt(np.mean(record.noise**2) / signal) or total)
    symptoms: Symptoms = {}
    if stopped or not failed:
        wavenumber = found.wavenumber / record.scales.length
        cause = (
            (stopped.cause, stopped.cure) if stopped else ("the noise", "Average several shots.")
        )
        symptoms["detail"] = {"outside": unresolved, "wavenumber": wavenumber, "limit": cause}
    if series and shot.spectrum.conjugate and failed:
        symptoms = {"conjugate": {}}
    elif failed and not stopped:
        symptoms["misfit"] = {"part": record.data.part}
    symptoms["spread"] = {
        "error": found.spread / math.sqrt(max(misfit.level, 1) if failed else 1),
        "noise": noise,
        "observed_share": share,
        "sensors": len(record.points),
        "quantity": record.data.quantity,
    }
    figures = {"noise": noise, "misfit": total, "unresolved": unresolved, "observed_share": share}
    beats = 0.0 if record.data.part == "intensity" else shot.lowest
    return Diagnostics(
        errors=Errors(
            found.spread,
            math.hypot(unresolved, rough),
            misfit.field_error(failed),
        ),
        figures=misfit.figures() | figures,
        symptoms=symptoms,
        record=shot.record,
        curves=shot.spectrum.curves((beats, beats + limit)) if series else {},
        findings=[*record.findings, *(s for s in record.suspects if s.kind == "loud")],
        comparison=comparison,
        misfit=misfit,
        fits=not failed,
    )
