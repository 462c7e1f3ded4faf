"""Abaqus's input files: nodes, elements, sets of elements, and surfaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nls_fem.errors import InputError
from nls_fem.geometry.foreign.listing import SHAPES, Block, Listing
from nls_fem.runtime.text import read_text

DEEPEST = 10  # files that include one another
# For each dimension, the names of element types, in which the group is the number of nodes.
_TYPES = {
    3: r"(?:D?C|AC|DCC|EMC|FC)3D(\d+)",
    2: r"(?:CP[SE]G?|CG?AX|DC2D|DCAX|AC2D|ACAX|EMC2D|M3D|R3D|SFM3D|D?S|STRI)(\d)",
    1: r"(?:T[23]D|DC1D|AC1D|R2D)(\d)",
}
_BEAMS = {"B21": 2, "B22": 3, "B23": 2, "B31": 2, "B32": 3, "B33": 2}
_SHAPES = {
    1: {2: "line", 3: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quadrangle", 8: "quadrangle", 9: "quadrangle"},
    3: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism",
        8: "hexahedron", 20: "hexahedron"},
}  # fmt: skip
_FACES = {  # the corners of S1, S2 and so on
    "triangle": "01 12 20",
    "quadrangle": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0143 1254 2035",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}


@dataclass
class _Card:
    """A keyword with its options, in small letters but for their values, and its lines of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]


def read(path: Path) -> Listing:
    cards = list(_cards(path))
    instances = [card for card in cards if card.keyword == "instance"]
    if (
        len(instances) > 1
        or sum(c.keyword == "part" for c in cards) > 1
        or any(c.rows for c in instances)
    ):
        raise InputError("its assembly moves or repeats parts. Write the input file without parts.")
    rows = [row for card in cards if card.keyword == "node" for row in card.rows]
    index = {int(row[0]): k for k, row in enumerate(rows)}
    points = [
        [float(x.lower().replace("d", "e") or 0) for x in [*row[1:], "", "", ""][:3]]
        for row in rows
    ]
    listing = Listing(np.reshape(points, (-1, 3)), [])

    elements: dict[int, tuple[str, list[int]]] = {}
    sets: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for card in cards:
        name = card.options.get("name" if card.keyword == "surface" else "elset", "")
        name = spellings.setdefault(name.lower(), name)
        if card.keyword == "element":
            elements |= (found := _elements(card, index, listing.notes))
            sets.setdefault(name.lower(), []).extend(found)
        elif card.keyword == "elset":
            sets.setdefault(name.lower(), []).extend(_members(card, sets))
        elif card.keyword == "surface" and card.options.get("type", "element").lower() == "element":
            faces = [_face(elements[n], row[1:]) for row in card.rows for n in _named(row[0], sets)]
            listing.groups.setdefault(name, []).extend(_blocks(faces))
    listing.blocks = _blocks(list(elements.values()))
    internal = {c.options.get("elset", "").lower() for c in cards if "internal" in c.options}
    for key in [key for key in sets if key and key not in internal]:
        members = [elements[number] for number in sets[key] if number in elements]
        listing.groups.setdefault(spellings[key], []).extend(_blocks(members))
    return listing


def companions(path: Path) -> list[Path]:
    names = re.findall(r"(?im)^\s*\*[a-z].*,\s*input\s*=\s*([^,\n]*)", read_text(path))
    return [path.parent / name.strip(' "') for name in names]


def _cards(path: Path) -> Iterator[_Card]:
    card = _Card("", {})
    for line in _lines(path, 0):
        words = [word.strip(' \t"') for word in line.rstrip(", \t").split(",")]
        if not line.startswith("*"):
            card.rows.append(words)
            continue
        yield card
        pairs = (word.partition("=") for word in words[1:])
        card = _Card(
            words[0][1:].strip().lower(), {k.strip().lower(): v.strip(' "') for k, _, v in pairs}
        )
    yield card


def _lines(path: Path, depth: int) -> Iterator[str]:
    """Those that are no comments, with each included file in its place."""
    if depth > DEEPEST:
        raise InputError("it includes itself.")
    text = re.sub(r"(?m)^\s*\*\*.*\n?", "", read_text(path))
    text = re.sub(r"(?m)^(\s*\*.*,)[ \t]*\n(?=\s*[A-Za-z])", r"\1", text)  # a continued keyword
    for line in filter(None, map(str.strip, text.split("\n"))):
        if not re.match(r"(?i)\*\s*include", line):
            yield line
        if included := re.match(r"(?i)\*.*,\s*input\s*=\s*([^,]*)", line):
            yield from _lines(path.parent / included[1].strip(' "'), depth + 1)


def _elements(
    card: _Card, index: dict[int, int], notes: list[str]
) -> dict[int, tuple[str, list[int]]]:
    """Each element's shape and nodes, by its number."""
    kind = card.options.get("type", "").upper()
    known = [(dim, int(m[1])) for dim, names in _TYPES.items() if (m := re.match(names, kind))]
    dim, count = known[0] if known else (1, _BEAMS.get(kind[:3], 0))
    if count not in _SHAPES[dim]:
        if not re.match("MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP", kind):
            raise InputError(f"it has elements of the type {kind}, which is not supported.")
        notes.append(f"Elements of the type {kind} are no cells, and were left out.")
        return {}
    rows = np.array(card.words, int).reshape(-1, count + 1)
    nodes = rows[:, [1, 3, 2]] if (dim, count) == (1, 3) else rows[:, 1:]  # its midpoint is second
    if missing := set(nodes.ravel().tolist()) - set(index):
        raise InputError(
            f"damaged: an element refers to node {min(missing)}, which it does not hold."
        )
    numbered = zip(rows[:, 0].tolist(), nodes.tolist(), strict=True)
    return {number: (_SHAPES[dim][count], [index[n] for n in own]) for number, own in numbered}


def _members(card: _Card, sets: dict[str, list[int]]) -> list[int]:
    if "generate" not in card.options:
        return [number for word in card.words if word for number in _named(word, sets)]
    ranges = ([*map(int, row), 1][:3] for row in card.rows)
    return [number for first, last, step in ranges for number in range(first, last + 1, step)]


def _named(word: str, sets: dict[str, list[int]]) -> list[int]:
    """An element's number, or a set's members. Either may follow the name of an instance."""
    name = word.lower() if word.lower() in sets else word.rpartition(".")[2].lower()
    return [int(name)] if name.isdigit() else sets[name]


def _face(element: tuple[str, list[int]], side: list[str]) -> tuple[str, list[int]]:
    """One face of an element, or the element itself if it is a shell or a line."""
    shape, nodes = element
    if not (side and re.fullmatch(r"(?i)[se]\d", side[0])):
        return element
    corners = _FACES[shape].split()[int(side[0][1]) - 1]
    return _SHAPES[SHAPES[shape][0] - 1][len(corners)], [nodes[int(corner)] for corner in corners]


def _blocks(elements: list[tuple[str, list[int]]]) -> list[Block]:
    kinds: dict[tuple[str, int], list[list[int]]] = {}
    for shape, nodes in elements:
        kinds.setdefault((shape, len(nodes)), []).append(nodes)
    return [(shape, np.array(rows)) for (shape, _), rows in kinds.items()]
