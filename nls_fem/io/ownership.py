"""Which files the program may replace or delete: those that it wrote, and that no case reads.

A folder's ledger lists the files that were written there, each with a checksum. So a file that a
user has since replaced or edited is the user's. All of this is for one rank, without MPI.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError

LEDGER = ".nls-fem.json"
RESULT_FILES = (
    "summary.json", "result.npz", "initial.vtu", "initial-plain.vtu", "field.pvd",
    "sensors.vtu", "wall.vtu", "report.png", "slices.png", "field.gif",
)  # fmt: skip
FRAME_FILES = "field/frame-[0-9][0-9][0-9][0-9]*vtu"
READINGS_FILE = "flux.npz"


def checksum(file: Path) -> str:
    content = file.read_bytes()
    return f"{len(content)}-{zlib.crc32(content):08x}"


def has_members(file: Path, *names: str) -> bool:
    """Whether a file is an archive of arrays that has our stamp, and these arrays."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        return {f"{name}.npy" for name in ("format_version", *names)} <= set(archive.namelist())
    return False


def result_files(folder: Path) -> list[Path]:
    """The files in a folder that have the names of a result's, whoever wrote them."""
    named = [folder / name for name in RESULT_FILES if os.path.lexists(folder / name)]
    return named + sorted([*folder.glob(FRAME_FILES), *folder.glob("simulated-*.npz")])


def readings_files(folder: Path, components: Collection[str]) -> dict[str, Path]:
    """Where each component's simulated readings go."""
    if len(components) == 1:
        return dict.fromkeys(components, folder / READINGS_FILE)
    return {name: folder / f"simulated-{name}.npz" for name in components}


def read_ledger(folder: Path) -> dict[str, str]:
    """Each written file's checksum, by its path within the folder."""
    path = folder / LEDGER
    if not os.path.lexists(path):
        return {str(file.relative_to(folder)): checksum(file) for file in _unlisted_result(folder)}
    try:
        return dict(json.loads(path.read_bytes())["written"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is not nls-fem's list of its files. Delete it.") from None


def _unlisted_result(folder: Path) -> list[Path]:
    """The files of a result from a release that kept no ledger. Its summary vouches for them."""
    summary = summary_in(folder)
    if not summary:
        return []
    simulated = "simulation" in summary or "mass" in summary
    files = result_files(folder) + ([folder / READINGS_FILE] if simulated else [])
    return [
        file for file in files if file.is_file() and (file.suffix != ".npz" or has_members(file))
    ]


def summary_in(folder: Path) -> dict[str, object]:
    """The folder's summary.json if it is one of ours, and else nothing."""
    with suppress(OSError, ValueError):
        summary = json.loads((folder / "summary.json").read_bytes())
        if isinstance(summary, dict) and {"nls_fem", "format_version"} <= set(summary):
            return summary
    return {}


def write_ledger(folder: Path, written: dict[str, str]) -> None:
    with drafted(folder / LEDGER) as draft:
        draft.write_text(json.dumps({"written": written}, indent=1))


def own_among(folder: Path, files: Iterable[Path]) -> list[Path]:
    """Those of a folder's files that are as the program wrote them."""
    ledger = read_ledger(folder)

    def is_own(file: Path) -> bool:
        listed = ledger.get(str(file.relative_to(folder)))
        if not listed or not file.is_file() or file.is_symlink():
            return False
        return checksum(file) == listed

    return list(filter(is_own, files))


def require_replaceable(
    files: Iterable[Path], own: Collection[Path], inputs: Collection[Path] = ()
) -> None:
    """Refuse to go on if one of these files exists, and is an input or not among our own."""
    read = {file.resolve() for file in inputs}
    elsewhere = advice.either("write to another place", "choose another place with -o")
    for file in filter(os.path.lexists, files):
        if file.resolve() in read:
            raise InputError(f"{file}: the case reads this file. Move it, or {elsewhere}.")
        if file not in own:
            raise InputError(
                f"{file}: nls-fem did not write this file, or it has changed since, so it is "
                f"never replaced. Move it, or {elsewhere}."
            )


def claim_file(path: Path, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Refuse, before any work is done, a single file that may not or cannot be written."""
    if path.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write a file here.")
    require_replaceable([path], own_among(path.parent, [path]), inputs)
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already. Pass --overwrite to replace it.")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A draft of a single file, which takes its place and enters the ledger if all goes well."""
    claim_file(path, overwrite)
    written = read_ledger(path.parent)
    with drafted(path) as draft:
        yield draft
        claim_file(path, overwrite)
        written[path.name] = checksum(draft)
    write_ledger(path.parent, written)


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A new file with the same suffix, which is renamed to `path` if the block ends well."""
    draft = path.with_name(f".nls-fem-{os.getpid()}-{path.name}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(file: Path) -> None:
    """Have the disk take the file now, so that a lack of room shows before anything is replaced."""
    with file.open("rb") as handle:
        os.fsync(handle.fileno())
