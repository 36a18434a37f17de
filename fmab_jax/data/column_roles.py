"""The role that the options of `read` give to each column of a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from fmab_jax.data.coding.item_selection import (
    check_distinct,
    find_id,
    item_list,
)
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.survey.weights import names_a_column
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option


class Roles(NamedTuple):
    """What the options make of a table's columns."""

    items: list[Column] | None  # if they were named
    weights: Column | None
    id: Column | None
    cluster: Column | None
    strata: Column | None
    subpopulation: Column | None
    in_model: list[Column | None]  # as covariates or groups
    background: list[Column]  # those of the model, the design and the subpopulation
    free: list[Column]  # the others, among which are the items

    @property
    def candidates(self) -> list[Column]:
        return self.items or self.free

    def with_found_id(self, table: Table) -> Roles:
        found = find_id(table, [column for column in self.free if column not in (self.items or ())])
        return self._replace(id=found, free=[column for column in self.free if column is not found])


def roles_of(
    table: Table,
    items: Any,
    weights: Any,
    id: Any,
    cluster: Any,
    strata: Any,
    subpopulation: Any,
    in_model: Sequence[str],
) -> Roles:
    def find(name: Any, role: str) -> Column | None:
        return None if name is None else table.find(name, role)

    weights = find(weights, "weights") if names_a_column(weights) else None
    id, cluster, strata = find(id, "id"), find(cluster, "cluster"), find(strata, "strata")
    subpopulation = find(subpopulation, "subpopulation") if names_a_column(subpopulation) else None
    free = [column for column in table.columns if column not in (weights, id)]
    of_survey = [column for column in free if column in (cluster, strata, subpopulation)]
    free = [column for column in free if column not in of_survey]
    items = None if items is None else _named_items(table, items, free)
    of_model = [column for column in map(table.lookup, in_model) if column not in (items or ())]
    background = [column for column in free if column in of_model] + of_survey
    free = [column for column in free if column not in of_model]
    return Roles(items, weights, id, cluster, strata, subpopulation, of_model, background, free)


def _named_items(table: Table, items: Any, free: list[Column]) -> list[Column]:
    names = [column.name for column in table.columns]
    chosen = [table.find(item, "items") for item in item_list(items, names)]
    check_distinct([column.name for column in chosen])
    if taken := [column.name for column in chosen if column not in free]:
        raise DataError(
            f"{option('items')} names {listing(taken)}, which holds weights, ids, the design or "
            "background."
        )
    return chosen
