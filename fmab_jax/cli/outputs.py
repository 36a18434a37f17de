"""Where a command's results go, so that neither they nor its input are lost."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import click

from fmab_jax.errors import FmabError


def keep_apart(*paths: str | None) -> None:
    """Refuse to write over an input, or to write two results to one file."""
    resolved = [os.path.realpath(os.path.expanduser(path)) for path in paths if path]
    for one, other in combinations(resolved, 2):
        both_exist = os.path.exists(one) and os.path.exists(other)
        if one == other or (both_exist and os.path.samefile(one, other)):
            raise FmabError(f"{Path(one).name!r} would be overwritten. Name another output file.")


@contextmanager
def saving(*outputs: tuple[str | None, Any]) -> Iterator[None]:
    """Call each writer with its path, if it has one, before the block that prints the results.

    A file that cannot be written is reported after the block: a full disk must not take the
    summary too.
    """
    failures = []
    for path, write in outputs:
        try:
            if path:
                write(path)
        except (FmabError, OSError) as error:
            failures.append(str(error))
    try:
        yield
    except FmabError as error:
        failures.append(str(error))
    if failures:
        raise FmabError(" ".join(failures))


def print_csv(frame: Any) -> None:
    """In UTF-8 whatever the locale, because an id that loses a letter no longer matches."""
    from fmab_jax.data import csv_text

    with suppress(AttributeError):  # a stand-in for standard output may take only text
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    click.echo(csv_text(frame), nl=False)
