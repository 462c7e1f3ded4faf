"""Run studies by name: `python -m benchmarks rivals paper`. Results go to benchmarks/output."""

import argparse
import os
from importlib import import_module

STUDIES = (
    "rivals", "tuning", "direct", "libraries", "startup", "scaling", "ranks", "refinement",
    "stepping", "solid", "fichera", "stacks", "forecast",
    "paper", "differences", "pinn", "shapes", "contraction", "stability", "ingredients",
    "amplitude", "walls", "trust", "roughness", "causes", "wideband", "coverage",
    "intensities", "design", "beams", "camera", "engines", "scans",
)  # fmt: skip

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=STUDIES)
    for name in parser.parse_args().names:
        import_module(f"benchmarks.{name}").main()
