"""Standard errors and intervals of any function of a fit's parameters.

The delta method and the bootstrap both supply models that lie around the estimates. A function's
values at those models give its errors and intervals.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.items import parameters
from fmab_jax.model.params import EXTREMES, Params, on_bounds
from fmab_jax.options import proportion
from fmab_jax.results.record import Record

# The least and the greatest possible value. Either may be infinite, or an array.
Bounds = tuple[Any, Any] | None
PROBABILITY, CORRELATION = (0.0, 1.0), (-1.0, 1.0)
_ROUNDING = 16 * np.finfo(float).eps


class Intervals(NamedTuple):
    """Standard errors and the limits of intervals, each shaped like the estimate."""

    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Variation:
    """Models around the `estimates`, reported like them. Subclasses say how they were chosen."""

    estimates: Params
    models: Params  # each field has a leading axis
    shares: np.ndarray | None  # (models, k), over the fitted people, if covariates affect them
    df: float  # of the survey's design; infinite without one
    method: str  # a sentence for the summary

    def intervals(
        self, estimate: np.ndarray, values: np.ndarray, bounds: Bounds = None, level: float = 0.95
    ) -> Intervals:
        """The errors and intervals of an `estimate` that takes these `values` at the models."""
        raise NotImplementedError

    def covariance_of(self, values: np.ndarray) -> np.ndarray:
        """The covariance matrix of some functions, from their `values` (models, functions)."""
        raise NotImplementedError

    def of_field(self, name: str, estimate: np.ndarray) -> Intervals:
        """The errors and intervals of one field of the parameters."""
        intervals = self.intervals(
            estimate, getattr(self.models, name), bounds_of(name, self.estimates)
        )
        return Intervals(*np.where(self.undefined().get(name, False), np.nan, intervals))

    def undefined(self) -> dict[str, np.ndarray]:
        """By field, the estimates whose errors this method cannot give."""
        return {}


@dataclass(frozen=True, eq=False)
class Linearised(Variation):
    """The delta method. The models lie a small step up, and then down, each of some directions."""

    step: float
    flat: np.ndarray  # the directions that the data do not pin down
    floor: float  # the curvature below which a direction is flat
    covariance: np.ndarray  # of the estimates along the other directions

    def intervals(
        self, estimate: np.ndarray, values: np.ndarray, bounds: Bounds = None, level: float = 0.95
    ) -> Intervals:
        up, down = values.reshape(2, len(self.flat), np.size(estimate))
        fixed = (np.abs(up - down) <= _ROUNDING * np.abs(up)).all(0)
        slopes = np.where(fixed, 0, up - down) / (2 * self.step)
        firm = slopes[~self.flat]
        errors = np.sqrt(np.maximum((firm * (self.covariance @ firm)).sum(0), 0))
        errors[np.linalg.norm(slopes[self.flat], axis=0) / math.sqrt(self.floor) > errors] = np.nan
        return normal_intervals(
            estimate, errors.reshape(np.shape(estimate)), bounds, level, self.df
        )

    def covariance_of(self, values: np.ndarray) -> np.ndarray:
        up, down = np.split(values, 2)
        slopes = (up - down)[~self.flat] / (2 * self.step)
        return slopes.T @ self.covariance @ slopes

    def undefined(self) -> dict[str, np.ndarray]:
        """Free parameters that rest on a bound, where an estimate is far from normal."""
        return {
            name: resting & (np.ptp(getattr(self.models, name), axis=0) > 0)
            for name, resting in on_bounds(self.estimates).items()
        }


@dataclass(frozen=True, eq=False)
class Resampled(Variation):
    """The bootstrap. The models are its replicates."""

    def intervals(
        self, estimate: np.ndarray, values: np.ndarray, bounds: Bounds = None, level: float = 0.95
    ) -> Intervals:
        tail = (1 - proportion("level", level)) / 2
        # The (B + 1)·p-th order statistic: the usual rule for bootstrap percentiles.
        limits = np.quantile(values, [tail, 1 - tail], 0, method="weibull")
        if math.isfinite(self.df):  # percentiles take the variance as known, as z does and t not
            scale, stretch = _Scale.of(bounds), critical(level, self.df) / critical(level)
            with np.errstate(all="ignore"):
                centre = scale.line(estimate)
                wider = scale.back(centre + stretch * (scale.line(limits) - centre))
            limits = np.where(np.isnan(wider) | (limits == estimate), limits, wider)
        return Intervals(values.std(0, ddof=1), *limits)

    def covariance_of(self, values: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.cov(values.T))


class Errors(Params):
    """Standard errors, shaped like the estimates, with what gives those of functions of them.

    A changed copy is a plain `Params`.
    """

    _variation: Linearised | None = None
    _summary: Callable[["Errors"], Any] | None = None

    def _repr_html_(self) -> str | None:
        return None if self._summary is None else self._summary(self)._repr_html_()

    @classmethod
    def of(cls, variation: Linearised, summary: Any = None) -> "Errors":
        """The errors of the parameters themselves. A notebook shows them in a fit's `summary`."""
        fields = variation.estimates._asdict().items()
        plain = variation.estimates._replace(
            **{name: variation.of_field(name, x).standard_error for name, x in fields}
        )
        errors = tuple.__new__(cls, plain)
        vars(errors).update(vars(plain), _variation=variation, _summary=summary)
        return errors


def intervals_of(
    fit: Record,
    uncertainty: Any,
    function: Callable[[Params], Any],
    bounds: Bounds = None,
    level: float = 0.95,
) -> Intervals:
    """The errors and intervals of `function(fit.params)`, an array of any shape.

    Intervals stay within the `bounds`. All is NaN if `uncertainty` is a plain `Params`, which does
    not say how the estimates vary together.
    """
    variation, estimate = variation_of(fit, uncertainty), np.asarray(function(fit.params), float)
    if variation is None:
        return unknown_intervals(estimate)
    values = np.array([function(model) for model in unstacked(variation.models)], float)
    return variation.intervals(estimate, values, bounds, level)


def variation_of(fit: Record, uncertainty: Any) -> Variation | None:
    """What `standard_errors` or `bootstrap` found for this fit; None for a plain `Params`."""
    variation = getattr(uncertainty, "_variation", None)
    compared = uncertainty if variation is None else variation.estimates
    ours, theirs = fit.params._asdict(), compared._asdict() if isinstance(compared, Params) else {}
    if not all(
        name in theirs
        and np.shape(theirs[name]) == x.shape
        and (variation is None or np.allclose(theirs[name], x, 0.01, 0.01, equal_nan=True))
        for name, x in ours.items()
        if name != "covariate_means"
    ):
        raise ModelError("uncertainty must be what standard_errors or bootstrap gave for this fit.")
    return variation


def required_variation(fit: Record, uncertainty: Any) -> Variation:
    """`variation_of`, for an analysis that cannot do without."""
    if (variation := variation_of(fit, uncertainty)) is None:
        raise ModelError(
            "A plain Params does not say how the estimates vary together. Pass the result of "
            "standard_errors or bootstrap unchanged."
        )
    return variation


def normal_intervals(
    estimate: np.ndarray,
    errors: np.ndarray,
    bounds: Bounds = None,
    level: float = 0.95,
    df: float = math.inf,
) -> Intervals:
    """Normal or t intervals, symmetric on the log scale with one bound and the logit with two."""
    scale, reach = _Scale.of(bounds), critical(level, df) * np.array([-errors, errors])
    with np.errstate(all="ignore"):
        limits = scale.back(scale.line(estimate) + reach * scale.slope(estimate))
    on_edge = np.isnan(limits) | (reach == 0)
    return Intervals(errors, *np.where(on_edge, np.clip(estimate + reach, *scale), limits))


def symmetric_where_possible(estimate: np.ndarray, errors: np.ndarray, bounds: Bounds) -> Intervals:
    """Symmetric intervals, but `normal_intervals` for those that would leave the `bounds`."""
    plain, (least, most) = normal_intervals(estimate, errors), _Scale.of(bounds)
    outside = (plain.low < least) | (plain.high > most)
    return Intervals(*np.where(outside, normal_intervals(estimate, errors, bounds), plain))


def unknown_intervals(estimate: np.ndarray) -> Intervals:
    """NaN throughout."""
    return Intervals(*np.full((3, *estimate.shape), np.nan))


def critical(level: float, df: float = math.inf) -> float:
    """How many standard errors an interval reaches to either side."""
    upper = (1 + proportion("level", level)) / 2
    if math.isinf(df):
        return NormalDist().inv_cdf(upper)
    from scipy.special import stdtrit

    return float(stdtrit(df, upper))


def bounds_of(name: str, params: Params) -> Bounds:
    """The range of one field of `params`."""
    if name == "covariances":
        return np.where(np.eye(params.means.shape[-1]), 0, -np.inf), np.inf
    if parameter := parameters().get(name):
        return parameter.bounds
    return PROBABILITY if name in ("weights", *EXTREMES) else None


def stacked(models: Sequence[Params], estimates: Params) -> Params:
    """`models` along a leading axis. The moments that standardising fixes lose their rounding."""
    stack = models[0]._map(lambda *fields: np.array(fields), *models[1:])
    for name in ("means", "covariances"):
        values, estimate = getattr(stack, name), getattr(estimates, name)
        np.copyto(values, estimate, where=(np.abs(values - estimate) < 1e-13).all(0))
    return stack


def unstacked(stack: Params) -> Iterator[Params]:
    """The inverse of `stacked`."""
    return (stack._map(itemgetter(i)) for i in range(len(stack.weights)))


class _Scale(NamedTuple):
    """A map of a range onto the whole line: log (x − least) − log (most − x), or what is finite."""

    least: Any
    most: Any

    @classmethod
    def of(cls, bounds: Bounds) -> "_Scale":
        return cls(*(bounds or (-np.inf, np.inf)))

    def line(self, x: np.ndarray) -> np.ndarray:
        lower, upper = np.log(x - self.least), -np.log(self.most - x)
        return self._by_case(lower + upper, lower, upper, x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        lower, upper = np.divide(1, x - self.least), np.divide(1, self.most - x)
        return self._by_case(lower + upper, lower, upper, 1.0)

    def back(self, u: np.ndarray) -> np.ndarray:
        between = self.least + (self.most - self.least) / (1 + np.exp(-u))
        return self._by_case(between, self.least + np.exp(u), self.most - np.exp(-u), u)

    def _by_case(self, both: Any, lower: Any, upper: Any, neither: Any) -> np.ndarray:
        below, above = np.isfinite(self.least), np.isfinite(self.most)
        return np.where(below, np.where(above, both, lower), np.where(above, upper, neither))
