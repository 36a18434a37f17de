"""What a fitted model consists of, and what follows from that alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data import Coding, Data
from fmab_jax.errors import ModelError
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.sandwich import scaling_correction
from fmab_jax.model.mixture import mean_membership, weighted_loadings
from fmab_jax.model.normalisation import standardized
from fmab_jax.model.params import Params
from fmab_jax.model.prior import Prior
from fmab_jax.model.rotation import Rotation
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.directions import count_parameters
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.units import units_of
from fmab_jax.runtime.precision import resolve
from fmab_jax.specification import axis_names as labels
from fmab_jax.specification.model_options import OF_PARAMS, options_of, structure_for
from fmab_jax.specification.request import Specification
from fmab_jax.specification.row_names import Words, words_of
from fmab_jax.specification.rows import Row
from fmab_jax.specification.to_rows import rows_of

# The fields that are also options of `fit`, beside the numbers of factors and components.
MODEL_FIELDS = (
    "covariance",
    "link",
    "free_loadings",
    "varying",
    "equal_loadings",
    "membership_on",
    "factors_on",
    "items_on",
    *OF_PARAMS,
)


class Starts(NamedTuple):
    """This is what the search from several starts found."""

    tried: int  # how many starts there were
    log_likelihoods: tuple[float, ...]  # of the starts that were run to the end, best first
    at_best: int  # how many of those reached the best value


class Computation(NamedTuple):
    """How a fit was computed."""

    seed: int = 0
    method: str = "auto"
    precision: str = "auto"
    points: int | None = None  # Gauss-Hermite points per factor, if the user fixed them
    nodes: int = 0  # per component, in the rule that was optimised
    scoring_nodes: int = 0  # per component, in the rule that scores people
    gradient: float = math.nan  # the largest |gradient| / √n at the estimates
    moving: bool = False  # whether factor effects moved the nodes, and did not merely reweight them
    scheme: str = "shared"  # or "centred" on each person, or "nested" for a bifactor model


class Survey(NamedTuple):
    """What a fit keeps of survey weights or a design."""

    design: str  # such as "30 clusters in 15 strata"; empty for weights alone
    lonely_strata: int  # those with one cluster
    scaling_correction: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """The fields of a `Fit`."""

    params: Params
    coding: Coding
    covariance: str = "full"
    link: str = "logit"
    free_loadings: np.ndarray | None = None  # (items, q), if the model is confirmatory
    factor_names: tuple[str, ...] = ()
    varying: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the items of each kind
    equal_loadings: bool = False
    membership_on: tuple[str, ...] = ()
    factors_on: tuple[str, ...] = ()
    items_on: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    prior: Prior | None = None
    rotation: Rotation | None = None
    log_likelihood: float = math.nan
    quadrature_error: float = math.nan
    n: float = 0.0
    weight_type: str = "none"
    survey: Survey | None = None
    mean_shares: tuple[float, ...] = ()  # over the fitted people, if covariates affect membership
    assigned: tuple[float, ...] = ()  # the people whose most probable latent component each is
    mean_probabilities: tuple[tuple[float, ...], ...] = ()  # a row for those assigned to each
    entropy: float = math.nan
    converged: bool = False
    starts: Starts = Starts(0, (), 0)  # noqa: RUF009
    computation: Computation = Computation()  # noqa: RUF009
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    data: Data | None = None
    _table: ParameterTable | None = None  # where it says more than the options do

    def __post_init__(self) -> None:
        for array in (*self.params._asdict().values(), self.free_loadings):
            if array is not None:
                array.setflags(write=False)
        if not self.factor_names:
            object.__setattr__(self, "factor_names", labels.names_of_factors(self.factors))

    @property
    def item_names(self) -> tuple[str, ...]:
        """The items, in the order of the rows of `params.loadings`."""
        return self.coding.item_names

    @property
    def item_types(self) -> tuple[str, ...]:
        """The name of each item's type."""
        return self.params.item_types

    @property
    def row_names(self) -> tuple[str, ...]:
        """The rows of `params.loadings`: the items, of which a nominal one has several."""
        return labels.row_names(self.coding)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The columns of the effects in `params`."""
        return labels.covariate_names(self.coding)

    @property
    def component_labels(self) -> tuple[Any, ...]:
        """The known groups' labels, the names from `relabel`, or else the components' numbers."""
        return labels.component_labels(self.coding, self.components)

    @property
    def known_groups(self) -> str | None:
        """The column whose values are the components, if there is one."""
        return None if self.coding.groups is None or self.within else self.coding.groups.name

    @property
    def within(self) -> str | None:
        """The column each of whose groups has latent classes of its own, if there is one."""
        return self.coding.groups.name if self.coding.groups and self.params.within > 1 else None

    @property
    def correlated_residuals(self) -> bool:
        """Whether the residuals of any continuous items may covary."""
        if self._table is not None:
            return self._table.correlated_residuals
        return self.params.residual_covariances is not None

    @property
    def shape(self) -> str:
        """The shape of the factors' distribution within a component: "normal" or "skewed"."""
        return "normal" if self.params.skewness is None else "skewed"

    @property
    def floor(self) -> bool:
        """Whether the model has a class at the floor. Its share is `params.floor`."""
        return self.params.floor is not None

    @property
    def ceiling(self) -> bool:
        """Whether the model has a class at the ceiling. Its share is `params.ceiling`."""
        return self.params.ceiling is not None

    @property
    def factors(self) -> int:
        """The number of factors, q."""
        return self.params.loadings.shape[-1]

    @property
    def components(self) -> int:
        """The number of components, k. Latent ones are numbered from 0, as in `predict`."""
        return len(self.params.weights)

    @property
    def shares(self) -> np.ndarray:
        """Each component's share of the people. Without `membership_on`, these are the weights."""
        return np.array(self.mean_shares or self.params.weights)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return count_parameters(self._structure)

    @cached_property
    def scaling_correction(self) -> float:
        """tr(H⁻¹V) / parameters, as Mplus reports it. NaN if it needs data that are not here."""
        if self.survey is not None:
            return self.survey.scaling_correction
        if self.data is None:
            return math.nan
        plan = plan_of(self, self.data)
        return scaling_correction(plan, self.data, self.params, plan.rule(self.computation.nodes))

    @property
    def effective_parameters(self) -> float:
        """What the criteria charge for: with a survey, parameters times `scaling_correction`."""
        return self.n_parameters * (1 if self.survey is None else self.scaling_correction)

    @property
    def aic(self) -> float:
        """Akaike's information criterion: −2 logL + 2 · effective parameters."""
        return -2 * self.log_likelihood + 2 * self.effective_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: −2 logL + log n · effective parameters."""
        return -2 * self.log_likelihood + math.log(self.n or math.nan) * self.effective_parameters

    @property
    def weighted_loadings(self) -> np.ndarray:
        """Λμ, shaped (p, k): how far each component shifts each item from its intercept."""
        return weighted_loadings(self.params)

    @cached_property
    def _structure(self) -> ParameterTable:
        if self._table is not None:
            return self._table
        options = {name: getattr(self, name) for name in MODEL_FIELDS}
        return structure_for(
            self.coding, Specification(factors=self.factors, components=self.components, **options)
        )

    def _rows(self, params: Params | None = None) -> tuple[Row, ...]:
        """The parameter table, or that at other `params`. A rotation that it forbids is undone."""
        structure, params = self._structure, self.params if params is None else params
        if self.rotation and not structure.allows(structure.entries_of(params)):
            params = standardized(params, structure)
        return rows_of(structure, params, self._words)

    @property
    def _words(self) -> Words:
        return words_of(self._structure, self.coding, self.factor_names)


def fields_of(structure: ParameterTable, coding: Coding) -> dict[str, Any]:
    """The fields of a `Record` that describe its model."""
    options = {
        name: x for name, x in options_of(structure, coding).items() if name not in OF_PARAMS
    }
    said = not (structure.constrained or structure.labels or structure.within > 1)
    return options | {"_table": None if said else structure}


def structure_of(fit: Record) -> ParameterTable:
    """The description of the model that `fit` holds. Refuses anything that is not a `Fit`."""
    if not isinstance(fit, Record):
        raise ModelError(f"Expected a Fit, from `fit` or `load`; got {type(fit).__name__}.")
    return fit._structure


def plan_of(fit: Record, table: Data) -> Plan:
    """The plan that would fit the model to its `table` again."""
    structure, how = structure_of(fit), fit.computation
    units = units_of(structure, sample_of(table))
    return Plan(
        units.standard_table(structure),
        fit.factor_names,
        units,
        fit.prior,
        how.points,
        "auto",
        resolve(how.precision),
        max(fit.starts.tried, 1),
        how.seed,
        how.moving,
        how.scheme,
    )


def mean_shares(params: Params, table: Data) -> np.ndarray:
    """P(component | covariates), averaged over the people of `table`."""
    return mean_membership(params, sample_of(table))
