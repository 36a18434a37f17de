"""What an item type provides. No other part of the library asks what type an item is.

For every type, log P(answer | predictor) is linear in a few statistics of the answer:

    log P(y) = base + statistics(y) · coefficients + constant(y)

where `table` gives the base and the coefficients at any nodes. An item has one linear predictor
(a nominal item has several), and may have `ancillary` parameters beside its intercept and loadings,
such as the gaps between its thresholds. They are unconstrained.

Methods serve many items of one kind at a time, in NumPy or in JAX. Their arguments are shaped

    predictor  (predictors, items, *cells)
    ancillary  (n_ancillary, items, *cells), which broadcasts; None if there are none
    means      (statistics, items, *cells): averages of the statistics over people
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fmab_jax.model.items.links import LATENT_VARIANCES, LINKS, quantile, special
from fmab_jax.runtime.matrices import Array, namespace


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """What an item has beside its intercept and loadings, as users see it."""

    name: str  # of one value, in tables
    field: str  # of `Params`
    title: str
    op: str = ""  # in the parameter table; by default its name
    several: bool = False  # whether an item may have more values than one
    replaces_intercept: bool = False  # so that there is one more value than `n_ancillary`
    unit_power: int = 0  # of the item's unit, if it has one
    bounds: tuple[float, float] = (-math.inf, math.inf)
    reaches_bound: bool = False  # whether an estimate may come to rest on the lower one
    varies_with: str = "intercepts"  # the word of `varying=` that covers it

    def __post_init__(self) -> None:
        object.__setattr__(self, "op", self.op or self.name)

    @property
    def axes(self) -> tuple[str, ...]:
        """Those of its field."""
        return ("row", self.name) if self.several else ("row",)


# Both are filled as types are defined: each type by its name, and the axes of each field of
# `Params` that a type declares. The first two fields keep their order in a pytree.
TYPES: dict[str, type["Item"]] = {}
ANCILLARY_FIELDS: dict[str, tuple[str, ...]] = {"thresholds": (), "residual_variances": ()}


def parameters() -> dict[str, Parameter]:
    """Every parameter that an item type declares, by its field."""
    declared = {kind.parameter.field: kind.parameter for kind in TYPES.values() if kind.parameter}
    return {field: declared[field] for field in ANCILLARY_FIELDS}


THRESHOLDS = Parameter(
    name="threshold",
    field="thresholds",
    title="Thresholds",
    op="|",
    several=True,
    replaces_intercept=True,
)


@dataclass(frozen=True)
class Item:
    """One item's type, with the places of its categories on their scale if it has any."""

    steps: tuple[int, ...] = ()

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ()  # the values of `link=` that it takes; () if it has none
    parameter: ClassVar[Parameter | None] = None  # as which its ancillary parameters are reported
    closed_form: ClassVar[bool] = False  # jointly normal with the factors, so it needs no nodes
    has_units: ClassVar[bool] = False  # the user's, which its predictor shares
    decimal: ClassVar[bool] = False  # any number is an answer, and it has a density
    log_concave: ClassVar[bool] = True  # in its predictors, so that a posterior has one mode

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TYPES[cls.name] = cls
            if cls.parameter:
                ANCILLARY_FIELDS[cls.parameter.field] = cls.parameter.axes

    @property
    def field(self) -> str | None:
        """The field of `Params` that holds its `parameter`."""
        return self.parameter.field if self.parameter else None

    @property
    def has_intercept(self) -> bool:
        """Whether an intercept is reported, as it is unless thresholds take its place."""
        return not (self.parameter and self.parameter.replaces_intercept)

    @property
    def n_values(self) -> int:
        """How many values its `parameter` has."""
        return self.n_ancillary + (not self.has_intercept)

    @property
    def ordered(self) -> bool:
        """Whether its answers lie on a scale, so that their mean has a meaning."""
        return True

    @property
    def categories(self) -> int:
        """How many answers are possible; 0 if there is no such number."""
        return len(self.steps)

    @property
    def predictors(self) -> int:
        """Its rows in the intercepts and the loadings."""
        return 1

    @property
    def n_ancillary(self) -> int:
        """Its parameters beside intercepts and loadings."""
        return 1 if self.parameter else 0

    @property
    def n_statistics(self) -> int:
        """How many statistics an answer has."""
        return self.statistics(np.zeros((1, 1))).shape[1]

    def unit(self, link: str) -> float:
        """What one unit of its predictor is worth in logits."""
        return LINKS[link] if link in self.links else 1.0

    # The likelihood

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        """Whether each number is a possible answer."""
        raise NotImplementedError

    def statistics(self, y: Array) -> Array:
        """Answers (people, items) as (people, statistics, items). An answer of 0 gives zeros."""
        raise NotImplementedError

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        """The base (items, *cells) and the coefficients (statistics, items, *cells)."""
        raise NotImplementedError

    def constant(self, y: Array) -> Array | None:
        """The part of log P(y) that no parameter changes, if there is one."""
        return None

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        """log P(y), for answers that broadcast to (items, *cells)."""
        raise NotImplementedError

    def expected(self, predictor: Array, ancillary: Array, link: str) -> Array:
        """The statistics' expectations, (statistics, items, *cells)."""
        raise NotImplementedError

    def at_most(self, y: np.ndarray, predictor: np.ndarray, ancillary: Array) -> np.ndarray:
        """P(answer ≤ y), of a type without categories. The checks of fit cut it into ranges."""
        raise NotImplementedError

    def is_canonical(self, link: str) -> bool:
        """Whether its one coefficient is the predictor, and its base has a bounded slope."""
        return False

    def draw(self, uniform: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        """Answers from uniform random numbers, both (items, *cells)."""
        raise NotImplementedError

    # The prior

    def locations(self, intercepts: Array, ancillary: Array) -> Array:
        """The values that get the prior of an intercept, (any, items, *cells)."""
        return intercepts

    def ancillary_log_prior(self, ancillary: Array, penalty: Any) -> Array:
        """The rest of the log-prior of its ancillary parameters, (items, *cells)."""
        return 0 * ancillary[0]

    def ancillary_log_density(self, ancillary: Array, prior: Any) -> Array:
        """The same under the proper `prior` of `sample`, with the Jacobian, for each parameter."""
        raise NotImplementedError

    def from_prior(
        self, locations: np.ndarray, prior: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Intercepts and ancillary parameters from that `prior`, given independent `locations`."""
        return locations, None

    @property
    def n_locations(self) -> int:
        """How many `locations` it has."""
        return self.predictors if self.has_intercept else self.n_values

    # Starting values (NumPy)

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The intercepts and ancillary parameters that give these `means` with no factors."""
        raise NotImplementedError

    def scores(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Answers (people, items) as numbers that rise with each predictor, (people, ·, items)."""
        return y[:, None]

    def hermite(self, means: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E[score · x] and E[score · (x² − 1)], where a standard normal x lies behind the score.

        `deviation` is the scores' standard deviation, (predictors, items).
        """
        return deviation, np.zeros_like(deviation)

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Rough intercepts, ancillary parameters, and the loading per unit of a standardised one.

        The factors leave x a standard deviation of `residual`, (predictors, items).
        """
        return *self.independent(means, link), deviation

    # Reporting

    def reported(self, intercepts: Array, ancillary: Array) -> tuple[Array, Array]:
        """The intercepts as they are reported, and the values of `field`, (values, items, ·)."""
        return intercepts, ancillary

    def unconstrained(self, intercepts: Array, values: Array) -> tuple[Array, Array]:
        """The inverse of `reported`."""
        return intercepts, values

    def check(self, values: np.ndarray) -> str | None:
        """What is wrong with these values of `field`, if anything."""
        return None

    def latent_variance(self, ancillary: Array, link: str) -> Array | None:
        """The residual variance of a continuous response behind the answer, if there is one."""
        return None


@dataclass(frozen=True)
class Categorical(Item):
    """Answers 0, 1, ..., whose statistics are an indicator of each category but the first."""

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        """log P(each category), (categories, items, *cells)."""
        raise NotImplementedError

    def chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        """P(each category), (categories, items, *cells)."""
        return namespace(predictor).exp(self.log_chances(predictor, ancillary, link))

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        return np.isin(y, range(self.categories))

    def statistics(self, y: Array) -> Array:
        return y[:, None] == np.arange(1, self.categories, dtype=y.dtype)[:, None]

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        logs = self.log_chances(predictor, ancillary, link)
        return logs[0], logs[1:] - logs[0]

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        logs = self.log_chances(predictor, ancillary, link)
        return ((y == self.each(logs)) * logs).sum(0)

    def expected(self, predictor: Array, ancillary: Array, link: str) -> Array:
        return self.chances(predictor, ancillary, link)[1:]

    def draw(self, uniform: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        at_least = self.chances(predictor, ancillary, link)[:0:-1].cumsum(0)
        return (uniform < at_least).sum(0).astype(np.int8)

    def each(self, like: Array, values: Any = None) -> np.ndarray:
        """The categories' numbers, or their `values`, along the first axis of `like`."""
        values = range(self.categories) if values is None else values
        return np.array(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))

    def shares(self, means: np.ndarray) -> np.ndarray:
        """Every category's share, the first one's included."""
        return np.maximum(np.concatenate([1 - means.sum(0, keepdims=True), means]), 1e-9)


@dataclass(frozen=True)
class Cumulative(Categorical):
    """Categories that cut a continuous response, the predictor plus noise from F, into pieces."""

    links = tuple(LINKS)

    def cuts(self, means: np.ndarray, link: str) -> np.ndarray:
        """Where the response must be cut to give these `means`, (categories − 1, items, ·)."""
        shares = self.shares(means)
        return quantile((shares.cumsum(0) / shares.sum(0))[:-1], link)

    def hermite(self, means: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.cuts(means, "probit")
        density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
        return density.sum(0, keepdims=True), (cuts * density).sum(0, keepdims=True)

    def latent_variance(self, ancillary: Array, link: str) -> Array:
        return LATENT_VARIANCES[link]


def log_softmax(logits: Array) -> Array:
    """Log-probabilities along the first axis."""
    return logits - special(logits).logsumexp(logits, axis=0)


def with_zero(values: Array) -> Array:
    """`values` after a row of zeros."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros((1, *values.shape[1:]), values.dtype), values])
