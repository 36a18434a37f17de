"""Drawing people from a model."""

from typing import Any, NamedTuple

import numpy as np

from fmab_jax import limits
from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import (
    Factored,
    as_correlations,
    continuous_batch,
    factored,
    residual_matrices,
)
from fmab_jax.model.inputs import checked_covariates, checked_link, checked_params
from fmab_jax.model.items import Item
from fmab_jax.model.mixture import from_means, membership_shares, ruled_out
from fmab_jax.model.params import Params
from fmab_jax.model.population import extreme_answers, extreme_shares, placements, with_bend
from fmab_jax.model.predictor import linear_predictor, of_members
from fmab_jax.options import whole_number
from fmab_jax.runtime.matrices import cholesky

_CHUNK = 2**14  # people whose answers are drawn at a time, to bound memory


class Simulation(NamedTuple):
    """Simulated answers, and the truth behind them."""

    responses: np.ndarray  # (n, p): categories are numbered from 0, so that 1 is yes
    factors: np.ndarray  # (n, q)
    components: np.ndarray  # (n,); −1 at the floor or the ceiling, where the factors are NaN


def simulate(
    params: Params, n: int, *, seed: int = 0, link: str = "logit", covariates: Any = None
) -> Simulation:
    """Draw `n` people from a model, and return their `responses`, `factors` and `components`.

    One seed gives the same people on every device. A model with effects needs the people's
    `covariates`, shaped (n, m).

    Examples:
        >>> import numpy as np
        >>> import fmab_jax as fmab
        >>> params = fmab.Params(np.zeros(3), np.ones((3, 1)), [1.0], [[0.0]], [[[1.0]]])
        >>> fmab.simulate(params, 500, seed=1).responses.shape
        (500, 3)
    """
    params, n = checked_params(params), whole_number("n", n, most=limits.MAX_ROWS)
    if n * len(params.items) > limits.MAX_ANSWERS:
        raise ModelError(f"n × items is past the limit of {limits.MAX_ANSWERS:,} answers.")
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    link = checked_link(link, params.items)
    return draw(params, n, rng, link, checked_covariates(covariates, params, n))


def draw(
    params: Params,
    n: int,
    rng: np.random.Generator,
    link: str,
    covariates: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> Simulation:
    """`simulate`, for input that is already checked. People keep their known `groups`."""
    model, x = factored(params), from_means(params, covariates)
    shares = membership_shares(params, covariates)
    if groups is not None:
        shares = (shares + 1e-300) * ~ruled_out(groups, shares.shape[1], params.within)
    shares = shares.cumsum(1)
    components = (rng.random(n)[:, None] >= shares[:, :-1] / shares[:, -1:]).sum(1)
    factors = rng.standard_normal((n, params.means.shape[1]))
    normals = factors.copy() if params.skewness is None else with_bend(factors)
    for i, placement in enumerate(placements(model)):
        members = components == i
        deviations = normals[members] @ placement[:, 1:].T * params.covariances[i].any()
        factors[members] = placement[:, 0] + deviations
    if model.factor_effects is not None:
        effects = np.broadcast_to(model.factor_effects, (*model.means.shape, x.shape[1]))
        factors += np.einsum("hrm,hm->hr", effects[components], x)

    items = params.items
    responses = np.empty((n, len(items)), np.int8 if all(i.categories for i in items) else float)
    for start in range(0, n, _CHUNK):
        people = slice(start, start + _CHUNK)
        which = components[people] if model.intercepts.shape[1] > 1 else slice(1)
        predictor = linear_predictor(
            of_members(model, components[people]),
            factors[people, None],
            None if x is None else x[people],
        )[..., 0].T
        uniform = rng.random(responses[people].shape).T
        if model.residual_covariances is not None:
            _correlate(uniform, model, items, components[people])
        ancillary = None if model.ancillary is None else model.ancillary[:, which]
        for batch in batches(items):
            responses[people, batch.columns] = batch.item.draw(
                uniform[batch.columns],
                batch.rows_of(predictor),
                batch.ancillary_of(ancillary),
                link,
            ).T
    if extremes := extreme_shares(params):
        kinds = np.searchsorted(np.cumsum([*extremes.values()]), rng.random(n))
        for kind, name in enumerate(extremes):
            responses[kinds == kind] = extreme_answers(items, name)
            factors[kinds == kind], components[kinds == kind] = np.nan, -1
    return Simulation(responses, factors, components)


def _correlate(
    uniform: np.ndarray, model: Factored, items: tuple[Item, ...], components: np.ndarray
) -> None:
    """Give the continuous items' `uniform` draws (items, people) their residuals' correlations."""
    from scipy.special import ndtr, ndtri

    batch = continuous_batch(items)
    for i, root in enumerate(cholesky(as_correlations(residual_matrices(model, batch)))):
        cells = np.ix_(batch.columns, components == i)
        uniform[cells] = ndtr(root @ ndtri(uniform[cells] + 1e-20))
