"""SPSS, Stata and SAS files -> the raw table: codes, with their labels and missing codes."""

import codecs
import io
import re
from typing import Any

from fmab_jax.data.files.containers import File
from fmab_jax.data.files.decoding import report_western
from fmab_jax.data.files.in_memory import from_pandas
from fmab_jax.data.files.table import Table, check_size
from fmab_jax.data.files.value_labels import FEW_CODES, apply_labels
from fmab_jax.data.files.values import clean_text
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError, FmabError, FmabWarning
from fmab_jax.phrases import listing, option

_ICONV_SPELLINGS = {"iso8859": "iso-8859", "euc_": "euc-", "mac-roman": "macintosh", "-sig": ""}
_SAS_BUILT_IN_FORMAT = re.compile(
    r"\$?(|[DEFZ]|BEST[DX]?|CHAR|UPCASE|COMMAX?|DOLLARX?|EUROX?|NUMX|PERCENTN?|PVALUE|HEX|NL\w+|"
    r"DATE\w*|DAY|TIME\w*|TOD|HHMM|HOUR|MMSS|MONTH|MONNAME|MONYY|QTR|YEAR|(WEEK|WORD)DA\w+|"
    r"(DDMM|MMDD|MMYY|YYM|YYQ|\w+8601)\w*)"
)
_RECORD = 80  # bytes; a SAS transport file is made of such records

_Labels = dict[str, dict[Any, str] | None]  # by column; None where they are named but absent


def from_statistics_package(file: File, kind: str, encoding: str | None, notes: Notes) -> Table:
    """`kind` is pyreadstat's name for the format."""
    if _lacks_its_end(file.content, kind):
        raise _cut_off(file)
    if kind == "por":  # it carries its own table of characters
        return _table(file, kind, {}, notes)
    for attempt in [encoding] if encoding else [None, "cp1252"]:
        try:
            table = _table(file, kind, {"encoding": attempt and _iconv_name(attempt)}, notes)
        except Exception as error:
            if isinstance(error, FmabError | FmabWarning) or not _is_about_encoding(error):
                raise
            reason = clean_text(error)
            continue
        if attempt != encoding:
            cells = (t for c in table.columns for t in (c.name, *c.label_texts.values(), *c.levels))
            report_western(" ".join(cell for cell in cells if isinstance(cell, str)), notes)
        return table
    raise DataError(
        f"Cannot read the text in {file.name!r} ({reason}). Give its encoding in "
        f"{option('encoding')}."
    )


def _lacks_its_end(content: bytes, kind: str) -> bool:
    """The library reads these formats as far as they go, without a word."""
    if kind == "xport":
        return len(content) % _RECORD > 0
    return content.startswith(b"<stata_dta>") and content.rfind(b"</stata_dta>") < 0


def _iconv_name(encoding: str) -> str:
    """The library takes the names of iconv, and users know those of Python."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    for ours, theirs in _ICONV_SPELLINGS.items():
        name = name.replace(ours, theirs)
    return name


def _is_about_encoding(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or bool(re.search("encoding|character set", str(error)))


def _table(file: File, kind: str, keywords: dict[str, Any], notes: Notes) -> Table:
    import pyreadstat

    def read(**more: bool) -> Any:
        if kind == "sav":
            more["user_missing"] = True  # Stata's and SAS's .a to .z arrive as NaN
        return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(file.content), **keywords, **more)

    _, meta = read(metadataonly=True, disable_datetime_conversion=True)
    n_rows = _transport_rows(file, meta) if kind == "xport" else meta.number_rows
    check_size(n_rows or 0, meta.number_columns)
    try:
        frame, meta = read()
    except (OverflowError, ValueError):
        frame, meta = read(disable_datetime_conversion=True)
        notes.append("A date in the file is out of range, so dates were kept as their numbers.")
    table = from_pandas(frame, keep_index=False)
    is_sas = kind in ("sas7bdat", "xport")
    labels = _sas_labels(file, meta, keywords) if is_sas else _stored_labels(meta)
    lost = []
    for column, name in zip(table.columns, frame.columns, strict=True):
        ranges = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
        apply_labels(column, labels.get(name) or {}, ranges, meta.variable_measure.get(name))
        column.wording = clean_text(meta.column_names_to_labels.get(name))
        if name in labels and labels[name] is None and column.n_distinct <= FEW_CODES:
            lost.append(column.name)
    if lost:
        where = "a SAS catalogue, 'formats.sas7bcat', beside the data" if is_sas else "the file"
        notes.warn(
            f"The value labels of {listing(lost)} should be in {where}, but were not found. Only "
            f"the codes were read; say which is yes in {option('yes')}."
        )
    return table


def _transport_rows(file: File, meta: Any) -> int:
    """Rows of one length follow the last header, and blanks fill up the last record."""
    content = file.content
    start = content.index(b"HEADER RECORD*******OBS") + _RECORD
    if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
        raise DataError(f"{file.name!r} holds several data sets. Save the answers on their own.")
    size, width = len(content) - start, max(sum(meta.variable_storage_width.values()), 1)
    padding = _RECORD - len(content[-_RECORD:].rstrip(b" ")) if size else 0
    n_rows = -((padding - size) // width)
    declared = content[start - 32 : start - 17].strip()  # version 8 may count its rows
    if max(n_rows, int(declared) if declared.isdigit() else 0) * width > size:
        raise _cut_off(file)
    return n_rows


def _cut_off(file: File) -> DataError:
    return DataError(f"{file.name!r} is cut off: its end is missing. Copy or save it again.")


def _stored_labels(meta: Any) -> _Labels:
    return {name: meta.value_labels.get(key) for name, key in meta.variable_to_label.items()}


def _sas_labels(file: File, meta: Any, keywords: dict[str, Any]) -> _Labels:
    """SAS names a format for each column, and keeps its labels in a catalogue beside the data."""
    import pyreadstat

    catalogue: _Labels = {}
    for stem in ("formats", file.name.rsplit(".", 1)[0]):
        if content := file.beside(f"{stem}.sas7bcat"):
            found = pyreadstat.read_sas7bcat(io.BytesIO(content), **keywords)[1].value_labels
            catalogue |= {_without_width(key): labels for key, labels in found.items()}
    return {
        name: catalogue.get(key)
        for name, written in meta.original_variable_types.items()
        if (key := _without_width(written)) in catalogue or not _SAS_BUILT_IN_FORMAT.fullmatch(key)
    }


def _without_width(sas_format: str | None) -> str:
    return re.sub(r"[\d.]*$", "", sas_format or "").upper()
