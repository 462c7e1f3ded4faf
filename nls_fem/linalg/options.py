"""PETSc's options under a prefix, and words for its failure to follow them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from nls_fem.runtime.errors import InputError

type Options = Mapping[str, object] | None

VIEWER = re.compile(r"(?:^|_)(?:view|monitor|converged_reason|converged_rate)(?:_|$)")


@contextmanager
def in_force(prefix: str, options: Options) -> Iterator[list[str]]:
    """Put a caller's options in the global database for a while.

    Afterwards the list names those that nothing asked for.
    """
    database = PETSc.Options(prefix)
    given = {}
    for key, value in (options or {}).items():
        # PETSc would take a viewer's "true" or "false" for the name of a file.
        if not (value is False and VIEWER.search(key)):
            given[key.lstrip("-")] = None if value is True else value
    before = {key: database.getString(key) for key in given if database.hasName(key)}
    unused: list[str] = []
    try:
        for key, value in given.items():
            database[key] = value
        yield unused
        unused += [key for key in given if not PETSc.Options().used(prefix + key)]
    finally:
        for key in given:
            del database[key]
        for key, value in before.items():
            database[key] = value


@contextmanager
def explained(advice: str) -> Iterator[None]:
    """Turn PETSc's error into one that says what would work."""
    try:
        yield
    except PETSc.Error as error:
        lines = (line.split("] ", 1)[-1].rstrip(". ") for line in str(error).splitlines()[1:])
        cause = ". ".join(line for line in lines if "() at " not in line)
        raise InputError(f"PETSc cannot solve with these options: {cause}. {advice}") from None


def names_under(prefix: str, options: Options) -> set[str]:
    """Those of a caller's options, and of the global database's under the prefix."""
    return {key.lstrip("-") for key in options or ()} | set(PETSc.Options(prefix).getAll())


def unprefixed() -> dict[str, object]:
    """The global database's options for any solver, such as -ksp_view in PETSC_OPTIONS."""
    given = PETSc.Options().getAll().items()
    return {k: v or True for k, v in given if k.startswith(("ksp_", "pc_", "mat_mumps_"))}


def about_unused(keys: Iterable[str]) -> list[str]:
    return [f"PETSc ignored the option {k}. Is it misspelt, or for another solver?" for k in keys]
