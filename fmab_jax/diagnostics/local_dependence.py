"""`local_dependence`: what each pair of items shares beyond the model. Yen's Q3, and X² (NumPy)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.coding.response_patterns import answered
from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.diagnostics.cautions import NOT_CONVERGED, without_design
from fmab_jax.diagnostics.margins.crosstab import Crosstab, blocks, crosstab_of, unshared_parameters
from fmab_jax.diagnostics.residuals import residuals_of, tables_of, totals_of
from fmab_jax.diagnostics.significance import holm, short
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import DataError, warn
from fmab_jax.integration.posterior import Posterior
from fmab_jax.model.population import extreme_answers, extreme_logs
from fmab_jax.model.predictor import linear_predictor
from fmab_jax.results.fitted_data import data_of, is_fitted_to
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = "q3", "adjusted_q3", "statistic", "df", "p_value", "adjusted_p_value"
_LISTED = 20  # pairs in the summary
_MOST = 0.9  # of those who answered an item: a pair with so many has about the item's margin
_ROUNDS = 50  # of raking
_CONSTANT = 1e-12  # the variance of residuals that do not vary


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocalDependence(Displayed):
    """This holds Q3 and X² for every pair of items.

    Each array is (p, p), and is NaN on the diagonal and for a pair that nobody answered.

    Attributes:
        q3: Yen's Q3, the correlation of two items' residuals at the people's scores. It is NaN for
            a nominal item, an item without error, and a pair whose residuals may covary.
        adjusted_q3: Q3 less its mean over the pairs, which is below 0 even if the model holds.
        statistic: Chen and Thissen's X², on the pair's table, with `df` degrees of freedom.
        adjusted_p_value: Holm's, over the pairs.
    """

    item_names: tuple[str, ...]
    q3: np.ndarray
    adjusted_q3: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    adjusted_p_value: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each pair. Those with the largest (X² − df) / √(2 df) come first."""
        import pandas as pd

        first, second = np.nonzero(np.triu(self.df > 0))
        names = np.array(self.item_names, object)
        frame = pd.DataFrame(
            {"first_item": names[first], "second_item": names[second]}
            | {name: getattr(self, name)[first, second] for name in _COLUMNS}
        ).astype({"df": int})
        excess = (frame["statistic"] - frame["df"]) / np.sqrt(2 * frame["df"])
        return frame.take(np.argsort(-excess.to_numpy(), kind="stable")).reset_index(drop=True)

    def __repr__(self) -> str:
        flagged = np.triu(self.adjusted_p_value < 0.05).sum()
        return f"LocalDependence(pairs={np.triu(self.df > 0).sum()}, flagged={flagged})"

    def _worst(self, count: int) -> Section:
        frame = self.to_frame()
        rows = [
            (
                f"{row.first_item}, {row.second_item}",
                number(row.q3),
                number(row.adjusted_q3),
                short(row.statistic, 2),
                str(row.df),
                number(row.adjusted_p_value, 4),
            )
            for row in frame[:count].itertuples()
        ]
        flagged = (frame["adjusted_p_value"] < 0.05).sum()
        return Section(
            "Local dependence" if len(frame) <= count else f"Local dependence: {count} worst pairs",
            ("items", "Q3", "adjusted Q3", "X²", "df", "adjusted p"),
            rows,
            [f"Pairs with a p-value below 0.05 by Holm's rule: {flagged:,} of {len(frame):,}."],
            "pairs",
        )

    def _sections(self) -> list[Section]:
        return [self._worst(_LISTED), *remark_sections(self.notes, self.warnings)]


def local_dependence(fit: Fit, data: Any = None) -> LocalDependence:
    """Find the pairs of items that go together more, or less, than the model explains.

    A loaded model holds no answers, and needs `data`. On other data than the fitted ones, the test
    is of the parameters' very values.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> worst = fmab.local_dependence(fit).to_frame().head()
    """
    table = data_of(fit, data)
    crosstab, scored = crosstab_of(fit, table), posterior_of(fit, table, moments=True)
    tables = tables_of(crosstab, [totals_of(crosstab, part) for part in crosstab.parts])
    result = dependence_of(fit, crosstab, tables, scored, fitted=is_fitted_to(fit, table, scored))
    warn(*result.warnings)
    return result


def dependence_of(
    fit: Fit, crosstab: Crosstab, tables: np.ndarray, scored: Posterior, *, fitted: bool
) -> LocalDependence:
    """`local_dependence`, from the two-way `tables`, with its warnings not issued."""
    from scipy.special import chdtrc

    observed, expected, p = tables[:, 0], tables[:, 1].copy(), len(crosstab.items)
    exists, upper = observed.any((0, 3, 4)) & ~np.eye(p, dtype=bool), np.triu_indices(p, 1)
    if not exists.any():
        raise DataError("Nobody answered two of the items, so there is no fit to check.")
    raked = exists & ~(_margins_fitted(fit, crosstab, observed) & fitted)
    expected[:, raked] = _raked(expected[:, raked], observed[:, raked])
    residuals = np.array([*map(residuals_of, observed, expected)])
    statistic = residuals.sum((0, 3, 4)) / design_effect(crosstab.data)
    free = np.maximum(np.count_nonzero(expected.sum(4), axis=3) - 1, 0)
    df = (free * free.mT).sum(0)
    statistic, df = (np.where(exists & (df > 0), x, np.nan) for x in (statistic, df))
    p_values, adjusted = chdtrc(df, statistic), np.full(df.shape, np.nan)
    adjusted[upper] = adjusted.T[upper] = holm(p_values[upper])
    q3 = np.where(exists & ~_covarying(fit), _q3(fit, crosstab, scored), np.nan)
    return LocalDependence(
        item_names=fit.item_names,
        q3=q3,
        adjusted_q3=q3 if np.isnan(q3).all() else q3 - np.nanmean(q3),
        statistic=statistic,
        df=df,
        p_value=p_values,
        adjusted_p_value=adjusted,
        notes=tuple(_notes(crosstab, raked.any())),
        warnings=tuple(_warnings(fit, crosstab, fitted)),
    )


def _margins_fitted(fit: Fit, crosstab: Crosstab, observed: np.ndarray) -> np.ndarray:
    """(p, p): whether both items have parameters enough of their own to fit the pair's margins."""
    unshared = np.array(unshared_parameters(structure_of(fit), loadings=False))
    people = observed.sum((0, 3, 4))
    enough = (unshared >= len(crosstab.parts) * (crosstab.sizes - 1))[:, None]
    enough = enough & (people >= _MOST * people.diagonal()[:, None])
    return enough & enough.T


def _raked(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Tables (..., a, b) with the `expected` odds ratios and the `observed` margins."""
    margins = {axis: observed.sum(axis, keepdims=True) for axis in (-1, -2)}
    for _ in range(_ROUNDS):
        for axis, margin in margins.items():
            expected = expected / np.maximum(expected.sum(axis, keepdims=True), 1e-300) * margin
    return expected


def _covarying(fit: Fit) -> np.ndarray:
    """(p, p): the pairs whose residuals the model lets covary."""
    structure = structure_of(fit)
    pairs = np.zeros((len(structure.items),) * 2, bool)
    first, second = structure.row_items[
        np.argwhere(structure.present.residual_covariances.any(0))
    ].T
    pairs[first, second] = pairs[second, first] = True
    return pairs


def _q3(fit: Fit, crosstab: Crosstab, scored: Posterior) -> np.ndarray:
    """The correlations of the residuals, each among the people who answered both items."""
    used, p = np.flatnonzero(crosstab.data.counts), len(crosstab.items)
    counts, sums, squares, products = np.zeros((4, p, p))
    for block in blocks(len(used), crosstab.sizes.sum() * fit.components):
        rows = used[block]
        present = answered(crosstab.values[rows]) & ~crosstab.nominal
        residuals = np.where(present, crosstab.values[rows] - _expected(crosstab, scored, rows), 0)
        weights = present * crosstab.data.counts[rows, None]
        counts += present.T @ weights
        sums += residuals.T @ weights
        squares += residuals.T**2 @ weights
        products += residuals.T @ (residuals * weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / counts
        variances = squares / counts - means**2
        variances[variances < _CONSTANT] = np.nan
        return (products / counts - means * means.T) / np.sqrt(variances * variances.T)


def _expected(crosstab: Crosstab, scored: Posterior, rows: np.ndarray) -> np.ndarray:
    """(rows, p): the mean answers at the people's scores, averaged over their components."""
    factors = scored.means[rows, None] / crosstab.factor_units
    predictors = linear_predictor(crosstab.model, factors, crosstab.covariates[rows]).swapaxes(0, 1)
    means = []
    for batch in crosstab.items:
        item, predictor = batch.item, predictors[batch.rows[:, 0]]
        ancillary = (
            crosstab.model.ancillary[batch.ancillary[:, 0], None] if item.n_ancillary else None
        )
        if item.categories:
            chances = item.chances(predictor, ancillary, crosstab.link)
            mean = np.tensordot(np.arange(item.categories), chances, 1)
        else:
            mean = item.expected(predictor, ancillary, crosstab.link)[0]
        means.append((mean * scored.memberships[rows]).sum(1))
    others = expected = np.transpose(means)
    for name, logs in extreme_logs(crosstab.params, crosstab.data.patterns[rows]).items():
        chances = np.exp(logs - scored.log_probabilities[rows])
        expected = expected + chances[:, None] * (
            extreme_answers(crosstab.params.items, name) - others
        )
    return expected


def _notes(crosstab: Crosstab, raked: bool) -> Iterator[str]:
    yield (
        "Q3 has no test, and a pair is usually looked into if it lies 0.2 above the mean. The "
        "p-values of X² are approximate, and too large for yes/no items."
    )
    if crosstab.model.residual_covariances is not None:
        yield "X² allows for residuals that covary in the model. Such a pair has no Q3."
    if raked:
        yield (
            "Where the model does not fit each item's own shares, X² takes them as they are, so "
            "that it tests only how the two items go together."
        )
    if crosstab.cut.any():
        yield "For X², counts and continuous answers are cut at their quartiles."
    if crosstab.has_gaps:
        yield (
            "Missing answers: each pair uses everyone who answered it, and takes the other "
            "answers to be missing completely at random."
        )
    if crosstab.data.groups is not None:
        yield "Known groups: each has a table of its own, and their X² are added."


def _warnings(fit: Fit, crosstab: Crosstab, fitted: bool) -> Iterator[str]:
    if not fitted:
        yield (
            "The model was not fitted to these data (with these weights), so X² tests its very "
            "values."
        )
    elif not fit.converged:
        yield NOT_CONVERGED
    yield from without_design("X²", fit, crosstab.data)
