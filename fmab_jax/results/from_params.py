"""The record of a model whose parameters were given, not fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data import Coding
from fmab_jax.data.coding.item_coder import category_list
from fmab_jax.data.coding.item_coding import BackgroundCoding
from fmab_jax.data.files.table import locate
from fmab_jax.errors import ModelError
from fmab_jax.integration.accuracy import generous_size, needs_nodes
from fmab_jax.model.batches import row_items
from fmab_jax.model.inputs import checked_params
from fmab_jax.model.normalisation import tidied
from fmab_jax.model.params import AXES, EFFECTS, MAY_VARY, Params, varies_with
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.record import Computation, fields_of
from fmab_jax.specification.model_options import structure_for
from fmab_jax.specification.request import Specification


def fields_from_params(
    params: Params,
    item_names: Sequence[str] | None,
    covariate_names: Sequence[str] | None,
    categories: Any = None,
) -> dict[str, Any]:
    """The fields of a `Record`, but for the link, that follow from `params` and the names."""
    params = checked_params(params)
    items, (k, q) = params.items, params.means.shape
    tabled = params.within > 1 or params.factor_regressions is not None
    if tabled or {*params.varying} & {*EFFECTS}:
        raise ModelError(
            "from_params takes no regressions among factors, effects that differ by component or "
            "classes within groups. Write such a model as model= of `fit`, with fixed values."
        )
    m = next((x.shape[-1] for name in EFFECTS if (x := getattr(params, name)) is not None), 0)
    names = _names(item_names, len(items), "item", "item")
    covariates = _names(covariate_names, m, "covariate", "x")
    for name in sorted(set(names) & set(covariates)):
        raise ModelError(f"{name!r} cannot name both an item and a covariate.")
    coding = replace(
        _with_categories(
            Coding.plain(names, params.item_types, [item.steps for item in items]), categories
        ),
        covariates=tuple(map(BackgroundCoding, covariates)),
    )
    direct: list[int] = []
    if params.item_effects is not None:  # effects that are all zero still need an item
        direct = row_items(items)[params.item_effects.any(1)].tolist() or [0]
    varying = set(map(varies_with, params.varying))
    if (pairs := params.residual_covariances) is not None and (pairs != pairs[0]).any():
        varying.add("residual_variances")
    structure = structure_for(
        coding,
        Specification(
            factors=q,
            components=k,
            covariance="full" if params.covariances.any() else "zero",
            varying=varying if q else varying - {"loadings"},
            membership_on=() if params.membership_effects is None else covariates,
            factors_on=() if params.factor_effects is None else covariates,
            items_on={names[j]: covariates for j in direct},
            correlated_residuals=params.residual_covariances is not None,
            shape="normal" if params.skewness is None else "skewed",
            floor=params.floor is not None,
            ceiling=params.ceiling is not None,
        ),
    )
    options = fields_of(structure, coding)
    del options["link"]
    size = generous_size(q) if needs_nodes(params) else 1
    how = Computation(nodes=size, scoring_nodes=size, moving=True)
    return {"params": _as_fitted(params, structure), "coding": coding, "computation": how} | options


def _with_categories(coding: Coding, categories: Any) -> Coding:
    """The coding with these answers in place of 0, 1, 2 and so on."""
    if categories is None:
        return coding
    items, names = list(coding.items), coding.item_names
    if isinstance(categories, Mapping):
        lists = {locate(name, names, "categories"): answers for name, answers in categories.items()}
    else:  # a list of ratings passes over yes/no items and numbers
        least = min(len(category_list(categories)), 3)
        meant = [j for j, item in enumerate(items) if len(item.labels) >= least]
        lists = dict.fromkeys(meant or range(len(items)), categories)
    for j, listed in lists.items():
        texts = category_list(listed)
        if len(texts) != len(items[j].labels):
            raise ModelError(
                f"categories= lists {len(texts)} answers for {names[j]!r}, but its parameters "
                f"have {len(items[j].labels)} categories. Give each item its own list, in a dict."
            )
        labels = items[j].labels if items[j].yes else tuple(texts.values())
        items[j] = items[j]._replace(values=tuple((value,) for value in texts), labels=labels)
    return replace(coding, items=tuple(items))


def _as_fitted(params: Params, structure: ParameterTable) -> Params:
    """The same model, with the arrays that a fit of `structure` has."""
    changes: dict[str, Any] = {"covariate_means": None}
    if structure.covariates:
        means = params.covariate_means
        changes["covariate_means"] = np.zeros(structure.covariates) if means is None else means
    if params.membership_effects is not None:
        changes["membership_effects"] = params.membership_effects - params.membership_effects[0]
    for name in MAY_VARY:
        if (field := getattr(params, name)) is not None:
            each = np.broadcast_to(field, (structure.components, *field.shape[-len(AXES[name]) :]))
            changes[name] = each if name in structure.varying_fields else each[0]
    return checked_params(tidied(params._replace(**changes), structure))


def _names(names: Sequence[str] | None, count: int, what: str, stem: str) -> tuple[str, ...]:
    names = [f"{stem}{j + 1}" for j in range(count)] if names is None else list(map(str, names))
    if len(names) != count or len(set(names)) != count:
        raise ModelError(f"{what}_names must be {count} different names, one for each {what}.")
    return tuple(names)
