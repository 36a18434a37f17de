"""The report's tables, by the part of the page that they belong to."""

from collections.abc import Iterator

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.survey.design_effect import head_counts
from fmab_jax.display import Displayed, Section, number
from fmab_jax.integration.answer_profiles import answer_profiles
from fmab_jax.interpretation.item_parameters import item_parameters
from fmab_jax.model.sample import answered, sample_of
from fmab_jax.phrases import listing, plural
from fmab_jax.reporting.analysis import Analysis
from fmab_jax.reporting.answer_scale import answer_scale
from fmab_jax.reporting.plots.short_names import worded
from fmab_jax.results import summary
from fmab_jax.results.estimates import component_name, label
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.result import Fit

# The part of the page for each kind of the summary's sections. The page has its own account of the
# data, and the warnings stand at its top.
_PARTS = {None: "estimates", "effects": "effects"}
_PARTS |= dict.fromkeys(("profiles", "components", "classification"), "groups")
_BY_GROUP = "Answers by group"  # which also names a sheet and a CSV file
_PRINTED = (
    *("factors", "components", "log_likelihood", "parameters", "aic", "bic", "sabic"),
    *("entropy", "smallest_group", "lmr_p", "bootstrap_p"),
)


def contents(analysis: Analysis) -> dict[str, list[Section]]:
    """Each part's sections. The "heading" has one, which describes the model."""
    fit = analysis.fit
    heading, *estimates = summary.sections(fit, analysis.uncertainty)
    parts = {
        "heading": [heading],
        "data": _data(data_of(fit)),
        "selection": _selection(analysis),
        "groups": list(_groups(fit)) if fit.components > 1 else [],
        "effects": [],
        "items": [*_item_scales(fit), *_shown(analysis.reliability)] if fit.factors else [],
        "estimates": [],
        "checks": _shown(analysis.goodness),
        "item_checks": [
            *_shown(analysis.dependence),
            *_shown(analysis.item_fit),
            *_shown(analysis.dif),
        ],
    }
    for section in estimates:
        if section.kind in _PARTS:
            parts[_PARTS[section.kind]].append(section)
    if fit.mean_probabilities:  # which the summary has shown
        parts["checks"] = [x for x in parts["checks"] if x.kind != "classification"]
    if analysis.dependence:  # whose own table lists more pairs
        parts["checks"] = [x for x in parts["checks"] if x.kind != "pairs"]
    seen: list[Section] = []
    return {name: list(_unseen(sections, seen)) for name, sections in parts.items()}


def manuscript_tables(analysis: Analysis, parts: dict[str, list[Section]]) -> list[Section]:
    """The page's tables, with only those columns of the selection that a paper prints."""
    if analysis.found and parts["selection"]:
        selection = analysis.found.selection
        parts = parts | {"selection": [selection._comparison({*_PRINTED, selection.criterion})]}
    titles = {} if analysis.fit.known_groups else {_BY_GROUP: "Answers by component"}
    return [x._replace(title=titles.get(x.title, x.title)) for part in parts.values() for x in part]


def _selection(analysis: Analysis) -> list[Section]:
    """The chosen model's warnings stand at the top of the page."""
    if analysis.found is None:
        return []
    selection = analysis.found.selection
    table, *_ = selection._sections()
    warnings = selection._warnings(known=selection.best.warnings)
    return (
        [table, Section("Warnings of the other models (!)", lines=warnings)]
        if warnings
        else [table]
    )


def _unseen(sections: list[Section], seen: list[Section]) -> Iterator[Section]:
    """The sections without the matrices and the notes that the page already has."""
    for section in sections:
        if not section.rows:
            known = {line for earlier in seen for line in earlier.lines}
            section = section._replace(lines=[x for x in section.lines if x not in known])
        repeated = any(_figures(section) == _figures(earlier) for earlier in seen)
        if (section.rows or section.lines) and not (repeated and len(_figures(section)) > 3):
            seen.append(section)
            yield section


def _figures(section: Section) -> list[str]:
    return [cell for row in section.rows for cell in row[1:]]


def _shown(result: Displayed | None) -> list[Section]:
    """Its sections but for the warnings, which stand at the top of the page."""
    return (
        [section for section in result._sections() if section.kind != "warnings"] if result else []
    )


def _data(table: Data) -> list[Section]:
    sample = sample_of(table)
    weights = "" if table.weight_type == "none" else f", with {table.weight_type} weights"
    size = (
        f"{table.n:,.0f} people in {plural(table.n_rows, 'row')}{weights}; "
        f"{plural(len(table.item_names), 'item')}"
    )
    if table.covariates is table.groups is None and table.coding.has_categories:
        size += f"; {plural(len(sample.counts), 'different answer pattern')}"
    lines = [f"{size}.", *table.notes]
    if table.dropped_items:
        lines.append(f"Not fitted: {listing(table.dropped_items, most=30)}.")
    yes_no, rows = all(item.yes for item in table.coding.items), []
    people = head_counts(table)[table.counts > 0]
    for name, coding, y in zip(
        table.item_names, table.coding.items, sample.patterns.T, strict=True
    ):
        present = answered(y)
        y, counts = y[present], sample.counts[present]
        if coding.labels:
            shares = 100 * np.bincount(y.astype(int), counts, len(coding.labels)) / counts.sum()
            answers = number(shares[1], 1) if yes_no else " / ".join(number(x, 0) for x in shares)
        else:
            mean = np.average(y, weights=counts)
            answers = (
                f"mean {mean:.4g}, SD {np.average((y - mean) ** 2, weights=counts) ** 0.5:.3g}"
            )
        heads = (f"{people[which].sum():,.0f}" for which in (present, ~present))
        wording = [table.coding.wording_of(name)] if any(table.coding.wording) else []
        rows.append((name, *wording, coding.describe(), *heads, answers))
    last = "% yes" if yes_no else "answers (% in each category)"
    last = last if any(item.labels for item in table.coding.items) else "answers"
    if table.weight_type == "survey":
        last = f"weighted {last}"
    first = ("item", "wording") if any(table.coding.wording) else ("item",)
    return [
        Section("", lines=lines),
        Section("Items", (*first, "read as", "answered", "missing", last), rows),
    ]


def _groups(fit: Fit) -> Iterator[Section]:
    yield from (section for section in summary.sections(fit, None) if section.kind == "components")
    scale = answer_scale(fit, range(len(fit.item_names)))
    if fit.factors or len(scale.names) < sum(max(i.categories - 1, 1) for i in fit.params.items):
        values = scale.of(answer_profiles(fit.params, fit.link))
        rows = [
            [name, *(number(x, 2) for x in row)]
            for name, row in zip(worded(fit.coding, scale.names), values, strict=True)
        ]
        ticks = {at: text for at, text in (scale.ticks or {}).items() if text != str(at)}
        key = "; ".join(f"{at} = {text}" for at, text in ticks.items())
        header = ["item", *map(component_name, fit.component_labels)]
        note = f"{scale.title}: {key}." if key else f"{scale.title}."
        yield Section(_BY_GROUP, header, rows, [note])


def _item_scales(fit: Fit) -> Iterator[Section]:
    frame = item_parameters(fit)
    for item in dict.fromkeys(fit.params.items):  # what else shapes the curve of a category
        if item.parameter and item.categories and item.parameter.name in frame:
            frame[f"irt_{item.parameter.name}"] = frame[item.parameter.name]
    names = [
        label({"item": key[0], "component": key[1]}) if isinstance(key, tuple) else key
        for key in frame.index.tolist()
    ]
    for title, start in (("Standardised loadings", "standardized_loading_"), ("IRT scale", "irt_")):
        scale = frame[[column for column in frame.columns if column.startswith(start)]]
        header = [column.removeprefix(start) for column in scale.columns]
        rows = [
            [name, *("" if np.isnan(x) else number(x) for x in values)]
            for name, values in zip(worded(fit.coding, names), scale.to_numpy(), strict=True)
            if not np.isnan(values).all()
        ]
        if rows:
            header = [name.replace("_", " ") for name in header] if start == "irt_" else header
            yield Section(title, ["item", *header], rows)
