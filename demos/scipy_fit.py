"""A fit of your own, by SciPy and ForwardModel's gradient. Run: python demos/scipy_fit.py"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import optimize

import nls_fem

space = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 16, [-1, 1]), ("Lagrange", 4))
equation, times = nls_fem.Equation(p=3, q=1), np.linspace(0, 0.3, 300)
model, u = nls_fem.ForwardModel(space, equation, [-1, 1], times), fem.Function(space, dtype=complex)


def initial(x):
    return 2 * np.exp(-(x[0] ** 2) / 0.09 + 3j * x[0])


shot = nls_fem.simulate(space.mesh, equation, initial, sensors=[-1, 1], times=times, degree=4)
readings = shot.measurements.with_noise(0.02).values


# The unknowns are the coefficients of twelve sines, which keeps the field smooth.
k, x = np.pi / 2 * np.arange(1, 13), space.tabulate_dof_coordinates()[:, 0]
sines = np.sin(np.outer(x + 1, k)) / k


def misfit_and_gradient(real_and_imaginary):
    u.x.array[:] = sines @ real_and_imaginary.view(complex)
    residual = model(u) - readings
    gradient = sines.T @ model.adjoint(u, residual).x.array
    return np.vdot(residual, residual).real / 2, gradient.view(float)


start, options = np.zeros(2 * len(k)), {"maxiter": 20}
found = optimize.minimize(misfit_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
u.x.array[:] = sines @ found.x.view(complex)
print(f"Relative error {nls_fem.relative_error(u, initial):.4f}")
