"""The mean and variance of M2 under survey weights, clusters and strata."""

from collections.abc import Callable, Sequence

import numpy as np

from fmab_jax.data.survey.design_effect import squared_weights
from fmab_jax.diagnostics.margins.crosstab import Crosstab, blocks
from fmab_jax.diagnostics.margins.moments import Margins, Moments
from fmab_jax.estimation.sandwich import design_variance


def null_moments(
    crosstab: Crosstab,
    parts: Sequence[Margins],
    unexplained: Callable[[np.ndarray], np.ndarray],
    df: int,
) -> tuple[float, float]:
    """The mean and variance of M2 under the weights and the design (Rao and Scott).

    M2 is |Σ u|² for the respondents' shares u. If Σ u has the covariance V, the mean is tr V and
    the variance 2 tr V². The square of an estimate of V is too large. Without a design, each
    person's product with themselves is left out; with one, the bias is that of a Wishart matrix,
    and the error of the estimated mean is added.
    """
    data, size = crosstab.data, sum(len(margins.gaps) for margins in parts)

    def shares(patterns: np.ndarray) -> np.ndarray:
        return np.vstack([_shares(crosstab, margins, patterns) for margins in parts])

    if (design := data.design) is not None:
        raw = design_variance(design, data.row_weights, lambda r: shares(data.row_pattern[r]).T)
        products = unexplained(unexplained(raw).T)
        mean, nu = float(products.trace()), max(len(design.strata) - design.strata.max() - 1, 2)
        square = (np.vdot(products, products) - mean**2 / nu) * nu**2 / ((nu - 1) * (nu + 2))
        return mean, 2 * float(max(square, mean**2 / df) * (1 + 1 / nu))
    squares, used = squared_weights(data), np.flatnonzero(data.counts)
    fourths = np.bincount(data.row_pattern, data.row_weights**4, len(squares))
    products, self_products = np.zeros((size, size)), 0.0
    for block in blocks(len(used), size):
        u = unexplained(shares(used[block]))
        self_products += fourths[used[block]] @ (u**2).sum(0) ** 2
        u *= np.sqrt(squares[used[block]])
        products += u @ u.T
    return float(products.trace()), 2 * float(np.vdot(products, products) - self_products)


def _shares(crosstab: Crosstab, margins: Margins, patterns: np.ndarray) -> np.ndarray:
    """(margins, patterns): what a person of weight 1 adds to the gaps, beyond their mean."""
    shares = np.zeros((len(margins.gaps), len(patterns)))
    inside = np.flatnonzero(np.isin(patterns, margins.part.rows))
    width = len(margins.owners)
    nodes = len(crosstab.model.means) * len(crosstab.rule.nodes) * bool(crosstab.covariates.size)
    for block in blocks(len(inside), max(len(shares), width * nodes, width**2 * bool(nodes))):
        rows = patterns[inside[block]]
        examples, kind = crosstab.kinds(rows)
        means = Moments(crosstab, margins, crosstab.model, crosstab.covariates[examples]).means
        gaps = (
            margins.products(margins.features @ crosstab.columns(rows))
            - (means + margins.gaps)[kind].T
        )
        shares[:, inside[block]] = (
            gaps * margins.asked(crosstab.patterns[rows] >= 0) / margins.totals[:, None]
        )
    return shares
