"""The errors that users are meant to read."""


class InputError(ValueError):
    """Something that the user gave cannot be used. Raised on every rank, with the cause."""


class ToolchainError(ImportError):
    """A library is missing or does not fit. The message says what to install."""


class Interrupted(Exception):
    """A run was asked to stop, and has saved what it could. Raised on every rank."""
