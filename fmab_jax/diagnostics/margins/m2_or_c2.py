"""Which test of the margins a model gets: M2 on every cell, C2 on the cells' numbers, or both."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.diagnostics.margins.crosstab import Crosstab
from fmab_jax.diagnostics.margins.m2 import M2, m2_test, untested
from fmab_jax.diagnostics.margins.moments import margins_of
from fmab_jax.diagnostics.residuals import Totals
from fmab_jax.results.record import Record

SPARSE_SHARE = 0.2  # Cochran's rule: at most this share of cells may expect fewer than 5 people
MAX_BESIDE = 1000  # margins of a full M2 that is given beside C2


class MarginTests(NamedTuple):
    """The test to go by, its name, and M2 on every cell."""

    main: M2
    name: str
    full: M2
    thin: float  # the share of the two-way tables' cells that expect fewer than 5 people


def margin_tests(
    fit: Record, crosstab: Crosstab, totals: Sequence[Totals], tables: np.ndarray, srmsr: float
) -> MarginTests:
    """C2 leads wherever it differs from M2 and has degrees of freedom.

    Its margins are few and well filled. M2 is then added if its own are so too.
    """
    expected = tables[:, 1, *np.triu_indices(len(crosstab.items), 1)]
    thin = float((expected[expected > 0] < 5).mean())
    if crosstab.model.residual_covariances is not None:  # no node makes such items independent
        return MarginTests(untested(srmsr), "M2", untested(srmsr), thin)
    parts = list(zip(crosstab.parts, totals, strict=True))
    few = every = [margins_of(crosstab, *part, collapsed=False) for part in parts]
    if crosstab.sizes.max() > 2:
        few = [margins_of(crosstab, *part, collapsed=True) for part in parts]
    fewest, size = (sum(len(margins.gaps) for margins in by_part) for by_part in (few, every))
    if fewest < size and (c2 := m2_test(fit, crosstab, few, srmsr)).df > 0:
        if size > MAX_BESIDE or thin > SPARSE_SHARE:
            return MarginTests(c2, "C2", untested(srmsr, size, fit.n_parameters), thin)
        return MarginTests(c2, "C2", m2_test(fit, crosstab, every, srmsr), thin)
    m2 = m2_test(fit, crosstab, every, srmsr)
    return MarginTests(m2, "M2", m2, thin)
