"""The names in model text, matched to the factors, items and covariates of one data set."""

from collections.abc import Iterator
from functools import cached_property

from fmab_jax.data import Coding
from fmab_jax.data.files.values import name_key, token
from fmab_jax.errors import ModelError
from fmab_jax.model.params import EXTREMES
from fmab_jax.phrases import listing
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import items_of
from fmab_jax.specification.expressions import nearest
from fmab_jax.specification.row_names import Words
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.syntax import Name, Term
from fmab_jax.specification.text.tokens import quoted

Key = tuple[str, str, str]  # the lhs, op and rhs of a row


class VariableNames:
    """What the names of one model stand for."""

    def __init__(self, coding: Coding, factors: tuple[str, ...], components: int) -> None:
        self.coding, self.factors = coding, factors
        self.items = dict(zip(coding.item_names, items_of(coding), strict=True))
        self.covariates = {covariate.name: covariate for covariate in coding.covariates}
        self.item_keys: dict[str, list[Key]] = {
            name: [] for name in self.items
        }  # apart from loadings
        for row, _ in Words(coding, (), components).rows():
            if row[1:3] == (ops.SHARE, "share"):
                self.membership = row.lhs
            elif row.lhs in self.item_keys and _is_of_one_item(row):
                self.item_keys[row.lhs].append(row[:3])
        observed = (*coding.selected, *self.items, *self.covariates)
        self._spellings = {name_key(name): name for name in observed}

    @cached_property
    def item_of(self) -> dict[str, str]:
        """The item of each row of the loadings."""
        return {row: name for name in self.items for row in self._rows(Name(name))}

    def locations(self, item: str) -> list[Key]:
        """An item's intercepts, or the thresholds that stand in their place."""
        return [key for key in self.item_keys[item] if key[1] in (ops.INTERCEPT, ops.THRESHOLD)]

    def covaries(self, name: str) -> bool:
        """Whether this is a factor, or an item that has a residual variance."""
        return name in self.factors or (name, ops.COVARIANCE, name) in self.item_keys.get(name, ())

    def spelled(self, word: str) -> str:
        """A name as the data spell it."""
        if word in self.factors or word in self.items or word in self.covariates:
            return word
        if name_key(word) in self._spellings:
            return self._spellings[name_key(word)]
        if word in self.coding.columns:
            raise ModelError(f"{word!r} was not read as an item. Name it in items= of `read`.")
        known = (*self.factors, *self.items, *self.covariates)
        raise ModelError(f"{word!r} is no factor, item or covariate.{nearest(word, known)}")

    def keys(self, term: Term) -> list[Key]:
        """The rows that a term names: several for a variable with unordered categories."""
        op = term.op
        if op == ops.SHARE:
            owners = {"share": self.membership} | dict.fromkeys(EXTREMES, ops.LATENT)
            if (which := str(term.rhs)) not in owners or not self._is_membership(term.lhs):
                raise ModelError(f"{term} must be '{ops.LATENT} %' and one of {listing(owners)}.")
            return [(owners[which], op, which)]
        if op == ops.EFFECT and self._is_membership(term.lhs):
            return [(self.membership, op, x) for x in self._columns(self._named(term.rhs))]
        lhs = self._named(term.lhs)
        rhs = term.rhs if op in (ops.INTERCEPT, ops.THRESHOLD) else self._named(term.rhs)
        if self._was_dropped(lhs) or (op != ops.THRESHOLD and self._was_dropped(rhs)):
            return []
        if op == ops.INTERCEPT:
            return self._intercepts(lhs)
        if op == ops.THRESHOLD:
            return [self._threshold(lhs, rhs)]
        if op == ops.COVARIANCE:
            return [self._covariance(lhs, rhs)]
        if lhs.word == rhs.word:
            raise ModelError(
                f"{term} has one name on both sides. A factor needs a name that no item has."
            )
        if op == ops.LOADING:
            return [(lhs.word, op, row) for row in self._rows(rhs)]
        if rhs.word in self.factors and lhs.word in self.items:
            return [(rhs.word, ops.LOADING, row) for row in self._rows(lhs)]
        predictors = [rhs.word] if self.covaries(rhs.word) else self._columns(rhs)
        return [(row, op, predictor) for row in self._rows(lhs) for predictor in predictors]

    def pair(self, first: str, second: str) -> Key:
        """The one key of a covariance, whichever way round it is written."""
        return min(first, second), ops.COVARIANCE, max(first, second)

    def written(self, key: Key) -> tuple[str, str, str]:
        """The inverse of `keys`: a row's two sides and its operator, as text has them."""
        lhs, op, rhs = key
        if lhs == self.membership or op == ops.SHARE:
            return ops.LATENT, op, self._written.get(rhs, rhs)
        if op == ops.INTERCEPT:
            return self._written[f"{lhs}: {rhs}" if rhs else lhs], ops.EFFECT, "1"
        if op in (ops.LOADING, ops.EFFECT, ops.COVARIANCE):
            return self._written[lhs], op, self._written[rhs]
        return quoted(lhs), ops.THRESHOLD, quoted(rhs or op)

    @cached_property
    def _written(self) -> dict[str, str]:
        names = {name: quoted(name) for name in (*self.factors, *self.items)}
        for name in (*self.items, *self.covariates):
            levels = dict(self._levels(name))
            for level, row in levels.items():
                bare = level if level.isdecimal() else quoted(level)
                names[row] = quoted(name) if len(levels) == 1 else f"{quoted(name)}[{bare}]"
        return names

    def _is_membership(self, name: Name) -> bool:
        groups = self.coding.groups
        words = ops.LATENT, self.membership, groups and groups.name
        return name.word in words and name.word not in (*self.factors, *self.items)

    def _named(self, name: Name) -> Name:
        return name._replace(word=self.spelled(name.word))

    def _was_dropped(self, name: Name) -> bool:
        """Whether this is an item that cannot be fitted, of which the user has been told."""
        return name.word in self.coding.selected and name.word not in self.items

    def _levels(self, name: str) -> Iterator[tuple[str, str]]:
        """Each category that has a row or a column, with that one's name."""
        if name in self.covariates:
            covariate = self.covariates[name]
            yield from zip(covariate.levels[1:] or [""], covariate.columns, strict=True)
        elif name in self.items and self.items[name].predictors > 1:
            yield from ((level, f"{name}: {level}") for _, _, level in self.locations(name))
        else:
            yield "", name

    def _chosen(self, name: Name) -> dict[str, str]:
        levels = dict(self._levels(name.word))
        if name.level is None:
            return levels
        wanted = name.level, token(name.level)
        if chosen := {x: row for x, row in levels.items() if x and x in wanted}:
            return chosen
        if "" in levels:
            raise ModelError(f"{name.word!r} takes no category in brackets. Remove [{name.level}].")
        raise ModelError(
            f"{name.word!r} has no parameter for {name.level!r}. Its first category is the "
            f"reference, and the others are {listing(levels)}.{nearest(name.level, levels)}"
        )

    def _rows(self, name: Name) -> list[str]:
        if name.word in self.covariates:
            raise ModelError(f"{name.word!r} is a covariate, so it can only stand after '~'.")
        return list(self._chosen(name).values())

    def _columns(self, name: Name) -> list[str]:
        if name.word not in self.covariates:
            what = f"a {self.items[name.word].name} item" if name.word in self.items else "a factor"
            raise ModelError(
                f"{name.word!r} is {what}, so it cannot be a predictor here. Use a covariate: a "
                "column that the model names nowhere but after '~'."
            )
        return list(self._chosen(name).values())

    def _intercepts(self, name: Name) -> list[Key]:
        self._rows(name)
        if name.word in self.items and not self.items[name.word].has_intercept:
            raise ModelError(
                f"{self._kind(name.word)}, whose thresholds stand in place of an intercept. Name "
                f"them as in '{quoted(name.word)} | t1', or change its type with item_types= in "
                "`read`."
            )
        return [(name.word, ops.INTERCEPT, level) for level in self._chosen(name)]

    def _threshold(self, item: Name, which: Name) -> Key:
        """A threshold or another value of an item. A yes/no item's t1 is minus its intercept."""
        if item.word in self.factors and str(which) == ops.SKEWNESS:
            return item.word, ops.SKEWNESS, ""
        if item.word not in self.items or item.level is not None:
            raise ModelError(f"{str(item)!r} is no item, so it has no thresholds.")
        usual = ops.INTERCEPT, ops.COVARIANCE
        known = {key[2] or key[1]: key for key in self.item_keys[item.word] if key[1] not in usual}
        if self.items[item.word].categories == 2 and self.items[item.word].has_intercept:
            known["t1"] = self.item_keys[item.word][0]
        if str(which) not in known:
            advice = nearest(str(which), known) or " Change its type with item_types= in `read`."
            raise ModelError(f"{self._kind(item.word)}, which has no {str(which)!r}.{advice}")
        return known[str(which)]

    def _covariance(self, first: Name, second: Name) -> Key:
        self._rows(first), self._rows(second)
        for name in (x.word for x in (first, second) if not self.covaries(x.word)):
            advice = "If it is continuous, give item_types='continuous' to `read`."
            if first.word != second.word and {first.word, second.word} <= {*self.items}:
                pair = f"pair =~ 1*{quoted(first.word)} + 1*{quoted(second.word)}; pair ~ 0*1"
                apart = "".join(f"; pair ~~ 0*{quoted(factor)}" for factor in self.factors)
                advice += f" If not, give the two a small factor of their own: '{pair}{apart}'."
            raise ModelError(f"{self._kind(name)}, which has no residual to vary. {advice}")
        return self.pair(first.word, second.word)

    def _kind(self, item: str) -> str:
        return f"{item!r} was read as an item of the type {self.items[item].name!r}"


def _is_of_one_item(row: Row) -> bool:
    return row.op != ops.EFFECT and (row.op != ops.COVARIANCE or row.lhs == row.rhs)
