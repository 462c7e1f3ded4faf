"""Read a result folder's summary. This needs neither MPI nor DOLFINx."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from nls_fem.errors import InputError
from nls_fem.io.folder import recover
from nls_fem.io.versions import require_known
from nls_fem.text import read_text


def read_summary(folder: Path) -> dict[str, Any]:
    recover(folder)
    path = folder / "summary.json"
    if not path.is_file():
        raise InputError(f"{folder}: not a result folder, since it has no summary.json.")
    try:
        summary = json.loads(read_text(path))
        version = summary["format_version"]
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged, or not written by nls-fem ({error}).") from None
    require_known(version, path)
    return summary
