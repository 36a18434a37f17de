"""Score tests of each item's further parameters, all from one pass over one enlarged model."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.estimation.objective import FIRST
from fmab_jax.estimation.sandwich import score_variance
from fmab_jax.model.directions import free_directions
from fmab_jax.model.sample import sample_of
from fmab_jax.model.structure import Structure
from fmab_jax.results.record import plan_of
from fmab_jax.results.result import Fit
from fmab_jax.runtime.precision import float_type


@dataclass(frozen=True, eq=False)
class Enlarged(Structure):
    """A model with more item parameters, whose factors keep the origin and the scale of `fitted`.

    The fitted model is then a linear subspace of its vector, and it need not be identified.
    """

    fitted: Structure | None = None

    @classmethod
    def of(cls, fitted: Structure, **changes: Any) -> "Enlarged":
        kept = {field.name: getattr(fitted, field.name) for field in fields(fitted)}
        return cls(**kept | changes, fitted=fitted)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Enlarged) and self.__getstate__() == other.__getstate__()

    __hash__ = Structure.__hash__

    @cached_property
    def centred(self) -> np.ndarray:
        assert self.fitted is not None
        return self.fitted.centred

    @cached_property
    def scaled(self) -> np.ndarray:
        assert self.fitted is not None
        return self.fitted.scaled


class ScoreTest(NamedTuple):
    """The test that some entries of the enlarged vector need not move."""

    statistic: float
    df: int
    change: np.ndarray  # what one scoring step would add to those entries, in standard units
    misfit: float  # the gain in twice the log-likelihood from that step, less what chance gives


class Scores:
    """The score, the information and the score's variance in an enlarged model, at a fit.

    The score of each further parameter is freed of its regression, by the Hessian, on those of the
    fitted parameters. That makes a test hold at estimates that a prior has moved (Neyman's C(α)).
    Its variance is empirical, or the design's, so that it holds for survey data too.
    """

    def __init__(self, fit: Fit, table: Data, larger: Enlarged) -> None:
        plan = plan_of(fit, table)
        fitted, rule = plan.structure, plan.rule(fit.computation.nodes)
        (vector,), (free,) = plan.lanes([fit.params])
        vector, *directions = (
            larger.flatten(fitted.entries(x))
            for x in (vector, *free_directions(fitted, vector, free))
        )
        plan = plan._replace(structure=larger, prior=None)
        objective = plan.objective([sample_of(table)], rule)
        self._noise = np.sqrt(np.finfo(float_type(plan.precision)).eps)
        self._gradient = objective(vector[None], FIRST)[1][0]
        self._products = objective.information(vector[None], FIRST)[0]
        self._variance = score_variance(plan, table, vector, rule)
        estimated = np.array(directions)
        self._efficient = self._freed(estimated, -objective.hessian(vector, estimated))
        self._new = self._freed(estimated, estimated @ self._products)

    def test(self, entries: np.ndarray) -> ScoreTest:
        """The test of these entries. Directions that the fit has, in any disguise, do not count."""
        lengths = np.sqrt(self._products.diagonal()[entries].clip(1e-300))
        new = self._new[entries] / lengths[:, None]
        shares, axes = np.linalg.eigh(new @ self._products @ new.T)
        kept = shares > max(self._noise, 1e-5)
        basis = (axes[:, kept] / np.sqrt(shares[kept])).T / lengths  # of unit information
        if not len(basis):
            return ScoreTest(np.nan, 0, np.full(len(entries), np.nan), np.nan)
        efficient = basis @ self._efficient[entries]
        score, variance = efficient @ self._gradient, efficient @ self._variance @ efficient.T
        statistic = score @ np.linalg.pinv(variance, hermitian=True) @ score
        return ScoreTest(statistic, len(basis), score @ basis, score @ score - variance.trace())

    def _freed(self, directions: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Each unit vector less its regression on `directions`, given theirs with all: (d, d)."""
        inverse = np.linalg.pinv(products @ directions.T, rtol=self._noise / 100, hermitian=True)
        return np.eye(directions.shape[1]) - products.T @ inverse @ directions
