"""Give Gmsh only files that cannot make it run a command or write a file.

A .geo file is a script. Gmsh also runs as a script any file whose header it does not know, and a
`NAME.opt` beside any file that it opens. So it never opens the user's file: it gets a copy of a
data file, or a cleaned copy of a script, in a folder that holds nothing else.
"""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import read_text, require_file

CAD_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs", ".xao")
MESH_SUFFIXES = (".msh", ".med", ".unv", ".mesh", ".bdf", ".nas")
# Gmsh knows these by their names' ends, and so never takes them for scripts.
_DATA_SUFFIXES = (*CAD_SUFFIXES, *MESH_SUFFIXES, ".stl", ".vtk", ".ply", ".off")
GUARD = "@@"  # goes into a forbidden word within a string, and comes out of the groups' names again
_MESH_HEADERS = (b"$MeshFormat", b"$Comments", b"$NO")
_MOST_FILES = 200

_STRING = r"\"[^\"]*\"|'[^']*'"
_COMMENT = re.compile(rf"{_STRING}|(/\*.*?\*/|//[^\n]*)", re.DOTALL)
_OUTPUT = re.compile(
    rf"{_STRING}|(\b(?:(?:Save|Print|Printf|CreateDir|Exit|Sleep)\b(?!\s*[.=])|Mesh\s+\d)"
    rf"(?:{_STRING}|[^;\"'])*+;)"
)
_READ = re.compile(
    rf"\b(Include|MergeWithBoundingBox|Merge|ShapeFromFile|ListFromFile)([\s(]*)({_STRING})"
    r"(?=[\s)]*[;,}])"
)
# Broken up in strings, so that no quirk of Gmsh's lexer can turn a string into a command.
_FORBIDDEN = re.compile(
    r"(?<![A-Za-z_])(System|SystemCall|NonBlockingSystemCall|OnelabRun|ExternalProcess|CommandLine"
    r"|StringToName|S2N|Plugin|Printf|CreateDir|(?:Save|Print)(?!\s*\.)|Solver(?=\s*\.)"
    r"|Include|Merge|MergeWithBoundingBox|LogFileName)(?!\w)"
)
_STRUCTURE = re.compile(rf"{_STRING}|(\b(?:Transfinite|Layers|Recombine|QuadTri\w+)\b[^;]*;)")
_PERIODIC = re.compile(rb"\$Periodic\b.*?\$EndPeriodic\s*", re.DOTALL)
_READ_OR_STRING = re.compile(rf"{_READ.pattern}|{_STRING}")


class Stage:
    """A scratch folder that stands in for the user's files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.originals: dict[str, Path] = {}

    def add(self, path: Path) -> Path:
        """The stand-in for a geometry file, and for those that it reads."""
        require_file(path)
        if len(self.originals) >= _MOST_FILES:
            raise InputError(f"{path}: includes itself, or more than {_MOST_FILES} files.")
        suffix = path.suffix.lower()
        staged = self.folder / f"{len(self.originals)}{suffix}"
        self.originals[str(staged)] = path
        if suffix == ".msh":
            _stage_mesh(path, staged)
        elif suffix in _DATA_SUFFIXES:
            shutil.copyfile(path, staged)
        else:
            staged = staged.with_suffix(".geo")
            self.originals[str(staged)] = path
            staged.write_text(self._clean(path) + "\n", encoding="utf-8")
        return staged

    def _clean(self, path: Path) -> str:
        """The script without comments and output, line for line, reading staged files only."""
        script = _OUTPUT.sub(_blank, _COMMENT.sub(_blank, read_text(path)))
        script = _READ_OR_STRING.sub(_guarded, script)
        rest = _READ.sub(lambda read: " " + "\n" * read[0].count("\n"), script)
        if found := _FORBIDDEN.search(rest):
            line = rest.count("\n", 0, found.start()) + 1
            word = found[1]
            cause = (
                f"{word} needs a plain file name in quotes"
                if word.startswith(("Include", "Merge"))
                else f"the word {word} is not allowed, since it could run a command"
            )
            raise InputError(f"{path}, line {line}: {cause}.")

        def redirect(read: re.Match[str]) -> str:
            target = path.parent / read[3][1:-1]
            if not target.exists() and (path.parent / target.name).exists():
                target = path.parent / target.name  # an unrolled script names it by its old path
            staged = self.add(target)
            if read[1] == "Include" and staged.suffix != ".geo":
                raise InputError(f"{path}: Include reads scripts; use Merge for {target.name}.")
            return f'{read[1]}{read[2]}"{staged}"'

        return _READ.sub(redirect, script)

    def _scripts(self) -> dict[Path, str]:
        paths = [path for path in self.folder.glob("*.geo*") if path.suffix != ".xao"]
        return {path: path.read_text(encoding="utf-8") for path in paths}

    @property
    def structured(self) -> bool:
        """Whether a script fixes numbers of cells."""
        found = (match for text in self._scripts().values() for match in _STRUCTURE.finditer(text))
        return any(match[1] and not match[1].startswith("Recombine") for match in found)

    def unstructured(self) -> AbstractContextManager[None]:
        """Leave those commands out for a while. Gmsh's `removeConstraints` keeps a script's."""
        scripts = self._scripts()
        return _changed({k: _STRUCTURE.sub(_blank, text).encode() for k, text in scripts.items()})

    def without_periodic_sides(self) -> AbstractContextManager[None]:
        """Leave that section out of the meshes for a while."""
        meshes = self.folder.glob("*.msh")
        return _changed({path: _PERIODIC.sub(b"", path.read_bytes()) for path in meshes})

    def translate(self, message: str) -> str:
        """Gmsh's message, about the user's files."""
        for staged, original in self.originals.items():
            message = message.replace(staged, original.name)
        return message


@contextmanager
def _changed(contents: dict[Path, bytes]) -> Iterator[None]:
    before = {path: path.read_bytes() for path in contents}
    try:
        for path, content in contents.items():
            path.write_bytes(content)
        yield
    finally:
        for path, content in before.items():
            path.write_bytes(content)


def _stage_mesh(path: Path, staged: Path) -> None:
    with path.open("rb") as file:
        plain = file.read(16).startswith(_MESH_HEADERS)
    if plain:
        shutil.copyfile(path, staged)
        return
    text = read_text(path).lstrip().encode()
    if not text.startswith(_MESH_HEADERS):
        raise InputError(f"{path}: not a Gmsh mesh, which starts with $MeshFormat.")
    staged.write_bytes(text)


def _guarded(match: re.Match[str]) -> str:
    """A string with its forbidden words broken up, unless it names a file."""
    if match[1]:
        return match[0]
    return _FORBIDDEN.sub(lambda word: word[0][:2] + GUARD + word[0][2:], match[0])


def _blank(match: re.Match[str]) -> str:
    """A matched string as it is, or only the line breaks of anything else."""
    return match[0] if match[1] is None else " " + "\n" * match[0].count("\n")
