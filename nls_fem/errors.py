"""The errors that users are meant to read."""

__all__ = ["InputError"]


class InputError(ValueError):
    """Something that the user gave cannot be used. Raised on every rank, with the cause."""


class Interrupted(Exception):
    """A run was asked to stop, and has saved what it could. Raised on every rank."""
