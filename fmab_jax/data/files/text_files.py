"""CSV, TSV and space-separated text -> the raw table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from fmab_jax.data.files.column_names import is_id_name
from fmab_jax.data.files.fixed_layouts import by_character, regular
from fmab_jax.data.files.layout import HEAD_ROWS, FileOptions, find_header, trimmed
from fmab_jax.data.files.table import Column, Table, check_size
from fmab_jax.data.files.values import ANSWERS, is_number, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import option, plural

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a tie goes to the first; " " is any run of blanks
_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "whitespace": " ",
    "\\s+": " ",
}
_END = "\x00"  # never in decoded text; a quote left open swallows it

Record = tuple[int, list[str]]  # the number of the record's last line, and its cells


def from_text(text: str, options: FileOptions, notes: Notes) -> Table:
    check_size(text.count("\n") - HEAD_ROWS, 1)
    text, separator = _unwrap(text, options.separator, notes)
    asked = options.header_row() or 0
    head = list(islice(_records(text, separator), HEAD_ROWS + asked))
    rows = [cells for _, cells in head]
    names, start = find_header(rows, options, notes)
    body = [cells for cells in rows[start:] if cells]
    if not body and len(head) < HEAD_ROWS:
        raise DataError("The file has column names but no rows of answers.")
    width = _usual_width(body)
    if names is not None:
        if width == len(names) + 1 and any("".join(c[len(names) :]).strip() for c in body):
            names = _with_row_names(names, body, adjacent=bool(rows[start]))
        while len(names) > width and not names[-1]:
            names.pop()
        width = len(names)
    skipped = head[start - 1][0] if start else 0
    check_size(text.count("\n") + (not text.endswith("\n")) - skipped, width)
    columns = _columns(text.split("\n", skipped)[-1], separator, width, skipped, notes)
    if '"' in text:
        _check_swallowed_rows(columns, separator)
    return trimmed(columns, names, notes)


def _with_row_names(names: list[str], body: list[list[str]], *, adjacent: bool) -> list[str]:
    """R's write.table gives the rows' names no heading. They differ, as answers do not."""
    from_r = len({cells[0] for cells in body}) == len(body) and not is_id_name(names[0])
    if not (from_r and adjacent):
        raise DataError(
            f"The header has {len(names)} names but the rows have {len(names) + 1} cells. Name "
            f"every column, or check {option('separator')}; a decimal comma needs quotes."
        )
    return ["", *names]


def _unwrap(text: str, separator: str | None, notes: Notes) -> tuple[str, str]:
    """The text without a code fence or Excel's `sep=` line, and its separator."""
    if text.lstrip("\n").startswith("```"):
        text = re.sub(r"(?m)^```.*$", "", text)
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"|<[?!]|<\w[^\n]*>\s*(\n|$))', text):
        raise DataError("The file holds JSON, XML or HTML, not a table. Save the data as CSV.")
    if declared := re.match(r'(?i)"?sep=(.)"?[,;\t ]*(?=\n)', text):
        text, separator = text[declared.end() :], separator or declared[1]
    head = list(islice(filter(str.strip, _lines(text)), HEAD_ROWS))
    if separator is not None:
        if str(separator).lower() == "none":
            return by_character(text, head), " "
        separator = _SEPARATOR_NAMES.get(str(separator).lower(), str(separator))
        if len(separator) != 1 or separator in '"\n\r' or not separator.isascii():
            raise DataError(
                f"{option('separator')} must be one character, 'tab', 'space' or 'none', "
                f"not {separator!r}."
            )
        return text, separator
    if (mended := regular(text, head, notes)) is not None:
        return mended, " "
    return text, max(_SEPARATORS, key=lambda candidate: _merit(text, candidate))


def _merit(text: str, separator: str) -> tuple[int, int]:
    """How many answers and numbers the separator lays bare, in how many rows of equal width."""
    try:
        rows = [cells for _, cells in islice(_records(text, separator, check=False), 60) if cells]
    except DataError:
        return -1, 0
    width = _usual_width([cells for cells in rows if len(cells) > 1])
    even = [cells for cells in rows if len(cells) == width]
    cells = Counter(chain.from_iterable(even))
    values = ((token(cell), n) for cell, n in cells.items())
    bare = sum(n for value, n in values if value is None or value in ANSWERS or is_number(value))
    return bare // 2 if separator == " " else bare, len(even)  # blanks also split tabs and titles


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def _records(
    text: str, separator: str, *, skipped: int = 0, check: bool = True
) -> Iterator[Record]:
    """Each record in turn; a blank line has no cells."""
    lines = _lines(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in chain(lines, [_END]))
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    line = skipped
    try:
        for cells in reader:
            if cells and _END in cells[-1]:
                if cells != [_END] and check:
                    raise DataError(f"A quotation mark in line {line + 1} is never closed.")
                return
            line = skipped + reader.line_num
            if separator == " ":
                cells = ["." if cell == "*" else cell for cell in cells]  # Mplus's missing value
            yield line, cells if len(cells) > 1 or "".join(cells).strip() else []
    except csv.Error as error:
        raise DataError(
            f"Line {line + 1} cannot be read ({error}). Is a quotation mark left open?"
        ) from error


def _columns(body: str, separator: str, width: int, skipped: int, notes: Notes) -> list[Column]:
    """Parse with Arrow, after evening out the rows if the text is not regular CSV."""
    import pyarrow as pa

    odd_quotes = '"' in body and (body.count('"') % 2 or ' "' in body)
    if separator != " " and not odd_quotes:
        try:
            return _parse(body, separator, width)
        except pa.ArrowInvalid:
            pass
    try:
        return _parse(_evened(body, separator, width, skipped, notes), ",", width)
    except pa.ArrowInvalid as error:
        raise DataError("The file holds no rows of answers that can be read.") from error


def _evened(body: str, separator: str, width: int, skipped: int, notes: Notes) -> str:
    out, short = io.StringIO(), []
    writer = csv.writer(out, lineterminator="\n")
    for line, cells in _records(body, separator, skipped=skipped):
        if not cells:
            continue
        if len(cells) != width:
            if "".join(cells[width:]).strip() or (separator == " " and len(cells) < width):
                raise DataError(
                    f"Line {line} has {plural(len(cells), 'cell')} where the table has {width} "
                    f"columns. Mend the line, or check {option('separator')} and "
                    f"{option('header')}."
                )
            if len(cells) < width:
                short.append(line)
            cells = cells[:width] + [""] * (width - len(cells))
        writer.writerow(cells)
    if short:
        notes.warn(
            f"The file has {plural(len(short), 'line')} with fewer than {width} cells, the first "
            f"at line {short[0]}. The absent cells were taken to be the last ones, and missing. "
            "Check that no cell was lost earlier in the line and that the file is complete."
        )
    return out.getvalue()


def _parse(body: str, separator: str, width: int) -> list[Column]:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    names = [str(j) for j in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(body.encode("utf-8", "replace")),
        arrow_csv.ReadOptions(column_names=names, block_size=1 << 22),
        arrow_csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
        ),
    )
    check_size(table.num_rows, width)
    columns = []
    for chunks in table.columns:
        cells = chunks.unify_dictionaries().combine_chunks()
        codes = np.from_dlpack(cells.indices).astype(np.min_scalar_type(len(cells.dictionary)))
        columns.append(Column("", cells.dictionary.to_pylist(), codes))
    return columns


def _check_swallowed_rows(columns: list[Column], separator: str) -> None:
    """Two stray quotation marks turn the rows between them into one cell."""
    for j, column in enumerate(columns):
        for level, cell in enumerate(column.levels):
            if "\n" not in cell:
                continue
            parts = cell.split(separator)
            answers = sum(token(part) in ANSWERS for part in parts)
            if len(parts) >= len(columns) and answers >= 2:
                row = int(np.argmax(column.codes == level)) + 1
                raise DataError(
                    f"A quotation mark in column {j + 1} of data row {row} is not closed in its "
                    "cell, and takes in the rows that follow. Remove or close it."
                )
