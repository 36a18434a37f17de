"""What each component answers, and how large it is at chosen values of the covariates."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import covariate_rows
from fmab_jax.errors import ModelError
from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.model.mixture import membership_shares
from fmab_jax.options import as_list
from fmab_jax.results.intervals import (
    PROBABILITY,
    Intervals,
    intervals_of,
    required_variation,
)
from fmab_jax.results.record import Record

if TYPE_CHECKING:
    import pandas as pd


def profile_names(fit: Record) -> list[tuple[str, str]]:
    """Each row's item and category. An item without categories has one row, its "mean"."""
    return [
        (fit.item_names[j], "mean" if c is None else fit.coding.items[j].labels[c])
        for j, c in profile_rows(fit.params.items)
    ]


def profile_intervals(fit: Record, uncertainty: Any) -> Intervals:
    """The errors and intervals of `answer_profiles`."""
    items = [fit.params.items[j] for j, _ in profile_rows(fit.params.items)]
    least = np.array([[-np.inf if item.decimal else 0] for item in items])
    most = np.array([[1 if item.categories else np.inf] for item in items])
    return intervals_of(fit, uncertainty, partial(answer_profiles, link=fit.link), (least, most))


def profiles(fit: Record, uncertainty: Any) -> "pd.DataFrame":
    """`Fit.profiles`."""
    import pandas as pd

    index = pd.MultiIndex.from_tuples(profile_names(fit), names=["item", "category"])
    intervals = None
    if uncertainty is not None:
        required_variation(fit, uncertainty)
        intervals = profile_intervals(fit, uncertainty)
    return _by_component(fit, index, answer_profiles(fit.params, fit.link), intervals)


def predicted_shares(fit: Record, values: Any, uncertainty: Any) -> "pd.DataFrame":
    """`Fit.predicted_shares`."""
    import pandas as pd

    if fit.params.membership_effects is None:
        raise ModelError(
            "No covariate predicts membership in this model, so its shares are `shares` for "
            "everyone. Fit it with membership_on=[...]."
        )
    rows, means = covariate_rows(fit.coding, values), fit.params.covariate_means
    rows = np.where(np.isnan(rows), 0 if means is None else means, rows)
    shares, intervals = partial(membership_shares, covariates=rows), None
    if uncertainty is not None:
        required_variation(fit, uncertainty)
        intervals = intervals_of(fit, uncertainty, shares, PROBABILITY)
    lists = {name: list(as_list(cells)) or [None] for name, cells in values.items()}
    chosen = pd.DataFrame({name: x * (len(rows) // len(x)) for name, x in lists.items()})
    index = chosen.set_index(list(lists)).index if lists else None
    return _by_component(fit, index, shares(fit.params), intervals)


def _by_component(
    fit: Record, index: Any, estimate: np.ndarray, intervals: Intervals | None
) -> "pd.DataFrame":
    import pandas as pd

    columns = pd.Index(fit.component_labels, name="component")
    if intervals is None:
        return pd.DataFrame(estimate, index, columns)
    levels = pd.MultiIndex.from_product([["estimate", *intervals._fields], columns])
    return pd.DataFrame(np.hstack([estimate, *intervals]), index, levels)
