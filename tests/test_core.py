"""The paper's method as a DOLFINx and PETSc user meets it: forms, a KSP, options and hooks."""

import json
import os

import numpy as np
import pytest
import ufl
from petsc4py import PETSc

import nls_fem
from benchmarks.reference import spectral
from helpers import (
    ROOT,
    cli,
    distance,
    error_of,
    interval,
    line_data,
    packet,
    python,
    solve,
    summary_of,
    write_case,
)


def pose(options=None, data=None, **settings):
    method = nls_fem.Method(**{"refine": False, "checks": False, "degree": 4, **settings})
    data = data or line_data().with_noise(0.05)
    return nls_fem.InverseProblem(
        interval(16), nls_fem.Equation(), data, method, petsc_options=options
    )


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_fast_solver_agrees_with_the_assembled_system(ranks):
    printed = python(ROOT / "tests/assembled_on_ranks.py", ranks=ranks).stdout
    gaps = json.loads(printed.splitlines()[-1])
    assert len(gaps) == 4 and max(gaps.values()) < 1e-7


def test_petsc_solves_every_step_and_watching_changes_nothing():
    problem, starts = pose(), []
    problem.ksp.setMonitor(lambda ksp, step, norm: starts.append(step == 0))
    watched, plain = problem.solve(), pose().solve()
    assert sum(starts) == len(plain.relative_change) > 2
    assert np.array_equal(watched.initial.x.array, plain.initial.x.array)
    assert isinstance(problem.ksp, PETSc.KSP) and problem.ksp.pc.getType() == "python"
    assert {"mass", "stiffness", "residual", "flux residual"} <= set(problem.forms)


def test_the_ksp_may_be_changed_between_solves():
    problem = pose(tolerance=1e-7)
    before = problem.solve()
    problem.ksp.setType("fgmres")
    after = problem.solve()
    assert distance(after.initial, before.initial) < 1e-5 and after.parameters["ksp"] == "fgmres"


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"pc_type": "sor"}, {"ksp_type": "bicg"}])
def test_an_option_that_cannot_work_says_what_can(options):
    with pytest.raises(nls_fem.InputError, match=r"pc_type must be python.*assembled"):
        pose(options).solve()


def test_options_on_the_command_line_and_in_the_environment(tmp_path):
    case = write_case(tmp_path)
    flags = (
        "-ksp_type",
        "minres",
        "-mat_mumps_icntl_14",
        "77",
        "-mat_mumps_icntl_4",
        "2",
        "-log_view",
    )
    environment = os.environ | {"PETSC_OPTIONS": "-ksp_converged_reason"}
    printed = cli("reconstruct", "-ksp_view", case, "--no-plots", *flags, env=environment).stdout
    for text in ("MINRES steps", "type: minres", "by MUMPS", " 77\n", "KSPSolve", "CONVERGED_RTOL"):
        assert text in printed
    assert not summary_of(tmp_path / "case-results")["warnings"]
    assert "load code" in cli("reconstruct", case, "-pc_python_type", "a.B", status=2).stderr


def test_the_papers_weight_may_be_written_out():
    def field(**weight):
        return pose(lam=3, epsilon=1e-2, tolerance=1e-7, **weight).solve().initial

    paper = field(beta=2, x0=[2.5])
    for weight in (lambda x: ufl.exp(6 / (x[0] - 2.5) ** 2), "exp(6 / (x - 2.5)**2)"):
        assert distance(field(weight=weight), paper) < 1e-5
    assert distance(field(weight="1"), paper) > 1e-3


def test_a_penalty_joins_the_functional():
    plain, held = (
        pose(epsilon=1e-9, tolerance=1e-7, penalty=penalty).solve()
        for penalty in (None, lambda u, v: 1e9 * ufl.inner(u, v) * ufl.dx)
    )
    assert np.abs(held.initial.x.array).max() < 0.01 * np.abs(plain.initial.x.array).max()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"weight": "x"}, "positive"),
        ({"weight": lambda x: x[0]}, "positive"),
        ({"weight": "1", "x0": [3]}, "no beta or x0"),
        ({"penalty": lambda u, v: ufl.inner(u.dx(0), v) * ufl.dx}, "Hermitian"),
        ({"penalty": lambda u, v: -ufl.inner(u, v) * ufl.dx}, "negative"),
        ({"penalty": lambda u, v: ufl.inner(u("+"), v("+")) * ufl.dS}, "dx and ds"),
        ({"penalty": lambda u, v: 0, "refine": True}, "no other fit"),
        ({"unknown": ["gains"]}, "needs the second stage"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        pose(**settings)


def test_a_weight_is_not_ignored_where_only_the_second_stage_can_run():
    data = line_data()
    intensities = nls_fem.Measurements(
        data.points, data.times, abs(data.flux) ** 2, part="intensity"
    )
    with pytest.raises(nls_fem.InputError, match="weight"):
        pose(data=intensities, weight="1", refine="auto")


def line(q=1.0, trap=0.0, correction=lambda mu: 0.0):
    box, times = spectral.Box((2.0,), 128, 1), np.linspace(0, 0.6, 2401)
    box.mu = box.mu + correction(box.mu)
    flux = spectral.simulate(box, packet, times, 3, lambda x, t: q, trap * box.x[0] ** 2)
    return nls_fem.Measurements(box.sensors, times, flux).with_noise(0.02)


def test_the_first_stage_fits_q_and_a_named_parameter():
    equation = nls_fem.Equation(potential="w * x**2", parameters={"w": 16})
    data, unknown = line(q=1.5, trap=20), ["q", "w"]
    result = solve("interval", data, equation, refine=False, checks=True, unknown=unknown)
    fitted = result.fitted
    assert (fitted["q_factor"], fitted["w"]) == pytest.approx((1.5, 20), rel=0.02)
    assert error_of(result, packet) < 0.01 and not result.warnings and "gradients" not in fitted
    assert distance(result.predict().flux, data.flux) < 0.03


def test_the_first_stage_fits_a_dispersion_relation():
    data = line(correction=lambda mu: 0.02 * mu - (2e-4 + 1e-4j) * mu**2)
    result = solve("interval", data, refine=False, checks=True, unknown=["dispersion"])
    found = [result.fitted[k] for k in ("dispersion_factor", "dispersion_k4", "damping_k4")]
    assert found[0] == pytest.approx(1.02, abs=2e-3)
    assert found[1:] == pytest.approx([-2e-4, 1e-4], rel=0.15)
    assert error_of(result, packet) < 0.01 and not result.warnings
    assert error_of(solve("interval", data, refine=False), packet) > 4 * error_of(result, packet)
