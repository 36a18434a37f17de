"""What each row of a parameter table is called, in the names of one data set."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from fmab_jax.data import Coding
from fmab_jax.data.files.values import name_key, token
from fmab_jax.errors import ModelError
from fmab_jax.model.batches import row_items
from fmab_jax.model.items import Item
from fmab_jax.model.params import EXTREMES
from fmab_jax.model.table.entries import Entries, positions
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.phrases import listing
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import component_labels, covariate_names, items_of, row_names
from fmab_jax.specification.model_options import PAIR_FACTOR
from fmab_jax.specification.rows import Row

# What says the same with the two sides exchanged.
_TURNED = {ops.COVARIANCE: ops.COVARIANCE, ops.LOADING: ops.EFFECT, ops.EFFECT: ops.LOADING}


class Words(NamedTuple):
    """What a table's rows are called in one data set.

    A continuous item that predicts, or covaries with a factor, is itself one of the `factors`. That
    factor has the item's name and its rows, and is the item without error.
    """

    coding: Coding
    factors: tuple[str, ...]
    components: int
    pairs: bool = False  # as in `ParameterTable`

    @property
    def positions(self) -> Entries:
        """Those of the table's rows."""
        sizes = len(self.factors), self.components, len(covariate_names(self.coding))
        return positions(items_of(self.coding), *sizes, self.pairs)

    @property
    def observed(self) -> dict[int, int]:
        """The row of the loadings that each factor is, for the factors that are items."""
        names = row_names(self.coding)
        return {r: names.index(name) for r, name in enumerate(self.factors) if name in names}

    def rows(self) -> Iterator[tuple[Row, np.ndarray]]:
        """Each row that a model could have, and its position in every component."""
        coding, factors, k, _ = self
        names, covariates, at = row_names(coding), covariate_names(coding), self.positions
        measured = [j for j, name in enumerate(names) if name not in factors]
        for r, j in product(range(len(factors)), measured):
            row = Row(factors[r], ops.LOADING, names[j])
            if factors[r] in names:
                row = Row(names[j], ops.EFFECT, factors[r])
            yield row, at.loadings[j, :, r]
        for r, s in permutations(range(len(factors)), 2):
            yield Row(factors[s], ops.EFFECT, factors[r]), at.factor_regressions[:, s, r]
        yield from (pair for pair in self._item_rows(at) if pair[0].lhs not in factors)
        items = items_of(coding)
        continuous = [j for j in measured if items[row_items(items)[j]].closed_form and self.pairs]
        for i, j in combinations(continuous, 2):
            yield Row(names[i], ops.COVARIANCE, names[j]), at.residual_covariances[:, j, i]
        for r, name in enumerate(factors):
            yield Row(name, ops.COVARIANCE, name), at.covariances[:, r, r]
        for s, r in combinations(range(len(factors)), 2):
            yield Row(factors[s], ops.COVARIANCE, factors[r]), at.covariances[:, r, s]
        for r, name in enumerate(factors):
            yield Row(name, ops.INTERCEPT), at.means[:, r]
            yield Row(name, ops.SKEWNESS), np.full(k, at.skewness[r])
        groups = ops.LATENT
        if coding.groups is not None:
            groups = coding.groups.name + (ops.WITHIN if k > len(coding.groups.levels) else "")
        for c, covariate in enumerate(covariates):
            for r, name in enumerate(factors):
                yield Row(name, ops.EFFECT, covariate), at.factor_effects[:, r, c]
            for j in measured:
                yield Row(names[j], ops.EFFECT, covariate), at.item_effects[j, :, c]
            yield Row(groups, ops.EFFECT, covariate), at.membership_effects[:, c]
        for name in EXTREMES:
            yield Row(ops.LATENT, ops.SHARE, name), np.full(k, getattr(at, name))
        yield Row(groups, ops.SHARE, "share"), at.shares

    def _item_rows(self, at: Entries) -> Iterator[tuple[Row, np.ndarray]]:
        coding, intercepts, ancillary = self.coding, iter(at.intercepts), iter(at.ancillary)
        for name, item, coded in zip(
            coding.item_names, items_of(coding), coding.items, strict=True
        ):
            if item.has_intercept:
                for label in coded.labels[1:] if item.predictors > 1 else [""]:
                    yield Row(name, ops.INTERCEPT, label), next(intercepts)
            for value in range(item.n_values):
                first = value == 0 and not item.has_intercept
                yield _ancillary_row(name, item, value), next(intercepts if first else ancillary)

    def placed(self, rows: Sequence[Row], *, strict: bool) -> Iterator[tuple[Row, np.ndarray]]:
        """Each of `rows` with its positions, or -1 in other components. `strict` refuses others."""
        exact: dict[tuple[str, ...], np.ndarray] = {}
        for row, places in self.rows():
            if row[:3] in exact:
                raise ModelError(f"{row} could mean two parameters. Give {row.lhs!r} another name.")
            exact[row[:3]] = places
        alike = {tuple(map(name_key, key)): places for key, places in exact.items()}
        labels = [
            token(label) or str(label) for label in component_labels(self.coding, self.components)
        ]
        dropped = {*self.coding.selected} - {*self.coding.item_names}
        for row in rows:
            keys = [row[:3], *([(row.rhs, _TURNED[row.op], row.lhs)] if row.op in _TURNED else [])]
            found = [exact[key] for key in keys if key in exact]
            found += [alike[x] for key in keys if (x := tuple(map(name_key, key))) in alike]
            component = token(row.component) or str(row.component)
            chosen = np.array([row.component is None or component == label for label in labels])
            if found and chosen.any():
                yield row, np.where(chosen, found[0], -1)
            elif (
                strict
                and row.op not in (ops.SETTING, ops.EQUAL, ops.DEFINED)
                and not dropped & {row.lhs, row.rhs}
            ):
                raise self._unknown(row, [" ".join(key).strip() for key in exact], bool(found))

    def _unknown(self, row: Row, known: list[str], in_other_components: bool) -> ModelError:
        if in_other_components:
            labels = map(str, component_labels(self.coding, self.components))
            return ModelError(f"The row {row} names none of the components, {listing(labels)}.")
        both = {row.lhs, row.rhs}
        if row.op == ops.COVARIANCE and len(both & {*self.coding.item_names}) == 2:
            return ModelError(f"The row {row} needs two continuous items. {PAIR_FACTOR}")
        advice = "".join(
            f" The nearest is {near!r}."
            for near in get_close_matches(" ".join(row[:3]), known, 1, 0)
        )
        if row.lhs in self.coding.item_names and row.op != ops.EFFECT:
            kind = self.coding.items[self.coding.item_names.index(row.lhs)].type
            advice += f" {row.lhs!r} was read as a {kind} item; item_types= in `read` changes that."
        return ModelError(f"The row {row} is no parameter of a model of these data.{advice}")


def _ancillary_row(name: str, item: Item, value: int) -> Row:
    assert item.parameter is not None
    op, several = item.parameter.op, item.parameter.several
    rhs = f"{item.parameter.name[0]}{value + 1}" if several else ""
    return Row(name, op, name if op == ops.COVARIANCE else rhs)


def words_of(structure: ParameterTable, coding: Coding, factors: tuple[str, ...]) -> Words:
    """The `Words` of a table whose factors have these names."""
    return Words(coding, factors, structure.components, structure.pairs)


def named_rows(words: Words, chosen: np.ndarray) -> str:
    """The rows at the `chosen` positions, in words."""
    labels = component_labels(words.coding, words.components)
    names, wanted = [], set(chosen.tolist())
    for row, places in words.rows():
        in_components = [label for label, at in zip(labels, places, strict=True) if at in wanted]
        names += (
            [row]
            if len(in_components) == len(labels)
            else [row._replace(component=x) for x in in_components]
        )
    more = f", and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(str, names[:12])) + more
