"""What people and programs call the columns of a table, and the arrays of a file."""

from __future__ import annotations

import re

_LENGTH = r"(?:_(?:[kcmunμ]?m|px))?"
_TIME = r"(?:_(?:[munpfμ]?s|sec|seconds))?"
SPELLINGS = {
    **{axis: axis + _LENGTH for axis in "xyz"},
    "t": f"(?:t|times?|time_?stamps?|date_?time|elapsed(?:_time)?|seconds?|x_value){_TIME}",
    "real": "(?:real|re)(?:_db)?",
    "imag": "(?:imaginary|imag|im)(?:_db)?",
    "amplitude": "(?:amplitude|amp|abs|magnitude|mag|modulus)(?:_db)?",
    "phase": "(?:phase|angle|arg)(?:_deg|_rad)?",
    "flux": "(?:flux|values?|readings?|signal)(?:_db)?",
    "intensity": "intensity(?:_db)?",
    "sigma": "sigma",
    "name": "name|sensor|id|label|channel",
    "remark": "comments?|notes?|date",
}
PARTS = "|".join(SPELLINGS[name] for name in ("real", "imag", "amplitude", "phase"))
_QUADRATURE = re.compile(r"(?<![a-z])q(?![a-z])")

# The units that change what a number means. Others are accepted, and not converted. The groups of
# a match spell deg, rad or db.
UNIT = re.compile(
    r"[\s_/]*[(\[]?\s*(?:in\s+)?(?:(?<![a-z])|(?<=phase))"
    r"(?:(deg)(?:rees?)?|(rad)(?:ians?)?|(db)(?:m|[muμ]?v|w|fs|c|\s+re\b[^)\]]*)?|(d)eci(b)els?)"
    r"\s*[)\]]?$"
)


def unit_of(label: str) -> str:
    """The unit at the end of a label in small letters: "deg", "rad", "db" or none."""
    found = UNIT.search(label)
    return "".join(filter(None, found.groups())) if found else ""


def meaning(label: str) -> str | None:
    """The key of `SPELLINGS` that a label in small letters stands for, if any."""
    bare = re.sub(r"_?\(.*\)", "", label)
    bare = re.sub(rf"^(?:flux|values?)_(?=(?:{PARTS})$)", "", bare)
    return next((name for name, words in SPELLINGS.items() if re.fullmatch(words, bare)), None)


def with_parts(labels: list[str]) -> list[str]:
    """The labels, with each pair of I and Q renamed as a real and an imaginary part."""
    renamed: dict[str, str] = {}
    for label in labels:
        for found in _QUADRATURE.finditer(label):
            before, after = label[: found.start()], label[found.end() :]
            in_phase = f"{before}i{after}"
            if in_phase in labels:
                renamed[in_phase] = f"{before}real{after}"
                renamed[label] = f"{before}imag{after}"
    return [renamed.get(label, label) for label in labels]


def sensor_and_part(label: str) -> tuple[str, str]:
    """The sensor that a column belongs to, and what it holds: as in ch1_re, im3 or probe_a."""
    bare = re.sub(rf"^({PARTS})_?([^_]+)(_deg|_rad|_db)$", r"\1\3_\2", label)
    after = re.fullmatch(rf"(?P<name>.*?)(?:[_.]|(?<=\d))(?P<part>{PARTS})", bare)
    before = re.fullmatch(rf"(?P<part>{PARTS})(?:[_.(]|(?=\d))(?P<name>.*?)\)?", bare)
    split = after or before
    return (split["name"], meaning(split["part"]) or "") if split else (label, "flux")
