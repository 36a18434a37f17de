"""The clusters and strata of a survey, and the subpopulation that is analysed."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data.coding.group_labels import labels
from fmab_jax.data.coding.missing_codes import blanked
from fmab_jax.data.coding.response_patterns import group_rows
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import PLAIN_NO, PLAIN_YES, shown, token
from fmab_jax.data.notes import Kind, Notes
from fmab_jax.data.survey.weights import array_of
from fmab_jax.errors import DataError, warn
from fmab_jax.phrases import option, plural


class Design(NamedTuple):
    """Where each row stands in the sample. Rows outside the analysis keep their place."""

    clusters: np.ndarray  # (n_rows,) each row's cluster, numbered from 0 over the whole sample
    strata: np.ndarray  # (n_clusters,) each cluster's stratum, numbered from 0

    @property
    def lonely(self) -> int:
        """How many strata have a single cluster."""
        return int(np.count_nonzero(np.bincount(self.strata) == 1))

    def describe(self) -> str:
        n_strata = int(self.strata.max()) + 1
        unit = "cluster" if len(self.strata) < len(self.clusters) else "row"
        within = f" in {n_strata:,} strata" if n_strata > 1 else ""
        return plural(len(self.strata), unit) + within


def design_of(
    cluster: Column | None,
    strata: Column | None,
    notes: Notes,
    missing: Mapping[Column, Set[str]] | None = None,
) -> Design | None:
    """One label in two strata is two clusters. Without clusters, each row is its own."""
    cluster, strata = (c and blanked(c, (missing or {}).get(c)) for c in (cluster, strata))
    either = cluster or strata
    if either is None:
        return None
    n_rows = len(either.codes)
    row_strata = np.zeros(n_rows, np.intp) if strata is None else _numbered(strata, "stratum")
    if cluster is None:
        design = Design(np.arange(n_rows), row_strata)
    else:
        clusters, example = group_rows([row_strata, _numbered(cluster, "cluster")], n_rows)
        design = Design(clusters, row_strata[example])
    for array in design:
        array.flags.writeable = False
    notes.append(Kind.DESIGN.note(f"Survey design: {design.describe()}."))
    return design


def _numbered(column: Column, what: str) -> np.ndarray:
    """Each row's label as its rank among the labels, whatever the order of the rows."""
    rows, names, warnings = labels(column)
    warn(*warnings)  # not as notes, which are saved, since a cluster may be a person
    if (blank := rows < 0).any():
        raise DataError(
            f"The {what} in column {column.name!r} is blank in {plural(int(blank.sum()), 'row')}, "
            f"first in data row {int(blank.argmax()) + 1}. Every row needs its place in the "
            "design: fill it in, or remove the row."
        )
    order = sorted(range(len(names)), key=lambda j: (len(names[j]), names[j]))
    return np.argsort(order)[rows]


def in_subpopulation(
    subpopulation: Any, n_rows: int, index: Any, notes: Notes
) -> np.ndarray | None:
    """Whether each row is in the subpopulation, from a `Column` or an array of yes and no."""
    if (column := subpopulation) is None:
        return None
    if not isinstance(column, Column):
        column = Column.of("", array_of(column, "subpopulation", n_rows, index).tolist())
    said = [None if x in column.missing else x for x in map(token, column.levels)]
    said = [x and (y if (y := column.labels.get(x)) in PLAIN_YES | PLAIN_NO else x) for x in said]
    for value, uses in zip(said, column.frequencies, strict=True):
        if uses and value and value not in PLAIN_YES | PLAIN_NO:
            raise DataError(
                f"{option('subpopulation')} holds {shown(value)}. It takes a column or an array "
                "of yes and no, true and false, or 1 and 0, such as frame['age'] >= 18."
            )
    included = np.array([value in PLAIN_YES for value in said])[column.codes]
    blank = int(column.frequencies @ [value is None for value in said])
    text = (
        f"Subpopulation: {included.sum():,} of {n_rows:,} rows. The others add nothing to the fit"
    )
    if blank:
        text += f", and include {blank:,} whose membership is blank"
    notes.append(f"{text}.")
    return included


def design_weight_type(design: Design | None, weights: Any, weight_type: str | None) -> str | None:
    """With a design, weights are survey weights even if they are whole numbers."""
    if design is None or weights is None:
        return weight_type
    if weight_type == "count":
        raise DataError(
            f"Counts cannot go with {option('cluster')} or {option('strata')}, which need one row "
            f"for each respondent. For survey weights give {option('weight_type', 'survey')}."
        )
    return "survey"
