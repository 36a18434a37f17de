"""Prior and posterior predictive checks: the data against data simulated from the draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.core.simulation import draw
from fmab_jax.data import Data
from fmab_jax.display import Displayed, Section, number, plural
from fmab_jax.errors import ModelError
from fmab_jax.inference.mcmc import record
from fmab_jax.options import choice, whole_number
from fmab_jax.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_CHUNK = 2**16  # people simulated at a time
_MAX_VALUES = 2**27  # draws × statistics
_LISTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Displayed):
    """Statistics of the data, and of data sets simulated from the prior or the posterior.

    Attributes:
        group: "prior" or "posterior".
        table: One row a statistic, indexed by its kind ("proportion", "total" or
            "log_odds_ratio") and name: `observed`, the simulated `mean`, the central 95 % from
            `low` to `high`, and `p_value`, the share of simulated values above the observed one,
            with ties counted as half. Values near 0 or 1 show misfit.
        replicates: The simulated statistics, (draws, rows of `table`).
    """

    group: str
    table: "pd.DataFrame"
    replicates: np.ndarray

    def __repr__(self) -> str:
        draws, statistics = self.replicates.shape
        return f"PredictiveCheck(group={self.group!r}, draws={draws}, statistics={statistics})"

    def _sections(self) -> list[Section]:
        distance = (self.table["p_value"] - 0.5).abs()
        outside = (distance > 0.475).groupby(level="kind", sort=False)
        counts = [[kind, str(len(flags)), str(flags.sum())] for kind, flags in outside]
        worst = self.table.loc[distance.nlargest(_LISTED).index]
        rows = [[f"{kind} {name}", *map(number, row)] for (kind, name), row in worst.iterrows()]
        title = f"{self.group.capitalize()} predictive check"
        return [
            Section(
                f"{title}, from {plural(len(self.replicates), 'simulated data set')}",
                ("", "statistics", "outside the central 95 %"),
                counts,
            ),
            Section("The most extreme statistics", ("", *worst.columns), rows),
        ]


def predictive_check(
    result: Any,
    *,
    group: str = "posterior",
    draws: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> PredictiveCheck:
    """Compare the data with data simulated from the "posterior" or "prior" `group` of `result`.

    Each of at most `draws` draws gives a new data set with the same size, weights and missing
    answers. The statistics are each item's share of yes, the share of people with each total
    number of yes, and each pair's log odds ratio (with ½ added to its four cells).
    """
    import pandas as pd

    source = record.group_of(result, choice("group", group, ("posterior", "prior")))
    models = record.models_of(source, whole_number("draws", draws))
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    table = record.table_of(result)
    labels = _labels(table.item_names)
    if table.n > limits.MAX_ROWS or len(models) * len(labels) > _MAX_VALUES:
        raise ModelError(
            f"A predictive check simulates at most {limits.MAX_ROWS:,} people, and keeps at most "
            f"{_MAX_VALUES:,} values (draws × pairs of items). Use fewer draws or less data."
        )
    own_pattern, weights = _people(table)
    observed = _statistics(*_tallies(table.patterns, table.counts))
    replicates = np.empty((len(models), len(labels)))
    with progress_bar("Simulating", len(models), progress) as tick:
        for replicate, model in zip(replicates, models, strict=True):
            parts = []
            for start in range(0, len(weights), _CHUNK):
                real = table.patterns[own_pattern[start : start + _CHUNK]]
                answers = draw(model, len(real), rng, source.attrs["link"]).responses
                parts.append(_tallies(np.where(real < 0, real, answers), weights[start:][:_CHUNK]))
            replicate[:] = _statistics(*(np.sum(x, 0) for x in zip(*parts, strict=True)))
            tick(1)
    low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
    above = np.where(np.isclose(replicates, observed), 0.5, replicates > observed).mean(0)
    frame = pd.DataFrame(
        {"observed": observed, "mean": replicates.mean(0), "low": low, "high": high},
        pd.MultiIndex.from_tuples(labels, names=["kind", "name"]),
    )
    return PredictiveCheck(group, frame.assign(p_value=above), replicates)


def _people(table: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each person's pattern and weight. A count stands for that many people."""
    if table.weight_type == "survey":
        return table.row_pattern, table.row_weights
    own_pattern = np.repeat(np.arange(len(table.counts)), table.counts.astype(int))
    return own_pattern, np.ones(len(own_pattern))


def _tallies(answers: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weight of each pair of answers, as [yes, no] × [yes, no], and of each total."""
    given = np.hstack([answers == 1, answers == 0]).astype(float)
    totals = np.bincount((answers == 1).sum(1), weights, minlength=answers.shape[1] + 1)
    return (given.T * weights) @ given, totals


def _statistics(pairs: np.ndarray, totals: np.ndarray) -> np.ndarray:
    p = len(totals) - 1
    yes, no = np.diag(pairs).reshape(2, p)
    logs = np.log(pairs + 0.5)
    odds_ratios = logs[:p, :p] + logs[p:, p:] - logs[:p, p:] - logs[p:, :p]
    shares = yes / (yes + no), totals / totals.sum()
    return np.concatenate([*shares, odds_ratios[np.triu_indices(p, 1)]])


def _labels(items: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = zip(*np.triu_indices(len(items), 1), strict=True)
    return [
        *(("proportion", item) for item in items),
        *(("total", str(total)) for total in range(len(items) + 1)),
        *(("log_odds_ratio", f"{items[a]} × {items[b]}") for a, b in pairs),
    ]
