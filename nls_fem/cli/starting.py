"""The command `init`: write out a case to start from, or one of the demos."""

from __future__ import annotations

import os
import re
import shlex
from argparse import Namespace
from pathlib import Path

from nls_fem.runtime.errors import InputError
from nls_fem.runtime.toolchain import launch

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the demos and their geometries. In a clone they lie beside the package.
EXAMPLES = PACKAGE / "examples" if (PACKAGE / "examples").is_dir() else PACKAGE.parent
RUNNERS = {".toml": "nls-fem run", ".py": "python", ".ipynb": "jupyter lab"}


def init(arguments: Namespace) -> int:
    if launch()[0]:
        return 0  # under mpiexec, the first rank does it
    if arguments.demo is not None:
        files = _demo(arguments.demo)
    elif arguments.path is None:
        raise InputError("init needs a folder, or --demo NAME.")
    else:
        template = PACKAGE / "cli" / "template"
        files = {name: (template / name).read_text("utf-8") for name in ("case.toml", "domain.geo")}
    main = Path(next(iter(files)))
    folder: Path = arguments.path or Path(main.stem)
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot write here: {error.strerror}.") from None
    command = f"{RUNNERS[main.suffix]} {shlex.quote(str(folder / main))}"
    print(f"Wrote {', '.join(files)}. Next: {command}")
    return 0


def _demo(name: str) -> dict[str, str]:
    """The texts of a demo and of the files that it reads, which it then finds beside itself."""
    demos = {file.stem: file for file in (EXAMPLES / "demos").glob("*") if file.suffix in RUNNERS}
    if (file := demos.get(Path(name).stem)) is None:
        raise InputError(f"There is no demo {name!r}. There are: {', '.join(sorted(demos))}.")
    text = file.read_text("utf-8")
    meshes = re.findall(r"meshes/([\w-]+\.geo)", text)
    text = text.replace("../meshes/", "").replace("demos/", "")
    text = text.replace('parents[1] / "meshes/', 'parent / "')
    others = [EXAMPLES / "meshes" / mesh for mesh in meshes]
    others += [table for table in file.parent.glob("*.csv") if table.name in text]
    return {file.name: text} | {other.name: other.read_text("utf-8") for other in others}
