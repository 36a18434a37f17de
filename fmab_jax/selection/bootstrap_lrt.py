"""The parametric bootstrap likelihood ratio test of k − 1 components against k."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Data
from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import ModelError, NotIdentifiedError, warn
from fmab_jax.estimation import replicates
from fmab_jax.estimation.bfgs import Status
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.planning import make_plan
from fmab_jax.estimation.refinement import Solution
from fmab_jax.estimation.solve import solve, steps
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.options import whole_number
from fmab_jax.phrases import plural
from fmab_jax.progress import Tick, progress_bar
from fmab_jax.results.fitting import make_fit
from fmab_jax.results.result import Fit
from fmab_jax.selection.candidates import NO_SMALLER_TABLE, is_open, one_fewer, table_and_options
from fmab_jax.specification.request import model_in

if TYPE_CHECKING:
    import pandas as pd

_BATCH = 50  # replicates whose starts are in the solver at one time
KNOWN_GROUPS = (
    "With known_groups, the number of groups is given, so there is no test of it. To test whether "
    "the groups differ in some parameters, use `compare`."
)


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

    def to_frame(self) -> "pd.DataFrame":
        """The test as one row."""
        import pandas as pd

        row = {name: getattr(self, name) for name in ("components", "statistic", "p_value")}
        counts = {"resamples": len(self.converged), "converged": int(self.converged.sum())}
        return pd.DataFrame([row | counts])

    def __repr__(self) -> str:
        return f"RatioTest(statistic={self.statistic:.3f}, p_value={self.p_value:.3f})"

    def _sections(self) -> list[Section]:
        title = f"Bootstrap likelihood ratio test: {self.components - 1} against {self.components}"
        rows = [
            ["statistic", number(self.statistic)],
            ["p-value", number(self.p_value, 4)],
            ["converged replicates", f"{self.converged.sum()} of {len(self.converged)}"],
        ]
        return [Section(f"{title} components", rows=rows, lines=self.warnings)]


def bootstrap_lrt(
    data: Any,
    *,
    factors: Any = 1,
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
    the same search, with `starts` starts; `options` are those of `fit`, but for known groups.
    """
    if options.get("known_groups") is not None:
        raise ModelError(KNOWN_GROUPS)
    text = None if (model := options.get("model")) is None else model_in(model)
    if text is not None and not is_open(text):
        raise ModelError(NO_SMALLER_TABLE)
    table, options = table_and_options(data, weights, {"factors": factors, **options})
    if table.coding.groups is not None and text is not None:
        raise ModelError(KNOWN_GROUPS)
    resamples = whole_number("resamples", resamples, most=limits.MAX_RESAMPLES)
    k = whole_number("components", components, least=2)
    options |= {"model": text, "components": k, "starts": starts, "seed": seed}
    larger = make_plan(table, **options)
    options["starts"] = starts if k > 2 else 1
    try:
        null = make_plan(table, **one_fewer(options))
    except NotIdentifiedError as error:
        raise NotIdentifiedError(
            f"The test needs the model with a component fewer. {error}"
        ) from error
    if larger.structure.factors and not null.structure.factors:  # independent items need no prior
        null = null._replace(prior=None)

    total = (1 + resamples) * (steps(larger) + steps(null))
    with progress_bar("Bootstrap test", total, progress) as tick:
        ((base, full),) = _both(null, larger, [sample_of(table)], tick)
        fits = make_fit(table, base), make_fit(table, full)
        result = simulated_test(table, (null, larger), fits, resamples, tick)
    messages = [
        f"With {plural(fit.components, 'component')}: {message}"
        for fit in fits
        for message in fit.warnings
    ]
    messages += [*result.warnings, *survey_warnings(table)]
    for message in messages:
        warn(message)
    return replace(result, warnings=tuple(messages))


def simulated_test(
    table: Data, plans: tuple[Plan, Plan], fits: tuple[Fit, Fit], resamples: int, tick: Tick
) -> RatioTest:
    """The test between the `fits` of two `plans`, which got the search that they describe."""
    (null, larger), (base, full) = plans, fits
    sampler = replicates.simulator(table, base.params, base.link)
    size = _BATCH if table.n < 10_000 else None
    pairs = [
        pair
        for batch in replicates.batches(sampler, resamples, larger.seed, size)
        for pair in _both(null, larger, batch, tick)
    ]
    converged = np.array([a.status == b.status == Status.CONVERGED for a, b in pairs])
    if not converged.any():
        raise ModelError("No simulated sample converged. Use the default prior, or more starts.")
    ratios = np.array([2 * (b.log_likelihood - a.log_likelihood) for a, b in pairs])
    statistic = 2 * (full.log_likelihood - base.log_likelihood)
    lost = (
        f"{(~converged).sum()} of {resamples} simulated samples did not converge and are left out. "
        "If they are many, use the default prior, or more starts."
    )
    messages = () if converged.all() else (lost,)
    return RatioTest(full.components, float(statistic), ratios, converged, messages)


def survey_warnings(table: Data) -> Iterator[str]:
    """How the simulated samples fall short of a survey."""
    if table.design is not None:
        yield (
            "The bootstrap test does not allow for the survey's design "
            f"({table.design.describe()}): it simulates independent people, so with clusters its "
            "p-value is likely to be too small. `lmr_test` and the criteria allow for it."
        )
    if table.weight_type == "survey":
        yield (
            "The simulated people keep the survey weights, but their answers do not depend on "
            "them. If real answers do, take the p-value as a rough guide."
        )


def _both(
    null: Plan, larger: Plan, samples: Sequence[Sample], tick: Tick
) -> list[tuple[Solution, Solution]]:
    """Each sample's two solutions."""
    bases = solve(null, samples, tick=tick)
    return list(zip(bases, solve(larger, samples, [[b] for b in bases], tick), strict=True))
