"""Pearson's GF and the likelihood ratio: tests on the table of whole answer patterns."""

import math
from typing import NamedTuple

import numpy as np

from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.diagnostics.chi_squared import ABSENT, ChiSquared, chi_squared
from fmab_jax.diagnostics.margins.crosstab import Crosstab
from fmab_jax.model.mixture import membership_shares


class PatternTests(NamedTuple):
    """Both are `ABSENT` if an item has no categories or stands behind a gate."""

    pearson: ChiSquared = ABSENT
    likelihood_ratio: ChiSquared = ABSENT
    thin: float = 0.0  # the share of cells that expect fewer than 5 people


def pattern_tests(
    crosstab: Crosstab, log_probabilities: np.ndarray, estimated: int
) -> PatternTests:
    """The tests, given each pattern's log-probability and the parameters to take from the df.

    The people who share their answered items, group and covariates form one table, and the tables'
    statistics add up. Only observed cells are visited: GF = Σ O²/E − n, and a cell that expects 5
    is hardly ever empty.
    """
    if crosstab.gates or crosstab.cut.any():
        return PatternTests()
    data = crosstab.data
    effect = design_effect(crosstab.data)
    rows = np.flatnonzero(crosstab.data.counts)
    counts, logs = data.counts[rows], log_probabilities[rows]
    masks, mask_of = crosstab.masks
    keys = [mask_of[rows]]
    if data.groups is not None:  # the likelihood includes a labelled person's group
        groups = data.groups[rows]
        shares = membership_shares(crosstab.params, crosstab.covariates[rows])
        shares = shares.reshape(len(shares), -1, crosstab.params.within).sum(2)
        group_share = np.take_along_axis(shares, groups[:, None], 1)[:, 0]
        logs, keys = logs - np.log(group_share) * (groups >= 0), [*keys, groups]
    examples, table_of = crosstab.kinds(rows, *keys)
    log_expected = np.log(np.bincount(table_of, counts))[table_of] + logs
    log_ratios = np.log(counts) - log_expected
    tables = np.bincount(mask_of[examples], minlength=len(masks))
    sizes = np.c_[np.where(masks, crosstab.sizes, 1), tables].tolist()
    size = sum(map(math.prod, sizes))  # Python's ints cannot overflow
    df = size - len(examples) - estimated
    with np.errstate(over="ignore"):
        pearson = counts @ np.expm1(log_ratios) / effect
    ratio = 2 * counts @ log_ratios / effect
    thin = 1 - int((log_expected >= math.log(5 * effect)).sum()) / size
    return PatternTests(chi_squared(pearson, df), chi_squared(ratio, df), thin)
