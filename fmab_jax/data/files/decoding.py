"""Bytes -> text, in whatever encoding a file was saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fmab_jax.data.notes import Kind, Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20
_REMEDY = f"If names or answers look wrong, give the encoding in {option('encoding')}."
_GARBLED = re.compile(  # what other scripts look like when they are read as Windows-1252
    r"[À-ÿ]{3}|[ƒ†‡ˆ‰‹›˜¤¦¨¬¯¸¶\ufffd]|[a-zÀ-ÿ][¡-¬®-³¹-¿][a-zÀ-ÿ]|^[^a-zA-Z]*[¡-ÿ]{2}[^a-zA-Z]*$"
)
_YES_BY_ENCODING = {  # a few short answers are too little for a statistical guess
    "gb18030": "是",
    "cp950": "是",
    "cp932": "はい",
    "cp949": "예",
    "cp1251": "да",
    "cp1253": "ναι",
    "cp1255": "כן",
    "cp1256": "نعم",
}
_OTHER_ENCODINGS = [
    *_YES_BY_ENCODING,
    *("cp1250", "cp1252", "cp1254", "cp1257", "cp874", "cp850", "cp866", "koi8_r", "euc_jp"),
    "mac_roman",
]


def decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    """The file's text with plain line ends. A guessed encoding is noted."""
    encoding = encoding or _marked_encoding(content)
    try:
        _check_is_text(content[:4096].decode(encoding or "utf-8", "replace"))
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"{option('encoding')} names {encoding!r}, which is unknown.") from error
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"The file is not valid {encoding} text. Give its encoding in {option('encoding')}."
            ) from error
        text = _guess(content, notes)
    text = text.replace("\x00", "").lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


@contextmanager
def reading_notes() -> Iterator[Notes]:
    """The notes of one reading. A refusal after a guessed encoding names that guess."""
    notes = Notes()
    try:
        yield notes
    except DataError as error:
        if guesses := Kind.ENCODING.among(notes):
            error.args = (f"{error} {guesses[0]}",)
        raise


def _check_is_text(start: str) -> None:
    if len(re.findall("[\x01-\x08\x0e-\x19]", start)) > 8:
        raise DataError(
            "This is not a text file, a workbook, or an SPSS, Stata, SAS, R or Parquet file. "
            "Save the data as CSV."
        )


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def report_western(text: str, notes: Notes) -> None:
    """Say that `text` was read as Windows-1252: in a warning, if it does not look Western."""
    message = Kind.ENCODING.note(f"Text that is not UTF-8 was read as Windows-1252. {_REMEDY}")
    (notes.append if _is_western(text) else notes.warn)(message)


def _is_western(text: str) -> bool:
    words = {word for word in re.split(r"[\s,;\"]+", text[:_SAMPLE]) if not word.isascii()}
    return 5 * sum(_GARBLED.search(word) is not None for word in words) <= len(words)


def _guess(content: bytes, notes: Notes) -> str:
    """The text as Windows-1252, among UTF-8 or alone, unless that garbles it."""
    start = re.search(rb"[\x80-\xff]", content).start()  # type: ignore[union-attr]
    sample = content[max(start - 80, 0) : start + _SAMPLE]
    words = [w for w in dict.fromkeys(re.split(rb'[\s,;"]+', sample)) if not w.isascii()]
    foreign = [word for word in words if "\ufffd" in word.decode("utf-8", "replace")]
    western = b" ".join(foreign).decode("cp1252", "replace")
    mostly_utf8 = 2 * len(foreign) <= len(words)
    if not mostly_utf8 and not _is_western(western) and (encoding := _other_script(words)):
        guess = f"The file is not UTF-8; its encoding seems to be {encoding}."
        notes.warn(Kind.ENCODING.note(f"{guess} {_REMEDY}"))
        return content.decode(encoding, "replace")
    report_western(western, notes)
    if not mostly_utf8:
        return content.decode("cp1252", "replace")
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        content.decode("utf-8", "surrogateescape"),
    )


def _other_script(words: list[bytes]) -> str | None:
    """The encoding in which a word says yes; failing that, the one that reads most like text."""
    from charset_normalizer import from_bytes

    for encoding, yes in _YES_BY_ENCODING.items():
        if any(word.decode(encoding, "replace").casefold() == yes for word in words):
            return encoding
    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_ENCODINGS).best()
    return None if best is None else best.encoding
