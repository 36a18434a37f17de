"""What each component's members answer, on average over their factors (NumPy)."""

import numpy as np

from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import factored
from fmab_jax.model.items import Item
from fmab_jax.model.params import Params
from fmab_jax.model.population import skewed_factors
from fmab_jax.model.predictor import linear_predictor, standard_slopes


def profile_rows(items: tuple[Item, ...]) -> list[tuple[int, int | None]]:
    """The (item, category) of each row of `answer_profiles`; the category of a mean is None."""
    return [(j, c) for j, item in enumerate(items) for c in range(item.categories) or [None]]


def answer_profiles(params: Params, link: str) -> np.ndarray:
    """P(category | component), or the mean of an item without categories, as (rows, k).

    Any covariates are at their means.
    """
    model, q = factored(params), params.means.shape[1]
    centres = linear_predictor(model, model.means)
    slopes = standard_slopes(model)
    found: dict[int, np.ndarray] = {}
    for batch in batches(params.items):
        ancillary, on_nodes = batch.ancillary_of(model.ancillary), batch.rows_of(slopes)
        if batch.item.predictors == 1 and q and model.skewness is None:  # one normal will do
            on_nodes = np.linalg.norm(on_nodes, axis=-1, keepdims=True)
        dimensions = on_nodes.shape[-1]
        rule = rule_of_size(dimensions, {0: 1, 1: 256}.get(dimensions, 4096))
        predictor = batch.rows_of(centres)[..., None] + on_nodes @ rule.nodes.T
        if model.skewness is not None:
            z = skewed_factors(model, rule.nodes)[:, None]
            predictor = batch.rows_of(np.moveaxis(linear_predictor(model, z), 0, -1))
        arguments = predictor, None if ancillary is None else ancillary[..., None], link
        values = (
            batch.item.chances(*arguments)
            if batch.item.categories
            else batch.item.expected(*arguments)[:1]
        )
        found.update(
            zip(batch.columns, (values @ np.exp(rule.log_weights)).swapaxes(0, 1), strict=True)
        )
    return np.concatenate([found[j] for j in sorted(found)])
