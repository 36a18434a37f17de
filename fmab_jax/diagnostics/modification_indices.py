"""`modification_indices`: a score test of each row of the parameter table that is fixed or tied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.diagnostics.cautions import warnings_about_scores
from fmab_jax.diagnostics.normal_information import has_expected_information
from fmab_jax.diagnostics.score_tests import Scores
from fmab_jax.diagnostics.significance import holm, p_value
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import warn
from fmab_jax.model.table.entries import ancillary_rows
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable, Varying
from fmab_jax.results.fitted_data import fitted_data
from fmab_jax.results.record import plan_of, structure_of
from fmab_jax.results.result import Fit
from fmab_jax.runtime.differences import STEP
from fmab_jax.specification.row_names import words_of
from fmab_jax.specification.rows import Row
from fmab_jax.specification.to_rows import at_zero
from fmab_jax.uncertainty.information import degrees_of_freedom

if TYPE_CHECKING:
    import pandas as pd

_LISTED = 15  # rows in the summary
_OUT_OF_REACH = 1e-3  # of a move of one row, the part that no valid model makes
_RESTRICTED = 1e-9  # the weight of a parameter in a restriction
_COLUMNS = "lhs", "op", "rhs", "component", "statistic", "expected_change", "p_value"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModificationIndices(Displayed):
    """This says what the model would gain if one row of its parameter table were set free.

    Attributes:
        table: the rows, largest `statistic` first. `lhs`, `op`, `rhs` and `component` name each as
            `Fit.parameter_table` would; no component stands for one parameter in all of them.
            `statistic` is a χ² on 1 df. `expected_change` is how far the row would move from its
            fixed value, or from the rows that it is tied to. `adjusted_p_value` is Holm's.
    """

    table: "pd.DataFrame"
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each test."""
        return self.table.copy()

    def __repr__(self) -> str:
        flagged = (self.table["adjusted_p_value"] < 0.05).sum()
        return f"ModificationIndices(rows={len(self.table)}, flagged={flagged})"

    def _sections(self) -> list[Section]:
        rows = [
            (
                f"{row.lhs} {row.op} {row.rhs}".strip()
                + ("" if row.component is None else f" (in {row.component})"),
                number(row.statistic),
                f"{row.expected_change:#.3g}",
                number(row.p_value, 4),
                number(row.adjusted_p_value, 4),
            )
            for row in self.table[:_LISTED].itertuples()
        ]
        title = "Modification indices"
        if len(self.table) > _LISTED:
            title += f": the largest {_LISTED} of {len(self.table):,}"
        section = Section(title, ("row", "index", "expected change", "p", "adjusted p"), rows)
        if not rows:
            section = Section(title, lines=["No row is left that could be set free by itself."])
        return [section, *remark_sections(self.notes, self.warnings)]


def modification_indices(fit: Fit, data: Any = None) -> ModificationIndices:
    """Test each parameter that the model fixes or ties, without fitting again.

    That includes the loadings, residual covariances and effects of the model's covariates that it
    lacks. The tests allow for survey weights and a design. A loaded model needs the `data` that it
    was fitted to.

    Examples:
        >>> import fmab_jax as fmab
        >>> data = fmab.read(fmab.bfi(), items=slice("N1", "N5"), item_types="continuous")
        >>> largest = fmab.modification_indices(fmab.fit(data)).to_frame().head()
    """
    import pandas as pd

    table, structure = fitted_data(fit, data), _with_pairs(structure_of(fit))
    warnings, design_df = warnings_about_scores(fit, table), degrees_of_freedom(table)
    held, expected = _held(fit, structure), has_expected_information(fit, table)
    larger, candidates = _set_free(structure, held), list(_candidates(fit, structure, held))
    directions = _directions(fit, table, structure, larger, [places for _, places in candidates])
    lengths = np.linalg.norm(directions, axis=1)
    records, reachable = [], np.flatnonzero(lengths)
    if len(reachable):
        tested = directions[reachable] / lengths[reachable, None]
        scores = Scores(fit, table, larger, tested, expected=expected)
        for place, i in enumerate(reachable):
            if (test := scores.test(np.array([place]))).df:
                figures = test.statistic, test.change[0] / lengths[i]
                records.append((*candidates[i][0][:4], *figures, p_value(figures[0], 1, design_df)))
    records.sort(key=lambda record: -record[4])
    frame = pd.DataFrame(records, columns=_COLUMNS, dtype=object)
    frame = frame.astype(dict.fromkeys(_COLUMNS[4:], float))
    frame["adjusted_p_value"] = holm(frame["p_value"].to_numpy())
    warn(*warnings)
    notes = tuple(_notes(fit, table, design_df, expected))
    return ModificationIndices(table=frame, notes=notes, warnings=tuple(warnings))


def _with_pairs(structure: ParameterTable) -> ParameterTable:
    """The same model, with rows for the residual covariances that it could have."""
    continuous = sum(item.closed_form for item in structure.items)
    if structure.pairs or continuous < 2 or structure.shape == "skewed":
        return structure
    more, rows = structure.components * len(structure.row_items) ** 2, structure.restrictions
    return replace(
        structure,
        pairs=True,
        numbers=np.pad(structure.numbers, (0, more), constant_values=FIXED),
        values=np.pad(structure.values, (0, more)),
        labels=(),
        restrictions=None if rows is None else np.insert(rows, [-1] * more, 0, axis=1),
    )


def _held(fit: Fit, structure: ParameterTable) -> np.ndarray:
    """The rows that stay as they are: those of the population's shape, or on a bound, or nameless.

    Factors are regressed on each other only in a model that has such regressions.
    """
    at, items, fixed = structure.positions, structure.items, structure.numbers == FIXED
    held = np.ones(len(fixed), bool)
    for _, places in words_of(structure, fit.coding, fit.factor_names).rows():
        held[places] = False
    held[at.shares] = held[at.skewness] = held[at.floor] = held[at.ceiling] = True
    held[at.membership_effects[: None if structure.known_groups else 1]] = True
    held[at.factor_regressions] |= not structure.regressed
    flat = (fixed & (structure.values == 0))[at.covariances.diagonal(0, 1, 2)]
    held[at.covariances[flat[:, None] | flat[..., None]]] = True
    for places, row in zip(at.ancillary, ancillary_rows(items), strict=True):
        bounds = (
            parameter.bounds if (parameter := items[structure.row_items[row]].parameter) else None
        )
        held[places] |= fixed[places] & np.isin(structure.values[places], bounds or ())
        if structure.pairs and held[places].any():  # an item without error has no residual
            held[at.residual_covariances[:, row]] = held[at.residual_covariances[..., row]] = True
    if fit.computation.scheme == "nested":  # whose nodes serve only a bifactor pattern
        for field in at.loadings, at.covariances:
            held[field] |= ~structure.present.raveled()[field]
    return held


def _set_free(structure: ParameterTable, held: np.ndarray) -> ParameterTable:
    """The table in which each row but those `held` is a parameter. It need not be identified."""
    everything = (tuple(range(len(structure.items))),) * len(Varying._fields)
    return replace(
        structure,
        numbers=np.where(held, structure.numbers, len(held) + np.arange(len(held))),
        values=np.where(held, structure.values, 0),
        varying=Varying(*everything) if structure.components > 1 else structure.varying,
        covariance="zero" if structure.covariance == "zero" else "full",
        labels=(),
        restrictions=None,
        equations=(),
    )


def _candidates(
    fit: Fit, structure: ParameterTable, held: np.ndarray
) -> Iterator[tuple[Row, np.ndarray]]:
    """Each row that is fixed or tied, in all the components or in one, with its positions."""
    numbers, uses = structure.numbers, np.bincount(structure.numbers + 1)[structure.numbers + 1]
    restricted = np.append(abs(structure.forbidden[0]).sum(0) > _RESTRICTED, False)[numbers]
    uses += restricted * len(numbers)  # which are tied by an equation
    turnable = fit.factor_names if structure.exploratory and fit.factors > 1 else ()
    for row, places in words_of(structure, fit.coding, fit.factor_names).rows():
        if row.lhs in turnable:
            continue
        distinct, fixed = np.unique(places), numbers[places] == FIXED
        alike = not np.ptp(numbers[distinct]) and not np.ptp(structure.values[distinct])
        tied_to_others = uses[distinct[0]] > len(distinct)
        if alike and (fixed[0] or tied_to_others) and not held[distinct].any():
            yield row, distinct
        if len(distinct) == 1 or (alike and fixed[0] and not structure.known_groups):
            continue
        for i in np.flatnonzero((fixed | (uses[places] > 1)) & ~held[places]):
            if fixed[i] or i or not alike or uses[distinct[0]] > 2:  # a tie of two has one test
                yield row._replace(component=fit.component_labels[i]), places[i, None]


def _directions(
    fit: Fit,
    table: Data,
    structure: ParameterTable,
    larger: ParameterTable,
    chosen: list[np.ndarray],
) -> np.ndarray:
    """The moves of the larger vector that add 1 to the `chosen` rows alone, as users see them.

    A move that no valid model makes is 0.
    """
    plan = plan_of(fit, table)
    (vector,), _ = plan.lanes([fit.params])
    model = plan.structure.coordinates.unpack(vector)
    plan = plan._replace(structure=plan.units.standard_table(larger))
    vector = plan.structure.coordinates.flatten(model)
    up, down = (
        np.array([at_zero(structure, plan.params(end)).raveled() for end in ends])
        for ends in (vector + step * np.eye(len(vector)) for step in (STEP, -STEP))
    )
    slopes = np.nan_to_num(up - down) / (2 * STEP)
    moves = np.zeros((len(chosen), slopes.shape[1]))
    for move, places in zip(moves, chosen, strict=True):
        move[places] = 1
    units = np.linalg.norm(slopes, axis=0)
    slopes, moves = (x / np.where(units > 0, units, 1) for x in (slopes, moves))
    directions = np.linalg.lstsq(slopes.T, moves.T, rcond=1e-9)[0].T
    missed = np.linalg.norm(directions @ slopes - moves, axis=1) / np.linalg.norm(moves, axis=1)
    return np.where(missed[:, None] < _OUT_OF_REACH, directions, 0)


def _notes(fit: Fit, table: Data, design_df: float, expected: bool) -> Iterator[str]:
    structure = structure_of(fit)
    yield (
        "One fault raises many indices. Free one row that makes sense, fit again, and say that it "
        "was found in these data. The adjusted p-values are Holm's, over all the rows."
    )
    if table.design is not None:
        yield (
            f"The tests allow for the design, {table.design.describe()}. Each index is an F on 1 "
            f"and {design_df:,.0f} degrees of freedom."
        )
    elif table.weight_type == "survey":
        yield "The tests allow for the survey weights."
    elif expected:
        yield "The indices are from the expected information, and take the answers to be normal."
    if not all(item.closed_form for item in structure.items):
        yield "Only continuous items can covary. For other pairs, see `local_dependence`."
    elif structure.shape == "skewed":
        yield "Residuals cannot covary beside a skewed trait, so their covariances are left out."
    if structure.exploratory and fit.factors > 1:
        yield "The factors are exploratory, so the rows that depend on their rotation are left out."
    if fit.computation.scheme == "nested":
        yield "The loadings and covariances that would break the bifactor pattern are left out."
