"""The rows of model text: what it states, lavaan's defaults, and what differs by component."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import combinations, product, starmap
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Coding
from fmab_jax.errors import ModelError
from fmab_jax.model.params import varies_with
from fmab_jax.model.table.parameter_table import COVARIANCES
from fmab_jax.options import as_list, choice
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import component_labels
from fmab_jax.specification.model_options import (
    classes_for,
    components_for,
    direct_effects,
    varying_for,
)
from fmab_jax.specification.roles import factors_in
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.stated import TIE, stated_in
from fmab_jax.specification.text.syntax import ModelText, Modifiers, Name, Term
from fmab_jax.specification.text.tokens import mistake
from fmab_jax.specification.text.variable_names import Key, VariableNames

FREE = math.nan  # in place of a fixed value
# The options of `fit` that `TextModel` turns into rows.
WRITTEN = (
    *("components", "covariance", "varying", "correlated_residuals"),
    *("membership_on", "factors_on", "items_on"),
)


class TextModel:
    """Model text and the `WRITTEN` options of `fit`, for one data set."""

    def __init__(self, text: ModelText, coding: Coding, options: Mapping[str, Any]) -> None:
        factors = factors_in(text.outline())
        for name in (x for x in factors if x in coding.item_names):
            raise mistake(
                text.line_of(name) or 1, f"{name!r} is an item. Give the factor another name."
            )
        if len(factors) >= limits.MAX_COMPONENTS:
            raise ModelError(f"A model may have {limits.MAX_COMPONENTS - 1} factors.")
        asked = options.get("components", 1)
        if asked == 1 and coding.groups is None:
            asked = text.components or 1
        if options.get("within") is None:
            k = self.classes = components_for(coding, asked)
        else:  # each group's classes are a model of their own
            self.classes = classes_for(coding, asked)
            k = self.classes * components_for(coding, 1)
        self.labels = component_labels(coding, k)
        self.covariance = choice("covariance", options.get("covariance", "full"), COVARIANCES)
        self.variables = VariableNames(coding, factors, k)
        self.stated, self.measured, self.formulas = stated_in(text, self.variables, k, self.classes)
        for term in _terms_of_options(options, factors):
            for key in self.variables.keys(term):
                self.stated.setdefault(key, Modifiers())
        for key in self._residual_pairs(options.get("correlated_residuals", False)):
            self.stated.setdefault(key, Modifiers())
        self.loadings = [key for key in self.stated if key[1] == ops.LOADING]
        self.varying = self._varying(options.get("varying"))

    def rows(self) -> tuple[Row, ...]:
        """The whole parameter table."""
        markers = {key[0]: key for key in reversed(self.measured)}.values()  # the first loadings
        values = dict.fromkeys(self.stated, FREE) | dict.fromkeys(markers, 1.0)
        values |= {key: value for key, value in self._unsaid() if key not in values}
        rows = {key: self._rows(key, value, i) for i, (key, value) in enumerate(values.items())}
        for factor in self.variables.factors:
            if (key := (factor, ops.INTERCEPT, "")) not in rows:
                rows[key] = self._means(key, rows)
        return (*(row for of_key in rows.values() for row in of_key), *self.formulas)

    def differs(self, key: Key) -> bool:
        """Whether each component has its own parameter, where the text does not say."""
        (lhs, op, rhs), (factors, items) = key, (self.variables.factors, self.variables.items)
        if op in (ops.SHARE, ops.SKEWNESS):
            return rhs == "share"
        if lhs == self.variables.membership:
            return True
        if op == ops.LOADING:
            return self.variables.item_of.get(rhs) in self.varying["loadings"]
        if op == ops.EFFECT:
            return False
        if op == ops.COVARIANCE and (lhs in factors or rhs in factors):
            return self.covariance == "full"
        if op == ops.COVARIANCE:
            return {lhs, rhs} <= self.varying["residual_variances"]
        if lhs in factors:
            return True
        kind = "intercepts" if op == ops.INTERCEPT else varies_with(items[lhs].field or "")
        return lhs in self.varying[kind]

    def _means(self, key: Key, rows: Mapping[Key, list[Row]]) -> list[Row]:
        """The rule that identifies the components' means, where the text does not name them.

        A factor's mean is free in every component if one of its items has an intercept or a
        threshold that components share. Otherwise, and in a single component, it is 0. Where that
        leaves the origin open, the fit puts the mean over all components at 0; but known groups
        that hold classes, and share no such parameter, each have their first class at 0.
        """
        loaded = (
            loading
            for loading in self.loadings
            if loading[0] == key[0] and _may_be_nonzero(rows[loading])
        )
        items = {self.variables.item_of.get(loading[2]) for loading in loaded}
        locations = [
            rows[location] for item in items if item for location in self.variables.locations(item)
        ]
        means = self._rows(key, FREE if any(map(_is_shared, locations)) else 0.0, len(rows))
        firsts = slice(None, None, self.classes)
        if len(means) > self.classes and not any(
            _is_shared(location[firsts]) for location in locations
        ):
            means[firsts] = [row._replace(free=False, value=0.0) for row in means[firsts]]
        return means

    def _unsaid(self) -> Iterator[tuple[Key, float]]:
        """The rows that lavaan's `sem` adds, but for the factors' means."""
        variables, variance = self.variables, 0.0 if self.covariance == "zero" else FREE
        regressions = [key for key in self.stated if key[1] == ops.EFFECT]
        regressions += [key[::-1] for key in {*self.loadings} - {*self.measured}]
        indicators = Counter(key[2] for key in self.measured)
        sizes = Counter(key[0] for key in self.measured)
        alone = {x for factor, _, x in self.measured if sizes[factor] == indicators[x] == 1}
        if self.covariance == "zero":  # the factor has no variance to take the item's place
            alone = set()
        if len(self.labels) > 1:
            yield (variables.membership, ops.SHARE, "share"), FREE
        for name, keys in variables.item_keys.items():
            for key in keys:
                yield key, 0.0 if key[1] == ops.COVARIANCE and name in alone else FREE
        for name in variables.factors:
            yield variables.pair(name, name), 0.0 if name in alone else variance
        outcomes, predictors = {x[0] for x in regressions}, {x[2] for x in regressions}
        names = [x for x in (*variables.factors, *variables.items) if x not in indicators]
        exogenous = [x for x in names if x in variables.factors and x not in outcomes]
        last = [x for x in names if x in outcomes - predictors and variables.covaries(x)]
        for pair in (*combinations(exogenous, 2), *combinations(last, 2)):
            yield variables.pair(*pair), FREE if {*pair} <= {*variables.items} else variance

    def _residual_pairs(self, correlated: Any) -> list[Key]:
        """Those that `correlated_residuals` frees."""
        if not isinstance(correlated, bool | np.bool_):
            raise ModelError(f"correlated_residuals must be True or False; got {correlated!r}.")
        names = [name for name in self.variables.items if self.variables.covaries(name)]
        if correlated and len(names) < 2:
            raise ModelError("correlated_residuals needs at least two continuous items.")
        return list(starmap(self.variables.pair, combinations(names, 2))) if correlated else []

    def _varying(self, varying: Any) -> dict[str, set[str]]:
        """The items whose parameters of each kind differ. On no factor, intercepts do unasked."""
        variables, names = self.variables, list(self.variables.items)
        items, q = list(variables.items.values()), len(variables.factors)
        chosen = varying_for(variables.coding, items, varying, q, len(self.labels))
        kinds = {kind: {names[j] for j in js} for kind, js in chosen._asdict().items()}
        if not (isinstance(varying, Mapping) and "intercepts" in varying):
            kinds["intercepts"] |= {*names} - {variables.item_of.get(x[2]) for x in self.loadings}
        return kinds

    def _rows(self, key: Key, usual: float, number: int) -> list[Row]:
        """One parameter in each component. It has its `usual` value unless the text gives one."""
        modifiers, k = self.stated.get(key, Modifiers()), len(self.labels)
        is_effect = key[:2] == (self.variables.membership, ops.EFFECT)
        if is_effect and k == 1:
            raise ModelError(
                f"The effect of {key[2]!r} on membership needs at least 2 components. Give "
                "components=, or leave it out."
            )
        apart = self.differs(key) or max(len(modifiers.values), len(modifiers.labels)) > 1
        rows = []
        for i, component in enumerate(self.labels):
            said: list[Any] = [
                entries[i % len(entries)] if entries else None for entries in modifiers
            ]
            value, label, start = said
            if is_effect and i == 0 and len(modifiers.values) < k:
                continue  # the reference
            if value is None:  # as in lavaan, a start moves a loading that is fixed by default
                value = usual if start is None or math.isnan(usual) else start
            free = math.isnan(value)
            if free and start is not None:
                value = start
            if not label and not apart and k > 1 and free:
                label = f"{TIE}.{number}.in.{i // self.classes}"
            rows.append(Row(*key, component, free, value, label or ""))
        return rows


def _terms_of_options(options: Mapping[str, Any], factors: tuple[str, ...]) -> Iterator[Term]:
    """The effects of covariates that options ask for."""
    if as_list(options.get("factors_on")) and not factors:
        raise ModelError("factors_on needs factors, and the model text has none.")
    effects = [([ops.LATENT], options.get("membership_on")), (factors, options.get("factors_on"))]
    effects += [(as_list(x), names) for x, names in direct_effects(options.get("items_on")).items()]
    for outcomes, covariates in effects:
        for lhs, rhs in product(outcomes, as_list(covariates)):
            yield Term(Name(str(lhs)), ops.EFFECT, Name(str(rhs)), Modifiers(), 0)


def _may_be_nonzero(rows: list[Row]) -> bool:
    return any(row.free or row.value for row in rows)


def _is_shared(rows: list[Row]) -> bool:
    """Whether two components have the same parameter, or both a fixed value."""
    kinds = [row.label or (i if row.free else "") for i, row in enumerate(rows)]
    return len(set(kinds)) < len(kinds)
