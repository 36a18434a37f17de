"""The report's search: the models of its itinerary, and the finish of those that matter.

Most models are fitted roughly, and only those that could win are then fitted in full.
"""

from typing import NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.estimation.nodes import rough_shortfall
from fmab_jax.estimation.plan import Plan
from fmab_jax.options import choice
from fmab_jax.progress import Tick
from fmab_jax.results.criteria import CRITERIA
from fmab_jax.selection.candidates import Options, Rung
from fmab_jax.selection.choosing import Entry, chosen, fit_ladder, possible
from fmab_jax.selection.itinerary import DECISIVE, Itinerary, best_among
from fmab_jax.selection.model_names import MEANINGS
from fmab_jax.selection.selection_table import ROUGH, Selection
from fmab_jax.selection.verdict import has_outlier_group

_SHORT_LADDER = 4  # models, all of which are fitted in full
_VERDICT_MARGINS = 3  # a model on which the verdict rests is finished from so much further behind
_USUAL_STEPS = 5  # models that the search adds for each size that it may choose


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
        self.itinerary = Itinerary(table, options, self.criterion, self.rule)
        self.rungs = possible(self.itinerary.first, table)[0]
        open_sizes = len(self.itinerary.open & {"factors", "components"})
        self.rough = rule == "grid" and (len(self.rungs) > _SHORT_LADDER or open_sizes > 0)
        self.steps = len(self.rungs) + _USUAL_STEPS * (open_sizes + self.itinerary.wide)

    def run(self, tick: Tick) -> Found:
        """Follow the itinerary, until the best model is finished and sure."""
        self._fit(self.rungs, tick)
        while True:
            if rung := self.itinerary.next(self.entries):
                self._fit([rung], tick)
            elif contender := self._contender(self.criterion) or self._contender("bic"):
                self._finish(contender, tick)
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

    def _contender(self, criterion: str) -> Entry | None:
        """The best of the rough fits that could win, or change the verdict, once finished."""
        best = self._best(criterion)
        margin = max(DECISIVE, 2 * rough_shortfall(best.row["log_likelihood"]))
        close = [
            entry
            for entry in filter(_is_rough, self.entries)
            if (entry is best or not has_outlier_group(entry.fit))
            and entry.row[criterion] - best.row[criterion]
            < margin * (_VERDICT_MARGINS if self._leads_its_side(entry, criterion) else 1)
        ]
        return min(close, key=lambda entry: entry.row[criterion], default=None)

    def _leads_its_side(self, entry: Entry, criterion: str) -> bool:
        """Whether this is the best mixture, or the best model of one population."""
        mixed = entry.row["components"] > 1
        return entry is best_among(
            self.entries, criterion, lambda row: (row["components"] > 1) == mixed
        )

    def _finish(self, entry: Entry, tick: Tick) -> None:
        """Take a rough model on from its finalists to the top. A leader may get further rounds."""
        plan = _plan(entry)._replace(rough=False)
        if not any(self._leads_its_side(entry, criterion) for criterion in (self.criterion, "bic")):
            plan = plan._replace(most_starts=0)
        others = [other for other in self.entries if other is not entry]
        rung = entry.rung._replace(plan=plan)
        (self.entries,) = fit_ladder([self.table], [rung], "grid", tick, [others])


def edges(selection: Selection) -> tuple[str, ...]:
    """The sizes in which the chosen model is the largest that was tried, of several."""
    table, best = selection.table, selection.best
    row = table[[model is best for model in selection.models]].iloc[0]
    alike = table if best.components == 1 else table[table["kind"] == row["kind"]]
    tried = {"factors": table["factors"], "components": alike["components"]}
    return tuple(name for name, x in tried.items() if table[name].min() < row[name] == x.max())


def _place(entry: Entry) -> tuple[float, ...]:
    """In the table, the models of a kind stand together."""
    row = entry.row
    kind = list(MEANINGS).index(row["kind"])
    return kind, row["factors"], row["components"], row.get("parameters", np.inf)


def _plan(entry: Entry) -> Plan:
    assert isinstance(entry.rung.plan, Plan)
    return entry.rung.plan


def _roughly(rung: Rung) -> Rung:
    """The rung with a rough plan, which spares the nodes and starts that are ours to choose."""
    plan = rung.plan
    if not isinstance(plan, Plan) or plan.points is not None or plan.method == "gem":
        return rung
    halved = plan.most_starts and plan.structure.latent_groups and any(plan.structure.varying)
    starts = plan.starts // 2 if halved else plan.starts
    return rung._replace(plan=plan._replace(rough=True, searches={}, starts=starts))


def _is_rough(entry: Entry) -> bool:
    return entry.fit is not None and _plan(entry).rough
