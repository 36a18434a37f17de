"""The parametric bootstrap likelihood ratio test of k − 1 components against k."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.assessment.selection import check_fit_options
from fmab_jax.core.params import Params
from fmab_jax.data import prepare_for_fit, read
from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation import replicates
from fmab_jax.estimation.finish import Status
from fmab_jax.estimation.fitting import make_fit, make_plan
from fmab_jax.estimation.objective import Sample, sample_of
from fmab_jax.estimation.polish import Solution, solve, steps
from fmab_jax.estimation.search import Plan
from fmab_jax.options import whole_number
from fmab_jax.progress import Tick, progress_bar

_BATCH = 50  # replicates whose starts are in the solver at one time


@dataclass(frozen=True, eq=False, repr=False)
class RatioTest(Displayed):
    """The test of `components` − 1 against `components`. A small p-value favours the larger."""

    components: int
    statistic: float  # twice the gain in log-likelihood
    replicates: np.ndarray  # the statistic in each simulated sample
    converged: np.ndarray  # whether both of that sample's fits did
    warnings: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """(1 + converged replicates at least as large) / (1 + converged replicates)."""
        used = self.replicates[self.converged]
        return float((1 + (used >= self.statistic).sum()) / (1 + len(used)))

    def __repr__(self) -> str:
        return f"RatioTest(statistic={self.statistic:.3f}, p_value={self.p_value:.3f})"

    def _sections(self) -> list[Section]:
        title = f"Bootstrap likelihood ratio test: {self.components - 1} against {self.components}"
        rows = [
            ["statistic", number(self.statistic)],
            ["p-value", number(self.p_value)],
            ["converged replicates", f"{self.converged.sum()} of {len(self.converged)}"],
        ]
        return [Section(f"{title} components", rows=rows, lines=self.warnings)]


def bootstrap_lrt(
    data: Any,
    *,
    factors: int = 1,
    components: int = 2,
    resamples: int = 99,
    starts: int = 8,
    seed: int = 0,
    weights: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> RatioTest:
    """Test `components` − 1 against `components`, by simulating from the smaller model.

    The usual χ² reference does not hold for mixtures. The data and every simulated sample get
    the same search, with `starts` starts; `options` are those of `fit`.
    """
    table = prepare_for_fit(read(data, weights=weights))
    resamples = whole_number("resamples", resamples, most=limits.MAX_RESAMPLES)
    k = whole_number("components", components, least=2)
    check_fit_options(options)
    options |= {"seed": seed, "factors": factors}
    larger = make_plan(table, components=k, starts=starts, **options)
    if larger.structure.covariance == "zero":  # k − 1 classes span at most k − 2 factors
        options["factors"] = min(factors, k - 2)
    null = None
    if options["factors"]:
        null = make_plan(table, components=k - 1, starts=starts if k > 2 else 1, **options)

    total = (1 + resamples) * (steps(larger) + (steps(null) if null else 0))
    with progress_bar("Bootstrap test", total, progress) as tick:
        ((base, full),) = _both(null, larger, [sample_of(table)], tick)
        sampler = replicates.simulator(table, base.params, larger.structure.link)
        batch_size = _BATCH if table.n < 10_000 else None
        pairs = [
            pair
            for batch in replicates.batches(sampler, resamples, seed, batch_size)
            for pair in _both(null, larger, batch, tick)
        ]
    converged = np.array([a.status == b.status == Status.CONVERGED for a, b in pairs])
    if not converged.any():
        raise ModelError("No simulated sample converged. Use the default prior, or more starts.")
    messages = [
        f"With {plan.structure.components} component(s): {message}"
        for plan, solution in ((null, base), (larger, full))
        if plan
        for message in make_fit(plan, table, solution).warnings
    ]
    if not converged.all():
        messages.append(
            f"{(~converged).sum()} of {resamples} simulated samples did not converge and are left "
            "out. If they are many, use the default prior, or more starts."
        )
    if table.weight_type == "survey":
        messages.append(
            "The simulated people keep the survey weights, but their answers do not depend on "
            "them. If real answers do, take the p-value as a rough guide."
        )
    for message in messages:
        warn(message)
    ratios = np.array(
        [2 * (b.log_likelihood - a.log_likelihood) for a, b in [(base, full), *pairs]]
    )
    return RatioTest(k, float(ratios[0]), ratios[1:], converged, tuple(messages))


def _both(
    null: Plan | None, larger: Plan, samples: Sequence[Sample], tick: Tick
) -> list[tuple[Solution, Solution]]:
    """Each sample's two solutions. Without a `null` plan, the smaller model is a single class."""
    if null is None:
        bases = [_independence(sample, larger.structure.link) for sample in samples]
        return list(zip(bases, solve(larger, samples, tick=tick), strict=True))
    bases = solve(null, samples, tick=tick)
    return list(zip(bases, solve(larger, samples, [[b] for b in bases], tick), strict=True))


def _independence(sample: Sample, link: str) -> Solution:
    """One latent class: independent items, whose estimates are their shares of yes."""
    from scipy.special import logit, ndtri, xlogy

    yes, no = (sample.counts @ (sample.patterns == answer) for answer in (1, 0))
    shares = np.clip(yes / np.maximum(yes + no, 1e-300), 1e-12, 1 - 1e-12)
    intercepts = logit(shares) if link == "logit" else ndtri(shares)
    zeros = np.zeros((len(yes), 1)), np.zeros((1, 1)), np.zeros((1, 1, 1))
    value = float((xlogy(yes, shares) + xlogy(no, 1 - shares)).sum())
    params = Params(intercepts, zeros[0], np.ones(1), *zeros[1:])
    return Solution(params, value, 0.0, 0.0, 1, 1, Status.CONVERGED, 0.0, np.array([value]), 1)
