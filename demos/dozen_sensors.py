"""A dozen imperfect sensors, from their CSV files to a field with an error bar.

python demos/dozen_sensors.py

It first writes the two files, as a laboratory's logger would: where the sensors are, and a column
for each. The gains are uncalibrated, one sensor is loud, and the record has spikes and a -9999.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import nls_fem

stadium = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/stadium.geo")
equation = nls_fem.Equation(p=3, q=1)


def initial(x):
    return 2 * np.exp(-((x[0] + 0.25) ** 2 + x[1] ** 2) / 0.06 + 4j * x[1])


clean = nls_fem.simulate(stadium, equation, initial, 0.3, sensors=12).measurements
random, size = np.random.default_rng(0), np.abs(clean.values).mean()
gains = 1 + 0.1 * random.normal(size=12)
noise = random.normal(size=(len(clean.times), 24)).view(complex) * np.where(
    np.arange(12) == 4, 0.5, 0.03
)
values = clean.values * gains / gains.mean() * np.exp(0.5j * random.normal(size=12)) + size * noise
values[[50, 222], [1, 7]], values[300, 9] = 25 * size, -9999
if MPI.COMM_WORLD.rank == 0:
    names = ",".join(f"s{k}_real,s{k}_imag" for k in range(12))
    rows = np.c_[clean.times, values.view(float)]
    np.savetxt("where.csv", clean.points, "%.6f", ",", header="x,y", comments="")
    np.savetxt("logged.csv", rows, "%.8g", ",", header=f"t,{names}", comments="")

data = nls_fem.read_measurements("logged.csv", sensors="where.csv")
result = nls_fem.reconstruct(stadium, equation, data, nls_fem.Method(unknown=["gains"]))

nls_fem.save_result(result, "dozen-results", truth=initial, overwrite=True)
error = nls_fem.relative_error(result.initial, initial, up_to_phase=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", f"Expected {result.trust['expected_error']:.4f}", sep="\n")
    print(*result.warnings, *nls_fem.plot("dozen-results"), sep="\n")
