"""A path or a stream -> the bytes of the data file, out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fmab_jax import limits
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError, FmabError
from fmab_jax.phrases import listing


def _open_zstd(stream: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(stream, "zstd")


_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}
_TAR = re.compile(rb"(?s).{257}ustar(\x0000|  \x00)")
_MOST_LAYERS = 3
_WORKBOOK_PARTS = frozenset({"[Content_Types].xml", "xl/workbook.xml", "mimetype"})
_DATA_NAME = re.compile(
    r"(?i)(?!.*(read.?me|codebook|licen[cs]e)).*"
    r"\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|z?sav|por|dta|sas7bdat|xpt|parquet|rds|rda|rdata)"
    r"(\.(gz|bz2|xz|zst))?"
)
_UNREADABLE = (OSError, EOFError, ValueError, RuntimeError, lzma.LZMAError, zlib.error)


@dataclass(frozen=True)
class File:
    name: str
    content: bytes
    is_text: bool = False  # a stream gave text, which `content` holds as UTF-8
    beside: Callable[[str], bytes | None] = lambda name: None  # another file of its folder


def unpack(source: Any, notes: Notes) -> File:
    is_path = isinstance(source, str | os.PathLike)
    path = Path(os.path.expanduser(source) if is_path else str(getattr(source, "name", "the file")))
    try:
        content = _read_path(path) if is_path else _read_all(source)
        if isinstance(content, str):
            return File(path.name, content.encode("utf-8", "replace"), is_text=True)

        def beside(name: str) -> bytes | None:
            other = path.with_name(name)
            return _read_path(other) if path.exists() and other.is_file() else None

        file = File(path.name, content, beside=beside)
        for _ in range(_MOST_LAYERS):
            file = _decompressed(file) or _from_archive(file, notes) or file
        return file
    except FmabError:
        raise
    except (*_UNREADABLE, zipfile.BadZipFile, tarfile.TarError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {str(path)[:200]!r}: {reason}.") from error


def _decompressed(file: File) -> File | None:
    for mark, opened in _COMPRESSIONS.items():
        if re.match(mark, file.content):
            with opened(io.BytesIO(file.content)) as stream:
                name = re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", file.name)
                return replace(file, name=name, content=_read_all(stream))
    return None


def _members(file: File) -> tuple[dict[str, Any], Callable[[Any], Any]] | None:
    """An archive's files, and how to open one. A workbook is an archive too, but is left alone."""
    stream = io.BytesIO(file.content)
    if _TAR.match(file.content):
        tar = tarfile.TarFile(fileobj=stream)
        return {info.name: info for info in tar if info.isfile()}, tar.extractfile
    if not file.content.startswith(b"PK") or not zipfile.is_zipfile(stream):
        return None
    archive = zipfile.ZipFile(stream)
    members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
    return (members, archive.open) if _WORKBOOK_PARTS.isdisjoint(members) else None


def _from_archive(file: File, notes: Notes) -> File | None:
    """The one data file of an archive."""
    if (archive := _members(file)) is None:
        return None
    members, opened = archive
    names = [name for name in members if not re.search(r"(^|/)(\.[^./]|__MACOSX/)", name)]
    found = [n for n in names if len(names) == 1 or _DATA_NAME.fullmatch(PurePosixPath(n).name)]
    found = list(filter(_DATA_NAME.fullmatch, found)) or found  # not in a folder of codebooks
    if len(found) != 1:
        raise DataError(
            f"The archive {file.name!r} must hold one data file, but it holds "
            f"{listing(found or names) or 'nothing'}. Unpack it and give the file with the answers."
        )

    def member(name: str) -> bytes:
        if getattr(members[name], "flag_bits", 0) & 1:
            raise DataError(f"The archive {file.name!r} is locked by a password. Unpack it first.")
        _check_bytes(getattr(members[name], "file_size", 0))
        with opened(members[name]) as stream:
            return _read_all(stream)

    def beside(name: str) -> bytes | None:
        other = found[0].removesuffix(path.name) + name
        return member(other) if other in names else None

    path = PurePosixPath(found[0])
    notes.append(f"Read {path.name!r} from the archive.")
    return File(path.name, member(found[0]), beside=beside)


def _read_path(path: Path) -> bytes:
    _check_bytes(path.stat().st_size)
    with path.open("rb") as stream:
        return _read_all(stream)


def _read_all(stream: IO[Any]) -> Any:
    pieces, size = [], 0
    while piece := stream.read(1 << 24):
        pieces.append(piece)
        size += len(piece)
        _check_bytes(size)
    return piece.join(pieces)


def _check_bytes(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"The file holds more than the limit of {limits.MAX_FILE_BYTES:,} bytes. Save only the "
            "columns that you need, or a table of counts."
        )
