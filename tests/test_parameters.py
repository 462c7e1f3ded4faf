"""A parameter that is a Constant has one value in all the terms of an equation."""

import numpy as np
from dolfinx import fem

import nls_fem
from helpers import interval, packet


def test_the_nonlinearity_follows_a_constant_that_is_changed_later():
    mesh = interval(20)
    constant = fem.Constant(mesh, 1.0)

    def equation(value):
        return nls_fem.Equation(nonlinearity="s / (1 + a * s)", parameters={"a": value})

    def readings(equation):
        return nls_fem.simulate(mesh, equation, packet, 0.02).measurements.values

    changed = equation(constant)
    constant.value = 3.0
    np.testing.assert_allclose(readings(changed), readings(equation(3.0)), atol=1e-10)
