"""The neural baseline: its residual on an exact solution, its samples, and a small training."""

import jax.numpy as jnp
import numpy as np
import pytest

import nls_fem
from helpers import MESHES, cli, line_data, solve, summary_of, write_case
from nls_fem.baselines.collocation import Scatter
from nls_fem.baselines.network import residual
from nls_fem.model.nonlinearity import PowerLaw


def test_the_residual_vanishes_on_a_soliton_and_not_beside_it():
    def soliton(z):
        along, across, t = 0.6 * z[:, 0] + 0.8 * z[:, 1], 0.8 * z[:, 0] - 0.6 * z[:, 1], z[:, 2]
        phase = 2 * across + (1 - 4 - 3) * t  # it moves along its crest, in a potential of 3
        return (
            jnp.sqrt(2) / jnp.cosh(along)[:, None] * jnp.stack([jnp.cos(phase), jnp.sin(phase)], 1)
        )

    z, one = jnp.asarray(np.random.default_rng(0).random((50, 3))), jnp.ones(50)
    assert np.abs(residual(soliton, z, PowerLaw(3.0), one, 3 * one)).max() < 1e-4
    assert np.abs(residual(soliton, z, PowerLaw(3.0), 1.1 * one, 3 * one)).max() > 0.1


def test_points_fill_a_curved_domain_evenly():
    domain = nls_fem.Geometry(MESHES / "annulus.geo").domain()
    scatter = Scatter(domain.mesh.basix_cell(), *domain.cell_nodes(), domain.cell_volumes())
    radii = np.linalg.norm(scatter(np.random.default_rng(0), 20_000), axis=1)
    assert radii.min() > 0.299 and radii.max() < 1.201
    assert np.mean(radii < 0.75) == pytest.approx((0.75**2 - 0.09) / 1.35, abs=0.01)


@pytest.mark.slow
def test_the_network_is_reached_from_python_and_heeds_its_settings():
    def losses(**settings):
        small = {"layers": 1, "width": 8, "epochs": 3, "batches": (8, 8, 8)} | settings
        return np.array(solve("interval", line_data(), solver="pinn", **small).residual)

    assert len(losses()) == 3
    assert losses(weights=(2, 40, 40))[0] == pytest.approx(2 * losses()[0], rel=1e-5)


@pytest.mark.slow
def test_a_small_network_learns_a_mode_on_two_ranks(tmp_path):
    times = np.linspace(0, 0.5, 100)
    flux = -np.pi / 2 * np.outer(np.exp(-0.25j * np.pi**2 * times), [1, 1])
    extra = (
        '[initial]\nu0 = "cos(pi * x / 2)"\n[method]\nsolver = "pinn"\n[pinn]\nlayers = 2\n'
        "width = 24\nepochs = 800\nlearning_rate = 0.01\nbatches = [64, 32, 32]\n"
        "weights = [1, 1, 1]"
    )
    data = nls_fem.Measurements([-1, 1], times, flux)
    case = write_case(tmp_path, extra, data=data, equation="p = 3\nq = 0")
    cli("reconstruct", case, "-o", tmp_path / "out", ranks=2)
    summary = summary_of(tmp_path / "out")
    assert summary["error"] < 0.1 and summary["residual"][-1] < 0.01 * summary["residual"][0]
    assert {"initial.vtu", "field.pvd", "report.png"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }
