"""`report`: from raw answers to one HTML page, with the model and people's scores beside it."""

import inspect
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from fmab_jax import limits
from fmab_jax.assessment.selection import select
from fmab_jax.data import csv_text, prepare_for_fit, read, write_atomic
from fmab_jax.errors import FmabError, ModelError
from fmab_jax.options import choice, whole_number
from fmab_jax.reporting.analysis import Remarks, analyse
from fmab_jax.reporting.page import page


class ReportFiles(NamedTuple):
    """What `report` wrote."""

    html: Path
    model: Path  # for `load`
    people: Path  # `Fit.predictions`, one row for each row of the data


def report(
    data: Any,
    output: str | os.PathLike[str],
    *,
    factors: int | Iterable[int] = (1, 2),
    components: int | Iterable[int] = (1, 2, 3),
    criterion: str = "aic",
    seed: int = 0,
    bootstrap: int = 0,
    rotation: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ReportFiles:
    """Read the data, choose a model, check it, and write it up as one self-contained page.

    `<stem>.model.json` and `<stem>.people.csv` are written beside the page. Nothing is written
    until everything is computed, and each file is replaced in one step.

    Args:
        data: anything that `read` takes.
        output: the path of the page, ending in .html.
        factors: the values of q to compare.
        components: the values of k to compare.
        criterion: "aic", "bic", "sabic", "caic" or "icl"; the lowest wins.
        seed: decides the starts and the resamples.
        bootstrap: how many resamples; with 0, standard errors come from the information matrix.
        rotation: "varimax" or "oblimin", for a chosen model with several factors.
        progress: whether to show bars; by default, for long work in a terminal or notebook.
        options: any other option of `read`, `select` or `fit`.
    """
    source = _path_of(data)
    files = _files(output, source)
    if whole_number("bootstrap", bootstrap, least=0, most=limits.MAX_RESAMPLES) == 1:
        raise ModelError("bootstrap must be 0, or at least 2 resamples.")
    if rotation is not None:
        choice("rotation", rotation, ("varimax", "oblimin"))
        if options.get("free_loadings") is not None:
            raise ModelError("rotation cannot go with free_loadings, whose zeros fix the factors.")
    reading = {name: options.pop(name) for name in _READING if name in options}
    remarks = Remarks()
    table = remarks.run(lambda: prepare_for_fit(read(data, **reading)))
    options |= {"factors": factors, "components": components, "criterion": criterion}
    selection = remarks.run(lambda: select(table, seed=seed, progress=progress, **options))
    analysis = analyse(selection, remarks, bootstrap, rotation, progress)
    people = csv_text(analysis.fit.predictions())
    text = page(
        analysis, remarks, source.name if source else None, files.model.name, files.people.name
    )
    _files(output, source)  # the folder may have changed during the work
    analysis.fit.save(files.model)
    write_atomic(files.people, people)
    write_atomic(files.html, text)
    return files


_READING = tuple(inspect.signature(read).parameters)[1:]


def _path_of(data: Any) -> Path | None:
    """The file behind a path or an open file."""
    name = getattr(data, "name", None) if hasattr(type(data), "read") else data
    return Path(os.path.expanduser(name)) if isinstance(name, str | os.PathLike) else None


def _files(output: Any, source: Path | None) -> ReportFiles:
    """The three paths, if each can be written and none is the input."""
    path = Path(os.path.expanduser(output)) if isinstance(output, str | os.PathLike) else None
    if path is None or path.suffix.lower() not in (".html", ".htm"):
        raise FmabError(f"output must be a path that ends in .html; got {path or output}.")
    files = ReportFiles(path, path.with_suffix(".model.json"), path.with_suffix(".people.csv"))
    for file in files:
        try:
            obstacle = _obstacle(file, source)
        except (OSError, ValueError) as error:
            obstacle = getattr(error, "strerror", None) or str(error)
        if obstacle:
            raise FmabError(f"Cannot write {str(file)!r}: {obstacle}. Choose another output.")
    return files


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
