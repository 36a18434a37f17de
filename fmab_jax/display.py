"""How results show themselves: as text in a terminal, and as tables in a notebook."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

# What a section is about, where that decides its place in a report.
SectionKind = Literal[
    "components", "classification", "profiles", "effects", "pairs", "data", "warnings"
]
BLANKS = ("", "n/a")
_CODE = re.compile(r"`([a-z_][a-z_.]*)`")  # not a name that model text needs to have in backticks


class Section(NamedTuple):
    """A titled table, lines of prose, or both. Every cell and line is plain text."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    lines: Sequence[str] = ()
    kind: SectionKind | None = None


def remark_sections(notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> list[Section]:
    """The sections with which a result ends, if it has anything to say."""
    both = Section("Notes", lines=notes), Section("Warnings", lines=warnings, kind="warnings")
    return [section for section in both if section.lines]


class Summary(str):
    """Sections as text, which a notebook shows as tables."""

    _html = ""

    @classmethod
    def of(cls, sections: Sequence[Section]) -> "Summary":
        summary = cls(as_text(sections))
        summary._html = as_html(sections)
        return summary

    def _repr_html_(self) -> str:
        return self._html


class Displayed:
    """Gives a result `summary`, `str` and a notebook view, all from its `_sections`."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the result as readable text."""
        return Summary.of(self._sections())

    def __str__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def number(value: Any, digits: int = 3) -> str:
    """`value` to fixed decimals, with no minus sign on zero, and "n/a" for NaN."""
    return "n/a" if math.isnan(value) else f"{value:z.{digits}f}"


def holds_p_values(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column does. A factor may be named p too, but its figures have fewer decimals."""
    figure = r"[01]\.\d{4}" if heading == "p" else r"[01]\.\d+"
    return heading.split()[-1:] == ["p"] and all(
        cell in BLANKS or re.fullmatch(figure, cell) for cell in cells
    )


def _printed_rows(section: Section) -> list[list[str]]:
    """The rows, with a bound in the place of each p-value that rounds to 0."""
    rows = [list(row) for row in section.rows]
    for j, heading in enumerate(section.header):
        if holds_p_values(heading, [row[j] for row in rows]):
            for row in rows:
                row[j] = re.sub(r"^(0\.0*)0$", r"< \g<1>1", row[j])
    return rows


def as_text(sections: Sequence[Section]) -> str:
    """Sections in aligned columns: the first to the left, the others to the right."""
    blocks = []
    for section in sections:
        title, header, _, lines, _ = section
        table = [[*map(printable, row)] for row in (header, *_printed_rows(section)) if row]
        widths = [max(map(width_of, column)) for column in zip(*table, strict=True)]
        block = [title] if title else []
        for row in table:
            gaps = [" " * (width - width_of(cell)) for cell, width in zip(row, widths, strict=True)]
            others = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
            block.append("  ".join(["", row[0] + gaps[0], *others]).rstrip())
        for line in lines:
            block += textwrap.wrap(
                printable(line),
                100,
                initial_indent="  ",
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
        blocks.append("\n".join(block))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    """Sections as HTML, with all text escaped."""

    def tags(name: str, cells: Sequence[str]) -> str:
        return "".join(f"<{name}>{html.escape(cell)}</{name}>" for cell in cells)

    parts = []
    for section in sections:
        title, header, _, lines, kind = section
        parts.append(tags("h4", [title] if title else []))
        if rows := _printed_rows(section):
            head = f"<thead><tr>{tags('th', header)}</tr></thead>" if header else ""
            body = "".join(f"<tr>{tags('th', row[:1])}{tags('td', row[1:])}</tr>" for row in rows)
            parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
        written = html.escape if kind == "data" else prose_html  # which quotes the user's words
        parts += [f"<p>{written(line)}</p>" for line in lines]
    return f'<div class="fmab tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def prose_html(text: str) -> str:
    """`text` escaped, with the functions that it names in backticks set as code."""
    return _CODE.sub(r"<code>\1</code>", html.escape(text))


def printable(text: str) -> str:
    """Control characters in users' names must not steer the terminal or break a row."""
    return "".join(" " if unicodedata.category(char) == "Cc" else char for char in text)


def width_of(text: str) -> int:
    """Columns that `text` takes in a terminal."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )
