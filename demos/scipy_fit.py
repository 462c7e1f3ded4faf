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


def misfit_and_gradient(real_and_imaginary):
    u.x.array[:] = real_and_imaginary.view(complex)
    residual = model(u) - readings
    return np.vdot(residual, residual).real / 2, model.adjoint(u, residual).x.array.view(
        float
    ).copy()


start, options = np.zeros(2 * len(u.x.array)), {"maxiter": 40}
found = optimize.minimize(misfit_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
u.x.array[:] = found.x.view(complex)
print(f"Relative error {nls_fem.relative_error(u, initial):.4f}")
