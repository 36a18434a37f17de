"""The bootstrap: every resample is one lane of the batched solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.core import accuracy
from fmab_jax.core.params import Params, weighted_loadings
from fmab_jax.core.prior import penalty_of
from fmab_jax.core.quadrature import Rule
from fmab_jax.display import Displayed, Section, plural
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation import replicates, summary
from fmab_jax.estimation.diagnosis import RUNAWAY, steepness
from fmab_jax.estimation.finish import Curvature, Status, joined, maximise
from fmab_jax.estimation.fitting import plan_of
from fmab_jax.estimation.objective import Objective, Sample, sample_of
from fmab_jax.estimation.result import Fit, fitted_data
from fmab_jax.estimation.search import Plan
from fmab_jax.inference.alignment import like_fit
from fmab_jax.inference.information import doubts_about
from fmab_jax.options import proportion, whole_number
from fmab_jax.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_EVALUATIONS = 400
_TOLERANCE = 2e-3  # leaves a replicate within about 0.06 standard errors of its optimum
_ENOUGH_FOR_TAILS = 100  # resamples
_INTEGRATION_ERROR = 0.1  # in log-likelihood; resampling moves it by parameters / 2


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """Replicates of a fit. Errors and intervals use only those that `converged`."""

    fit: Fit
    replicates: Params  # each field has a leading axis of resamples, aligned with the fit
    converged: np.ndarray  # (resamples,): a finite optimum was reached
    parametric: bool
    seed: int
    warnings: tuple[str, ...] = ()

    @property
    def standard_errors(self) -> Params:
        """Standard deviations over the replicates, shaped like `Params`."""
        return Params(*(self._deviation(field) for field in self.replicates))

    @property
    def weighted_loading_errors(self) -> np.ndarray:
        """The same for the weighted loadings Λμ, (p, k)."""
        return self._deviation(weighted_loadings(self.replicates))

    def interval(self, level: float = 0.95) -> tuple[Params, Params]:
        """The lower and upper limits of percentile intervals."""
        low, high = zip(*(self._limits(field, level) for field in self.replicates), strict=True)
        return Params(*low), Params(*high)

    def weighted_loading_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The same for the weighted loadings Λμ."""
        return self._limits(weighted_loadings(self.replicates), level)

    def to_frame(self) -> "pd.DataFrame":
        """One row an estimate, with its standard error and 95 % interval."""
        return self.fit.to_frame(self)

    def __repr__(self) -> str:
        return f"Bootstrap(resamples={len(self.converged)}, converged={self.converged.sum()})"

    def _deviation(self, values: np.ndarray) -> np.ndarray:
        return values[self.converged].std(0, ddof=1)

    def _limits(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        tail = (1 - proportion("level", level)) / 2
        # The (B + 1)·p-th order statistic: the usual rule for bootstrap percentiles.
        low, high = np.quantile(values[self.converged], [tail, 1 - tail], 0, method="weibull")
        return low, high

    def _method(self) -> str:
        return (
            f"Standard errors and percentile intervals from the {self.converged.sum():,} of "
            f"{len(self.converged):,} {'' if self.parametric else 'non'}parametric bootstrap "
            f"resamples that converged (seed {self.seed})."
        )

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

    Args:
        fit: the model; a loaded one needs the `data` that it was fitted to.
        resamples: how many to draw.
        seed: decides the result.
        parametric: simulate the answers from the model, instead of drawing people again.
        batch_size: resamples held at a time, by default what fits in memory. It does not change
            the result.
        progress: whether to show a bar; by default, for long work in a terminal or notebook.
    """
    table, plan = fitted_data(fit, data), plan_of(fit)
    resamples = whole_number("resamples", resamples, least=2, most=limits.MAX_RESAMPLES)
    seed = whole_number("seed", seed, least=0)
    if batch_size is not None:
        whole_number("batch_size", batch_size)
    structure, sample, penalty = plan.structure, sample_of(table), penalty_of(fit.prior)
    start, free = plan.lanes([fit.params])
    rule = _cheapest_rule(fit, plan, structure.params(start[0]), sample)

    def objective(samples: list[Sample], lanes: int) -> Objective:
        return Objective(structure, samples, rule, penalty, lanes=lanes, precision=plan.precision)

    curvature = _curvature_at(objective([sample], 1), start)
    if parametric:
        sampler = replicates.simulator(table, fit.params, fit.link)
    else:
        sampler = replicates.resampler(table)
    climbs = []
    with progress_bar("Bootstrap", resamples, progress) as tick:
        for batch in replicates.batches(sampler, resamples, seed, batch_size):
            vectors, entries = (np.repeat(x, len(batch), 0) for x in (start, plan.entries(free)))
            climbs.append(
                maximise(
                    objective(batch, resamples),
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
    models = [like_fit(structure.params(vector), fit) for vector in climb.vectors]
    stopped = climb.status != Status.CONVERGED
    running = ~stopped & np.array([steepness(m, fit.link).max() > RUNAWAY for m in models])
    stacked = Params(*map(np.array, zip(*models, strict=True)))
    result = Bootstrap(fit, stacked, ~stopped & ~running, bool(parametric), seed)
    return _with_warnings(result, int(stopped.sum()), int(running.sum()))


def _cheapest_rule(fit: Fit, plan: Plan, params: Params, sample: Sample) -> Rule:
    """The smallest rule whose error is negligible beside the variation between resamples."""
    size = fit.computation.nodes
    coarse = accuracy.coarse_size(fit.factors)
    if plan.points is None and size > coarse:
        within = max(_INTEGRATION_ERROR, min(accuracy.tolerance(fit.log_likelihood), 0.5))
        size = accuracy.refine(
            params, *sample, fit.link, size=coarse, largest=size, within=within
        ).size
    return plan.rule(size)


def _curvature_at(objective: Objective, start: np.ndarray) -> Curvature:
    """The exact Hessian at the fit, made positive definite. It serves every resample."""
    values, axes = np.linalg.eigh(objective.hessian(start[0], np.eye(start.shape[1])))
    matrix = (axes * (np.abs(values) + 0.1 + 1e-7 * np.abs(values).max())) @ axes.T
    return lambda vectors, owners: np.repeat(matrix[None], len(vectors), 0)


def _with_warnings(result: Bootstrap, stopped: int, running: int) -> Bootstrap:
    total, messages = len(result.converged), []
    if stopped + running:
        messages.append(
            f"{stopped + running:,} of {total:,} resamples failed ({stopped:,} did not converge, "
            f"{running:,} had runaway loadings) and are left out, so the errors may be too small. "
            f"Use {'the default prior, or ' if result.fit.prior is None else ''}a smaller model."
        )
    if result.converged.sum() < 2:
        raise ModelError(f"The bootstrap has no result. {messages[0]}")
    messages += _off_centre(result)
    messages += doubts_about(result.fit, result.standard_errors)
    for message in messages:
        warn(message)
    return replace(result, warnings=tuple(messages))


def _off_centre(result: Bootstrap) -> Iterator[str]:
    """Percentile intervals assume that the replicates scatter around the estimate."""
    if result.converged.sum() < _ENOUGH_FOR_TAILS:
        return
    outside = [
        f"{record['parameter']} of {summary.label(record)}"
        for record in summary.estimates(result.fit, result)
        if not record["low"] - 1e-6 <= record["estimate"] <= record["high"] + 1e-6
    ]
    if outside:
        yield (
            f"The 95 % interval misses its own estimate for {plural(len(outside), 'value')}, such "
            f"as the {outside[0]}: the resamples are biased there, so do not rely on it. Use "
            "fewer factors or components, or `sample`."
        )
