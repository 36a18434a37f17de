"""Where the table lies in a text file or a sheet: its header, and what is above and below."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from fmab_jax.data.files.column_names import is_id_name
from fmab_jax.data.files.exports import heading, is_export
from fmab_jax.data.files.first_rows import Head, Row, count_up
from fmab_jax.data.files.table import Column, Heading, Table, default_names
from fmab_jax.data.files.values import ANSWERS, clean_text, is_number, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import option, plural

HEAD_ROWS = 300  # how many rows are looked at to find the header
_TITLE_ROWS = 10  # and how many, to find that of a survey platform
_SUMMARY_LABELS = frozenset(
    {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}
)


@dataclass(frozen=True)
class FileOptions:
    """What the user said about a file."""

    encoding: str | None = None
    separator: str | None = None
    header: bool | int | str | None = None
    sheet: str | int | None = None
    missing: frozenset[str] = frozenset()

    def header_row(self) -> bool | int | None:
        """None: look for it. True: there is one. False: there is none. Else its row, from 1."""
        value = token(self.header)
        if value in (None, "auto"):
            return None
        if value in ("true", "yes", "false", "no", "none"):
            return value in ("true", "yes")
        if value and value.isdecimal() and int(value) > 0:
            return int(value)
        raise DataError(
            f"{option('header')} is the number of the row with the column names, counted from 1, "
            f"or False (no) if there is none; it cannot be {self.header!r}."
        )


def find_header(
    rows: Sequence[Row], options: FileOptions, notes: Notes
) -> tuple[list[str] | None, int]:
    """The column names, if any, and the position of the first row of data."""
    head, asked = Head(rows, options.missing), options.header_row()
    filled = [i for i in range(len(rows)) if not head.is_blank(i)]
    if not filled:
        raise DataError("The file holds no data.")
    if asked is None or asked is True:
        at = next((i for i in filled[:_TITLE_ROWS] if is_export(rows[i])), head.best_header())
        at = filled[0] if at is None and asked else at
    else:
        at = None if asked is False else asked - 1
    if at is None:
        return None, _start_without_header(head, asked, notes)
    if at not in filled:
        raise DataError(f"{option('header')} names row {at + 1}, which is empty.")
    if at > filled[0]:
        notes.append(f"The column names are in row {at + 1}; the rows above it were skipped.")
    names, start = [clean_text(cell) for cell in rows[at]], at + 1
    if found := heading(rows, at, [i for i in filled if i > at]):
        notes.append(f"Rows {at + 1} to {found[1]} are the heading of a survey's export.")
        return (names, found[1]) if asked == at + 1 and asked is not True else found
    while start < min(len(rows), at + 3) and head.is_subheading(start):
        start += 1
    if start > at + 1:
        notes.warn(
            f"Skipped {plural(start - at - 1, 'row')} of text under the column names in row "
            f"{at + 1}. If the names are in another row, give its number in {option('header')}; "
            f"if the text stands for missing answers, declare it in {option('missing')}."
        )
    return names, start


def _start_without_header(head: Head, asked: bool | int | None, notes: Notes) -> int:
    """Titles are lone texts, or lines that start with text and end at a blank line."""
    gap = next((i for i in range(min(len(head.rows), 20) - 1) if head.is_blank(i)), 0)
    start = 0
    for i in range(len(head.rows)):
        first = head.cells[i].get(0, "0")
        in_block = i < gap and first not in ANSWERS and not is_number(first) and not head.is_data(i)
        title = in_block or (len(head.cells[i]) == 1 and head.is_caption(i))
        if not title and not head.is_blank(i):
            break
        start = i + 1 if title else start
    if start:
        notes.append(f"Skipped {plural(start, 'row')} of title above the data.")
    if asked is None:
        numbers = [float(v) for row in head.cells[start:][:1] for v in row.values() if is_number(v)]
        may_be_names = len(numbers) >= 4 and count_up(numbers)  # 1, 2, 3, 4 above ratings
        (notes.warn if may_be_names else notes.append)(
            "The file has no header, so its columns are called item1, item2 and so on, and each "
            "row is a respondent. If it has one, "
            f"give its row number in {option('header')}."
        )
    return start


def trimmed(columns: list[Column], names: list[str] | None, notes: Notes) -> Table:
    """The table with its names, less unnamed empty columns and what stands under the data."""
    if names is None:
        for column, name in zip(columns, default_names(len(columns)), strict=True):
            column.name = name
    else:
        for column, name in zip(columns, names + [""] * len(columns), strict=False):
            column.name, column.wording = name, getattr(name, "wording", "")
        _number_former_names(columns)
        names = _numbered([column.name for column in columns], columns)
        columns = [column for column, name in zip(columns, names, strict=True) if name]
        for column, name in zip(columns, filter(None, names), strict=True):
            column.name = name if {*getattr(name, "former", ())} - {name, ""} else str(name)
    n_rows = len(columns[0].codes) if columns else 0
    end = _end_of_data(columns, n_rows, notes)
    spacers = _spacers(columns, end, has_footer=end < n_rows)
    if end - len(spacers) < n_rows:
        kept = np.delete(np.arange(end), spacers)
        columns = [column.take(kept) for column in columns]
    return Table(columns, end - len(spacers), named=names is not None)


def _numbered(names: list[str], columns: list[Column]) -> list[str]:
    """The names, with a position for each blank one. That of an empty column stays blank."""
    names = list(names)
    kept = [i for i, column in enumerate(columns) if names[i] or not _is_void(column)]
    for j, i in enumerate(kept):
        names[i] = names[i] or ("row" if j == 0 else f"column{j + 1}")
    return names


def _number_former_names(columns: list[Column]) -> None:
    formers = [getattr(column.name, "former", ()) for column in columns]
    by_row = [_numbered(list(row), columns) for row in zip_longest(*formers, fillvalue="")]
    for j, column in enumerate(columns):
        if isinstance(column.name, Heading):
            column.name.former = tuple(row[j] for row in by_row)


def _is_void(column: Column) -> bool:
    return not any(clean_text(column.levels[i]) for i in np.flatnonzero(column.frequencies))


def _end_of_data(columns: list[Column], n_rows: int, notes: Notes) -> int:
    """Totals and footnotes end the data."""

    def cells(i: int) -> list[str]:
        return [text for c in columns if (text := clean_text(c.levels[c.codes[i]]).casefold())]

    end = n_rows
    for i in range(n_rows - 1, max(n_rows - 20, 0), -1):
        row = cells(i)
        if not row:
            continue
        answers = sum(token(cell) in ANSWERS for cell in row)
        label = next((c for c in columns if clean_text(c.levels[c.codes[i]])), columns[0])
        is_summary = row[0].rstrip(": ") in _SUMMARY_LABELS
        is_footnote = len(row) == 1 and not answers and row[0].count(" ") >= 2
        if label.frequencies[label.codes[i]] > 1 or not (is_summary or is_footnote):
            break
        end = i
    if end < n_rows:
        notes.warn(
            f"Skipped {plural(n_rows - end, 'row')} at the end, as holding totals or a footnote "
            "and not a respondent's answers."
        )
    return end


def _spacers(columns: list[Column], end: int, *, has_footer: bool) -> np.ndarray:
    """Empty rows that are no respondents: any beside ids, and the last ones beside background."""
    empty = np.arange(end)
    for column in sorted(columns, key=lambda column: len(column.levels)):
        codes = column.codes[empty]
        blank = [code for code in np.unique(codes) if not clean_text(column.levels[code])]
        empty = empty[np.isin(codes, blank)]
    if not len(empty) or any(is_id_name(column.name) for column in columns):
        return empty
    is_last = empty == np.arange(end - len(empty), end)
    return empty[is_last & (has_footer or any(len(column.tally) > 3 for column in columns))]
