"""The report's search: the models along its route, and more starts for the winner.

A long route is first fitted roughly, and only the models that could win are then fitted in full.
"""

from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.estimation.nodes import rough_shortfall
from fmab_jax.estimation.plan import Plan
from fmab_jax.options import choice
from fmab_jax.progress import Tick
from fmab_jax.results.criteria import CRITERIA
from fmab_jax.selection.candidates import Options, Rung
from fmab_jax.selection.choosing import Entry, chosen, fit_ladder, possible
from fmab_jax.selection.model_names import MEANINGS
from fmab_jax.selection.search_route import DECISIVE, Route
from fmab_jax.selection.selection_table import ROUGH, Selection
from fmab_jax.selection.verdict import has_outlier_group

_SHORT_LADDER = 4  # models, all of which are fitted in full
_USUAL_STEPS = 5  # models that the search adds for each size that it may choose
MORE_STARTS, REFITS = 5, 2  # times the usual starts, for at most this many models


class Found(NamedTuple):
    """What the search chose."""

    selection: Selection
    at_edge: tuple[str, ...] = ()  # "factors" or "components", if more of them were not tried


class Search:
    """Among `options`, those that are None or absent are left to the search."""

    def __init__(self, table: Data, options: Options, criterion: str, rule: str) -> None:
        self.table, self.entries = table, list[Entry]()
        self.criterion = choice("criterion", criterion, CRITERIA)
        self.rule = choice("rule", rule, ("grid", "forward"))
        self.route = Route(table, options, self.criterion, self.rule)
        self.rungs = possible(self.route.first, table)[0]
        open_sizes = len(self.route.open & {"factors", "components"})
        self.rough = rule == "grid" and (len(self.rungs) > _SHORT_LADDER or open_sizes > 0)
        self.steps = len(self.rungs) + _USUAL_STEPS * (open_sizes + self.route.wide) + REFITS

    def run(self, tick: Tick) -> Found:
        """Follow the route, until the best model is finished and sure."""
        self._fit(self.rungs, tick)
        refitted = list[Rung]()
        while True:
            if rung := self.route.next(self.entries):
                self._fit([rung], tick)
            elif contender := self._contender(self.criterion) or self._contender("bic"):
                self._finish(contender, tick)
            elif len(refitted) < REFITS and self._needs_starts(best := self._best(), refitted):
                refitted.append(self._refit(best, tick))
            else:
                break
        self.entries.sort(key=_place)
        for entry in filter(_is_rough, self.entries):
            entry.row["status"] = ROUGH
        selection = self._selection(self.criterion)
        return Found(selection, edges(selection))

    def _fit(self, rungs: list[Rung], tick: Tick) -> None:
        rungs = [_roughly(rung) if self.rough else rung for rung in rungs]
        (self.entries,) = fit_ladder([self.table], rungs, self.rule, tick, [self.entries])

    def _selection(self, criterion: str) -> Selection:
        return chosen(self.entries, criterion, self.rule, shunned=has_outlier_group)

    def _best(self, criterion: str | None = None) -> Entry:
        best = self._selection(criterion or self.criterion).best
        return next(entry for entry in self.entries if entry.fit is best)

    def _needs_starts(self, best: Entry, refitted: list[Rung]) -> bool:
        fresh = best.rung.options.get("starts") is None
        return fresh and not any(best.rung is r for r in refitted) and best.row["at_best"] < 2

    def _refit(self, entry: Entry, tick: Tick) -> Rung:
        """Fit a model again from more starts, and keep the better of the two fits."""
        again = self._again(entry, tick, starts=MORE_STARTS * _plan(entry).starts)
        if again.fit and again.row["log_likelihood"] > entry.row["log_likelihood"] - 0.01:
            return self._replace(entry, again).rung
        return entry.rung

    def _contender(self, criterion: str) -> Entry | None:
        """The best of the rough fits that could win if they were finished, or that come close."""
        best = self._best(criterion)
        margin = max(DECISIVE, 2 * rough_shortfall(best.row["log_likelihood"]))
        bar = best.row[criterion] + margin
        rivals = (e for e in self.entries if e is best or not has_outlier_group(e.fit))
        close = (e for e in rivals if _is_rough(e) and e.row[criterion] < bar)
        return min(close, key=lambda entry: entry.row[criterion], default=None)

    def _finish(self, entry: Entry, tick: Tick) -> None:
        """Take a rough model on from its finalists to the very top."""
        self._replace(entry, self._again(entry, tick, rough=False))

    def _again(self, entry: Entry, tick: Tick, **changes: Any) -> Entry:
        """The model with `changes` to its plan. Its earlier solution is not among the starts."""
        rung = entry.rung._replace(plan=_plan(entry)._replace(**changes))
        others = [own for own in self.entries if own is not entry]
        return fit_ladder([self.table], [rung], "grid", tick, [others])[0][-1]

    def _replace(self, old: Entry, new: Entry) -> Entry:
        self.entries = [new if entry is old else entry for entry in self.entries]
        return new


def edges(selection: Selection) -> tuple[str, ...]:
    """The sizes in which the chosen model is the largest that was tried, of several."""
    table, best = selection.table, selection.best
    own = table[[model is best for model in selection.models]].iloc[0]
    alike = table if best.components == 1 else table[table["kind"] == own["kind"]]
    tried = {"factors": table["factors"], "components": alike["components"]}
    return tuple(name for name, x in tried.items() if table[name].min() < own[name] == x.max())


def _place(entry: Entry) -> tuple[float, ...]:
    """In the table, the models of a kind stand together."""
    row = entry.row
    kind = list(MEANINGS).index(row["kind"])
    return kind, row["factors"], row["components"], row.get("parameters", np.inf)


def _plan(entry: Entry) -> Plan:
    assert isinstance(entry.rung.plan, Plan)
    return entry.rung.plan


def _roughly(rung: Rung) -> Rung:
    """The rung with a rough plan, if its nodes are ours to choose and so to spare."""
    plan = rung.plan
    if isinstance(plan, Plan) and plan.adaptive and plan.method != "gem":
        return rung._replace(plan=plan._replace(rough=True, searches={}))
    return rung


def _is_rough(entry: Entry) -> bool:
    return entry.fit is not None and _plan(entry).rough
