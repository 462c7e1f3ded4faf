"""The engine of time steps keeps the states of every run, so a gradient repeats none of them."""

import pytest
from test_model import modelled, series

import nls_fem
from nls_fem.forward.stepping import MeshPropagator


@pytest.mark.parametrize("count", [1, 4])
def test_a_gradient_repeats_no_forward_run(count, monkeypatch):
    data = [series(samples=60).taken_with(amplitude=1 - k / 10) for k in range(count)]
    model, parameters = modelled("steps", nls_fem.Equation(), data)
    runs, propagate = [], MeshPropagator.__call__

    def counted(self, *arguments):
        runs.append(self)
        return propagate(self, *arguments)

    monkeypatch.setattr(MeshPropagator, "__call__", counted)
    evaluation = model(parameters)
    evaluation.adjoint(evaluation.readings, ["field"])
    assert len(runs) == count
