"""Writing files without ever damaging the one that is there."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fmab_jax.errors import FmabError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write `content` (text as UTF-8) beside `path`, then move it into place in one step.

    An existing file keeps its permissions, and a symbolic link keeps pointing at it.
    """
    payload = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    try:
        target = Path(os.path.expanduser(path))
        if target.exists() and not target.is_file():
            target.write_bytes(payload)  # a pipe or a terminal cannot be replaced
        else:
            _replace(Path(os.path.realpath(target)), payload)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FmabError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def _replace(target: Path, payload: bytes) -> None:
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    if mode is not None and not os.access(target, os.W_OK):
        raise PermissionError("the file is read-only")
    draft = target.with_name(f".fmab-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if mode is not None:
                with contextlib.suppress(OSError):  # some file systems have no permissions
                    os.chmod(draft, mode)
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV in which no text can be run as a spreadsheet formula.

    Text that starts with ``= + - @``, a tab or a carriage return gets an apostrophe in front.
    The index is written unless it only numbers the rows from 0 and has no name.
    """
    import pandas as pd

    numbered = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    if not numbered:
        frame = frame.reset_index(allow_duplicates=True)
    columns = {}
    for j, (_, column) in enumerate(frame.items()):
        is_number = pd.api.types.is_numeric_dtype(column)
        columns[j] = column if is_number else pd.Series(map(_as_text, column), dtype=object)
    safe = pd.DataFrame(columns).set_axis([_as_text(name) for name in frame.columns], axis=1)
    # With CR LF as the line end both characters are quoted inside a cell; rows then end in LF.
    pieces = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def _as_text(value: Any) -> Any:
    if isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
    ):
        return "'" + value
    return value


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `csv_text(frame)` with `write_atomic`."""
    write_atomic(path, csv_text(frame))
