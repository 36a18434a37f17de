"""The bootstrap: every resample is one lane of the batched solver."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.display import Displayed, Section
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation import replicates
from fmab_jax.estimation.bfgs import Status, joined, maximise
from fmab_jax.estimation.curvature import Curvature, score_curvature
from fmab_jax.estimation.diagnosis import RUNAWAY, steepness
from fmab_jax.estimation.objective import FIRST
from fmab_jax.estimation.plan import Plan
from fmab_jax.integration import accuracy
from fmab_jax.integration.quadrature import Rule
from fmab_jax.model.mixture import weighted_loadings
from fmab_jax.model.params import Params, off_bounds
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.options import whole_number
from fmab_jax.phrases import plural
from fmab_jax.progress import progress_bar
from fmab_jax.results import summary
from fmab_jax.results.estimates import estimates, label
from fmab_jax.results.fitted_data import check_design, fitted_data
from fmab_jax.results.intervals import Intervals, Resampled, bounds_of, stacked
from fmab_jax.results.record import plan_of
from fmab_jax.results.result import Fit
from fmab_jax.uncertainty.alignment import like_fit
from fmab_jax.uncertainty.information import degrees_of_freedom, shares_of, warnings_about_errors

if TYPE_CHECKING:
    import pandas as pd

_EVALUATIONS = 400
_TOLERANCE = 2e-3  # leaves a replicate within about 0.06 standard errors of its optimum
_ENOUGH_FOR_TAILS = 100  # resamples
_INTEGRATION_ERROR = 0.1  # in log-likelihood; resampling moves it by parameters / 2


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """These are the replicates of a fit. Errors and intervals use only those that `converged`."""

    fit: Fit
    replicates: Params  # each field has a leading axis of resamples, aligned with the fit
    converged: np.ndarray  # (resamples,): a finite optimum was reached
    parametric: bool
    seed: int
    warnings: tuple[str, ...] = ()
    df: float = math.inf  # of the survey's design
    shares: np.ndarray | None = None  # (resamples, k), if covariates affect membership

    @property
    def standard_errors(self) -> Params:
        """The standard deviations over the replicates, shaped like `Params`."""
        return self.replicates._map(lambda values: values[self.converged].std(0, ddof=1))

    @property
    def weighted_loading_errors(self) -> np.ndarray:
        """The standard errors of the weighted loadings Λμ, (p, k)."""
        return self._of_weighted_loadings().standard_error

    def interval(self, level: float = 0.95) -> tuple[Params, Params]:
        """Return the lower and upper percentile limits, widened by t / z for a survey's design."""
        params, variation = self.fit.params, self._variation
        by_field = {
            name: variation.intervals(getattr(params, name), values, bounds_of(name, params), level)
            for name, values in variation.models._asdict().items()
        }
        return (
            params._replace(**{name: intervals.low for name, intervals in by_field.items()}),
            params._replace(**{name: intervals.high for name, intervals in by_field.items()}),
        )

    def weighted_loading_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of the weighted loadings Λμ, as `interval` does."""
        return self._of_weighted_loadings(level)[1:]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each estimate, with its standard error and 95 % interval."""
        return self.fit.to_frame(self)

    def __repr__(self) -> str:
        return f"Bootstrap(resamples={len(self.converged)}, converged={self.converged.sum()})"

    @property
    def _variation(self) -> Resampled:
        models = self.replicates._map(lambda values: values[self.converged])
        shares = None if self.shares is None else self.shares[self.converged]
        return Resampled(self.fit.params, models, shares, self.df, self._method())

    def _of_weighted_loadings(self, level: float = 0.95) -> Intervals:
        variation = self._variation
        values = weighted_loadings(variation.models)
        return variation.intervals(self.fit.weighted_loadings, values, level=level)

    def _method(self) -> str:
        designed = math.isfinite(self.df)
        kind = "Rao-Wu" if designed else "parametric" if self.parametric else "nonparametric"
        text = (
            f"Standard errors and percentile intervals from the {self.converged.sum():,} of "
            f"{len(self.converged):,} {kind} bootstrap resamples that converged (seed {self.seed})."
        )
        if designed:
            text += (
                " They draw clusters within strata, and the intervals are widened for the design's "
                f"{plural(self.df, 'degree')} of freedom."
            )
        return text

    def _sections(self) -> list[Section]:
        return summary.sections(self.fit, self)


def bootstrap(
    fit: Fit,
    *,
    resamples: int = 1000,
    seed: int = 0,
    parametric: bool = False,
    data: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit the model to resamples of its data, starting from its estimates.

    With a survey design, whole clusters are drawn within their strata, by Rao and Wu's method.

    Args:
        fit: the model; a loaded one needs the `data` that it was fitted to.
        resamples: how many to draw.
        seed: decides the result.
        parametric: simulate the answers from the model, instead of drawing people again. It is
            refused with a design.
        batch_size: resamples held at a time, by default what fits in memory. It does not change
            the result.
        progress: whether to show a bar; by default, for long work in a terminal or notebook.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> replicates = fmab.bootstrap(fit, resamples=50)
        >>> low, high = replicates.interval(0.9)
    """
    table = fitted_data(fit, data)
    design_warnings = tuple(check_design(fit, table))
    resamples = whole_number("resamples", resamples, least=2, most=limits.MAX_RESAMPLES)
    seed = whole_number("seed", seed, least=0)
    if batch_size is not None:
        whole_number("batch_size", batch_size)
    if parametric and table.design is not None:
        raise ModelError(
            "parametric=True simulates independent people, so it would ignore the survey design "
            f"({table.design.describe()}). Leave it out, and clusters are drawn within strata."
        )
    plan, sample, df = plan_of(fit, table), sample_of(table), degrees_of_freedom(table)
    start, free = plan.lanes([off_bounds(fit.params)])
    rule = _cheapest_rule(fit, plan, plan.params(start[0]), sample)
    curvature = _curvature_at(plan, sample, rule, start)
    if parametric:
        sampler = replicates.simulator(table, fit.params, fit.link)
    else:
        sampler = replicates.resampler(table)
    climbs, lost = [], Counter[str]()
    with progress_bar("Bootstrap", resamples, progress) as tick:
        for batch in replicates.batches(sampler, resamples, seed, batch_size):
            vectors, entries = (np.repeat(x, len(batch), 0) for x in (start, free))
            if fit.prior is None:
                lost.update(name for resample in batch for name in _empty_categories(fit, resample))
            climbs.append(
                maximise(
                    plan.objective(batch, rule, resamples),
                    curvature,
                    vectors,
                    np.arange(len(batch)),
                    entries,
                    evaluations=_EVALUATIONS,
                    tolerance=_TOLERANCE,
                    tick=tick,
                )
            )
    climb = joined(climbs)
    models = [like_fit(plan.params(vector), fit) for vector in climb.vectors]
    stopped = climb.status != Status.CONVERGED
    running = ~stopped & np.array([steepness(m, fit.link).max() > RUNAWAY for m in models])
    stack, usable = stacked(models, fit.params), ~stopped & ~running
    result = Bootstrap(
        fit, stack, usable, bool(parametric), seed, design_warnings, df, shares_of(stack, table)
    )
    return _with_warnings(result, int(stopped.sum()), int(running.sum()), lost)


def _empty_categories(fit: Fit, sample: Sample) -> Iterator[str]:
    """The categories that nobody in `sample` chose."""
    sizes = np.array([item.categories for item in fit.params.items])
    answers = sample.patterns[sample.counts > 0]
    for category in range(sizes.max()):
        for j in np.flatnonzero((sizes > category) & ~(answers == category).any(0)):
            yield f"{fit.item_names[j]} = {fit.coding.items[j].labels[category]}"


def _cheapest_rule(fit: Fit, plan: Plan, params: Params, sample: Sample) -> Rule:
    """The smallest rule whose error is negligible beside the variation between resamples."""
    size, coarse = fit.computation.nodes, plan.sizes()[0]
    if plan.points is None and size > coarse:
        within = max(_INTEGRATION_ERROR, min(accuracy.tolerance(fit.log_likelihood), 0.5))
        size = plan.integrals(params, sample).refine(coarse, size, within).size
    return plan.rule(size)


def _curvature_at(plan: Plan, sample: Sample, rule: Rule, start: np.ndarray) -> Curvature:
    """The Hessian at the fit, made positive definite. It serves every resample.

    On centred nodes it would cost as much as many resamples, so the scores stand in for it.
    """
    if plan.scheme == "centred":
        (matrix,) = score_curvature(plan, [sample])(start, FIRST)
    else:
        hessian = plan.objective([sample], rule).hessian(start[0], np.eye(start.shape[1]))
        values, axes = np.linalg.eigh(hessian)
        matrix = (axes * (np.abs(values) + 0.1 + 1e-7 * np.abs(values).max())) @ axes.T
    return lambda vectors, owners: [matrix] * len(vectors)


def _with_warnings(result: Bootstrap, stopped: int, running: int, lost: Counter[str]) -> Bootstrap:
    total, messages = len(result.converged), list(result.warnings)
    if stopped + running:
        messages.append(
            f"{stopped + running:,} of {total:,} resamples failed ({stopped:,} did not converge, "
            f"{running:,} had runaway loadings) and are left out, so the errors may be too small. "
            f"Use {'the default prior, or ' if result.fit.prior is None else ''}a smaller model."
        )
    if result.converged.sum() < 2:
        raise ModelError(f"The bootstrap has no result. {messages[0]}")
    if lost:
        examples = ", ".join(f"{name} in {count:,}" for name, count in lost.most_common(3))
        messages.append(
            f"Some resamples have a category that nobody chose, such as {examples}. Its threshold "
            "or intercept may then have no finite estimate, so its standard error means little. "
            "Use the default prior, or merge rare categories."
        )
    messages += _off_centre(result)
    messages += warnings_about_errors(result.fit, result.standard_errors)
    warn(*messages)
    return replace(result, warnings=tuple(messages))


def _off_centre(result: Bootstrap) -> Iterator[str]:
    """Percentile intervals assume that the replicates scatter around the estimate."""
    if result.converged.sum() < _ENOUGH_FOR_TAILS:
        return
    outside = [
        f"{record['parameter'].replace('_', ' ')} of {label(record)}"
        for record in estimates(result.fit, result)
        if not record["low"] <= record["estimate"] <= record["high"]
    ]
    if outside:
        yield (
            f"The 95 % interval misses its own estimate for {plural(len(outside), 'value')}, such "
            f"as the {outside[0]}: the resamples are biased there, so do not rely on it. Use "
            "fewer factors or components, or `sample`."
        )
