"""Run the demos that the manual shows, and draw their reports again."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import nls_fem

ROOT = Path(__file__).resolve().parents[1]
DEMOS = "hole.toml", "camera.py", "stirred_condensate.py", "two_components.toml", "fibre_spectra.py"


def draw(demo: Path, folder: Path) -> None:
    case = ["-m", "nls_fem", "run", demo, "-o", "results", "--no-plots"]
    subprocess.run(
        [sys.executable, *(case if demo.suffix == ".toml" else [demo])], cwd=folder, check=True
    )
    report = nls_fem.plot(next(folder.glob("*results")))[0]
    with Image.open(report) as picture:
        if demo.stem == "stirred_condensate":  # its first row heads the README
            row = picture.crop((0, 0, picture.width, round(0.275 * picture.height)))
            row.convert("RGB").save(ROOT / "docs/images/vortex.webp", quality=88)
            return
        picture.thumbnail((1200, 1200))
        picture.convert("RGB").save(ROOT / "docs/images" / f"{demo.stem}.webp", quality=88)


if __name__ == "__main__":
    for name in sys.argv[1:] or DEMOS:
        with tempfile.TemporaryDirectory() as scratch:
            draw(ROOT / "demos" / name, Path(scratch))
