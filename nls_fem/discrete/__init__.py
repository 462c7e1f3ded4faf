"""What all solvers share: forms, matrices, eigenmodes, the time basis, what a sensor reads."""
