"""Which model the report's search tries next, given those that it has fitted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.errors import ModelError
from fmab_jax.estimation.plan import Plan
from fmab_jax.selection.candidates import Entry, Options, Rung, is_open, ladder, rung_of
from fmab_jax.selection.model_names import USUAL_POPULATION
from fmab_jax.selection.selection_table import Row
from fmab_jax.selection.verdict import FOR_GROUPS, ends_in, has_outlier_group

MOST_FACTORS, MOST_COMPONENTS, MOST_CLASSES = 3, 6, 10  # that the search goes on to
FURTHER_MIXTURES = 3  # steps from the best mixture
DECISIVE = 10.0  # a gap in the criterion
_ITEMS_PER_FACTOR = 3  # without which the search adds no third factor
_FULL_FACTORS, _FULL_COMPONENTS = 2, 3  # with more, full covariances take as long as all the rest
_NEEDS_FACTORS = ("covariance", "factors_on")
_CHOICES = ("factors", "components", "covariance", "varying", *USUAL_POPULATION)


class Itinerary:
    """Among `options`, those that are None or absent are left to the search."""

    def __init__(self, table: Data, options: Options, criterion: str, rule: str) -> None:
        self.table, self.criterion, self.entries = table, criterion, list[Entry]()
        self.open = {name for name in _CHOICES if options.get(name) is None}
        if (models := options.get("model")) is not None:
            self.open -= {"factors", "varying"} if all(map(is_open, models)) else self.open
        first = _first_choices(table, options, rule)
        options = {name: x for name, x in options.items() if name not in self.open}
        self.first = ladder(table, **{x: first[x] for x in self.open & first.keys()} | options)
        if "covariance" in self.open:
            self.first = [_with_usual_covariance(rung, table) for rung in self.first]
        if rule == "forward":
            self.open = set()
        if options.get("free_loadings") is not None or options.get("equal_loadings"):
            self.open.discard("factors")
        if table.coding.groups is not None:
            self.open &= {"factors"} if options.get("within") is None else {"factors", "components"}
        sizes = {rung.label["components"] for rung in self.first}
        # Groups or none is then the question, and it takes the other kinds of model to settle it.
        self.wide = 1 in sizes and len(sizes) > 1 and table.coding.groups is None
        self.wide = self.wide and options.get("method") != "gem"
        if not self.wide:
            self.open -= {"varying", *USUAL_POPULATION}
        self.ends = [end for end in ends_in(table) if end in self.open]
        self.most_factors = min(MOST_FACTORS, max(2, len(table.item_names) // _ITEMS_PER_FACTOR))
        self.proposed, self.further = set[str](), 0

    def next(self, entries: Sequence[Entry]) -> Rung | None:
        """A model that is worth fitting after `entries`, if there is one."""
        self.entries = list(entries)
        known = {entry.rung.key for entry in entries}
        stages = self._classes, self._factors, self._mixtures, self._more_groups, self._rivals
        for stage in (*stages, self._further):
            for options in stage():
                if (rung := self._new_rung(options)) and rung.key not in known:
                    self.further += stage == self._further
                    return rung
        return None

    def _new_rung(self, options: Options) -> Rung | None:
        """None if it was proposed before, or if these data and options allow no such model."""
        name = repr([options.get(choice) for choice in (*_CHOICES, "model")])
        if name not in self.proposed:
            self.proposed.add(name)
            with suppress(ModelError):
                rung = rung_of(self.table, options)
                return rung if isinstance(rung.plan, Plan) else None
        return None

    def _best(self, wanted: Callable[[Row], Any]) -> Entry | None:
        return best_among(self.entries, self.criterion, wanted)

    def _value(self, entry: Entry | None) -> float:
        return np.inf if entry is None else entry.row[self.criterion]

    def _best_factor_model(self) -> Entry | None:
        """Among those with the fewest components, and without a feature that the search added."""
        fewest = min(rung.label["components"] for rung in self.first)
        return self._best(
            lambda row: row["factors"] and row["components"] == fewest and self._is_plain(row)
        )

    def _is_plain(self, row: Row) -> bool:
        return all(row[name] == x for name, x in USUAL_POPULATION.items() if name in self.open)

    def _best_mixture(self) -> Entry | None:
        return self._best(lambda row: row["factors"] and row["components"] > 1)

    def _classes(self) -> Iterator[Options]:
        """One more latent class, for as long as the criterion falls."""
        best = self._best(lambda row: not row["factors"])
        if best and "components" in self.open and 1 < best.row["components"] < MOST_CLASSES:
            yield best.rung.options | {"components": best.row["components"] + 1}

    def _factors(self) -> Iterator[Options]:
        """One more factor, likewise."""
        best = self._best_factor_model()
        if best and "factors" in self.open and best.row["factors"] < self.most_factors:
            yield best.rung.options | {"factors": best.row["factors"] + 1}

    def _mixtures(self) -> Iterator[Options]:
        """Each kind of mixture, at the best number of factors and at one fewer."""
        firsts = [r.options for r in self.first if r.label["factors"] and r.label["components"] > 1]
        if not (firsts and (factors := self._best_factor_model())):
            return
        q, sized = factors.row["factors"], list[Options]()
        if "factors" in self.open:
            sized = [start | {"factors": x} for x in (max(q - 1, 1), q) for start in firsts]
            yield from sized
        if not (best := self._best(lambda row: row["kind"] in ("FMM-2", "MGFA"))):
            return
        spread = {"covariance": "equal"} if "covariance" in self.open else {}
        shared = best.rung.options | spread
        if "components" in self.open:  # three groups may show where two do not
            yield shared | {"components": 3}
        fewest = {"components": min(start["components"] for start in firsts)}
        if "covariance" in self.open:
            if best.row["factors"] <= _FULL_FACTORS:
                yield shared | fewest | {"covariance": "full"}
            if self.wide and "components" in self.open:  # fewer points would be latent classes
                points = max(best.row["components"], best.row["factors"] + 2)
                yield shared | {"covariance": "zero", "components": points}
        if "varying" in self.open:
            for start in sized or firsts:  # where one more factor can be tried in its place
                checkable = "factors" not in self.open or start["factors"] < self.most_factors
                if checkable and (sized or start["factors"] == shared["factors"]):
                    yield start | fewest | spread | {"varying": "intercepts"}

    def _more_groups(self) -> Iterator[Options]:
        """Two more groups than the best of three or more, since BIC can rise once and then fall."""
        usual = "equal" if "covariance" in self.open else None
        best = self._best(lambda row: row["kind"] == "FMM-2" and usual in (None, row["covariance"]))
        if best and "components" in self.open and (k := best.row["components"]) > 2:
            for more in range(k + 1, min(k + 2, MOST_COMPONENTS) + 1):
                yield best.rung.options | {"components": more}

    def _rivals(self) -> Iterator[Options]:
        """The shapes of one population, with as many factors as could stand in for the groups."""
        factors, mixture = self._best_factor_model(), self._best_mixture()
        if not (self.wide and factors and mixture):
            return
        changes: list[Options] = [{end: True} for end in self.ends]
        changes += [{"shape": "skewed"}] if "shape" in self.open else []
        sizes = {factors.row["factors"], mixture.row["factors"]}
        plain = [e.rung.options for e in self.entries if e.row["components"] == 1 and e.fit]
        for q in sorted(sizes):
            normal = factors.rung.options | {"factors": q} if "factors" in self.open else None
            normal = normal or next(
                (x for x in plain if _count(x["factors"]) == q), factors.rung.options
            )
            yield from (normal | change for change in changes)
        best = self._best(lambda row: row["factors"] and row["components"] == 1)
        assert best is not None
        if not self._is_plain(best.row):
            yield from (best.rung.options | change for change in changes)
        if "factors" in self.open:
            q = best.row["factors"]
            yield best.rung.options | {"factors": max(q - 1, 1)}
            leader = self._best(lambda row: True)
            decides = self._value(leader) <= self._value(best) - FOR_GROUPS
            if leader and decides and leader.row["varying"] != "none":
                more = max(q, leader.row["factors"]) + 1
                yield best.rung.options | {"factors": min(more, self.most_factors)}

    def _further(self) -> Iterator[Options]:
        """The neighbours of the best mixture, if it leads or comes close."""
        best, leader = self._best_mixture(), self._best(lambda row: row["factors"])
        if not best or self.further >= FURTHER_MIXTURES:
            return
        options, k = best.rung.options, best.row["components"]
        close = self._value(best) <= self._value(leader) + DECISIVE
        if "components" in self.open and k < MOST_COMPONENTS and close:
            yield options | {"components": k + 1}
        shared = best.row["kind"] == "FMM-2" and best.row["factors"] <= _FULL_FACTORS
        if "covariance" in self.open and shared and k <= _FULL_COMPONENTS and close:
            yield options | {"covariance": "full"}


def best_among(
    entries: Sequence[Entry], criterion: str, wanted: Callable[[Row], Any]
) -> Entry | None:
    """Of the usable models whose row is `wanted`, the one with the lowest criterion."""
    usable = (e for e in entries if e.fit and wanted(e.row) and not e.row.get("collapsed"))
    return min(usable, key=lambda e: (has_outlier_group(e.fit), e.row[criterion]), default=None)


def _with_usual_covariance(rung: Rung, table: Data) -> Rung:
    """A single component has nothing to hold its covariances equal to."""
    if rung.label["components"] > 1 or rung.options["covariance"] == "full":
        return rung
    return rung_of(table, rung.options | {"covariance": "full"})._replace(name=rung.name)


def _count(factors: Any) -> int:
    return len(factors) if isinstance(factors, Mapping) else factors


def _first_choices(table: Data, options: Options, rule: str) -> Options:
    """The ladder from which the search sets out. The forward rule never leaves it."""
    stays = rule == "forward"
    sized = options.get("factors") is not None or table.coding.groups is not None
    return {
        "factors": _first_factors(table, options, stays),
        "components": (1, 2, 3) if stays else (1, 2),
        "covariance": ("full", "equal") if stays or sized else "equal",
    }


def _first_factors(table: Data, options: Options, stays: bool) -> tuple[int, ...]:
    """Latent classes are on the ladder unless an option speaks of factors."""
    if (mask := options.get("free_loadings")) is not None:
        return np.asarray(mask, object).shape[1:2] or (1,)
    if options.get("equal_loadings"):
        return (1,)
    asked = any(options.get(name) for name in _NEEDS_FACTORS) or table.coding.groups is not None
    asked = asked or options.get("shape") not in (None, "normal") or options.get("method") == "gem"
    return (1, 2) if asked or stays else (0, 1)
