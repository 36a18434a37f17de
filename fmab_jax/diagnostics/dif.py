"""Differential item functioning: which items work differently for different people."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.files.values import name_key
from fmab_jax.diagnostics.cautions import warnings_about_scores
from fmab_jax.diagnostics.score_tests import Scores, ScoreTest
from fmab_jax.diagnostics.significance import f_form, holm, p_value, printed_header, printed_test
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import ModelError, warn
from fmab_jax.model.batches import batches
from fmab_jax.model.table.parameter_table import ParameterTable, Varying
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import as_list
from fmab_jax.phrases import listing
from fmab_jax.results.fitted_data import fitted_data
from fmab_jax.results.record import MODEL_FIELDS, structure_of
from fmab_jax.results.result import Fit
from fmab_jax.specification.model_options import structure_for
from fmab_jax.specification.request import Specification
from fmab_jax.specification.writing import enlarged
from fmab_jax.uncertainty.information import degrees_of_freedom

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = "statistic", "df", "p_value", "adjusted_p_value", "effect_size", "shift"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Dif(Displayed):
    """This holds each item's score test. One that cannot be tested has df = 0, and NaN figures.

    `statistic` is referred to χ² on `df`. Under a survey design it is turned into an F, which is
    what is printed, and which `to_frame` adds as `f_statistic` with its `denominator_df`.
    """

    hypothesis: str
    item_names: tuple[str, ...]
    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    adjusted_p_value: np.ndarray  # Holm's, over the items
    effect_size: np.ndarray  # Cohen's w, of all that is tested
    shift: np.ndarray  # the largest difference in the item's predictor, were it the same at all z
    design_df: float  # of the survey's design; infinite without one
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each item."""
        import pandas as pd

        index = pd.Index(self.item_names, name="item")
        frame = pd.DataFrame({name: getattr(self, name) for name in _COLUMNS}, index)
        if math.isfinite(self.design_df):
            tests = zip(self.statistic, self.df, strict=True)
            frame[["f_statistic", "denominator_df"]] = [f_form(*x, self.design_df) for x in tests]
        return frame

    def __repr__(self) -> str:
        return f"Dif(items={len(self.df)}, flagged={(self.adjusted_p_value < 0.05).sum()})"

    def _sections(self) -> list[Section]:
        rows = [
            (
                row.Index,
                *printed_test(row.statistic, row.df, self.design_df),
                number(row.adjusted_p_value, 4),
                number(row.effect_size, 3),
                number(row.shift, 2),
            )
            for row in self.to_frame().itertuples()
        ]
        header = "", *printed_header(self.design_df), "adjusted p", "effect size", "shift"
        return [
            Section(f"Score tests of whether {self.hypothesis}", header, rows),
            *remark_sections(self.notes, self.warnings),
        ]


def dif(fit: Fit, data: Any = None, *, varying: Any = None, covariates: Any = None) -> Dif:
    """Test for DIF: whether each item's parameters differ by component, or depend on a covariate.

    Each test frees one item, and the others anchor the factors. By default the components are
    compared; where there is only one, or all that could differ does, the covariates are tested.

    Args:
        data: the fitted answers, which a loaded model needs.
        varying: what may differ between the components or known groups: any of "intercepts"
            (which covers thresholds), "loadings" and "residual_variances". By default the first
            two, or with equal_loadings the first.
        covariates: test the direct effects of these instead. They must be in the model.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), known_groups="gender")
        >>> table = fmab.dif(fit, varying="intercepts").to_frame()
    """
    structure, table = structure_of(fit), fitted_data(fit, data)
    refuse(structure, "dif", "within")
    larger, hypothesis = _enlarged(fit, varying, covariates)
    warnings, design_df = warnings_about_scores(fit, table), degrees_of_freedom(table)
    further = [_further_entries(larger, structure, j) for j in range(len(structure.items))]
    tested = np.unique(np.concatenate(further))
    scores = Scores(fit, table, larger, np.eye(larger.coordinates.size)[tested])

    def test_of(entries: np.ndarray) -> ScoreTest:
        return scores.test(np.searchsorted(tested, entries))

    tests = [test_of(entries) for entries in further]
    shifts = [_shift(test_of, larger, structure, j) for j in range(len(further))]
    statistics, df = (np.array([test[i] for test in tests]) for i in (0, 1))
    p_values = np.array([p_value(test.statistic, test.df, design_df) for test in tests])
    adjusted = holm(p_values)
    result = Dif(
        hypothesis=hypothesis,
        item_names=fit.item_names,
        statistic=np.where(np.isnan(p_values), np.nan, statistics),
        df=df,
        p_value=p_values,
        adjusted_p_value=adjusted,
        effect_size=np.sqrt(np.maximum([test.misfit for test in tests], 0) / table.n),
        shift=np.array(shifts),
        design_df=design_df,
        notes=tuple(_notes(table, df, design_df, adjusted)),
        warnings=tuple(warnings),
    )
    warn(*result.warnings)
    return result


def _enlarged(fit: Fit, varying: Any, covariates: Any) -> tuple[ParameterTable, str]:
    """The model in which every item has what is tested, and that in words."""
    structure, in_model = structure_of(fit), [c.name for c in fit.coding.covariates]
    kinds, names = as_list(varying), as_list(covariates)
    if kinds and names:
        raise ModelError("Give varying= to compare the components, or covariates=, but not both.")
    if kinds and structure.components == 1:
        raise ModelError("varying= needs components or known_groups to compare.")
    if structure.equal_loadings and "loadings" in kinds:
        raise ModelError("With equal_loadings, no item has a loading of its own to compare.")

    def asked(**changes: Any) -> ParameterTable:
        options = {name: getattr(fit, name) for name in MODEL_FIELDS} | changes
        return structure_for(
            fit.coding, Specification(factors=fit.factors, components=fit.components, **options)
        )

    if not names and structure.components > 1:
        sloped = structure.factors and not structure.equal_loadings
        wanted = kinds or (["intercepts", "loadings"] if sloped else ["intercepts"])
        both = zip(structure.varying, asked(varying=wanted).varying, strict=True)
        larger = Varying(*(tuple(sorted({*old, *new})) for old, new in both))
        if larger != structure.varying:
            what = " or ".join(kind.replace("_", " ") for kind in wanted)
            groups = f"the groups of {fit.known_groups}" if fit.known_groups else "the components"
            return enlarged(structure, larger, ()), f"{what} differ between {groups}"
        if kinds or not in_model:
            raise ModelError(
                f"The {' and '.join(wanted)} of all items already vary, so there is nothing to "
                "test. Compare them in `item_parameters`, or test a model in which they do not."
            )
    if absent := [name for name in names if name_key(name) not in map(name_key, in_model)]:
        raise ModelError(
            f"The model has no covariate {listing(absent)}. Fit it with factors_on= or "
            "membership_on= first, or else a difference in the trait would pass for a faulty item."
        )
    if not in_model:
        raise ModelError(
            "The model has one component and no covariates, so there is nothing to compare. Fit "
            "it with known_groups=, factors_on= or more components."
        )
    direct = asked(items_on=dict.fromkeys(fit.item_names, names or in_model)).items_on
    return enlarged(structure, Varying(), direct), f"items depend on {listing(names or in_model)}"


def _further_entries(larger: ParameterTable, fitted: ParameterTable, j: int) -> np.ndarray:
    """The entries of the larger vector that item j lacks in the fit, outside component 0."""
    rows = fitted.row_items == j
    batch = next(batch for batch in batches(fitted.items) if j in batch.columns)
    parts = {
        "intercepts": rows,
        "loadings": rows,
        "ancillary": batch.ancillary[:, batch.columns == j].ravel(),
    }
    entries = [_direct_entries(larger, fitted, j).ravel()]
    for name, part in parts.items():
        entries.append(_parted_entries(larger, fitted, name, part).ravel())
    return np.concatenate(entries)


def _parted_entries(
    larger: ParameterTable, fitted: ParameterTable, name: str, rows: np.ndarray
) -> np.ndarray:
    """The slots of these `rows` of a field that only the larger model parts from component 0's."""
    if (new := getattr(larger.coordinates.slots, name)) is None:
        return np.zeros(0, int)
    new, old = new[rows], getattr(fitted.coordinates.slots, name)[rows]
    return new[(new != new[:, :1]) & (old == old[:, :1])]


def _direct_entries(larger: ParameterTable, fitted: ParameterTable, j: int) -> np.ndarray:
    """The slots of the direct effects on item j that only the larger model has."""
    columns = [c for item, c in larger.items_on if item == j and (j, c) not in fitted.items_on]
    if not columns:
        return np.zeros(0, int)
    return larger.coordinates.slots.item_effects[fitted.row_items == j][:, 0, columns].ravel()


def _shift(
    test_of: Callable[[np.ndarray], ScoreTest],
    larger: ParameterTable,
    fitted: ParameterTable,
    j: int,
) -> float:
    """The largest change in item j's predictor, to a later component or by a covariate."""
    rows = fitted.row_items == j
    parted = _parted_entries(larger, fitted, "intercepts", rows)
    entries = parted if len(parted) else _direct_entries(larger, fitted, j)
    test = test_of(entries)
    if not len(entries) or test.df < len(entries):
        return math.nan
    changes = test.change
    if len(parted):
        levels = np.pad(changes.reshape(rows.sum(), -1), ((0, 0), (1, 0)))
        later, earlier = np.tril_indices(fitted.components, -1)
        changes = (levels[:, later] - levels[:, earlier]).ravel()
    return float(changes[np.abs(changes).argmax()])


def _notes(table: Data, df: np.ndarray, design_df: float, adjusted: np.ndarray) -> list[str]:
    notes = ["The adjusted p-values are Holm's, over the items."]
    if table.design is not None:
        notes.append(
            f"The tests allow for the design, {table.design.describe()}, and for its "
            f"{design_df:,.0f} degrees of freedom. An item with more df than that has no test."
        )
    elif table.weight_type == "survey":
        notes.append("The tests allow for the survey weights.")
    if not df.all():
        notes.append("An item with df = 0 has these parameters already, or alone anchors a factor.")
    if (adjusted < 0.05).sum() > 1:
        notes.append(
            "A faulty item casts suspicion on the others. Free the one with the least p-value, "
            "with varying= or items_on= in `fit`, and test again."
        )
    return notes
