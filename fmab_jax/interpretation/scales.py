"""The items' parameters on the scales of item response theory, Mplus and factor analysis."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fmab_jax.data.coding.item_coding import ItemCoding
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import Factored, factored
from fmab_jax.model.items import parameters
from fmab_jax.model.mixture import moments
from fmab_jax.model.params import Params
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.record import Record, structure_of
from fmab_jax.runtime.matrices import diagonals


class _Rows(NamedTuple):
    """What depends on the items' types. Each is (rows, K), with NaN where it does not apply."""

    intercepts: np.ndarray
    midpoints: np.ndarray  # the value of loadings · z that makes a row's two answers equally likely
    noise: np.ndarray  # the residual variance of a continuous response behind the answer
    thresholds: np.ndarray  # (most thresholds, rows, K)
    crossings: np.ndarray  # the `midpoints` of the steps of a rating, shaped like `thresholds`


def item_scales(fit: Record, params: Params) -> dict[str, np.ndarray]:
    """The columns of `item_parameters`, each (rows, K), where K is 1 unless item parameters vary.

    Which columns there are depends on the `fit` alone, and their values on `params`.
    """
    model, structure, q = factored(params), structure_of(fit), fit.factors
    rows, loadings = _by_type(model, structure, _category_places(fit.coding.items)), model.loadings
    overall = moments(params)[1][None]
    within = params.covariances if any(structure.varying) and structure.n_roots else overall
    common = within if structure.symmetries.scaled.any() else overall

    def explained(covariances: np.ndarray) -> np.ndarray:
        return np.einsum("jir,irs,jis->ji", loadings, covariances, loadings)

    def by_factor(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{name}_{factor}": values[..., r] for r, factor in enumerate(fit.factor_names)}

    def by_step(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{name}_{c + 1}": step for c, step in enumerate(values)}

    columns = {"intercept": rows.intercepts, **by_factor("slope", loadings)}
    if params.thresholds is not None or any(structure.varying):
        columns |= by_step("threshold", rows.thresholds)
    for field, parameter in parameters().items():
        if (values := getattr(params, field)) is not None and not parameter.replaces_intercept:
            values = (values if params._varies(field) else values[None]).T
            values = np.broadcast_to(values, (*values.shape[:-2], *rows.noise.shape))
            name = parameter.name
            columns |= by_step(name, values) if parameter.several else {name: values}
    if q:
        unit = loadings * np.sqrt(diagonals(within) / (explained(within) + rows.noise)[..., None])
        columns |= by_factor("standardized_loading", unit)
        slopes = loadings[..., 0] if q == 1 else np.sqrt(explained(common))
        has_categories = np.array([item.categories > 0 for item in structure.items])
        slopes = np.where(has_categories[structure.row_items, None], slopes, np.nan)
        columns["irt_discrimination"] = slopes
    present = {name: x for name, x in columns.items() if not np.isnan(x).all()}
    if q:
        places = {"irt_difficulty": rows.midpoints, **by_step("irt_difficulty", rows.crossings)}
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat item has no difficulty
            present |= {name: x / slopes for name, x in places.items() if not np.isnan(x).all()}
    return present


@lru_cache(maxsize=8)
def _category_places(items: tuple[ItemCoding, ...]) -> list[list[int]]:
    """Where each item's categories stand on its scale, from 0.

    An item keeps only the categories that somebody chose. Unless the others were declared, its
    scale is the longest among the items of which those are the greater part.
    """
    scales = sorted(dict.fromkeys(item.labels for item in items), key=len, reverse=True)

    def places(labels: tuple[str, ...]) -> list[int]:
        for scale in scales:
            found = [place for place, label in enumerate(scale) if label in labels]
            if tuple(scale[place] for place in found) == labels and 2 * len(found) >= len(scale):
                return found
        return []

    def declared(item: ItemCoding) -> list[int]:
        every = sorted([*item.steps, *(category.step for category in item.empty)])
        return [every.index(step) for step in item.steps]

    return [declared(item) if item.empty else places(item.labels) for item in items]


def _by_type(model: Factored, structure: ParameterTable, places: list[list[int]]) -> _Rows:
    """A threshold takes the place of the category below it."""
    most = max([1, *(scale[-1] for scale in places if scale)])
    shape = model.intercepts.shape
    found = _Rows(*np.full((3, *shape), np.nan), *np.full((2, most, *shape), np.nan))
    for batch in batches(structure.items):
        item, first = batch.item, batch.rows[0]
        intercepts, ancillary = batch.rows_of(model.intercepts), batch.ancillary_of(model.ancillary)
        if (noise := item.latent_variance(ancillary, structure.link)) is not None:
            found.noise[first] = noise
        if not item.has_intercept:
            steps = item.reported(intercepts, ancillary)[1]
            # A step that spans a category which nobody chose moves faster with the predictor.
            speeds = steps - item.reported(intercepts + 1, ancillary)[1]
            below = np.array([places[j][:-1] for j in batch.columns]).T
            found.thresholds[below, first] = steps
            found.crossings[below, first] = steps / speeds
            continue
        found.intercepts[batch.rows] = intercepts
        if item.categories:
            found.midpoints[batch.rows] = -intercepts
        if item.categories == 2:
            found.thresholds[0, first] = -intercepts[0]
    return found
