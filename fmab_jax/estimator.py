"""`FactorMixture`: `fit` and its result behind scikit-learn's interface."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from fmab_jax.core.prior import DEFAULT_PRIOR, Prior
from fmab_jax.data import read
from fmab_jax.display import factor_names
from fmab_jax.errors import DataError
from fmab_jax.estimation import fitting
from fmab_jax.estimation.result import Fit, data_of

try:
    from sklearn.base import BaseEstimator, DensityMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

    class _Base(TransformerMixin, DensityMixin, BaseEstimator):
        pass

except ImportError:
    # Fail on use and not on import, so that `from fmab_jax import *` works without scikit-learn.
    class _Base:  # type: ignore[no-redef]
        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            raise ImportError(
                "FactorMixture needs scikit-learn 1.9 or later: pip install -U scikit-learn. "
                "fmab_jax.fit fits the same model without it."
            )


class FactorMixture(_Base):
    """A factor mixture model as a scikit-learn clusterer, transformer and density estimator.

    The parameters are the options of `fmab_jax.fit`. X is anything that `read` takes, with NaN
    for a missing answer; y is ignored.

    Attributes:
        model_: The `Fit`, without the answers that it was fitted to.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.
    """

    def __init__(
        self,
        *,
        factors: int = 1,
        components: int = 1,
        covariance: str = "full",
        link: str = "logit",
        free_loadings: Any = None,
        prior: Prior | None = DEFAULT_PRIOR,
        starts: int | None = None,
        seed: int = 0,
        quadrature: int | str = "auto",
        method: str = "auto",
        precision: str = "auto",
    ) -> None:
        self.factors = factors
        self.components = components
        self.covariance = covariance
        self.link = link
        self.free_loadings = free_loadings
        self.prior = prior
        self.starts = starts
        self.seed = seed
        self.quadrature = quadrature
        self.method = method
        self.precision = precision

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model. Whole weights are counts, and others are survey weights."""
        table = read(X, weights=_by_position(sample_weight))
        options = {name: getattr(self, name) for name in FactorMixture._get_param_names()}
        self.model_ = replace(fitting.fit(table, progress=False, **options), data=None)
        validate_data(self, X, skip_check_array=True)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit the model, and give each row's most probable component."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable component, (n,)."""
        return np.array(self._model().predict(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of belonging to each component, (n, k)."""
        return np.array(self._model().predict_proba(X))

    def transform(self, X: Any) -> np.ndarray:
        """Each row's factor scores, (n, q)."""
        return np.array(self._model().scores(X))

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-probability of the answers in each row, (n,)."""
        table, posterior = self._model()._posterior(X)
        return posterior.log_probabilities[table.row_pattern]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of the people who answered anything. Higher is better."""
        table = read(data_of(self._model(), X), weights=_by_position(sample_weight))
        if not table.n:
            raise DataError("Nobody answered any item, so there is nothing to score.")
        return float(table.counts @ self.model_._posterior(table)[1].log_probabilities / table.n)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """F1, F2 and so on: the columns of `transform`."""
        return np.array(factor_names(self._model().factors), dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _model(self) -> Fit:
        check_is_fitted(self, "model_")
        return self.model_


def _by_position(sample_weight: Any) -> np.ndarray | None:
    """scikit-learn matches weights to rows by position, where `read` would follow an index."""
    return None if sample_weight is None else np.asarray(sample_weight)
