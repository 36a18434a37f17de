"""The report's page: its template, filled in."""

import math
from collections.abc import Iterator

import jinja2
from markupsafe import Markup

from fmab_jax.display import Section, as_html, prose_html
from fmab_jax.reporting.analysis import Analysis, Remarks
from fmab_jax.reporting.figures import pictures
from fmab_jax.reporting.findings import findings
from fmab_jax.reporting.methods import methods
from fmab_jax.reporting.verdict_text import opening

_MOST_ROWS = 32  # of one piece of a table, which fits on a printed page
_MANY_COLUMNS = 10  # past which a table is set in smaller type


def page(
    analysis: Analysis, parts: dict[str, list[Section]], remarks: Remarks, **files: str | None
) -> str:
    """The whole page. The `files` are named without their folders."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fmab_jax.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    selection, at_edge = (
        (found.selection, found.at_edge) if (found := analysis.found) else (None, ())
    )
    verdict = analysis.verdict
    return environment.get_template("report.html").render(
        opening=opening(verdict, selection) if verdict and selection else None,
        findings=findings(selection, analysis.fit, analysis.reliability, at_edge),
        pictures=pictures(analysis, remarks),
        warnings=[Markup(prose_html(remark)) for remark in remarks],
        fit=analysis.fit,
        heading=parts["heading"][0],
        parts={name: [x for section in parts[name] for x in _html(section)] for name in parts},
        methods=methods(analysis),
        **files,
    )


def _html(section: Section) -> Iterator[tuple[Markup, bool]]:
    """A long table in pieces that can stand side by side, each with whether it is wide."""
    title, header, rows, lines = section[:4]
    wide = len(header) > _MANY_COLUMNS
    pieces = 1 if wide else max(math.ceil(len(rows) / _MOST_ROWS), 1)
    size = math.ceil(len(rows) / pieces)
    for i in range(pieces):
        name = title if i == 0 else f"{title.removesuffix(', continued')}, continued"
        piece = Section(name, header, rows[i * size : (i + 1) * size], lines if i == 0 else ())
        yield Markup(as_html([piece])), wide  # `as_html` has escaped all text
