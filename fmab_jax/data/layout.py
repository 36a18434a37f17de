"""Where the table lies in a text file or a sheet: its header, and what is above and below."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fmab_jax.data.table import Column, Notes, Table, default_names
from fmab_jax.data.values import ANSWERS, WORDS, clean_text, counted, is_number, option, token
from fmab_jax.errors import DataError

HEAD_ROWS = 300  # how many rows are looked at to find the header
_SUMMARY_LABELS = frozenset(
    {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}
)

Row = Sequence[Any]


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


class Head:
    """The first rows of a file, and which of its columns look like answers."""

    def __init__(self, rows: Sequence[Row], missing: frozenset[str] = frozenset()) -> None:
        self.rows = rows
        self.cells = [
            {j: t for j, t in enumerate(map(token, row)) if t is not None and t not in missing}
            for row in rows
        ]
        self.tallies: dict[int, Counter[str]] = {}
        for row in self.cells:
            for j, value in row.items():
                self.tallies.setdefault(j, Counter())[value] += 1
        self.answer_columns = {
            j
            for j, tally in self.tallies.items()
            if (n := sum(tally[value] for value in ANSWERS)) and 2 * n >= tally.total() - 3
        }
        self._telling = self.answer_columns or set(self.tallies)
        self._width = max(map(len, self.cells), default=0)

    def _kinds(self, i: int) -> tuple[int, int]:
        """How many of the row's telling cells are answers, and how many could be names."""
        cells = {j: value for j, value in self.cells[i].items() if j in self._telling}
        rare = [v for j, v in cells.items() if self._is_out_of_place(j, v)]
        numbers = [float(value) for value in cells.values() if is_number(value)]
        rising = len(numbers) >= 3 and all(a < b for a, b in pairwise(numbers))
        if len(set(cells.values())) == len(cells) and self.answer_columns:
            counting = rising and numbers[-1] - numbers[0] == len(numbers) - 1
            if counting or (len(rare) >= 3 and len(numbers) >= 3):  # items named by number
                return 0, len(cells)
        names = sum(not is_number(value) for value in rare)
        return len(cells) - names, names

    def _is_out_of_place(self, j: int, value: str) -> bool:
        """Seen once in its column, and no answer; or a word such as "n" above numbers."""
        tally = self.tallies[j]
        lone_word = value in WORDS and len(tally) > 2 and len(tally.keys() & WORDS) == 1
        return tally[value] == 1 and (value not in ANSWERS or lone_word)

    def is_names(self, i: int) -> bool:
        answers, names = self._kinds(i)
        return names > answers and 2 * (names + answers) > len(self._telling)

    def is_data(self, i: int) -> bool:
        answers, names = self._kinds(i)
        usual = any(v in ANSWERS or self.tallies[j][v] > 1 for j, v in self.cells[i].items())
        return usual and answers >= max(names, 1) and len(self.cells[i]) >= min(3, self._width)

    def is_caption(self, i: int) -> bool:
        """Text but no answer where the answers stand: a title, units or the questions' wording."""
        telling = [value for j, value in self.cells[i].items() if j in self.answer_columns]
        return bool(telling) and not any(v in ANSWERS or is_number(v) for v in telling)

    def is_blank(self, i: int) -> bool:
        return not any(map(clean_text, self.rows[i]))

    def best_header(self) -> int | None:
        """Of the rows of names above the data, the first with the most distinct cells."""
        candidates = []
        for i in range(len(self.rows)):
            if self.is_names(i):
                candidates.append(i)
            elif self.is_data(i):
                break
        return max(candidates, key=self._merit, default=None)

    def _merit(self, i: int) -> tuple[int, bool]:
        names = {value for j, value in self.cells[i].items() if j in self._telling}
        return len(names), i + 1 < len(self.rows) and not self.is_blank(i + 1)


def find_header(
    rows: Sequence[Row], options: FileOptions, notes: Notes
) -> tuple[list[str] | None, int]:
    """The column names, if any, and the position of the first row of data."""
    head, asked = Head(rows, options.missing), options.header_row()
    filled = [i for i in range(len(rows)) if not head.is_blank(i)]
    if not filled:
        raise DataError("The file holds no data.")
    if asked is None or asked is True:
        at = head.best_header()
        at = filled[0] if at is None and asked else at
    else:
        at = None if asked is False else asked - 1
    if at is None:
        return None, _start_without_header(head, asked, notes)
    if at not in filled:
        raise DataError(f"{option('header')} names row {at + 1}, which is empty.")
    if at > filled[0]:
        notes.append(f"The column names are in row {at + 1}; the rows above it were skipped.")
    start = at + 1
    while start < min(len(rows), at + 3) and _is_subheading(head, start):
        start += 1
    if start > at + 1:
        notes.warn(
            f"Skipped {counted(start - at - 1, 'row')} of text under the column names in row "
            f"{at + 1}. If the names are in another row, give its number in {option('header')}; "
            f"if the text stands for missing answers, declare it in {option('missing')}."
        )
    return [clean_text(cell) for cell in rows[at]], start


def _is_subheading(head: Head, i: int) -> bool:
    cells = head.cells[i].items()
    return head.is_caption(i) and all(
        head.tallies[j][value] == 1 for j, value in cells if j in head.answer_columns
    )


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
        notes.append(f"Skipped {counted(start, 'row')} of title above the data.")
    if asked is None:
        notes.append(
            "The file has no header, so its columns are called item1, item2 and so on. "
            f"If it has one, give its row number in {option('header')}."
        )
    return start


def trimmed(columns: list[Column], names: list[str] | None, notes: Notes) -> Table:
    """The table with its names, less unnamed empty columns and what stands under the data."""
    if names is None:
        for column, name in zip(columns, default_names(len(columns)), strict=True):
            column.name = name
    else:
        for column, name in zip(columns, names + [""] * len(columns), strict=False):
            column.name = name
        columns = [column for column in columns if column.name or not _is_void(column)]
        for j, column in enumerate(columns):
            column.name = column.name or ("row" if j == 0 else f"column{j + 1}")
    n_rows = len(columns[0].codes) if columns else 0
    end = _end_of_data(columns, n_rows, notes)
    if end < n_rows:
        columns = [column.take(slice(end)) for column in columns]
    return Table(columns, end, named=names is not None)


def _is_void(column: Column) -> bool:
    return not any(clean_text(column.levels[i]) for i in np.flatnonzero(column.frequencies))


def _end_of_data(columns: list[Column], n_rows: int, notes: Notes) -> int:
    """Totals and footnotes end the data. So do bare separators, where rows have ids."""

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
            f"Skipped the last {counted(n_rows - end, 'row')}, which hold totals or a footnote "
            "and not a respondent's answers."
        )
    if end < n_rows or any(len(column.tally) > 3 for column in columns):
        filled = np.zeros(end, bool)
        if end and not cells(end - 1):
            for c in columns:
                filled |= np.array([bool(clean_text(v)) for v in c.levels])[c.codes[:end]]
            end = int(np.flatnonzero(filled).max(initial=-1)) + 1
    return end
