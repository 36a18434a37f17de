"""Which files a report writes, and whether it can write them without harm."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fmab_jax.display import Section
from fmab_jax.errors import FmabError
from fmab_jax.reporting.journal_tables import journal_tables
from fmab_jax.reporting.latex import latex_file
from fmab_jax.reporting.spreadsheets import csv_files, workbook

ENDINGS = (".docx", ".tex", ".xlsx")


def is_one_file(path: Path) -> bool:
    """Whether `path` names a document or a workbook, and not a folder of CSV files."""
    return path.suffix.lower() in ENDINGS


def is_manuscript(path: Path) -> bool:
    """Whether `path` names a Word or LaTeX document."""
    return path.suffix.lower() in (".docx", ".tex")


def table_files(
    sections: Sequence[Section], path: Path, methods: str = ""
) -> dict[Path, str | bytes]:
    """What to write, and where. A manuscript also gets the `methods`."""
    match path.suffix.lower():
        case ".docx":
            from fmab_jax.reporting.word import word_file

            return {path: word_file(journal_tables(sections), methods)}
        case ".tex":
            return {path: latex_file(journal_tables(sections), methods)}
        case ".xlsx":
            return {path: workbook(sections)}
    return {**csv_files(sections, path)}


class _Paths(NamedTuple):
    html: Path  # the page
    model: Path  # for `load`
    people: Path  # `Fit.predictions`, one row for each row of the data


class ReportFiles(_Paths):
    """These are the paths of the files that `report` wrote."""

    _verdict = ""  # the page's headline, which the command line prints


def path_of(data: Any) -> Path | None:
    """The file behind a path or an open file."""
    name = getattr(data, "name", None) if hasattr(type(data), "read") else data
    return Path(os.path.expanduser(name)) if isinstance(name, str | os.PathLike) else None


def checked_files(output: Any, source: Path | None) -> ReportFiles:
    """The three paths, if each can be written and none is the input."""
    path = Path(os.path.expanduser(output)) if isinstance(output, str | os.PathLike) else None
    if path is None or path.suffix.lower() not in (".html", ".htm"):
        raise FmabError(f"output must be a path that ends in .html; got {path or output}.")
    files = ReportFiles(path, path.with_suffix(".model.json"), path.with_suffix(".people.csv"))
    for file in files:
        check_writable(file, source)
    return files


def checked_tables_path(tables: Any, source: Path | None) -> Path:
    """A workbook that can be written, or a folder that is there or can be made."""
    path = Path(os.path.expanduser(tables)) if isinstance(tables, str | os.PathLike) else None
    if path is None or not (
        is_one_file(path) or path.is_dir() or not (path.suffix or path.exists())
    ):
        raise FmabError(
            f"tables must be a folder, or a path that ends in .xlsx, .docx or .tex; got {tables}."
        )
    check_writable(path / "table.csv" if path.is_dir() and not is_one_file(path) else path, source)
    return path


def check_writable(file: Path, source: Path | None) -> None:
    try:
        obstacle = _obstacle(file, source)
    except (OSError, ValueError) as error:
        obstacle = getattr(error, "strerror", None) or str(error)
    if obstacle:
        raise FmabError(f"Cannot write {str(file)!r}: {obstacle}. Choose another output.")


def _obstacle(file: Path, source: Path | None) -> str | None:
    folder = Path(os.path.realpath(file)).parent
    if not folder.is_dir():
        return "its folder does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "its folder is read-only"
    if not file.exists():
        return None
    if file.is_dir():
        return "it is a folder"
    if source is not None and source.exists() and file.samefile(source):
        return "it is the input file"
    return None if os.access(file, os.W_OK) else "the file is read-only"
