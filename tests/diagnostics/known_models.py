"""Models with known parameters, beside simulated people. Nothing here is compiled."""

from dataclasses import replace

import numpy as np
import pandas as pd

import fmab_jax as fmab
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.margins.m2_or_c2 import margin_tests
from fmab_jax.diagnostics.residuals import tables_of, totals_of
from fmab_jax.estimation.planning import table_for
from fmab_jax.results.fitted_data import data_of
from fmab_jax.specification.request import Specification
from tests.designs import random_model

MIXED = [("ordinal", 3), "binary", ("partial_credit", 3), ("nominal", 3), "binary", ("ordinal", 4)]
RATINGS = [("ordinal", 3)] * 5
EFFECTS = ("membership_effects", "factor_effects", "item_effects")
# The parameters, and whether the components are known groups.
MODELS = {
    "mixed": (random_model(1, MIXED, 1, 1, steepness=1.2), False),
    "classes": (random_model(2, MIXED, 0, 2, ("intercepts", "thresholds")), False),
    "groups": (random_model(3, RATINGS, 1, 2, ("intercepts", "thresholds"), steepness=1.2), True),
    "covariates": (random_model(4, RATINGS, 1, 2, effects=EFFECTS, steepness=1.2), False),
    "both": (random_model(5, RATINGS, 1, 2, effects=EFFECTS[:2], steepness=1.2), True),
}


def beside(params, y, covariates=None, groups=None):
    """A fit that holds `params`, and the table of these people. A group of -1 is blank."""
    fit = fmab.Fit.from_params(params)
    frame = pd.DataFrame(y, columns=fit.item_names)
    if covariates is not None:
        frame[list(fit.covariate_names)] = covariates
    if groups is not None:
        frame["site"] = pd.Series(np.array(["a", "b"])[groups]).mask(groups < 0)
        types = dict(zip(fit.item_names, fit.item_types, strict=True))
        read = fmab.read(frame, items=list(types), item_types=types)
        known = table_for(read, Specification(known_groups="site")).coding.groups
        fit = replace(fit, coding=replace(fit.coding, groups=known))
    return fit, data_of(fit, frame)


def margin_checks(fit, table):
    """M2 and C2, without the rest of `goodness_of_fit`."""
    crosstab = crosstab_of(fit, table)
    totals = [totals_of(crosstab, part) for part in crosstab.parts]
    return margin_tests(fit, crosstab, totals, tables_of(crosstab, totals), 0.0)
