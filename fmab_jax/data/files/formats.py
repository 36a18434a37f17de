"""A file of any kind -> the raw table. The kind is told from the content before the name."""

import io
import os
import re
from typing import Any

from fmab_jax.data.files.containers import File, unpack
from fmab_jax.data.files.decoding import decode
from fmab_jax.data.files.in_memory import exact_frame, from_pandas
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.r_files import from_r
from fmab_jax.data.files.stat_packages import from_statistics_package
from fmab_jax.data.files.table import Table, check_size
from fmab_jax.data.files.text_files import from_text
from fmab_jax.data.files.values import clean_text
from fmab_jax.data.files.workbooks import from_workbook
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError, FmabError, FmabWarning
from fmab_jax.phrases import option

_KINDS = {  # what a message calls each kind, and how its bytes begin
    "workbook": ("a workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    "parquet": ("Parquet", rb"PAR1[\x00-\x1f]"),
    "sav": ("an SPSS file", rb"\$FL[23]"),
    "por": ("an SPSS file", rb"(?s).{0,200}SPSS PORT FILE|.{450,480}SPSSPORT"),
    "dta": ("a Stata file", rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01"),
    "xport": ("a SAS file", rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": ("a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "r": ("an R file", rb"RD[XAB][23]\n|[XB]\n\x00{0,3}[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n"),
}
_BY_SUFFIX = ("dta", "por", "sas7bdat")  # formats with old variants that begin otherwise


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase) or hasattr(type(source), "read")


def from_file(source: Any, options: FileOptions, notes: Notes) -> Table:
    file = unpack(source, notes)
    kind = _kind(file)
    if options.sheet is not None and kind not in ("workbook", "r"):
        raise DataError(
            f"{option('sheet')} is for workbooks and R files, and {file.name!r} is neither."
        )
    if kind is None:
        text = decode(file.content, "utf-8" if file.is_text else options.encoding, notes)
        return from_text(text, options, notes)
    try:
        if kind == "workbook":
            return from_workbook(file.content, options, notes)
        if kind == "parquet":
            return _from_parquet(file.content)
        if kind == "r":
            return from_r(file.content, options, notes)
        return from_statistics_package(file, kind, options.encoding, notes)
    except (FmabError, FmabWarning, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(
            f"Cannot read {file.name!r} as {_KINDS[kind][0]} ({clean_text(error)}). If it is "
            "damaged, cut off or locked by a password, save it again."
        ) from error


def _kind(file: File) -> str | None:
    """None for text."""
    if file.is_text:
        return None
    marked = (kind for kind, (_, mark) in _KINDS.items() if re.match(mark, file.content))
    named = (kind for kind in _BY_SUFFIX if file.name.lower().endswith(f".{kind}"))
    return next(marked, None) or next(named, None)


def _from_parquet(content: bytes) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = exact_frame(file.read())
    has_ids = frame.index.names != [None] or frame.index.tolist() != list(range(len(frame)))
    return from_pandas(frame, keep_index=has_ids)
