"""`Fit`: a fitted model, with the methods that users call."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.display import Displayed, Section, Summary
from fmab_jax.integration.posterior import Posterior
from fmab_jax.model.params import Params
from fmab_jax.results import (
    defined_parameters,
    factor_scores,
    profiles,
    relabelling,
    storage,
    summary,
)
from fmab_jax.results.estimates import estimates
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.from_params import fields_from_params
from fmab_jax.results.plausible_values import plausible_values
from fmab_jax.results.record import Record, structure_of
from fmab_jax.results.scoring import by_row, extremes_of, is_labelled, labelled, posterior_of
from fmab_jax.specification.text.to_text import text_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Record, Displayed):
    """A `Fit` is a fitted model. `fit` and `load` make one, and the analyses take one.

    It keeps the model's options of `fit` under their names, and also these.

    Attributes:
        params: The estimates.
        log_likelihood: It never includes the prior.
        quadrature_error: How far numerical integration may have left the log-likelihood off.
        n: The number of people.
        entropy: How sharply latent components are told apart, from 0 to 1.
        converged: Whether the search ended at an optimum.
        starts: What the starts found.
        warnings: What is in doubt, with its remedy.
        notes: What was assumed or left out.
        coding: What the raw answers mean; `coding.describe()` puts it in words.
        computation: The seed, method, precision and nodes that were used.
        data: The fitted `Data`; None once the model has been saved and loaded.
    """

    @classmethod
    def from_params(
        cls,
        params: Params,
        *,
        item_names: Sequence[str] | None = None,
        link: str = "logit",
        notes: Sequence[str] = (),
        covariate_names: Sequence[str] | None = None,
        categories: Any = None,
    ) -> "Fit":
        """Make a model from given parameters, such as published ones, to score people or to save.

        `categories` lists the answers from lowest to highest, such as `[1, 2, 3, 4, 5]`: one list,
        or a dict by item. Without it, an item's categories are numbered from 0.
        """
        fields = fields_from_params(params, item_names, covariate_names, categories)
        model = cls(**fields, link=link, notes=tuple(notes))
        structure_of(model)  # refuses a link that the items do not take
        return model

    def predict(self, data: Any = None) -> Any:
        """Return each row's most probable component, (n,): its number, or its label if it has one.

        This method, `predict_proba` and `scores` take anything that `read` does, and by default the
        fitted data. They return NumPy arrays, or pandas objects if the rows have ids or an index. A
        row that lacks a covariate gets NaN, and here −1, or None among labels.
        """
        table, result = self._posterior(data)
        return by_row(table, self._most_probable(result), "component")

    def predict_proba(self, data: Any = None) -> Any:
        """Return each row's probability of belonging to each component, (n, k).

        With a floor or a ceiling, these are the probabilities if the person is not there.
        """
        table, result = self._posterior(data)
        names = self.component_labels if is_labelled(self) else range(self.components)
        return by_row(table, result.memberships, names)

    def scores(self, data: Any = None, *, return_std: bool = False, method: str = "eap") -> Any:
        """Return factor scores, (n, q), and with `return_std` their deviations or errors too.

        `method` is "eap" for the posterior mean, "map" for the posterior mode, or "wle" for Warm's
        weighted likelihood estimate, which is not pulled toward the mean. In a mixture, the last
        two take each person's most probable component as known.

        Examples:
            >>> import fmab_jax as fmab
            >>> fit = fmab.fit(fmab.verbal_aggression())
            >>> scores, errors = fit.scores(method="wle", return_std=True)
        """
        table = data_of(self, data)
        found = factor_scores.scores(self, table, method)
        means, deviations = (by_row(table, x, list(self.factor_names)) for x in found)
        return (means, deviations) if return_std else means

    def sum_scores(self) -> "pd.DataFrame":
        """Return a conversion table: each `sum` of answers, its `score` and its `standard_error`.

        They are the factor's posterior mean and deviation, given only that sum. An answer counts
        as its number, or else as its place from 0, and a reversed item the other way round. Each of
        several named factors has the sums of its own items. Any covariates are at their means.
        """
        return factor_scores.sum_scores(self)

    def predictions(self, data: Any = None) -> "pd.DataFrame":
        """Return each row's component, membership probabilities, scores and their deviations.

        With a floor or a ceiling, the last columns have its probability, and the others describe
        the person if they are not there.
        """
        import pandas as pd

        table, result = self._posterior(data)
        extremes = extremes_of(self, table, result)
        names = [f"probability_{label}" for label in self.component_labels]
        names += [f"{kind}_{name}" for kind in ("score", "sd") for name in self.factor_names]
        names += [f"probability_{name}" for name in extremes]
        columns = np.column_stack([*result[1:], *extremes.values()])
        frame = pd.DataFrame(columns[table.row_pattern], table.index, names)
        frame.insert(0, "component", self._most_probable(result)[table.row_pattern])
        return frame

    def plausible_values(self, m: int = 5, data: Any = None, *, seed: int = 0) -> "pd.DataFrame":
        """Draw each person's component and factors `m` times from their posterior.

        The frame holds the data's rows `m` times over, told apart by the column `draw`. Unlike
        scores, the draws have the spread of the factors themselves.
        """
        return plausible_values(self, m, data, seed)

    def summary(self, uncertainty: Any = None) -> str:
        """Return the fit as text, with the result of `standard_errors` or `bootstrap` if given."""
        return Summary.of(summary.sections(self, uncertainty))

    def to_frame(self, uncertainty: Any = None) -> "pd.DataFrame":
        """Return a row for each estimate, with the result of `standard_errors` or `bootstrap`.

        The column `parameter` says what a row is, and the next ones say whose it is. `component`
        is blank if the components share it, and a threshold has the `category` above it. A
        `weight` holds at the covariates' means, and a `share` over all the people. Effects are for
        one unit of the covariate; on membership, they compare with the first component.

        Values that the model fixes are left out, except in the paper's model of yes/no items.
        A parameter that := defines is "defined", and has a `name`.
        """
        import pandas as pd

        records = estimates(self, uncertainty)
        frame = pd.DataFrame(records + defined_parameters.defined_estimates(self, uncertainty))
        return frame if is_labelled(self) else frame.astype({"component": "Int64"})

    def parameter_table(self, uncertainty: Any = None) -> "pd.DataFrame":
        """Return the model as a table to edit, and to give to `fit` as `model`.

        Its columns are lavaan's. `lhs`, `op`, `rhs` and `component` name a parameter, `free` says
        whether it is estimated, and `value` is its estimate, for people whose covariates are 0.
        Rows with the same `label` are one parameter. Loadings and effects fixed at 0 have no row.
        With the result of `standard_errors` or `bootstrap`, it gains the columns `standard_error`,
        and `low` and `high` for a 95 % interval.

        Examples:
            >>> import fmab_jax as fmab
            >>> fit = fmab.fit(fmab.verbal_aggression())
            >>> table = fit.parameter_table()
            >>> table.loc[0, ["free", "value"]] = False, 1.5
            >>> constrained = fmab.fit(fit.data, model=table)
        """
        return defined_parameters.parameter_table(self, uncertainty)

    @property
    def model(self) -> str:
        """The model as text in lavaan's syntax. Given to `fit` as `model`, it gives this fit."""
        return text_of(self._rows(), self._words)

    def profiles(self, uncertainty: Any = None) -> "pd.DataFrame":
        """Return each component's probability of each answer, or its mean, over its factors.

        Rows are (item, category) and columns are components; any covariates are at their means.
        With the result of `standard_errors` or `bootstrap`, the columns gain a first level:
        estimate, standard_error, and the low and high of a 95 % interval.
        """
        return profiles.profiles(self, uncertainty)

    def predicted_shares(self, values: Any, uncertainty: Any = None) -> "pd.DataFrame":
        """Return the components' shares among people with chosen `values` of the covariates.

        `values` is a frame, or a dict of single values and lists of one length. A covariate that
        is not given is at its mean. The columns are like those of `profiles`.

        Examples:
            >>> import fmab_jax as fmab
            >>> data = fmab.verbal_aggression()
            >>> fit = fmab.fit(data, factors=0, components=2, membership_on="anger")
            >>> shares = fit.predicted_shares({"anger": [15, 20, 25]})
        """
        return profiles.predicted_shares(self, values, uncertainty)

    def relabel(self, components: Any) -> "Fit":
        """Return the same model with its latent components named, reordered, or both.

        `["low", "high"]` names them, `[1, 0]` reorders them, and `{1: "high", 0: "low"}` does both.
        Effects on membership then compare with the new first one. Compute errors from the result.
        """
        return relabelling.relabel(self, components)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, atomically and without any respondent's answers."""
        storage.save(self, path)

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
        return table, posterior_of(self, table, moments=True)

    def _most_probable(self, result: Posterior) -> np.ndarray:
        best = np.where(np.isnan(result.log_probabilities), -1, result.memberships.argmax(1))
        return labelled(self, best)


def load(path: str | PathLike[str]) -> Fit:
    """Open a model that `Fit.save` wrote, in this release or an earlier one.

    It holds no answers, so its methods and the analyses need `data`.

    Examples:
        >>> import fmab_jax as fmab
        >>> fmab.fit(fmab.verbal_aggression()).save("model.json")
        >>> scores = fmab.load("model.json").scores(fmab.verbal_aggression())
    """
    return storage.opened(Fit, path)
