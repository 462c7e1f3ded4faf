"""The neural baseline: its residual on an exact solution, its samples, and a small training."""

import jax.numpy as jnp
import numpy as np
import pytest

import nls_fem
from helpers import MESHES, cli, summary_of, write_case
from nls_fem.baselines.collocation import Scatter
from nls_fem.baselines.network import residual
from nls_fem.baselines.pinn import Training


def test_the_residual_vanishes_on_a_soliton_and_not_beside_it():
    def soliton(z):
        along, across, t = 0.6 * z[:, 0] + 0.8 * z[:, 1], 0.8 * z[:, 0] - 0.6 * z[:, 1], z[:, 2]
        phase = 2 * across + (1 - 4 - 3) * t  # it moves along its crest, in a potential of 3
        return (
            jnp.sqrt(2) / jnp.cosh(along)[:, None] * jnp.stack([jnp.cos(phase), jnp.sin(phase)], 1)
        )

    z, one = jnp.asarray(np.random.default_rng(0).random((50, 3))), jnp.ones(50)
    assert np.abs(residual(soliton, z, 3.0, one, 3 * one)).max() < 1e-4
    assert np.abs(residual(soliton, z, 3.0, 1.1 * one, 3 * one)).max() > 0.1


def test_points_fill_a_curved_domain_evenly():
    domain = nls_fem.Geometry(MESHES / "annulus.geo").domain()
    scatter = Scatter(domain.mesh.basix_cell(), *domain.cell_nodes(), domain.cell_volumes())
    radii = np.linalg.norm(scatter(np.random.default_rng(0), 20_000), axis=1)
    assert radii.min() > 0.299 and radii.max() < 1.201
    assert np.mean(radii < 0.75) == pytest.approx((0.75**2 - 0.09) / 1.35, abs=0.01)


def test_the_defaults_are_the_papers():
    assert Training() == Training(
        layers=6,
        width=256,
        epochs=4000,
        learning_rate=1e-3,
        weights=(1, 20, 20),
        batches=(1024, 512, 512),
    )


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
