"""Fixed and wrapped layouts, as Mplus reads them -> one row on each line, parted by blanks."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fmab_jax.data.files.values import in_order
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import option

_MOST_LINES = 20  # of one record
_CHANCE = 1e-5  # that a file with one respondent on each line is taken for a wrapped one
_GAP = re.compile(r"[.*]|(-9+|99+)(\.0*)?")  # rotated booklets put gaps in a cycle of their own
_REMEDY = (
    f"Save it with separators, or give {option('separator', 'none')} to read each character as a "
    f"column and pick the answers with {option('items')}."
)


def regular(text: str, head: Sequence[str], notes: Notes) -> str | None:
    """The text mended, if its first lines that are not blank show a fixed or wrapped layout."""
    if not head or not all(re.fullmatch(r"[\d.*eE+\- \t]+", line) for line in head):
        return None
    widths = [len(line.split()) for line in head]
    if _is_fixed(head, widths):
        _check_single_digits(head)
        notes.append("The file has no separators; each character was read as one answer.")
        mended = by_character(text, head)
        _warn_of_cycle(mended, notes)
        return mended
    for period in range(2, len(head) // 3 + 1):
        if widths[0] > widths[period - 1] and widths[period:] == widths[:-period]:
            notes.append(f"The records are wrapped; every {period} lines were read as one row.")
            lines = [line for line in text.split("\n") if line.strip()]
            return "\n".join(" ".join(lines[i : i + period]) for i in range(0, len(lines), period))
    if 2 * sum(bool(re.fullmatch(r"\d{3,}", line.strip())) for line in head) > len(head):
        raise DataError(
            "The file seems to be in fixed format, but its lines differ in length. Fill each line "
            "up with blanks, or save the file with separators."
        )
    _warn_of_cycle(text, notes)
    return None


def by_character(text: str, head: Sequence[str]) -> str:
    """Each character as a cell. A blank is a missing answer, except in the margins."""
    start, end = _margins(head)
    cells = (line[start:end] + line[end:].rstrip() for line in text.split("\n"))
    return "\n".join(" ".join(line.replace(" ", ".")) for line in cells)


def _margins(head: Sequence[str]) -> tuple[int, int]:
    indents = (len(line) - len(line.lstrip()) for line in head)
    return min(indents, default=0), max((len(line.rstrip()) for line in head), default=0)


def _is_fixed(head: Sequence[str], widths: list[int]) -> bool:
    """Lines of one length, whose blanks neither line up nor part equally many cells."""
    start, end = _margins(head)
    lines = [line[start:end] for line in head]
    if end - start < 3 or not all(re.fullmatch(rf"[\d.* ]{{{end - start}}}", s) for s in lines):
        return False
    has_gutter = any(set(column) == {" "} for column in zip(*lines, strict=True))
    return not has_gutter and (len(set(widths)) > 1 or widths[0] == 1)


def _check_single_digits(head: Sequence[str]) -> None:
    """An id, an age or a decimal takes several characters, and only a format could say how many."""
    start, end = _margins(head)
    for stop in range(start + 1, end + 1):
        seen = {line[stop - 1] for line in head} - {" "}
        leading = [line[start:stop].strip() for line in head]
        counts_up = len(head) > 3 and all(
            a.isdecimal() and b.isdecimal() and int(b) == int(a) + 1 for a, b in pairwise(leading)
        )
        if counts_up or sum(map(str.isdecimal, seen)) >= 9 or (len(head) > 3 and seen == {"."}):
            raise DataError(
                f"The file is in fixed format, and character {stop} of its lines belongs to a "
                f"longer number, such as an id. {_REMEDY}"
            )


def _warn_of_cycle(text: str, notes: Notes) -> None:
    """Records wrapped over equally long lines show only in answers that rise and fall in turn."""
    rows = [cells for line in text[: 1 << 18].split("\n")[:-1] if (cells := line.split())]
    if len(set(map(len, rows))) == 1 and (period := _period(np.array(rows))):
        notes.warn(
            f"Each line was read as one respondent, but the answers follow a cycle of {period} "
            "lines. If each respondent's record is wrapped over several lines, join them first. "
            f"If not, naming the {option('separator')} turns this check off."
        )


def _period(cells: np.ndarray) -> int | None:
    """The length of the cycle on which some column's values depend, by a chi-squared test.

    The statistic is n times the share of a column's variance that lies between the cycle's places.
    """
    from scipy.special import chdtri

    values, codes = np.unique(cells, return_inverse=True)
    places = {v: i for i, v in enumerate(in_order(values.tolist())) if not _GAP.fullmatch(v)}
    ranks = np.array([places.get(value, np.nan) for value in values])[codes].reshape(cells.shape)
    ranks = ranks[:, np.fmax.reduce(ranks) > np.fmin.reduce(ranks)]
    steps = np.diff(ranks, axis=0)
    if not ranks.size or ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any():
        return None  # sorted by a column, as ids, long form and tables of patterns are
    z = (ranks - np.nanmean(ranks, axis=0)) / np.nanstd(ranks, axis=0)
    n, width = len(z), len(z[0])
    merits = {}
    for period in range(2, min(_MOST_LINES, n // 5) + 1):
        parts = (z[i::period] for i in range(period))
        statistics = sum(np.nansum(p, 0) ** 2 / np.isfinite(p).sum(0).clip(1) for p in parts)
        if np.max(statistics) > chdtri(period - 1, _CHANCE / (width * _MOST_LINES)):
            merits[period] = np.sum(statistics) - width * period * np.log(n)  # as in BIC
    return max(merits, key=merits.__getitem__, default=None)
