"""Files: measurements, VTK, stored results and checkpoints."""
