"""A fit's estimates as the tables of its summary."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from fmab_jax.display import Section, number, width_of
from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.model.params import ITEM_FIELDS
from fmab_jax.results.defined_parameters import defined_estimates
from fmab_jax.results.estimates import (
    Estimate,
    component_name,
    correlations,
    estimates,
    is_papers_model,
    kinds,
    label,
    may_correlate,
)
from fmab_jax.results.intervals import variation_of
from fmab_jax.results.profiles import profile_intervals, profile_names
from fmab_jax.results.record import Record, structure_of

_WIDTH = 100  # characters
_COLUMNS = {"estimate": "estimate", "standard_error": "SE", "low": "2.5 %", "high": "97.5 %"}
_OF_COVARIATES = ("membership_effect", "odds_ratio", "factor_effect", "item_effect")
_BELOW = "A threshold is named after the category above it."
_NOTES = {
    "threshold": _BELOW,
    "regression": "The first factor is the outcome, and the second its predictor.",
    "skewness": "For a standardised factor, 0 is normal, and 1 and −1 are the longest tails.",
    "floor": "These people give every item its lowest answer. All else describes the others.",
    "ceiling": "These people give every item its highest answer. All else describes the others.",
}
_Listing = dict[str, list[Estimate]]


def tables(fit: Record, uncertainty: Any) -> list[Section]:
    """Compact tables of the estimates or, with an `uncertainty`, a row for each of them."""
    found: _Listing = {name: [] for name in kinds()}
    papers = is_papers_model(fit)
    measured = {
        n for n, item in zip(fit.item_names, fit.params.items, strict=True) if item.has_units
    }
    for record in estimates(fit, uncertainty):
        name, continuous = record["parameter"], record["item"] in measured
        if fit.factors or name != "intercept" or not continuous:  # or else it is a profile
            found[name].append(record | {"has_units": continuous or name in _OF_COVARIATES})
    made = [] if fit.factors else [_profiles(fit, uncertainty)]
    made += _compact(fit, found) if uncertainty is None else _long(fit, found)
    if may_correlate(fit) and (papers or uncertainty is None):
        names = fit.factor_names
        made.append(
            _table(kinds()["correlation"].title, ["", *names], names, correlations(fit.params))
        )
    if uncertainty is None:
        made += _effects(fit, found)
    made.append(_defined(fit, uncertainty))
    made = [table for table in made if table.rows]
    return made if papers else [part for table in made for part in narrow(table)]


def _defined(fit: Record, uncertainty: Any) -> Section:
    keys = ["estimate"] if uncertainty is None else list(_COLUMNS)
    records: list[Estimate] = [
        record | {"has_units": True} for record in defined_estimates(fit, uncertainty)
    ]
    rows = [[record["name"], *(_cell(record, key) for key in keys)] for record in records]
    return Section(
        "Defined parameters", ["", *(_COLUMNS[key] for key in keys)], rows, (), "effects"
    )


def _long(fit: Record, found: _Listing) -> Iterator[Section]:
    header = ["", *_COLUMNS.values()]
    hidden = {"covariance"} if fit.covariance == "zero" else set()
    if fit.components == 1 and is_papers_model(fit):
        hidden = {"weight", "mean", "covariance", "weighted_loading"}
    if all(math.isnan(record["standard_error"]) for record in found["weighted_loading"]):
        hidden.add("weighted_loading")
    for name, records in found.items():
        if name == "covariance" and structure_of(fit).n_roots == 1:  # one matrix serves them all
            first = [r for r in records if r["component"] == records[0]["component"]]
            records = [r | {"component": None} for r in first] if fit.components > 1 else records
        if name not in hidden:
            rows = [[label(r) or name, *(_cell(r, key) for key in _COLUMNS)] for r in records]
            table = Section(kinds()[name].title, header, rows, _notes(fit, name))
            yield table._replace(kind="effects") if name in _OF_COVARIATES else table


def _compact(fit: Record, found: _Listing) -> Iterator[Section]:
    if not fit.factors and found["share"]:  # or else the profiles have the weights
        yield _components(fit, found)
    of_items = [name for name, kind in kinds().items() if kind.field in ITEM_FIELDS]
    of_items.remove("threshold")
    shared = [r for name in of_items for r in found[name] if r["component"] is None]
    title = "Items, the same in every component" if fit.varying and fit.components > 1 else "Items"
    yield _pivot(title, "item", shared, _without("factor"), _parameter, fit.row_names)
    for name in of_items:
        yield _by_component(kinds()[name].title, found[name])
    yield from _thresholds(fit, [r for r in found["threshold"] if r["component"] is None])
    yield _by_component("Thresholds", found["threshold"])._replace(lines=[_BELOW])
    if fit.factors and (fit.components > 1 or _has_estimated_scale(fit, found)):
        yield _components(fit, found)
        shifts = found["weighted_loading"]
        yield _pivot(
            kinds()["weighted_loading"].title, "item", shifts, _without("component"), _whose
        )


def _has_estimated_scale(fit: Record, found: _Listing) -> bool:
    """Whether a table has made the means or variances of the factors estimates."""
    return structure_of(fit).constrained and bool(found["mean"] or found["covariance"])


def _by_component(title: str, records: list[Estimate]) -> Section:
    varying = [record for record in records if record["component"] is not None]
    return _pivot(f"{title} by component", "item", varying, _without("component"), _whose)


def _thresholds(fit: Record, records: list[Estimate]) -> Iterator[Section]:
    """One table for each set of categories."""
    scales = dict(zip(fit.item_names, (item.labels for item in fit.coding.items), strict=True))
    groups: dict[tuple[str, ...], list[Estimate]] = {}
    for record in records:
        groups.setdefault(scales[record["item"]], []).append(record)
    for position, group in enumerate(groups.values(), 1):
        table = _pivot("Thresholds", "item", group, _without("category"), lambda r: r["category"])
        yield table._replace(lines=[_BELOW]) if position == len(groups) else table


def _components(fit: Record, found: _Listing) -> Section:
    """Their sizes and moments, with each covariance matrix as deviations and correlations."""
    params, factors = fit.params, fit.factor_names
    rows = {"share": fit.shares} if found["share"] else {}
    rows["weight"] = params.weights
    for record in found["mean"]:
        rows[f"mean {record['factor']}"] = params.means[:, factors.index(record["factor"])]
    if structure_of(fit).n_roots:
        deviations = np.sqrt(np.diagonal(params.covariances, axis1=1, axis2=2))
        scales = np.maximum(deviations[:, :, None] * deviations[:, None, :], 1e-300)
        free = {(r["other_factor"], r["factor"]) for r in found["covariance"]}
        for r, name in enumerate(factors):
            if (name, name) in free:
                rows[f"sd {name}"] = deviations[:, r]
        for (r, first), (s, second) in combinations(enumerate(factors), 2):
            if (first, second) in free:
                rows[f"corr {first} {second}"] = (params.covariances / scales)[:, r, s]
    header = ["", *map(component_name, fit.component_labels)]
    table = _table("Components", header, rows, np.array(list(rows.values())))
    return table._replace(lines=_notes(fit, "share"), kind="components")


def _effects(fit: Record, found: _Listing) -> Iterator[Section]:
    if found["membership_effect"]:
        pairs = zip(found["membership_effect"], found["odds_ratio"], strict=True)
        rows = [[label(effect), _cell(effect), _cell(ratio)] for effect, ratio in pairs]
        title, notes = kinds()["membership_effect"].title, _notes(fit, "membership_effect")
        yield Section(title, ["", "estimate", "odds ratio"], rows, notes, "effects")
    for name in [*kinds()][[*kinds()].index("factor_effect") :]:
        if rows := [[label(record) or name, _cell(record)] for record in found[name]]:
            yield Section(kinds()[name].title, ["", "estimate"], rows, _notes(fit, name), "effects")


def _profiles(fit: Record, uncertainty: Any) -> Section:
    """Each component's share and answers. Of two categories, the second says it all."""
    items, values = fit.params.items, answer_profiles(fit.params, fit.link)
    errors = None
    lines = ["Each column has a component's probabilities of the answers, or its means."]
    if uncertainty is not None and variation_of(fit, uncertainty):
        errors = profile_intervals(fit, uncertainty).standard_error
        lines = [f"{lines[0]} Standard errors are in brackets."]
    rows = [["share of people", *map(number, fit.shares)]]
    for row, ((j, category), names) in enumerate(
        zip(profile_rows(items), profile_names(fit), strict=True)
    ):
        if category != 0 or items[j].categories > 2:
            digits = _digits(np.abs(values[row]).max()) if items[j].has_units else 3
            cells = [number(x, digits) for x in values[row]]
            if errors is not None:
                cells = [
                    f"{x} ({number(e, digits)})" for x, e in zip(cells, errors[row], strict=True)
                ]
            rows.append([": ".join(names), *cells])
    header = ["", *map(component_name, fit.component_labels)]
    return Section("Profiles", header, rows, lines, "profiles")


def _notes(fit: Record, name: str) -> list[str]:
    if name == "membership_effect":
        reference = component_name(fit.component_labels[0])
        return [f"Effects are changes in the log-odds against {reference}, for one unit more."]
    if name == "share" and fit.params.membership_effects is not None:
        return [
            "A share is over all the people, and a weight is the share at the covariates' means."
        ]
    if name == "factor_effect" and structure_of(fit).regressed:
        return ["These are total effects. `parameter_table` has the direct ones."]
    return [_NOTES[name]] if name in _NOTES else []


def _pivot(
    title: str,
    corner: str,
    records: Iterable[Estimate],
    row_of: Callable[[Estimate], str],
    column_of: Callable[[Estimate], str],
    order: Sequence[str] = (),
) -> Section:
    """A table with a blank where there is no estimate. Its rows are first those in `order`."""
    cells = {(row_of(record), column_of(record)): _cell(record) for record in records}
    used, columns = (dict.fromkeys(key[axis] for key in cells) for axis in (0, 1))
    names = dict.fromkeys([*(name for name in order if name in used), *used])
    rows = [[name, *(cells.get((name, column), "") for column in columns)] for name in names]
    return Section(title, [corner, *columns], rows)


def _without(key: str) -> Callable[[Estimate], str]:
    return lambda record: label(record, (key,))


def _whose(record: Estimate) -> str:
    return component_name(record["component"])


def _parameter(record: Estimate) -> str:
    return " ".join(filter(None, [record["parameter"].replace("_", " "), record["factor"]]))


def _table(title: str, header: list[str], names: Iterable[str], values: np.ndarray) -> Section:
    rows = [[name, *map(number, row)] for name, row in zip(names, values, strict=True)]
    return Section(title, header, rows)


def _cell(record: Estimate, key: str = "estimate") -> str:
    """Three decimals, or more where the user's units make the values small."""
    if not record["has_units"]:
        return number(record[key])
    size = record.get("standard_error", math.nan)
    if not size > 0:
        size = abs(record["estimate"] - (record["parameter"] == "odds_ratio"))
    return f"{record[key]:.3e}" if abs(record[key]) > 1e12 else number(record[key], _digits(size))


def _digits(size: float) -> int:
    """The decimals that show two digits of `size`."""
    return min(max(1 - math.floor(math.log10(size)), 3), 15) if 0 < size < 1 else 3


def narrow(table: Section) -> Iterator[Section]:
    """`table` in as many parts as its columns need, each with the names of the rows."""
    widths = [
        2 + max(map(width_of, column)) for column in zip(table.header, *table.rows, strict=True)
    ]
    room, parts = max(_WIDTH - widths[0], _WIDTH // 2), [[1]]
    for column in range(2, len(widths)):
        if sum(widths[c] for c in parts[-1]) + widths[column] > room:
            parts.append([])
        parts[-1].append(column)
    for part in parts:
        header, *rows = ([row[c] for c in (0, *part)] for row in (table.header, *table.rows))
        title = table.title if part is parts[0] else f"{table.title}, continued"
        yield Section(title, header, rows, table.lines if part is parts[-1] else (), table.kind)
