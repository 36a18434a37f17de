"""`report`: from raw answers to one HTML page, with the model and people's scores beside it."""

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fmab_jax import limits
from fmab_jax.data import read, read_like
from fmab_jax.data.files.output import csv_file, drafted
from fmab_jax.display import Section
from fmab_jax.errors import DataError, ModelError, warn
from fmab_jax.options import choice, whole_number
from fmab_jax.phrases import listing
from fmab_jax.progress import progress_bar
from fmab_jax.reporting.analysis import Analysis, Remarks, analyse
from fmab_jax.reporting.contents import contents, manuscript_tables
from fmab_jax.reporting.methods import methods
from fmab_jax.reporting.page import page
from fmab_jax.reporting.report_files import (
    ReportFiles,
    check_writable,
    checked_files,
    checked_tables_path,
    is_manuscript,
    path_of,
    table_files,
)
from fmab_jax.reporting.spreadsheets import other_tables
from fmab_jax.reporting.verdict_text import headline
from fmab_jax.results.fitted_data import fitted_data
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.candidates import table_and_options
from fmab_jax.selection.report_search import Found, Search, edges
from fmab_jax.selection.selection_table import Selection

_READING = tuple(inspect.signature(read).parameters)[1:]
_ROTATIONS = ("auto", "varimax", "oblimin", "geomin")
_USUAL = {"criterion": "bic", "rule": "grid", "seed": 0}
_LATER_STEPS = 4  # of the progress bar, after the search


def report(
    data: Any,
    output: str | os.PathLike[str],
    *,
    fit: Fit | None = None,
    factors: int | Iterable[int] | Mapping[str, Any] | None = None,
    components: int | Iterable[int] | None = None,
    criterion: str = "bic",
    rule: str = "grid",
    seed: int = 0,
    bootstrap: int = 0,
    rotation: str | None = "auto",
    tables: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ReportFiles:
    """Read the data, choose a model, check it, and write it up as one self-contained page.

    `<stem>.model.json` and `<stem>.people.csv` are written beside the page. Nothing is written
    until everything is computed, and if one file cannot be written, none is replaced.

    Args:
        data: anything that `read` takes, or a `Fit` or `Selection` of your own to write up.
        output: the path of the page, ending in .html.
        fit: a loaded model that was fitted to `data`, to write up in place of a search.
        factors: the values of q to compare, or one dict of named factors. By default from 0, for
            as long as the criterion falls.
        components: the values of k to compare. By default from 1, likewise.
        criterion: "aic", "bic", "sabic", "caic" or "icl"; the lowest wins.
        rule: "grid" or "forward", as in `select`.
        seed: decides the starts and the resamples.
        bootstrap: how many resamples; with 0, standard errors come from the information matrix.
        rotation: "varimax", "oblimin", "geomin" or None, for a model with several factors. "auto"
            is oblimin for an exploratory model.
        tables: where to save the page's tables: a .docx or .tex file, set as a journal wants them
            and with the methods paragraph; a .xlsx file; or a folder for CSV files.
        progress: whether to show a bar; by default, for long work in a terminal or notebook.
        options: any other option of `read`, `select` or `fit`. Of `covariance`, `varying`,
            `shape`, `floor` and `ceiling`, the search tries choices for those that are not given.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> files = fmab.report(fit, "paper.html", tables="tables.docx")
    """
    source = path_of(data)
    files = checked_files(output, source)
    if whole_number("bootstrap", bootstrap, least=0, most=limits.MAX_RESAMPLES) == 1:
        raise ModelError("bootstrap must be 0, or at least 2 resamples.")
    asked = rotation is not None and choice("rotation", rotation, _ROTATIONS) != "auto"
    if asked and (options.get("free_loadings") is not None or isinstance(factors, Mapping)):
        raise ModelError("rotation cannot go with the zeros of free_loadings or named factors.")
    target = None if tables is None else checked_tables_path(tables, source)
    reading = {name: options.pop(name) for name in _READING if name in options}
    options |= {"factors": factors, "components": components, "seed": seed}
    remarks = Remarks()
    choices = options | {"criterion": criterion, "rule": rule}
    subject = remarks.run(lambda: _already_fitted(data, fit, reading, choices))
    steps = _LATER_STEPS
    if subject is None:
        table, options = remarks.run(lambda: table_and_options(data, None, options, reading))
        search = Search(table, options, criterion, rule)
        steps += search.steps
    with progress_bar("Report", steps, progress) as tick:
        subject = subject or remarks.run(lambda: search.run(tick))
        results: list[Fit | Selection] = (
            [subject] if isinstance(subject, Fit) else [subject.selection, subject.selection.best]
        )
        for message in (message for result in results for message in result.warnings):
            remarks.add(message)
        analysis = analyse(subject, remarks, bootstrap, rotation, tick)
        parts, people = contents(analysis), csv_file(analysis.fit.predictions())
        tick(1)
        names = {"source": source, "model": files.model, "people": files.people, "tables": target}
        text = page(
            analysis, parts, remarks, **{k: x.name if x else None for k, x in names.items()}
        )
        saved = _table_files(analysis, parts, target) if target else {}
    checked_files(output, source)  # the folder may have changed during the work
    for path in saved:
        path.parent.mkdir(exist_ok=True)
        check_writable(path, source)
    with drafted({files.people: people, files.html: text, **saved}):
        analysis.fit.save(files.model)
    if target and (others := other_tables(target, saved)):
        warn(
            f"The folder {target.name!r} also holds {listing(others, most=30)}, which this report "
            "did not write. If they are the tables of an earlier one, delete them."
        )
    if analysis.verdict:
        files._verdict = headline(analysis.verdict)
    return files


def _already_fitted(
    data: Any, fit: Fit | None, reading: dict[str, Any], choices: dict[str, Any]
) -> Found | Fit | None:
    """The user's own model or selection, with its data. None if the report is to search."""
    is_fitted = isinstance(data, Fit | Selection)
    if fit is None and not is_fitted:
        return None
    if is_fitted and fit is not None:
        raise ModelError("With fit=, the first argument must be the data that it was fitted to.")
    usable = {} if is_fitted else inspect.signature(read_like).parameters
    asked = [name for name, x in choices.items() if not _is_usual(name, x)]
    if idle := asked + [name for name in reading if name not in usable]:
        raise ModelError(
            f"The model is already fitted, so the report cannot use {listing(idle)}. Leave that "
            "out, or give the report only the data, for a new search."
        )
    if fit is not None:
        structure_of(fit)
        table = read_like(data, fit.coding, survey=fit.weight_type == "survey", **reading)
        data = replace(fit, data=fitted_data(fit, table))
    if isinstance(data, Selection):
        return Found(data, edges(data))
    if data.data is None:
        raise DataError(
            "A loaded model holds no answers. Give the data that it was fitted to as well: "
            "report(data, output, fit=model)."
        )
    if not data.n:
        raise ModelError("This model's parameters were given, and a report needs a fitted one.")
    return data


def _is_usual(name: str, value: Any) -> bool:
    return value == _USUAL[name] if name in _USUAL else value is None


def _table_files(
    analysis: Analysis, parts: dict[str, list[Section]], target: Path
) -> dict[Path, str | bytes]:
    if is_manuscript(target):
        return table_files(manuscript_tables(analysis, parts), target, methods(analysis))
    return table_files([section for sections in parts.values() for section in sections], target)
