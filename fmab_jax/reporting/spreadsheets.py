"""The report's tables as a workbook or as CSV files, in which users' text stays text."""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from fmab_jax.data.files.output import csv_file
from fmab_jax.display import BLANKS, Section, printable, width_of

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,2}(,\d{3}){1,4}|[1-9]\d{0,13})(\.\d{1,9})?")
_LONGEST_NAME = 28  # a sheet's name has at most 31 letters
_TABLE_FILE = re.compile(r"\d\d+(-[A-Za-z0-9]+)*\.csv")
_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # in a workbook, _x0031_ stands for "1"


def csv_files(sections: Sequence[Section], folder: Path) -> dict[Path, str]:
    """A file for each table."""
    return {
        folder / f"{name.replace(' ', '-')}.csv": _csv(table) for name, table in _named(sections)
    }


def xml_text(text: str) -> str:
    """`text` without the characters that XML cannot hold."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "?", printable(text))


def other_tables(folder: Path, written: Collection[Path]) -> list[str]:
    """The files in `folder` that are named like a report's tables, but are not this one's."""
    others = (path.name for path in folder.glob("*.csv") if path not in written)
    return sorted(filter(_TABLE_FILE.fullmatch, others))


def _named(sections: Sequence[Section]) -> Iterator[tuple[str, Section]]:
    for position, table in enumerate((section for section in sections if section.rows), 1):
        words = " ".join(re.findall(r"[A-Za-z0-9]+", table.title))
        yield f"{position:02} {words[:_LONGEST_NAME]}".strip(), table


def _cells(table: Section) -> list[list[Any]]:
    """The rows, with numbers in each column but the first that holds nothing else."""
    columns: list[Sequence[Any]] = list(zip(*table.rows, strict=True))
    for j, column in enumerate(columns[1:], 1):
        if all(cell in BLANKS or _NUMBER.fullmatch(cell) for cell in column):
            columns[j] = [None if c in BLANKS else Decimal(c.replace(",", "")) for c in column]
    return [list(row) for row in zip(*columns, strict=True)]


def _csv(table: Section) -> str:
    import pandas as pd

    header = list(table.header) or [""] * len(table.rows[0])
    return csv_file(pd.DataFrame(_cells(table), columns=header, dtype=object))


def workbook(sections: Sequence[Section]) -> bytes:
    """A sheet for each table."""
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book, buffer = Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, table in _named(sections):
        sheet = book.create_sheet(name)
        notes = [[line] for line in table.lines]
        for i, row in enumerate([[table.title], table.header, *_cells(table), [], *notes], 1):
            for j, value in enumerate(row, 1):
                _write(sheet.cell(i, j), value)
                sheet.cell(i, j).font = Font(name="Calibri", size=11, bold=i <= 2)
        for j, column in enumerate(zip(*filter(None, [table.header, *table.rows]), strict=True), 1):
            width = min(max(map(width_of, column)), 50) + 3
            sheet.column_dimensions[get_column_letter(j)].width = width
        sheet.freeze_panes = "B3"
    book.save(buffer)
    return buffer.getvalue()


def _write(cell: Any, value: str | Decimal | None) -> None:
    if isinstance(value, Decimal):
        decimals = len(str(value).partition(".")[2])
        cell.value, cell.number_format = float(value), f"{0:.{decimals}f}"
    elif value:
        cell.value = _ESCAPE.sub("_x005F_", xml_text(value))
        cell.data_type, cell.quotePrefix = "s", True  # text, even after it has been edited
