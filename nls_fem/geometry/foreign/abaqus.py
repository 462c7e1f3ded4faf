"""Abaqus's input files. meshio's reader knows few types of element, and no scopes or surfaces."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nls_fem.geometry.foreign.listing import SHAPES, Block, Listing, shape_of
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import read_text

type Element = tuple[str, tuple[int, ...]]
"""A shape, and its nodes."""

DEEPEST = 10  # files that include one another
# These keywords make or move nodes and elements.
_GENERATORS = ("system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import")
_NO_CELLS = "MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP"
# The families of element types, whose group is a digit, and meshio's cell for each digit.
_FAMILIES = {
    r"(?:D?C|AC|DCC|EMC|FC)3D(\d+)": {
        4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 15: "wedge15",
        8: "hexahedron", 20: "hexahedron20",
    },
    r"(?:CP[SE]G?|CG?AX|DC2D|DCAX|AC2D|ACAX|EMC2D|M3D|R3D|SFM3D|D?S|STRI)(\d)": {
        3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9",
    },
    r"(?:T[23]D|DC1D|AC1D|R2D)(\d)": {2: "line", 3: "line3"},
    r"B[23](\d)": {1: "line", 2: "line3", 3: "line"},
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
    """A keyword with its options, in small letters but for their values, and its rows of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]
    of_assembly: bool  # whether it lies in the assembly, and outside its instance


def read(path: Path) -> Listing:
    cards = list(_cards(_text(path, [])))
    _require_plain(cards)
    listing, elements = _mesh([card for card in cards if not card.of_assembly])
    sets: dict[str, list[int]] = {}
    shown: dict[str, str] = {}
    of_part = {_name(card).lower() for card in cards if not card.of_assembly}
    for card in filter(_name, cards):
        name = _name(card)
        key = f"assembly.{name.lower()}" if card.of_assembly else name.lower()
        if card.of_assembly and name.lower() in of_part:
            name = f"Assembly.{name}"
        if card.keyword != "surface":
            sets.setdefault(key, []).extend(_members(card, sets))
            if "internal" not in card.options:
                shown.setdefault(key, name)
        elif card.options.get("type", "element").lower() == "element":
            rows = [(_named(row[0], sets, card), "".join(row[1:2])) for row in card.rows]
            faces = [face for numbers, side in rows for face in _faces(elements, numbers, side)]
            listing.groups.setdefault(name, []).extend(_blocks(faces))
    for key, name in shown.items():
        members = [elements[number] for number in sets[key] if number in elements]
        listing.groups.setdefault(name, []).extend(_blocks(members))
    return listing


def _name(card: _Card) -> str:
    """That of the surface or the set of elements that a card defines, if it does."""
    option = {"surface": "name", "elset": "elset", "element": "elset"}.get(card.keyword, "")
    return card.options.get(option, "")


def companions(path: Path) -> list[Path]:
    included: list[Path] = []
    _text(path, included)
    return included


def _text(path: Path, included: list[Path], depth: int = 0) -> str:
    """The file without comments, and with each file that it includes in its place."""
    if depth > DEEPEST:
        raise InputError("it includes itself.")
    text = re.sub(r"(?m)^\s*\*\*.*\n?", "", read_text(path))
    text = re.sub(r"(?m)^(\s*\*.*,)[ \t]*\n(?=\s*[A-Za-z])", r"\1", text)  # a continued keyword

    def insert(line: re.Match[str]) -> str:
        included.append(path.parent / line[2].strip(' "'))
        keyword = "" if line[1].strip().lower() == "include" else line[0]
        return f"{keyword}\n{_text(included[-1], included, depth + 1)}"

    return re.sub(r"(?im)^\s*\*([^,\n]*).*,\s*input\s*=\s*([^,\n]*).*", insert, text)


def _cards(text: str) -> Iterator[_Card]:
    of_assembly = False
    for block in re.split(r"(?m)^\s*\*", text)[1:]:
        lines = (line.rstrip(", \t") for line in block.split("\n") if line.strip())
        head, *rows = ([word.strip(' \t"') for word in line.split(",")] for line in lines)
        keyword = head[0].lower()
        pairs = (word.partition("=") for word in head[1:])
        options = {key.strip().lower(): value.strip(' "') for key, _, value in pairs}
        if keyword in ("assembly", "end instance", "instance", "end assembly"):
            of_assembly = keyword in ("assembly", "end instance")
        yield _Card(keyword, options, rows, of_assembly)


def _require_plain(cards: list[_Card]) -> None:
    """Refuse whatever would make the listed nodes and elements differ from the geometry."""
    keywords = [card.keyword for card in cards]
    moved = any(card.rows for card in cards if card.keyword == "instance")
    if moved or max(keywords.count("part"), keywords.count("instance")) > 1:
        raise InputError("its assembly moves or repeats parts. Write the input file without parts.")
    for card in cards:
        system = card.options.get("system", "R") if card.keyword == "node" else "R"
        generates = card.keyword in _GENERATORS and (card.rows or card.keyword != "system")
        if generates or system.upper() != "R":
            what = f"*{card.keyword.upper()}" if generates else f"*NODE, SYSTEM={system}"
            raise InputError(
                f"{what} is not supported. Write every node and element out, in Cartesian "
                "coordinates."
            )
        if card.keyword == "element" and card.of_assembly and _cell(card):
            raise InputError("its assembly has *ELEMENT of its own. Write it without parts.")


def _cell(card: _Card) -> str | None:
    """meshio's name for a card's elements, or None if they are no cells."""
    kind = card.options.get("type", "").upper()
    for family, cells in _FAMILIES.items():
        if (found := re.match(family, kind)) and int(found[1]) in cells:
            return cells[int(found[1])]
    if not re.match(_NO_CELLS, kind):
        raise InputError(f"it has elements of the type {kind}, which is not supported.")
    return None


def _mesh(cards: list[_Card]) -> tuple[Listing, dict[int, Element]]:
    """The cells, and each by its number."""
    nodes = [[*row, "", ""][:4] for card in cards if card.keyword == "node" for row in card.rows]
    index = {int(row[0] or 0): k for k, row in enumerate(nodes)}
    # A coordinate may be blank, or have Fortran's exponent, as in 1.0D-3.
    points = [float(x.lower().replace("d", "e") or 0) for row in nodes for x in row[1:]]
    listing = Listing(np.reshape(points, (-1, 3)), [])
    elements: dict[int, Element] = {}
    for card in (card for card in cards if card.keyword == "element"):
        cell = _cell(card)
        if cell is None:
            kind = card.options["type"]
            listing.notes.append(f"Elements of the type {kind} are no cells, and were left out.")
            continue
        table = _element_table(card, cell)
        rows = np.vectorize(index.__getitem__, otypes=[int])(table[:, 1:])
        if cell == "line3":
            rows = rows[:, [0, 2, 1]]  # the ends come first
        shape = shape_of(cell)
        listing.blocks.append((shape, rows))
        for number, row in zip(table[:, 0].tolist(), rows.tolist(), strict=True):
            elements[number] = (shape, tuple(row))
    return listing, elements


def _element_table(card: _Card, cell: str) -> np.ndarray:
    """A row for each element, with its number and its nodes'. It may take several lines."""
    from meshio._common import num_nodes_per_cell

    numbers = [int(word) for row in card.rows for word in row if word]
    if len(numbers) % (num_nodes_per_cell[cell] + 1):
        raise ValueError("Expected number of data items does not match element type")
    return np.reshape(numbers, (-1, num_nodes_per_cell[cell] + 1))


def _members(card: _Card, sets: dict[str, list[int]]) -> list[int]:
    """The numbers of the elements that a card defines, or puts in a set."""
    if card.keyword == "element":
        cell = _cell(card)
        return _element_table(card, cell)[:, 0].tolist() if cell else []
    words = [word for row in card.rows for word in row if word]
    if "generate" not in card.options:
        return [number for word in words for number in _named(word, sets, card)]
    ranges = ([*map(int, row), 1][:3] for row in card.rows)
    return [number for first, last, step in ranges for number in range(first, last + 1, step)]


def _named(word: str, sets: dict[str, list[int]], card: _Card) -> list[int]:
    """An element's number, or a set's members. Either may follow the name of an instance."""
    name = word.lower()
    if card.of_assembly and "instance" not in card.options and f"assembly.{name}" in sets:
        return sets[f"assembly.{name}"]
    name = name if name in sets else name.rpartition(".")[2]
    return [int(name)] if name.isdigit() else sets[name]


def _faces(elements: dict[int, Element], numbers: list[int], side: str) -> list[Element]:
    """One side of each element, or without a side their free faces. A shell is its own face."""

    def all_of(shape: str, nodes: tuple[int, ...]) -> list[Element]:
        faces = [tuple(nodes[int(k)] for k in corners) for corners in _FACES[shape].split()]
        return [({2: "line", 3: "triangle", 4: "quadrangle"}[len(face)], face) for face in faces]

    members = [elements[number] for number in numbers]
    if re.fullmatch(r"(?i)[se]\d", side):
        return [all_of(*element)[int(side[1]) - 1] for element in members]
    top = max(SHAPES[shape][0] for shape, _ in elements.values())
    if side or top == 1:
        return members
    cells = [element for element in elements.values() if SHAPES[element[0]][0] == top]
    uses = Counter(frozenset(face) for cell in cells for _, face in all_of(*cell))
    faces = []
    for shape, nodes in members:
        faces += all_of(shape, nodes) if SHAPES[shape][0] == top else [(shape, nodes)]
    return [(shape, nodes) for shape, nodes in faces if uses[frozenset(nodes)] < 2]


def _blocks(elements: list[Element]) -> list[Block]:
    kinds: dict[tuple[str, int], list[tuple[int, ...]]] = {}
    for shape, nodes in elements:
        kinds.setdefault((shape, len(nodes)), []).append(nodes)
    return [(shape, np.array(rows)) for (shape, _), rows in kinds.items()]
