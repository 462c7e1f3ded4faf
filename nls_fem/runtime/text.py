"""Text files as editors and spreadsheets save them."""

from __future__ import annotations

import math
from pathlib import Path

from charset_normalizer import from_bytes

from nls_fem.runtime.errors import InputError

# Keys and numbers are ASCII, so the last of these reads them in any other code page.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}.")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends."""
    require_file(path)
    text = str(from_bytes(path.read_bytes(), cp_isolation=ENCODINGS, threshold=math.inf).best())
    if "\0" in text:
        raise InputError(f"{path}: not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
