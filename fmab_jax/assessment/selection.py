"""Choosing the numbers of factors and components."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.assessment.criteria import criteria
from fmab_jax.assessment.residuals import bivariate_residuals
from fmab_jax.data import Data, prepare_for_fit, read
from fmab_jax.display import Displayed, Section, number, plural
from fmab_jax.errors import ModelError, NotIdentifiedError, warn
from fmab_jax.estimation.fitting import fit_all, make_plan
from fmab_jax.estimation.result import Fit
from fmab_jax.options import choice, whole_number
from fmab_jax.progress import Tick, no_tick, progress_bar

if TYPE_CHECKING:
    import pandas as pd

CRITERIA = ("aic", "bic", "sabic", "caic", "icl")
LARGE_RESIDUAL = 4.0  # the rule of thumb of Bartholomew and others, which the paper follows
_COLUMNS = {  # each column's heading in the summary, and its decimals
    "factors": ("q", 0),
    "components": ("k", 0),
    "log_likelihood": ("logL", 2),
    "parameters": ("par", 0),
    **{name: (name.upper(), 1) for name in CRITERIA},
    "entropy": ("entropy", 2),
    "smallest_group": ("smallest", 2),
    "largest_residual": ("residual", 1),
}

Cell = tuple[int, int]  # factors, components


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed):
    """The models that were compared, and the one that was chosen."""

    table: "pd.DataFrame"  # one row a model; a cell that failed has its reason and NaN
    best: Fit
    fits: dict[Cell, Fit]  # by (factors, components)
    criterion: str
    rule: str
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Selection({plural(len(self.table), 'model')}, best={self.best!r})"

    def _sections(self) -> list[Section]:
        chosen, rows, notes = (self.best.factors, self.best.components), [], []
        for row in self.table.to_dict("records"):
            cell = row["factors"], row["components"]
            marks = "*" * (cell == chosen) + "!" * bool(row["warnings"])
            figures = [number(row[name], digits) for name, (_, digits) in _COLUMNS.items()]
            found = f"{row['at_best']:.0f}/{row['finished']:.0f}" if cell in self.fits else "n/a"
            rows.append([marks, *figures, found])
            if row["warnings"]:
                notes.append(f"q = {cell[0]}, k = {cell[1]} ({row['status']}): {row['warnings']}")
        how = "the forward rule and " * (self.rule == "forward") + self.criterion.upper()
        legend = (
            f"* Chosen by {how}: {plural(chosen[0], 'factor')}, {plural(chosen[1], 'component')}. "
            "Smallest is the smallest group's share, residual the largest bivariate residual, and "
            "found how many finished starts reached the optimum."
        )
        header = ["", *(heading for heading, _ in _COLUMNS.values()), "found"]
        sections = [Section("Model selection", header, rows, [legend])]
        if notes or self.warnings:
            sections.append(Section("Warnings (!)", lines=[*self.warnings, *notes]))
        return sections


def select(
    data: Any,
    *,
    factors: int | Iterable[int] = (1, 2),
    components: int | Iterable[int] = (1, 2, 3),
    criterion: str = "aic",
    rule: str = "grid",
    seed: int = 0,
    weights: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit a range of models, and choose one.

    Args:
        data: anything that `fit` takes.
        factors: the values of q to try.
        components: the values of k to try.
        criterion: "aic", "bic", "sabic", "caic" or "icl"; the lowest wins.
        rule: "grid" compares all models. "forward" is the paper's: raise q until some k leaves
            every bivariate residual below 4, then choose k at that q.
        options: any other option of `fit`, for all the models.
    """
    table = prepare_for_fit(read(data, weights=weights))
    qs = _values("factors", factors, limits.MAX_COMPONENTS - 1)
    ks = _values("components", components, limits.MAX_COMPONENTS)
    choice("criterion", criterion, CRITERIA), choice("rule", rule, ("grid", "forward"))
    check_fit_options(options)
    with progress_bar("Selecting", len(qs) * len(ks), progress) as tick:
        (result,) = select_all([table], qs, ks, criterion, rule, {"seed": seed, **options}, tick)
    for message in (*result.warnings, *result.best.warnings):
        warn(message)
    return result


def check_fit_options(options: dict[str, Any]) -> None:
    """Refuse a name that `fit` does not take."""
    for name in options.keys() - inspect.signature(make_plan).parameters.keys():
        raise ModelError(f"{name!r} is not an option here, nor of `fit`.")


def select_all(
    tables: Sequence[Data],
    qs: Sequence[int],
    ks: Sequence[int],
    criterion: str,
    rule: str,
    options: dict[str, Any],
    tick: Tick = no_tick,
) -> list[Selection]:
    """`select` for several samples of the same items, which go through the solver together."""
    fits: list[dict[Cell, Fit]] = [{} for _ in tables]
    rows: list[list[dict[str, Any]]] = [[] for _ in tables]
    live = list(range(len(tables)))
    for q in qs:
        for k in ks if live else ():
            cell = {"factors": q, "components": k}
            smaller = [_nested_in((q, k), fits[i]) for i in live]
            for i, outcome in zip(
                live, _attempt([tables[i] for i in live], smaller, cell | options), strict=True
            ):
                if isinstance(outcome, Fit):
                    fits[i][q, k] = outcome
                rows[i].append(cell | _row(outcome, tables[i]))
            tick(1)
        if rule == "forward":
            live = [i for i in live if not any(_has_low_residuals(row) for row in rows[i])]
    return [_chosen(*own, criterion, rule) for own in zip(rows, fits, strict=True)]


def _values(name: str, values: int | Iterable[int], most: int) -> list[int]:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed:
        raise ModelError(f"{name} must list at least one value.")
    return sorted({whole_number(name, value, most=most) for value in listed})


def _nested_in(cell: Cell, fits: dict[Cell, Fit]) -> list[Fit]:
    """The largest fitted models that `cell` contains."""
    inside = [(q, k) for q, k in fits if q <= cell[0] and k <= cell[1]]
    return [
        fits[a] for a in inside if not any(b != a and b[0] >= a[0] and b[1] >= a[1] for b in inside)
    ]


def _attempt(
    tables: list[Data], smaller: list[list[Fit]], options: dict[str, Any]
) -> Sequence[Fit | Exception]:
    """Each sample's fit, or why it has none. A mistaken option, which spoils all, raises."""
    try:
        plan = make_plan(tables[0], **options)
    except NotIdentifiedError as error:
        return [error] * len(tables)
    try:
        return fit_all(plan, tables, smaller)
    except (ModelError, np.linalg.LinAlgError, MemoryError, RuntimeError) as error:
        return [error] * len(tables)


def _row(outcome: Fit | Exception, table: Data) -> dict[str, Any]:
    if not isinstance(outcome, Fit):
        status = "not identified" if isinstance(outcome, NotIdentifiedError) else "failed"
        return {"status": status, "warnings": str(outcome) or type(outcome).__name__}
    return {
        "log_likelihood": outcome.log_likelihood,
        "parameters": outcome.n_parameters,
        **criteria(outcome, table),
        "smallest_group": outcome.params.weights.min(),
        "largest_residual": np.nanmax(bivariate_residuals(outcome, table)),
        "at_best": outcome.starts.at_best,
        "finished": len(outcome.starts.log_likelihoods),
        "status": "converged" if outcome.converged else "not converged",
        "warnings": " ".join(outcome.warnings),
    }


def _has_low_residuals(row: dict[str, Any]) -> bool:
    return bool(row.get("largest_residual", np.inf) < LARGE_RESIDUAL)


def _chosen(
    rows: list[dict[str, Any]], fits: dict[Cell, Fit], criterion: str, rule: str
) -> Selection:
    import pandas as pd

    fitted = [row for row in rows if (row["factors"], row["components"]) in fits]
    if not fitted:
        raise ModelError(f"None of the models could be fitted. {rows[0]['warnings']}")
    messages = []
    if rule == "forward":
        fitted = [row for row in fitted if row["factors"] == fitted[-1]["factors"]]
        if not any(map(_has_low_residuals, fitted)):
            messages.append(
                f"No model leaves every bivariate residual below {LARGE_RESIDUAL:g}, so the most "
                "factors that could be fitted were taken. Try more, or use rule='grid': in large "
                "samples even slight misfit gives large residuals."
            )
    best = min(fitted, key=lambda row: (row["status"] != "converged", row[criterion]))
    if best[criterion] > min(row[criterion] for row in fitted):
        messages.append(
            f"A model that did not converge has a lower {criterion.upper()} than the one chosen. "
            "Refit it with more starts."
        )
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "at_best", "finished", "status", "warnings"])
    chosen = fits[best["factors"], best["components"]]
    return Selection(table, chosen, fits, criterion, rule, tuple(messages))
