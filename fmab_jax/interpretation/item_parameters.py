"""`item_parameters`: a frame of the items on their customary scales."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.interpretation.scales import item_scales
from fmab_jax.model.items import parameters
from fmab_jax.model.params import Params
from fmab_jax.results.intervals import intervals_of, variation_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit

if TYPE_CHECKING:
    import pandas as pd


def item_parameters(fit: Fit, uncertainty: Any = None) -> "pd.DataFrame":
    """Return the items' parameters on the scales in common use, with a row for each item.

    A nominal item has a row for each category but the first. Where any item parameter varies, the
    rows are (item, component). A cell that does not apply to its item is NaN.

    - `intercept`, `slope_F1`, ..., `threshold_1`, ..., `residual_variance`: the model's own. The
      thresholds are Mplus's, so that of a yes/no item is minus its intercept. Threshold c lies
      just above category c of the item's scale, and is NaN if nobody chose that category.
    - `standardized_loading_F1`, ...: of a continuous response with unit variance, as in linear
      factor analysis.
    - `irt_discrimination` a and `irt_difficulty` b, with link P(yes) = a (z − b); a rating has
      `irt_difficulty_1`, ... With several factors, z is the standardised combination of them along
      which the item is steepest.
    - `guessing`: where an item has it, the other columns describe the answers that are not guessed.

    Args:
        uncertainty: the result of `standard_errors` or `bootstrap`. The columns then gain a first
            level: "estimate", "standard_error", "low" and "high".

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> irt = fmab.item_parameters(fit)[["irt_discrimination", "irt_difficulty"]]
    """
    import pandas as pd

    structure = structure_of(fit)
    index = pd.Index(fit.row_names, name="item")
    if any(structure.varying):
        index = pd.MultiIndex.from_product(
            [index, fit.component_labels], names=["item", "component"]
        )
    columns = item_scales(fit, fit.params)

    def table(params: Params) -> np.ndarray:
        scales = item_scales(fit, params)
        return np.column_stack([scales[name].ravel() for name in columns])

    estimates = pd.DataFrame(table(fit.params), index, list(columns))
    if uncertainty is None:
        return estimates
    least, most = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    for parameter in parameters().values():
        named = estimates.columns.str.fullmatch(rf"{parameter.name}(_\d+)?")
        least[named], most[named] = parameter.bounds
    # A loading on correlated factors is a regression weight, which can pass 1.
    if (structure.pattern.sum(1) <= 1).all():
        unit = estimates.columns.str.startswith("standardized_loading")
        least[unit], most[unit] = -1, 1
    intervals = intervals_of(fit, uncertainty, table, (least, most))
    variation = variation_of(fit, uncertainty)
    blanks = {
        name: np.where(undefined, np.nan, getattr(fit.params, name))
        for name, undefined in (variation.undefined() if variation else {}).items()
    }
    blank = np.isnan(table(fit.params._replace(**blanks)))
    parts = [pd.DataFrame(np.where(blank, np.nan, x), index, list(columns)) for x in intervals]
    return pd.concat([estimates, *parts], axis=1, keys=["estimate", *intervals._fields])
