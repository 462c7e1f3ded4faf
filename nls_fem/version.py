"""The release's number. Stored formats have their own, in io/versions.py."""

__version__ = "0.1.0"
