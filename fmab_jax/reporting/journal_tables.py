"""The report's tables as a journal sets them, before they become Word or LaTeX."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fmab_jax.display import BLANKS, Section, holds_p_values, width_of

_PAGE_WIDTH = 104  # characters of the tables' type, between the margins
_WIDEST_CELL, _GAP = 38, 2  # characters; longer text is wrapped
_MOST_STRETCH = 1.5  # of a table that is narrower than the page
_FIGURE = re.compile(r"-?\d[\d,]*(\.\d+)?(e[+-]\d+)?( \(\S+\))?")
_LIMITS = ["2.5 %", "97.5 %"]
_CONTINUED = ", continued"


class Column(NamedTuple):
    """Numbers are set to the right, and text to the left."""

    heading: str
    cells: list[str]
    numeric: bool
    indented: bool = False  # by an em, which keeps text clear of the numbers to its left

    @property
    def width(self) -> int:
        """In characters. A heading may be wrapped between its words."""
        widest = max(map(width_of, [*self.cells, *self.heading.split()]))
        return min(widest, _WIDEST_CELL) + (2 * _GAP if self.indented else _GAP)


class JournalTable(NamedTuple):
    """A numbered table, in as many blocks of columns as the page's width demands."""

    number: int
    title: str
    blocks: list[list[Column]]
    note: str


def journal_tables(sections: Sequence[Section]) -> Iterator[JournalTable]:
    """The sections that hold a table."""
    tables: list[tuple[str, list[Column], list[str]]] = []
    for section in filter(lambda section: section.rows, sections):
        columns = _columns(section)
        if tables and section.title == tables[-1][0] + _CONTINUED:
            tables[-1][1].extend(columns[1:])
            tables[-1][2].extend(section.lines)
        else:
            tables.append((section.title, columns, list(section.lines)))
    for position, (title, columns, lines) in enumerate(tables, 1):
        yield JournalTable(position, title, _blocks(columns), " ".join(lines))


def page_shares(block: Sequence[Column]) -> list[float]:
    """How much of the page's width each column takes."""
    total = max(sum(column.width for column in block), _PAGE_WIDTH / _MOST_STRETCH)
    return [column.width / total for column in block]


def _columns(section: Section) -> list[Column]:
    header = list(section.header) or ["", *["value"] * (len(section.rows[0]) - 1)]
    first, *others = zip(header, zip(*section.rows, strict=True), strict=True)
    columns = [Column(first[0], list(first[1]), False), *(_column(*pair) for pair in others)]
    if header[-2:] == _LIMITS:
        pairs = zip(columns.pop(-2).cells, columns.pop().cells, strict=True)
        cells = ["—" if low == high == "—" else f"[{low}, {high}]" for low, high in pairs]
        columns.append(Column("95% CI", cells, True))
    return columns


def _column(heading: str, cells: Sequence[str]) -> Column:
    if not all(cell in BLANKS or _FIGURE.fullmatch(cell) for cell in cells):
        return Column(heading, list(cells), False, indented=True)
    if holds_p_values(heading, cells):
        cells = [cell if cell in BLANKS else _p_value(float(cell)) for cell in cells]
    if _FIGURE.fullmatch(heading):
        heading = heading.replace("-", "−")
    return Column(heading, [cell.replace("-", "−").replace("n/a", "—") for cell in cells], True)


def _p_value(p: float) -> str:
    if p < 0.001:
        return "< .001"
    return "> .999" if p > 0.999 else f"{p:.3f}".removeprefix("0")


def _blocks(columns: list[Column]) -> list[list[Column]]:
    """Each block starts with the names of the rows."""
    blocks = [columns[:2]]
    for column in columns[2:]:
        if sum(placed.width for placed in blocks[-1]) + column.width > _PAGE_WIDTH:
            blocks.append(columns[:1])
        blocks[-1].append(column)
    return blocks
