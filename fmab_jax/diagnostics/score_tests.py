"""Score tests of parameters that a model lacks, all from one pass over one enlarged model."""

from typing import NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.normal_information import expected_information
from fmab_jax.estimation.objective import FIRST
from fmab_jax.estimation.sandwich import score_variance
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.directions import free_directions
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.record import plan_of
from fmab_jax.results.result import Fit
from fmab_jax.runtime.differences import STEP
from fmab_jax.runtime.precision import float_type
from fmab_jax.runtime.threads import one_blas_thread


class ScoreTest(NamedTuple):
    """The test that the enlarged vector need not move in some directions."""

    statistic: float
    df: int
    change: np.ndarray  # what one scoring step would move along each of them
    misfit: float  # the gain in twice the log-likelihood from that step, less what chance gives


class Scores:
    """The score, the information and the score's variance in an enlarged model, at a fit.

    The score of each further parameter is freed of its regression, by the Hessian, on those of the
    fitted parameters. That makes a test hold at estimates that a prior has moved (Neyman's C(α)).
    Its variance is empirical, or the design's, so that it holds for survey data too.
    """

    def __init__(
        self,
        fit: Fit,
        table: Data,
        larger: ParameterTable,
        tested: np.ndarray,
        *,
        expected: bool = False,
    ) -> None:
        """The rows of `tested` are all the unit directions of the enlarged vector that tests ask.

        With `expected`, a normal model's expected information stands in for the Hessian, and
        without a survey for the variance too.
        """
        plan = plan_of(fit, table)
        fitted, rule = plan.structure, plan.rule(fit.computation.nodes)
        (vector,), (free,) = plan.lanes([fit.params])
        larger = plan.units.standard_table(larger)
        steps = STEP * free_directions(fitted, vector, free)
        vector, up, down = (
            larger.coordinates.flatten(fitted.coordinates.unpack(vector + x))
            for x in (0, steps, -steps)
        )
        plan = plan._replace(structure=larger, prior=None)
        objective = plan.objective([sample_of(table)], rule)
        self._noise = np.sqrt(np.finfo(float_type(plan.precision)).eps)
        gradient = objective(vector[None], FIRST)[1][0]
        if expected:
            products = expected_information(crosstab_of(fit, table), larger, vector)
        else:
            products = objective.information(vector[None], FIRST)[0]
        variance = score_variance(plan, table, vector, rule) if table.is_survey else products
        estimated = (up - down) / (2 * STEP)
        if expected:
            among, across = _blocks(estimated @ products, estimated, tested)
        elif larger.items_on != fitted.items_on and len(tested) < len(estimated):
            # With direct effects on every item, each direction takes dear passes. The Hessian is
            # symmetric, so the tested ones will do, and the fitted model gives the rest.
            among = _fitted_curvatures(fit, table)
            across = -objective.hessian(vector, tested) @ estimated.T
        else:
            among, across = _blocks(-objective.hessian(vector, estimated), estimated, tested)
        with one_blas_thread():
            efficient = self._freed(estimated, tested, among, across)
            new = self._freed(estimated, tested, *_blocks(estimated @ products, estimated, tested))
            self._score, self._variance = efficient @ gradient, efficient @ variance @ efficient.T
            self._information = new @ products @ new.T
            self._lengths = np.sqrt((tested @ products * tested).sum(1).clip(1e-300))

    def test(self, rows: np.ndarray) -> ScoreTest:
        """The test of these rows of `tested`. What the fit has, in any disguise, does not count."""
        lengths, block = self._lengths[rows], np.ix_(rows, rows)
        shares, axes = np.linalg.eigh(self._information[block] / lengths / lengths[:, None])
        kept = shares > max(self._noise, 1e-5)
        basis = (axes[:, kept] / np.sqrt(shares[kept])).T / lengths  # of unit information
        if not len(basis):
            return ScoreTest(np.nan, 0, np.full(len(rows), np.nan), np.nan)
        score, variance = basis @ self._score[rows], basis @ self._variance[block] @ basis.T
        statistic = score @ np.linalg.pinv(variance, hermitian=True) @ score
        return ScoreTest(statistic, len(basis), score @ basis, score @ score - variance.trace())

    def _freed(
        self, directions: np.ndarray, tested: np.ndarray, among: np.ndarray, across: np.ndarray
    ) -> np.ndarray:
        """Each `tested` unit vector less its regression on `directions`, given their `_blocks`."""
        inverse = np.linalg.pinv(among, rtol=self._noise / 100, hermitian=True)
        return tested - across @ inverse @ directions


def _blocks(
    products: np.ndarray, directions: np.ndarray, tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix among `directions`, and across from the `tested` ones, from its `products`."""
    return products @ directions.T, tested @ products.T


def _fitted_curvatures(fit: Fit, table: Data) -> np.ndarray:
    """Minus the Hessian of the fitted model's log-likelihood, among its free directions."""
    plan = plan_of(fit, table)._replace(prior=None)
    (vector,), (free,) = plan.lanes([fit.params])
    directions = free_directions(plan.structure, vector, free)
    objective = plan.objective([sample_of(table)], plan.rule(fit.computation.nodes))
    return -objective.hessian(vector, directions) @ directions.T
