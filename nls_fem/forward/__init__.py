"""The one forward model: unknowns, propagators, sensors and detectors, with their adjoints."""
