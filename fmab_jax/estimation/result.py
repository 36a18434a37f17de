"""`Fit`: the record of a fitted model, and what it says about people."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.core.accuracy import generous_size
from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.params import Params, checked, weighted_loadings
from fmab_jax.core.posterior import Posterior, posterior
from fmab_jax.core.prior import Prior
from fmab_jax.core.quadrature import Rule, select_rule
from fmab_jax.core.rotation import Rotation, on_unrotated_nodes
from fmab_jax.core.structure import Structure, count_parameters
from fmab_jax.data import Coding, Data, read_like
from fmab_jax.display import Displayed, Section, as_text, factor_names
from fmab_jax.errors import DataError, ModelError
from fmab_jax.estimation import summary
from fmab_jax.options import choice

if TYPE_CHECKING:
    import pandas as pd


class Starts(NamedTuple):
    """What the multi-start search found."""

    tried: int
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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Displayed):
    """A fitted model. `fit` and `load` make one; analyses are functions that take one."""

    params: Params
    coding: Coding
    covariance: str = "full"
    link: str = "logit"
    free_loadings: np.ndarray | None = None
    prior: Prior | None = None
    rotation: Rotation | None = None
    log_likelihood: float = math.nan  # never includes the prior
    quadrature_error: float = math.nan
    n: float = 0.0
    weight_type: str = "none"
    converged: bool = False
    starts: Starts = Starts(0, (), 0)  # noqa: RUF009
    computation: Computation = Computation()  # noqa: RUF009
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    data: Data | None = None  # never saved

    def __post_init__(self) -> None:
        for array in (*self.params, self.free_loadings):
            if array is not None:
                array.setflags(write=False)

    @classmethod
    def from_params(
        cls,
        params: Params,
        *,
        item_names: Sequence[str] | None = None,
        link: str = "logit",
        notes: Sequence[str] = (),
    ) -> "Fit":
        """A model with given parameters, such as published ones, to score people or to save."""
        params = checked(params)
        p, q = params.loadings.shape
        names = [f"item{j + 1}" for j in range(p)] if item_names is None else list(item_names)
        if len(names) != p or len(set(names)) != p:
            raise ModelError(f"item_names must be {p} different names, one for each item.")
        return cls(
            params=params,
            coding=Coding.plain(tuple(map(str, names))),
            covariance="full" if params.covariances.any() else "zero",
            link=choice("link", link, LINKS),
            computation=Computation(nodes=generous_size(q), scoring_nodes=generous_size(q)),
            notes=tuple(notes),
        )

    @property
    def item_names(self) -> tuple[str, ...]:
        """The items, in the order of the rows of `params.loadings`."""
        return self.coding.item_names

    @property
    def factors(self) -> int:
        """q."""
        return self.params.loadings.shape[1]

    @property
    def components(self) -> int:
        """k. The components are numbered from 0, as `predict` returns them."""
        return len(self.params.weights)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return count_parameters(structure_of(self), self.free_loadings)

    @property
    def aic(self) -> float:
        """−2 logL + 2 · parameters."""
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """−2 logL + log n · parameters."""
        return -2 * self.log_likelihood + math.log(self.n or math.nan) * self.n_parameters

    @property
    def weighted_loadings(self) -> np.ndarray:
        """Λμ, shaped (p, k): how far each component shifts each item from its intercept."""
        return weighted_loadings(self.params)

    def predict(self, data: Any = None) -> Any:
        """Each row's most probable component, (n,).

        This and the next two methods take anything that `read` does, and by default the fitted
        data. They return NumPy arrays, or pandas objects if the rows have ids or an index.
        """
        table, result = self._posterior(data)
        return by_row(table, result.memberships.argmax(1), "component")

    def predict_proba(self, data: Any = None) -> Any:
        """Each row's probability of belonging to each component, (n, k)."""
        table, result = self._posterior(data)
        return by_row(table, result.memberships, range(self.components))

    def scores(self, data: Any = None, *, return_std: bool = False) -> Any:
        """Posterior means of the factors, (n, q); with `return_std`, also their deviations."""
        table, result = self._posterior(data)
        means, deviations = (by_row(table, x, factor_names(self.factors)) for x in result[2:])
        return (means, deviations) if return_std else means

    def predictions(self, data: Any = None) -> "pd.DataFrame":
        """One row a person: component, membership probabilities, scores and their deviations."""
        import pandas as pd

        table, result = self._posterior(data)
        names = [f"probability_{i}" for i in range(self.components)]
        names += [f"{kind}_{f}" for kind in ("score", "sd") for f in factor_names(self.factors)]
        frame = pd.DataFrame(np.hstack(result[1:])[table.row_pattern], table.index, names)
        frame.insert(0, "component", result.memberships.argmax(1)[table.row_pattern])
        return frame

    def summary(self, uncertainty: Any = None) -> str:
        """The fit as text, with the result of `standard_errors` or `bootstrap` if given."""
        return as_text(summary.sections(self, uncertainty))

    def to_frame(self, uncertainty: Any = None) -> "pd.DataFrame":
        """One row an estimate, with the result of `standard_errors` or `bootstrap` if given."""
        import pandas as pd

        return pd.DataFrame(summary.estimates(self, uncertainty)).astype({"component": "Int64"})

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, atomically and without any respondent's answers."""
        from fmab_jax.estimation.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return (
            f"Fit(items={len(self.item_names)}, factors={self.factors}, "
            f"components={self.components}, log_likelihood={self.log_likelihood:.3f}, "
            f"converged={self.converged})"
        )

    def _sections(self) -> list[Section]:
        return summary.sections(self, None)

    def _posterior(self, data: Any) -> tuple[Data, Posterior]:
        table = data_of(self, data)
        return table, posterior_of(self, table.patterns, moments=True)


def structure_of(fit: Fit) -> Structure:
    """The structure of the model that `fit` holds. Refuses anything that is not a `Fit`."""
    if not isinstance(fit, Fit):
        raise ModelError(f"Expected a Fit, from `fit` or `load`; got {type(fit).__name__}.")
    shape = len(fit.params.intercepts), fit.factors, fit.components
    return Structure(*shape, fit.covariance, fit.link, fit.free_loadings is not None)


def scoring_rule(fit: Fit) -> Rule:
    """The rule that scores people: the user's own, or one that the fit found accurate."""
    how = fit.computation
    return select_rule(
        fit.factors, how.points, 1 if fit.covariance == "zero" else how.scoring_nodes
    )


def posterior_of(fit: Fit, patterns: np.ndarray, *, moments: bool = False) -> Posterior:
    """What each of `patterns` says under `fit`."""
    model = on_unrotated_nodes(fit.params) if fit.rotation else fit.params
    return posterior(model, patterns, scoring_rule(fit), fit.link, moments=moments)


def fitted_data(fit: Fit, data: Any = None) -> Data:
    """`data_of`, for analyses that hold only on the data that the model was fitted to."""
    table = data_of(fit, data)
    if table is not fit.data:
        value = table.counts @ posterior_of(fit, table.patterns).log_probabilities
        # With many factors the scoring rule is coarser than the one behind the reported value.
        allowed = 0.05 + abs(value) * (1e-4 if fit.factors > 3 else 1e-5) + fit.quadrature_error
        if not (math.isclose(table.n, fit.n) and abs(value - fit.log_likelihood) <= allowed):
            raise DataError(
                "These are not the data that the model was fitted to: they give "
                f"n = {table.n:,.0f} and a log-likelihood of {value:.2f}, against {fit.n:,.0f} and "
                f"{fit.log_likelihood:.2f}. Pass the same rows and weights, or fit these."
            )
    return table


def data_of(fit: Fit, data: Any = None) -> Data:
    """`data` with the fit's items and coding, or by default the data that it was fitted to."""
    structure_of(fit)
    if data is not None and data is not fit.data:
        return read_like(data, fit.coding)
    if fit.data is None:
        raise DataError("A loaded model holds no answers. Pass the data as well, with data=.")
    return fit.data


def by_row(table: Data, by_pattern: np.ndarray, names: Any) -> Any:
    """Each row's entry of `by_pattern`; in pandas, under `names`, if the rows have an index."""
    values = by_pattern[table.row_pattern]
    if table.index is None:
        return values
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index=table.index, name=names)
    return pd.DataFrame(values, index=table.index, columns=names)
