"""Excel and OpenDocument workbooks -> the raw table."""

import io
from collections.abc import Sequence
from typing import Any

from fmab_jax.data.files.first_rows import Head
from fmab_jax.data.files.layout import HEAD_ROWS, FileOptions, find_header, trimmed
from fmab_jax.data.files.table import Column, Table, check_size
from fmab_jax.data.files.values import clean_text, name_key
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option


def from_workbook(content: bytes, options: FileOptions, notes: Notes) -> Table:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheet = _open(book, _choose_sheet(book, options, notes))
    last_row, last_column = sheet.end or (0, 0)
    check_size(last_row, last_column + 1)
    margin = (sheet.start or (0, 0))[1]
    rows = [row[margin:] for row in sheet.to_python(skip_empty_area=False)]
    names, start = find_header(rows[: HEAD_ROWS + (options.header_row() or 0)], options, notes)
    if names is None:
        start = max(start, (sheet.start or (0, 0))[0])
    columns = [Column.of("", cells) for cells in zip(*rows[start:], strict=True)]
    return trimmed(columns, names, notes)


def named_sheet(names: Sequence[str], asked: str | int) -> str:
    """The one of `names` that the option `sheet` names, or counts from 1."""
    by_number = {str(i + 1): name for i, name in enumerate(names)}
    chosen = (by_number | {name_key(name): name for name in names}).get(name_key(asked))
    if chosen is None:
        raise DataError(
            f"{option('sheet')} names {asked!r}, but the file holds, counted from 1, "
            f"{listing(names)}."
        )
    return chosen


def _open(book: Any, name: str) -> Any:
    from python_calamine import CalamineError

    try:
        sheet = book.get_sheet_by_name(name)
    except CalamineError as error:
        raise DataError(
            f"Cannot open the sheet {name!r} ({clean_text(error)}). Delete any stray cell far from "
            f"its table, save it as CSV, or choose another with {option('sheet')}."
        ) from error
    check_size(0, sheet.width)
    return sheet


def _choose_sheet(book: Any, options: FileOptions, notes: Notes) -> str:
    """The sheet asked for, or else the first visible one with answers, preferring yes/no."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if options.sheet is not None:
        return named_sheet(names, options.sheet)
    visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible] or names
    if len(names) == 1:
        return names[0]
    merit, yes_no, unopened = {}, {}, {}
    for name in visible:
        try:
            sheet = _open(book, name)
        except DataError as error:
            unopened[name] = error
            continue
        head = Head(sheet.to_python(nrows=50), options.missing)
        could_be_long = bool(head.answer_columns) and sheet.height > 10  # one column of answers
        columns = len(head.answer_columns | head.graded_columns) + could_be_long
        merit[name] = (min(columns, 2), sheet.height > 1)
        yes_no[name] = min(len(head.answer_columns), 2)
    best = max(merit.values(), default=(0, False))
    if unopened and best < (2, True):
        raise next(iter(unopened.values()))
    chosen, *rivals = sorted((n for n in merit if merit[n] == best), key=lambda n: -yes_no[n])
    if unopened:
        notes.warn(f"Passed over {listing(unopened)}, as too large or too damaged to be opened.")
    if rivals:
        notes.warn(
            f"Read the sheet {chosen!r}, but {listing(rivals)} may hold answers too. "
            f"Choose one with {option('sheet')}."
        )
    else:
        notes.append(f"Read the sheet {chosen!r}; {option('sheet')} chooses another.")
    return chosen
