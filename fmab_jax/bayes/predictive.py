"""Prior and posterior predictive checks: the data against data simulated from the draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.bayes import inference_data
from fmab_jax.bayes.predictive_statistics import PredictiveStatistics
from fmab_jax.data import Data
from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import ModelError, warn
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample, answered, sample_of
from fmab_jax.model.simulation import draw
from fmab_jax.options import choice, whole_number
from fmab_jax.phrases import plural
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
        table: One row a statistic, indexed by its kind ("proportion", "mean", "deviation",
            "total", "log_odds_ratio" or "correlation") and name: `observed`, the simulated `mean`,
            the central 95 % from `low` to `high`, and `p_value`, the share of simulated values
            above the observed one, with ties counted as half. Values near 0 or 1 show misfit.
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

    Each of at most `draws` draws gives a new data set with the same size, weights, covariates,
    known groups and missing answers. The statistics are each item's share of yes or of each
    category, or else its mean and standard deviation; the share of people with each total score;
    each pair's log odds ratio (with ½ added to its four cells) or correlation; and each item's
    correlation with each covariate and known group.

    Examples:
        >>> import fmab_jax as fmab
        >>> result = fmab.sample(fmab.verbal_aggression(), draws=0)
        >>> fmab.predictive_check(result, group="prior", draws=100).table.columns.tolist()
        ['observed', 'mean', 'low', 'high', 'p_value']
    """
    import pandas as pd

    source = inference_data.group_of(result, choice("group", group, ("posterior", "prior")))
    models = inference_data.models_of(source, whole_number("draws", draws))
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    table = inference_data.table_of(result)
    summaries = PredictiveStatistics(table)
    labels = summaries.labels
    if table.n > limits.MAX_ROWS or len(models) * len(labels) > _MAX_VALUES:
        raise ModelError(
            f"A predictive check simulates at most {limits.MAX_ROWS:,} people, and keeps at most "
            f"{_MAX_VALUES:,} values (draws × pairs of items). Use fewer draws or less data."
        )
    if table.design is not None:
        warn(
            "The predictive check simulates independent people, and does not allow for clusters "
            f"or strata ({table.design.describe()}). It may show misfit where there is none."
        )
    people, observed = _people(table), summaries.of([sample_of(table)])
    replicates, link = np.empty((len(models), len(labels))), source.attrs["link"]
    with progress_bar("Simulating", len(models), progress) as tick:
        for replicate, model in zip(replicates, models, strict=True):
            replicate[:] = summaries.of(_simulated(table, *people, model, link, rng))
            tick(1)
    above = np.where(np.isclose(replicates, observed), 0.5, replicates > observed).mean(0)
    observed, replicates = summaries.restored(observed), summaries.restored(replicates)
    low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
    frame = pd.DataFrame(
        {"observed": observed, "mean": replicates.mean(0), "low": low, "high": high},
        pd.MultiIndex.from_tuples(labels, names=["kind", "name"]),
    )
    return PredictiveCheck(group, frame.assign(p_value=above), replicates)


def _people(table: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each person's pattern and weight. A count stands for that many people."""
    if table.weight_type == "survey":
        used = table.row_weights > 0
        return table.row_pattern[used], table.row_weights[used]
    pattern_of = np.repeat(np.arange(len(table.counts)), table.counts.astype(int))
    return pattern_of, np.ones(len(pattern_of))


def _simulated(
    table: Data,
    pattern_of: np.ndarray,
    weights: np.ndarray,
    model: Params,
    link: str,
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """The same people with new answers, some at a time."""
    patterns = sample_of(table, weightless=True)
    for start in range(0, len(weights), _CHUNK):
        real = patterns.at(pattern_of[start : start + _CHUNK])
        answers = draw(model, len(real.patterns), rng, link, real.covariates, real.groups).responses
        answers = np.where(answered(real.patterns), answers, real.patterns)
        yield real._replace(patterns=answers, counts=weights[start : start + _CHUNK])
