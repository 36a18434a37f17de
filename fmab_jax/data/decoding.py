"""Bytes -> text, in whatever encoding a file was saved."""

import codecs
import re

from fmab_jax.data.table import Notes
from fmab_jax.data.values import option
from fmab_jax.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20


def decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    """The file's text with plain line ends. A guessed encoding is noted."""
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"{option('encoding')} names {encoding!r}, which is unknown.") from error
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"The file is not valid {encoding} text. Give its encoding in {option('encoding')}."
            ) from error
        text = _guess(content, notes)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise DataError(
            "This is not a text file, a workbook, or an SPSS, Stata, SAS or Parquet file. "
            "Save the data as CSV."
        )
    text = text.replace("\x00", "").lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess(content: bytes, notes: Notes) -> str:
    """Western text has accents here and there; other scripts have them in runs."""
    remedy = f"If names look wrong, give the encoding in {option('encoding')}."
    runs = re.findall(rb"[\x80-\xff]+", content[:_SAMPLE])
    foreign = [run for run in runs if not _is_utf8(run)]
    mostly_utf8 = 2 * len(foreign) <= len(runs)
    if not mostly_utf8 and sum(map(len, foreign)) > 2 * len(foreign):
        from charset_normalizer import from_bytes

        lines = [line for line in content[:_SAMPLE].splitlines() if not line.isascii()]
        best = from_bytes(b"\n".join(lines)).best()
        if best is not None and "a,1\n".encode(best.encoding) == b"a,1\n":
            notes.warn(f"The file is not UTF-8; its encoding seems to be {best.encoding}. {remedy}")
            return content.decode(best.encoding, "replace")
    notes.append(f"Text that is not UTF-8 was read as Windows-1252. {remedy}")
    if not mostly_utf8:
        return content.decode("cp1252", "replace")
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        content.decode("utf-8", "surrogateescape"),
    )


def _is_utf8(run: bytes) -> bool:
    return "\ufffd" not in run.decode("utf-8", "replace")
