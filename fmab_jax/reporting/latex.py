"""The tables and the methods as a LaTeX document, from which each can be copied."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from fmab_jax.reporting.journal_tables import Column, JournalTable, page_shares
from fmab_jax.reporting.spreadsheets import xml_text

_GREEK = dict(
    zip(
        "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΣΦΨΩ",
        """alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau
        phi chi psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_COMMANDS = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # or else they would be arguments of \\
    **{char: f"$\\{name}$" for char, name in _GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "√": r"$\surd$",
}
_UNBROKEN = 30  # rows, of a table that stays on one page
_NARROWEST_NOTE = 0.3  # of the page's width
_LIGATURE = re.compile(r"([-,'])(?=\1)")
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage[T1]{fontenc}
\usepackage{lmodern,array,booktabs,longtable}
\setlength{\LTcapwidth}{\textwidth}
"""
_OF_OTHER_SCRIPTS = r"""% pdfLaTeX shows the characters below as their numbers. To see them, use
% XeLaTeX or LuaLaTeX, with \usepackage{fontspec} and a \setmainfont that has them.
\providecommand{\DeclareUnicodeCharacter}[2]{}
"""


def latex_file(tables: Iterable[JournalTable], methods: str) -> str:
    """A whole document. Its tables need the packages array, booktabs and longtable."""
    lines = [r"\section*{Method}", escaped(methods), ""]
    for table in tables:
        lines += [r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}", *_table(table)]
        lines += [r"\endgroup", ""]
    body = "\n".join([r"\begin{document}", *lines, r"\end{document}", ""])
    others = sorted({char for char in body if not _is_latin(char)})
    declared = [
        rf"\DeclareUnicodeCharacter{{{ord(char):04X}}}{{{{[U+{ord(char):04X}]}}}}" + "\n"
        for char in others
    ]
    return "".join([_PREAMBLE, _OF_OTHER_SCRIPTS if others else "", *declared, body])


def escaped(text: str) -> str:
    """`text` as LaTeX that prints it, and does nothing else."""
    letters = unicodedata.normalize("NFC", xml_text(text))
    return _LIGATURE.sub(r"\1{}", "".join(_COMMANDS.get(char, char) for char in letters))


def _is_latin(char: str) -> bool:
    """Whether pdfLaTeX has the character without further packages."""
    return (char < "ƀ" and char not in "ĦħĸĿŀŉŦŧſ") or char in "ȘșȚț–—‘’“”„…€"


def _table(table: JournalTable) -> Iterator[str]:
    for position, block in enumerate(table.blocks):
        layout = "".join(map(_layout, block, page_shares(block)))
        title = escaped(table.title) + (" (continued)" if position else "")
        head = [r"\toprule", _row(column.heading for column in block), r"\midrule"]
        if position:
            yield r"\addtocounter{table}{-1}"
        yield rf"\begin{{longtable}}{{{layout}}}"
        yield from [rf"\caption{{{title}}}\\", *head, r"\endfirsthead", *head, r"\endhead"]
        rows = [*map(_row, zip(*(column.cells for column in block), strict=True))]
        yield from (f"{row}*" if len(rows) <= _UNBROKEN else row for row in rows)
        yield r"\bottomrule"
        yield r"\end{longtable}"
    if table.note:
        width = max(sum(page_shares(table.blocks[-1])), _NARROWEST_NOTE)
        margin = rf"{(1 - width) / 2:z.3f}\linewidth"
        yield rf"\leftskip={margin}\rightskip={margin} plus 1fil\relax"
        yield rf"\vspace{{-\LTpost}}\smallskip\noindent\emph{{Note.}} {escaped(table.note)}\par"


def _layout(column: Column, share: float) -> str:
    side = r"\raggedleft" if column.numeric else r"\raggedright"
    indent = r"\leftskip=1em" if column.indented else ""
    width = rf"\dimexpr {share - 0.0005:.3f}\linewidth-2\tabcolsep\relax"
    return rf">{{{side}{indent}\arraybackslash}}p{{{width}}}"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(map(escaped, cells)) + r" \\"
