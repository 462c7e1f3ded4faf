"""The errors that users are meant to read."""


def printable(text: str) -> str:
    """Text for a terminal. Control codes, as in a name from a file, are spelt out."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class InputError(ValueError):
    """Something that the user gave cannot be used. Raised on every rank, with the cause."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ToolchainError(ImportError):
    """A library is missing or does not fit. The message says what to install."""


class Interrupted(Exception):
    """A run was asked to stop, and has saved what it could. Raised on every rank."""
