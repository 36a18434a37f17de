"""`item_fit`: Orlando and Thissen's S-X2, in Kang and Chen's form for several categories."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.diagnostics.cautions import NOT_CONVERGED, without_design
from fmab_jax.diagnostics.chi_squared import chi_squared, rmsea
from fmab_jax.diagnostics.margins.crosstab import ALL, Crosstab, crosstab_of, unshared_parameters
from fmab_jax.diagnostics.significance import benjamini_hochberg
from fmab_jax.diagnostics.total_scores import cell_scores, score_tables
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import ModelError, warn
from fmab_jax.model.table.parts import refuse
from fmab_jax.results.fitted_data import data_of, is_fitted_to
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of
from fmab_jax.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

_LEAST = 1.0  # people that a cell must expect


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ItemFit(Displayed):
    """This says whether each item is answered as the model expects at each total score.

    Attributes:
        statistic: (p,) each item's S-X2, with `df` degrees of freedom.
        p_value: NaN without degrees of freedom.
        adjusted_p_value: Benjamini and Hochberg's, for the number of items.
        rmsea: the size of each item's misfit, which does not grow with n.
        curves: for a plot, one row for each item, known group, total and category: the `people`
            with that total, and the `observed` and `expected` shares of them in the category.
    """

    item_names: tuple[str, ...]
    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    adjusted_p_value: np.ndarray
    rmsea: np.ndarray
    curves: "pd.DataFrame"
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each item."""
        import pandas as pd

        names = "statistic", "df", "p_value", "adjusted_p_value", "rmsea"
        index = pd.Index(self.item_names, name="item")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index)

    def __repr__(self) -> str:
        flagged = (self.adjusted_p_value < 0.05).sum()
        return f"ItemFit(items={len(self.item_names)}, adjusted p below 0.05: {flagged})"

    def _sections(self) -> list[Section]:
        rows = [
            (name, number(statistic), str(df), *(number(x, 4) for x in others))
            for name, statistic, df, *others in self.to_frame().itertuples()
        ]
        table = Section("Item fit", ("item", "S-X2", "df", "p", "adjusted p", "RMSEA"), rows)
        return [table, *remark_sections(self.notes, self.warnings)]


@one_blas_thread()
def item_fit(fit: Fit, data: Any = None) -> ItemFit:
    """Test each item's answers against what the model expects of people with each total score.

    The test is Orlando and Thissen's S-X2, in Kang and Chen's form for several categories.

    A loaded model holds no answers, and needs `data`. On other data than the fitted ones, the test
    is of the parameters' very values.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> worst = fmab.item_fit(fit).to_frame().nlargest(3, "rmsea")
    """
    table = data_of(fit, data)
    if len(fit.item_names) < 2:
        raise ModelError("Item fit compares an item with the others, and needs at least two.")
    refuse(structure_of(fit), "item_fit", "residual_covariances")
    crosstab, effect = crosstab_of(fit, table), design_effect(table)
    fitted = table is fit.data or is_fitted_to(fit, table, posterior_of(fit, table))
    scores = cell_scores(crosstab)
    tables = [score_tables(crosstab, part, scores) for part in crosstab.parts]
    tests, indices = [], []
    for j, estimated in enumerate(unshared_parameters(structure_of(fit), loadings=True)):
        rising = scores[j].argsort()
        rows = np.hstack([_merged(by_item[j][..., rising] / effect) for by_item in tables])
        seen, due = rows[:, np.isfinite(rows[1])]
        statistic = ((seen - due) ** 2 / due).sum() if len(due) else np.nan
        test = chi_squared(statistic, len(due) - rows.shape[1] - estimated * fitted)
        tests.append(test._replace(df=max(test.df, 0)))
        indices.append(rmsea(test, max(table.n / effect - 1, 1) / len(tables))[0])
    statistics, df, p_values = map(np.array, zip(*tests, strict=True))
    adjusted = p_values.copy()
    adjusted[df > 0] = benjamini_hochberg(p_values[df > 0])
    result = ItemFit(
        item_names=fit.item_names,
        statistic=statistics,
        df=df,
        p_value=p_values,
        adjusted_p_value=adjusted,
        rmsea=np.array(indices),
        curves=_curves(crosstab, tables),
        notes=tuple(_notes(crosstab, scores)),
        warnings=tuple(_warnings(fit, crosstab, fitted, df)),
    )
    warn(*result.warnings)
    return result


def _merged(table: np.ndarray) -> np.ndarray:
    """One item's `table` (2, totals, cells), merged until no cell is thin.

    The lowest and highest totals, which rule out some cells, join the first that rules out none.
    Then neighbouring cells are merged, and where two are left and one is thin, neighbouring totals.
    """
    edge = table.shape[2] - 1
    places = np.arange(table.shape[1]).clip(edge, max(table.shape[1] - 1 - edge, edge))
    table = np.add.reduceat(table, np.unique(places, return_index=True)[1], axis=1)
    table, kept = _merged_cells(table[:, table[0].any(1)]), list[int]()
    people = table[0].sum(1).tolist()
    for i in range(len(people)):
        if table[1, i].min() >= _LEAST:
            kept.append(i)
        elif neighbours := [*kept[-1:], *range(i + 1, len(people))[:1]]:
            smaller = min(neighbours, key=people.__getitem__)
            table[:, smaller, :2] += table[:, i, :2]
            people[smaller] += people[i]
    return table[:, kept]


def _merged_cells(table: np.ndarray) -> np.ndarray:
    """`table`, in which each thin cell of a total, thinnest first, joins its smaller neighbour.

    The cells close up, and those left over at the end expect infinitely many people.
    """
    size = table.shape[2]
    table = np.pad(table, [(0, 0), (0, 0), (0, 1)])
    table[1, :, -1] = np.inf  # which stands before the first cell too
    for _ in range(size - 2):
        rows = np.flatnonzero(table[1].min(1) < _LEAST)
        thin = table[1, rows].argmin(1)
        smaller = np.where(table[1, rows, thin - 1] <= table[1, rows, thin + 1], thin - 1, thin + 1)
        table[:, rows, smaller] += table[:, rows, thin]
        others = np.arange(size) + (np.arange(size) >= thin[:, None])
        table[:, rows, :size] = table[:, rows[:, None], others]
    return table[..., :size]


def _curves(crosstab: Crosstab, tables: list[list[np.ndarray]]) -> "pd.DataFrame":
    import pandas as pd

    pieces, keys = [], list[tuple]()
    for j, name in enumerate(crosstab.data.item_names):
        for part, by_item in zip(crosstab.parts, tables, strict=True):
            people = by_item[j][0].sum(1)
            totals, cell = np.nonzero(np.outer(people, np.ones(crosstab.sizes[j])))
            shares = by_item[j][:, totals, cell] / people[totals]
            pieces.append((len(keys) + cell, totals, people[totals], *shares))
            keys += [(name, part.label, label) for label in crosstab.labels[j]]
    key, totals, people, observed, expected = map(np.concatenate, zip(*pieces, strict=True))
    frame = pd.DataFrame(keys, columns=["item", "group", "category"]).take(key)
    frame.insert(2, "total", totals)
    frame = frame.reset_index(drop=True).assign(people=people, observed=observed, expected=expected)
    return frame.drop(columns="group") if crosstab.data.groups is None else frame


def _notes(crosstab: Crosstab, scores: list[np.ndarray]) -> Iterator[str]:
    if (
        reverse := np.array([item_scores[0] > 0 for item_scores in scores]) & ~crosstab.nominal
    ).any():
        yield f"The total counts {crosstab.names(reverse)} in reverse."
    if crosstab.nominal.any():
        yield (
            f"The total ranks the answers to {crosstab.names(crosstab.nominal)} as the model "
            "does, since they have no order of their own."
        )
    if crosstab.cut.any():
        yield f"The answers to {crosstab.names(crosstab.cut)} are cut at their quartiles."
    if crosstab.has_gaps:
        yield (
            "Missing answers: each person's total is over the items that they answered. The test "
            "takes the others to be missing completely at random."
        )
    if crosstab.data.groups is not None:
        blanks = (crosstab.data.counts[crosstab.data.groups < 0] > 0).any()
        left_out = blanks and all(part.components != ALL for part in crosstab.parts)
        yield "Known groups: each has a table of its own, and their statistics are added." + (
            " The people without a label are too few for one." if left_out else ""
        )
    if crosstab.covariates.size:
        yield "Covariates: what is expected of each person depends on their covariates."


def _warnings(fit: Fit, crosstab: Crosstab, fitted: bool, df: np.ndarray) -> Iterator[str]:
    if not fitted:
        yield (
            "The model was not fitted to these data (with these weights), so S-X2 tests its very "
            "values and subtracts no parameters."
        )
    elif not fit.converged:
        yield NOT_CONVERGED
    if crosstab.gates:
        skipped = crosstab.names(crosstab.skipped)
        yield (
            f"Skip pattern: another answer decides who is asked {skipped}. They are not tested, "
            "and are left out of the total."
        )
    if (untested := (df == 0) & ~crosstab.skipped).any():
        yield (
            f"S-X2 has no degrees of freedom, and so no p-value, for {crosstab.names(untested)}: "
            "too few totals are well filled. It needs more items or more people."
        )
    yield from without_design("S-X2", fit, crosstab.data)
