"""The list of a fit's estimates, from which its frame and its tables are made."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data.files.values import is_number
from fmab_jax.model.items import ANCILLARY_FIELDS, Binary, parameters
from fmab_jax.model.mixture import moments, weighted_loadings
from fmab_jax.model.params import AXES, EFFECTS, EXTREMES, ITEM_FIELDS, Params, varies_with
from fmab_jax.model.table.entries import COMPONENT_AXES
from fmab_jax.results.intervals import (
    CORRELATION,
    PROBABILITY,
    Intervals,
    bounds_of,
    intervals_of,
    symmetric_where_possible,
    unknown_intervals,
    variation_of,
)
from fmab_jax.results.record import Record, structure_of
from fmab_jax.specification.writing import written

Estimate = dict[str, Any]


class Kind(NamedTuple):
    """One kind of estimate."""

    title: str
    axes: tuple[str, ...]
    field: str | None = None  # of `Params`; None if it is derived from them


_PAIRS = "component", "factor", "other_factor"
_OF_POPULATION = {
    "share": Kind("Shares", ("component",)),
    "weight": Kind("Weights", AXES["weights"], "weights"),
    "mean": Kind("Means", AXES["means"], "means"),
    "covariance": Kind("Covariances", _PAIRS, "covariances"),
    "weighted_loading": Kind("Weighted loadings (Λμ)", ("row", "component")),
    "correlation": Kind("Factor correlations", ("factor", "other_factor")),
    "membership_effect": Kind("Effects on membership", AXES[EFFECTS[0]], EFFECTS[0]),
    "odds_ratio": Kind("Odds ratios of membership", AXES[EFFECTS[0]]),
    "factor_effect": Kind("Effects on the factors", AXES[EFFECTS[1]], EFFECTS[1]),
    "item_effect": Kind("Direct effects on items", AXES[EFFECTS[2]], EFFECTS[2]),
    "regression": Kind("Regressions of a factor on another", _PAIRS, "factor_regressions"),
    "factor_residual": Kind("Residual covariances of the regressed factors", _PAIRS),
    "residual_covariance": Kind(
        "Residual covariances", ("component", "row", "other_item"), "residual_covariances"
    ),
    "skewness": Kind("Skewness", AXES["skewness"], "skewness"),
    "floor": Kind("Share at the floor", (), "floor"),
    "ceiling": Kind("Share at the ceiling", (), "ceiling"),
}
_KEYS = ("item", "other_item", "category", "component", "factor", "other_factor", "covariate")
# Kinds that are listed with no component where the components share them, and their table rows.
_LISTED_ONCE = {
    "regression": "factor_regressions",
    "factor_residual": "covariances",
    "residual_covariance": "residual_covariances",
}
_ONLY_IF_USED = ("other_item", "category", "covariate")


def kinds() -> dict[str, Kind]:
    """Every kind of estimate, in the order of the tables."""
    return {
        "intercept": Kind("Intercepts", AXES["intercepts"], "intercepts"),
        "loading": Kind("Loadings", AXES["loadings"], "loadings"),
        **{x.name: Kind(x.title, x.axes, x.field) for x in parameters().values()},
        **_OF_POPULATION,
    }


def is_papers_model(fit: Record) -> bool:
    """Whether this is the yes/no model of the paper, on data without a design.

    Its tables follow the paper: they list fixed values too, and a normal interval is symmetric
    wherever that keeps it in range.
    """
    model = structure_of(fit)
    items = (Binary(),) * len(model.items)
    papers = written(
        items, model.factors, model.components, model.covariance, model.link, model.mask
    )
    return (
        model == papers
        and model.factors > 0
        and not model.bifactor
        and not (fit.survey and fit.survey.design)
    )


def estimates(fit: Record, uncertainty: Any = None) -> list[Estimate]:
    """One record an estimate: what it is, its value and, given `uncertainty`, its 95 % interval.

    An item parameter that the components share is listed once, with no component.
    """
    records, listed, rows = [], _listed(fit), _rows(fit)
    names = {
        "component": fit.component_labels,
        "factor": fit.factor_names,
        "other_factor": fit.factor_names,
        "other_item": fit.row_names,
        "covariate": fit.covariate_names,
    }
    for name, columns in _values(fit, uncertainty, listed):
        kind = kinds()[name]
        axes, shared = kind.axes, np.zeros(len(rows), bool)
        if columns["estimate"].ndim > len(axes):
            columns = {key: np.moveaxis(x, 0, -1) for key, x in columns.items()}
            axes = (*axes, "component")
            if kind.field == "item_effects":
                shared = ~structure_of(fit).differs(kind.field).any(1)
            elif kind.field in ITEM_FIELDS:
                shared = ~structure_of(fit).varies(varies_with(kind.field))
        mask = np.asarray(listed[name])
        mask = mask[..., None] if axes != kind.axes else mask
        for index in map(tuple, np.argwhere(np.broadcast_to(mask, columns["estimate"].shape))):
            at, record = dict(zip(axes, index, strict=True)), dict.fromkeys(_KEYS)
            if (
                name in _LISTED_ONCE
                and not structure_of(fit).differs(_LISTED_ONCE[name])[index[1:]]
                and at.pop("component")
            ):
                continue
            if "row" in at:
                if shared[at["row"]] and at.pop("component"):
                    continue
                record["item"], record["category"], labels = rows[at.pop("row")]
                if "threshold" in at:
                    record["category"] = labels[at.pop("threshold") + 1]
                elif name in at:  # one of an item's several values
                    record["category"] = str(at.pop(name) + 1)
            record |= {axis: names[axis][i] for axis, i in at.items()}
            records.append(
                {"parameter": name, **record, **{k: x[index] for k, x in columns.items()}}
            )
    unused = [key for key in _ONLY_IF_USED if all(record[key] is None for record in records)]
    return [{key: x for key, x in record.items() if key not in unused} for record in records]


def label(record: Estimate, without: tuple[str, ...] = ()) -> str:
    """What an estimate belongs to, such as "abrape, F1". Known groups go by their labels."""
    parts = {key: record.get(key) for key in _KEYS if key not in without}
    if (category := parts.pop("category", None)) is not None:
        below = record.get("parameter") == "threshold" and is_number(category)
        parts["item"] = f"{parts['item']}{' below answer' if below else ':'} {category}"
    if (component := parts.get("component")) is not None:
        parts["component"] = component_name(component)
    return ", ".join(part for part in parts.values() if part is not None)


def component_name(component: int | str) -> str:
    """A name such as "component 0", "group 1" for a known group's number, or else the label."""
    if not isinstance(component, str):
        return f"component {component}"
    return f"group {component}" if is_number(component) else component


def correlations(params: Params) -> np.ndarray:
    """The factors' correlations over the whole mixture, (q, q)."""
    covariance = moments(params)[1]
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.maximum(np.outer(deviations, deviations), 1e-300)


def _factor_residuals(params: Params) -> np.ndarray:
    """The covariances of the factors, less what their regressions on each other explain."""
    if params.factor_regressions is None:
        return params.covariances
    rest = np.eye(params.means.shape[-1]) - params.factor_regressions
    return rest @ params.covariances @ rest.mT


def may_correlate(fit: Record) -> bool:
    """Whether the factors' correlations are estimates."""
    oblique = fit.rotation is not None and fit.rotation.oblique
    model = structure_of(fit)
    correlated = (
        np.tril(model.present.covariances, -1).any() or not model.n_roots or model.regressed
    )
    confirmatory = fit.free_loadings is not None and bool(correlated)
    return fit.factors > 1 and (confirmatory or oblique)


def _listed(fit: Record) -> dict[str, Any]:
    """For each kind that the model has, the entries that no convention fixes, nor a table at 0."""
    model, params = structure_of(fit), fit.params
    lower = np.tri(fit.factors, dtype=bool)
    if is_papers_model(fit):
        whole = ("intercept", "loading", "weight", "mean", "weighted_loading")
        return dict.fromkeys(whole, True) | {"covariance": lower}

    def anywhere(flags: np.ndarray, field: str) -> Any:
        return flags.any(0) if params._varies(field) else flags

    mixture, diagonal = fit.components > 1, np.eye(fit.factors, dtype=bool)
    symmetries, present = model.symmetries, model.present
    lower &= present.covariances.any(0) | model.exploratory | (not model.n_roots or model.regressed)
    free = lower & ~np.diag(symmetries.scaled) & (may_correlate(fit) or not symmetries.scaled.all())
    free &= mixture or np.outer(~symmetries.rescalable, ~symmetries.rescalable)
    listed = {
        "intercept": np.array([item.has_intercept for item in model.items])[model.row_items],
        "loading": anywhere(params.loadings != 0, "loadings"),
        "share": mixture and params.membership_effects is not None,
        "weight": mixture,
        "mean": present.means.any(0) & (mixture | ~symmetries.shiftable),
        "covariance": free & (model.n_roots > 0),
        "weighted_loading": mixture & (model.pattern & ~symmetries.centred).any(1, keepdims=True),
        "correlation": lower & ~diagonal & may_correlate(fit),
    }
    for name, (_, _, field) in kinds().items():
        if field in ANCILLARY_FIELDS and (values := getattr(params, field)) is not None:
            listed[name] = anywhere(~np.isnan(values), field)
        elif field in EFFECTS and getattr(params, field) is not None:
            flags = getattr(present, field)
            listed[name] = (
                flags if name == "membership_effect" else flags.any(COMPONENT_AXES[field])
            )
        elif field in ("factor_regressions", "residual_covariances", "skewness", *EXTREMES):
            listed[name] = getattr(present, field)
    outcomes: Any = present.factor_regressions.any((0, 2))
    listed["factor_residual"] = present.covariances & (outcomes | outcomes[:, None])
    if model.regressed and "factor_effect" in listed:  # they are total effects
        listed["factor_effect"] = anywhere(params.factor_effects != 0, "factor_effects")
    listed["odds_ratio"] = listed.get("membership_effect", False)
    return {name: mask for name, mask in listed.items() if np.any(mask)}


def _values(
    fit: Record, uncertainty: Any, listed: dict[str, Any]
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each listed kind's estimates and, given `uncertainty`, their errors and intervals."""
    params, papers = fit.params, is_papers_model(fit)
    variation = None if uncertainty is None else variation_of(fit, uncertainty)
    if papers and isinstance(uncertainty, Params):
        variation = None

    def intervals(name: str, field: str | None, estimate: np.ndarray) -> Intervals:
        if variation is None and field:
            errors = np.asarray(getattr(uncertainty, field), float)
            return symmetric_where_possible(estimate, errors, bounds_of(field, params))
        if variation is None:
            return unknown_intervals(estimate)
        if field:
            return variation.of_field(field, estimate)
        if name == "correlation":
            return intervals_of(fit, uncertainty, correlations, CORRELATION)
        if name == "factor_residual":
            return intervals_of(
                fit, uncertainty, _factor_residuals, bounds_of("covariances", params)
            )
        if name == "share" and variation.shares is not None:
            return variation.intervals(estimate, variation.shares, PROBABILITY)
        return variation.intervals(estimate, weighted_loadings(variation.models))

    derived = {
        "share": fit.shares,
        "weighted_loading": fit.weighted_loadings,
        "correlation": correlations(params),
        "factor_residual": _factor_residuals(params),
    }
    for name, (_, _, field) in kinds().items():
        if name in listed and name != "odds_ratio":
            columns = {"estimate": np.asarray(getattr(params, field) if field else derived[name])}
            if uncertainty is not None:
                columns |= intervals(name, field, columns["estimate"])._asdict()
            yield name, columns
            if name == "membership_effect":
                yield "odds_ratio", _exponentiated(columns)


def _exponentiated(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {key: np.exp(x) for key, x in columns.items()}
        if "standard_error" in columns:
            ratios["standard_error"] = ratios["estimate"] * columns["standard_error"]
    return ratios


def _rows(fit: Record) -> list[tuple[str, str | None, tuple[str, ...]]]:
    """Each row's item, its category if the item has several rows, and all the item's categories."""
    return [
        (name, category, coded.labels)
        for name, item, coded in zip(
            fit.item_names, fit.params.items, fit.coding.items, strict=True
        )
        for category in (coded.labels[1:] if item.predictors > 1 else (None,))
    ]
