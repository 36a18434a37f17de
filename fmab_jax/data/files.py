"""A file of any kind -> the raw table. The kind is told from the content before the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data.decoding import decode
from fmab_jax.data.layout import HEAD_ROWS, FileOptions, Head, find_header, trimmed
from fmab_jax.data.sources import from_pandas
from fmab_jax.data.table import Column, Notes, Table, check_size
from fmab_jax.data.text_files import from_text
from fmab_jax.data.values import clean_text, listing, name_key, option, token
from fmab_jax.errors import DataError, FmabError, FmabWarning

MAX_FILE_BYTES = 4 * limits.MAX_ANSWERS
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_SIGNATURES = {
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
}
_SUFFIXES = {".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat"}
_KIND_NAMES = {"workbook": "a workbook", "parquet": "Parquet", "dta": "a Stata file"}
_KIND_NAMES |= dict.fromkeys(["sav", "por"], "an SPSS file")
_KIND_NAMES |= dict.fromkeys(["xport", "sas7bdat"], "a SAS file")


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase) or hasattr(type(source), "read")


def from_file(source: Any, options: FileOptions, notes: Notes) -> Table:
    is_path = isinstance(source, str | os.PathLike)
    path = Path(os.path.expanduser(source) if is_path else str(getattr(source, "name", "the file")))
    content = _content(path if is_path else source, path)
    if isinstance(content, str):
        return from_text(decode(content.encode("utf-8", "replace"), "utf-8", notes), options, notes)
    kind = next((k for mark, k in _SIGNATURES.items() if content.startswith(mark)), None)
    kind = kind or _SUFFIXES.get(path.suffix.lower())
    if options.sheet is not None and kind != "workbook":
        raise DataError(f"{option('sheet')} is for workbooks, and {path.name!r} is not one.")
    if kind is None:
        return from_text(decode(content, options.encoding, notes), options, notes)
    try:
        if kind == "workbook":
            return _from_workbook(content, options, notes)
        if kind == "parquet":
            return _from_parquet(content)
        return _from_statistics_package(content, kind, path, options)
    except (FmabError, FmabWarning, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(
            f"Cannot read {path.name!r} as {_KIND_NAMES[kind]} ({clean_text(error)}). If it is "
            "damaged, zipped or locked by a password, save it again."
        ) from error


def _content(source: Any, path: Path) -> bytes | str:
    try:
        if isinstance(source, Path):
            _check_bytes(source.stat().st_size)
            with source.open("rb") as file:
                content = _read_all(file)
        else:
            content = _read_all(source)
        for mark, module in _COMPRESSIONS.items():
            if isinstance(content, bytes) and content.startswith(mark):
                with module.open(io.BytesIO(content)) as file:
                    return _read_all(file)
    except FmabError:
        raise
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {str(path)[:200]!r}: {reason}.") from error
    return content


def _read_all(file: IO[Any]) -> Any:
    pieces, size = [], 0
    while piece := file.read(1 << 24):
        pieces.append(piece)
        size += len(piece)
        _check_bytes(size)
    return piece.join(pieces)


def _check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"The file holds more than the limit of {MAX_FILE_BYTES:,} bytes. Save only the "
            "columns that you need, or a table of counts."
        )


def _from_workbook(content: bytes, options: FileOptions, notes: Notes) -> Table:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheet = book.get_sheet_by_name(_choose_sheet(book, options, notes))
    last_row, last_column = sheet.end or (0, 0)
    check_size(last_row, last_column + 1)
    margin = (sheet.start or (0, 0))[1]
    rows = [row[margin:] for row in sheet.to_python(skip_empty_area=False)]
    names, start = find_header(rows[: HEAD_ROWS + (options.header_row() or 0)], options, notes)
    if names is None:
        start = max(start, (sheet.start or (0, 0))[0])
    columns = [Column.of("", cells) for cells in zip(*rows[start:], strict=True)]
    return trimmed(columns, names, notes)


def _choose_sheet(book: Any, options: FileOptions, notes: Notes) -> str:
    """The sheet asked for, or else the first visible one with a table of answers."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if options.sheet is not None:
        asked = name_key(options.sheet)
        by_number = {str(i + 1): name for i, name in enumerate(names)}
        chosen = (by_number | {name_key(name): name for name in names}).get(asked)
        if chosen is None:
            raise DataError(
                f"{option('sheet')} names {options.sheet!r}, but the sheets, counted from 1, are "
                f"{listing(names)}."
            )
        return chosen
    visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible] or names
    if len(names) == 1:
        return names[0]
    merit = {}
    for name in visible:
        sheet = book.get_sheet_by_name(name)
        check_size(0, sheet.width)
        head = Head(sheet.to_python(nrows=50), options.missing)
        merit[name] = (min(len(head.answer_columns), 2), sheet.height > 1)
    chosen, *rivals = [name for name in visible if merit[name] == max(merit.values())]
    if rivals:
        notes.warn(
            f"Read the sheet {chosen!r}, but {listing(rivals)} may hold answers too. "
            f"Choose one with {option('sheet')}."
        )
    else:
        notes.append(f"Read the sheet {chosen!r}; {option('sheet')} chooses another.")
    return chosen


def _from_parquet(content: bytes) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas()
    has_ids = frame.index.names != [None] or frame.index.tolist() != list(range(len(frame)))
    return from_pandas(frame, keep_index=has_ids)


def _from_statistics_package(content: bytes, kind: str, path: Path, options: FileOptions) -> Table:
    """SPSS, Stata and SAS: the codes, with their value labels and declared missing codes."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    keywords: dict[str, Any] = {"encoding": options.encoding} if options.encoding else {}
    if kind == "sav":
        keywords["user_missing"] = True  # Stata's and SAS's .a to .z arrive as NaN
    _, meta = read(io.BytesIO(content), metadataonly=True, **keywords)
    check_size(meta.number_rows or 0, meta.number_columns)
    frame, meta = read(io.BytesIO(content), **keywords)
    labels = meta.variable_value_labels or _sas_labels(path, kind, meta)
    table = from_pandas(frame, keep_index=False)
    for column, name in zip(table.columns, frame.columns, strict=True):
        for code, label in labels.get(name, {}).items():
            words = re.sub(r"^\s*[(\[]?-?\d+\s*[.):=\]-]\s*(?=[^\d\s])", "", str(label))  # "1. Yes"
            column.labels[token(code) or ""] = name_key(words)
        if ranges := meta.missing_ranges.get(name):
            cells = frame[name]
            gaps = np.any([cells.between(span["lo"], span["hi"]) for span in ranges], axis=0)
            codes = {*cells[gaps], *(span["lo"] for span in ranges if span["lo"] == span["hi"])}
            column.missing = frozenset(filter(None, map(token, codes)))
            column.original = cells.mask(gaps).array
    return table


def _sas_labels(path: Path, kind: str, meta: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue beside the data."""
    import pyreadstat

    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if kind == "sas7bdat" and catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
            return {name: formats.get(f, {}) for name, f in meta.variable_to_label.items()}
    return {}
