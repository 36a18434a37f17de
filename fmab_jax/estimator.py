"""`FactorMixture`: `fit` and its result behind scikit-learn's interface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fmab_jax.data import read
from fmab_jax.data.files.values import name_key
from fmab_jax.errors import DataError
from fmab_jax.estimation.planning import table_for
from fmab_jax.model.prior import DEFAULT_PRIOR, Prior
from fmab_jax.model.sample import sample_of
from fmab_jax.options import as_list
from fmab_jax.results import fitting
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of
from fmab_jax.specification.request import Specification

try:
    from sklearn.base import BaseEstimator, DensityMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted

    class _Base(TransformerMixin, DensityMixin, BaseEstimator):
        pass

except ImportError:
    # Fail on use and not on import, so that `from fmab_jax import *` works without scikit-learn.
    class _Base:  # type: ignore[no-redef]
        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            raise ImportError(
                "FactorMixture needs scikit-learn 1.6.1 or later: pip install -U scikit-learn. "
                "fmab_jax.fit fits the same model without it."
            )


_READING = ("items", "item_types", "categories")


class FactorMixture(_Base):
    """A factor mixture model that scikit-learn can use to cluster, transform and score rows.

    The parameters are the options of `fmab_jax.fit`, and `items`, `item_types` and `categories`
    of `read`. X is anything that `read` takes, with NaN for a missing answer, and holds any
    covariates and known groups as named columns; y is ignored.

    Attributes:
        model_: The `Fit`, without the answers that it was fitted to.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> import fmab_jax as fmab
        >>> params = fmab.Params(np.zeros(6), np.ones((6, 1)), [1.0], [[0.0]], [[[1.0]]])
        >>> X = fmab.simulate(params, 500).responses
        >>> fmab.FactorMixture(factors=1).fit(X).transform(X).shape
        (500, 1)
    """

    def __init__(
        self,
        *,
        model: Any = None,
        factors: Any = 1,
        components: int = 1,
        covariance: str = "full",
        link: str = "logit",
        free_loadings: Any = None,
        varying: Any = None,
        equal_loadings: bool = False,
        known_groups: str | None = None,
        membership_on: Any = None,
        factors_on: Any = None,
        items_on: Any = None,
        correlated_residuals: bool = False,
        shape: str = "normal",
        floor: bool = False,
        ceiling: bool = False,
        within: str | None = None,
        items: Any = None,
        item_types: Any = None,
        categories: Any = None,
        prior: Prior | None = DEFAULT_PRIOR,
        start: Any = None,
        starts: int | None = None,
        seed: int = 0,
        quadrature: int | str = "auto",
        method: str = "auto",
        precision: str = "auto",
    ) -> None:
        self.model = model
        self.factors = factors
        self.components = components
        self.covariance = covariance
        self.link = link
        self.free_loadings = free_loadings
        self.varying = varying
        self.equal_loadings = equal_loadings
        self.known_groups = known_groups
        self.membership_on = membership_on
        self.factors_on = factors_on
        self.items_on = items_on
        self.correlated_residuals = correlated_residuals
        self.shape = shape
        self.floor = floor
        self.ceiling = ceiling
        self.within = within
        self.items = items
        self.item_types = item_types
        self.categories = categories
        self.prior = prior
        self.start = start
        self.starts = starts
        self.seed = seed
        self.quadrature = quadrature
        self.method = method
        self.precision = precision

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model. Whole weights are counts, and others are survey weights."""
        X = _readable(X)
        options = {name: getattr(self, name) for name in FactorMixture._get_param_names()}
        reading = {name: options.pop(name) for name in _READING}
        reading["items"] = self._items(X)
        reading["weights"] = _by_position(sample_weight)
        table = table_for(X, Specification.of(options), reading)
        model = fitting.fit(table, progress=False, **options)
        self.model_ = replace(model, data=None)
        # scikit-learn's own way to find the columns knows only arrays and frames.
        columns = list(getattr(X, "columns", model.coding.columns))
        self.n_features_in_ = len(columns)
        if model.coding.named and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit the model, and give each row's most probable component."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Give each row's most probable component, (n,): its number, or a known group's label."""
        return np.array(self._model().predict(_readable(X)))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each row's probability of belonging to each component, (n, k)."""
        return np.array(self._model().predict_proba(_readable(X)))

    def transform(self, X: Any) -> np.ndarray:
        """Give each row's factor scores, (n, q), or with factors=0 its membership probabilities."""
        model, X = self._model(), _readable(X)
        return np.array(model.scores(X) if model.factors else model.predict_proba(X))

    def score_samples(self, X: Any) -> np.ndarray:
        """Give the log-probability of the answers in each row, (n,)."""
        table = data_of(self._model(), _readable(X))
        return posterior_of(self.model_, table).log_probabilities[table.row_pattern]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the mean log-likelihood of the people who have answers and any covariates."""
        table = read(data_of(self._model(), _readable(X)), weights=_by_position(sample_weight))
        if not table.n:
            raise DataError("Nobody answered any item, so there is nothing to score.")
        sample = sample_of(table)
        return float(sample.counts @ posterior_of(self.model_, sample).log_probabilities / table.n)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`: the factors' names, or probability_0 and so on."""
        model = self._model()
        names = model.factor_names or [f"probability_{label}" for label in model.component_labels]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _items(self, X: Any) -> Any:
        """The columns to read as items, so that a type for all does not reach the covariates."""
        model = Specification.of(vars(self))
        if self.items is not None or self.item_types is None or model.items:
            return self.items
        sets = [model.groups, *model.covariates()]
        background = {name_key(name) for names in sets for name in as_list(names)}
        columns = X if isinstance(X, Mapping) else getattr(X, "columns", ())
        items = [name for name in columns if name_key(name) not in background]
        return items if background and items else None

    def _model(self) -> Fit:
        check_is_fitted(self, "model_")
        return self.model_


def _readable(X: Any) -> Any:
    """scikit-learn also passes objects that offer nothing but a conversion to an array."""
    return np.asarray(X) if hasattr(X, "__array__") and not hasattr(X, "__len__") else X


def _by_position(sample_weight: Any) -> np.ndarray | None:
    """scikit-learn matches weights to rows by position, where `read` would follow an index."""
    return None if sample_weight is None else np.asarray(sample_weight)
