"""The likelihood as users call it: on plain arrays, under their own transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.accuracy import generous_size
from fmab_jax.integration.likelihood import Blocks, in_blocks, total_log_likelihood
from fmab_jax.integration.quadrature import Rule, check_points, select_rule
from fmab_jax.integration.route import Route, must_move
from fmab_jax.model import inputs
from fmab_jax.model.factored import factored
from fmab_jax.model.inputs import usable_params, usable_sample
from fmab_jax.model.mixture import from_means
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import computing_in, traced_in_double


def log_likelihood(
    params: Params,
    y: Array,
    *,
    weights: Array | None = None,
    quadrature: int | str = "auto",
    link: str = "logit",
    covariates: Array | None = None,
    groups: Array | None = None,
) -> Array:
    """Σ weight · log P(row of `y`), with factors and components integrated out.

    `y` is (n, p) or one row. Categories are numbered from 0, so that 1 is yes, and a missing answer
    is NaN, or -1 unless the item is continuous. A model with effects needs `covariates` (n, m).
    `groups` gives each row's component where it is known, and is -1 elsewhere.

    The function is pure and works under `jit`, `grad` and `vmap`. It computes in double precision;
    under a transformation the result is then rounded to JAX's current precision. A traced function
    cannot adapt its rule, so "auto" is a fixed and generous one here.
    """
    params = usable_params(params)
    link = inputs.checked_link(link, params.items)
    points = check_points(quadrature, params.means.shape[1])
    people = usable_sample(params, y, weights, covariates, groups)
    if inputs.is_traced((params, people)):
        arrays, tree = jax.tree.flatten((params, people))
        return traced_in_double(
            lambda *x: _evaluate(*jax.tree.unflatten(tree, x), points, link), *arrays
        )
    with computing_in():
        return np.float64(_evaluate(params, people, points, link))


def traced_route(params: Params, link: str) -> Route:
    """A route that is right for any values of `params`, which may be traced."""
    items, effects = params.items, params.factor_effects is not None
    direct = () if params.item_effects is None else tuple(range(len(items)))
    skewed, spread = params.skewness is not None, params.means.shape[-1] > 0
    needed = must_move(items, spread=spread, factor_effects=effects, skewed=skewed)
    return Route(items, link, True, direct, needed or effects, skewed=skewed, within=params.within)


def traced_rule(params: Params, points: int | None, size: int) -> Rule:
    """The user's rule, or ours of `size` nodes; one node where there is nothing to integrate."""
    q = params.means.shape[-1]
    exact = not q or (params.skewness is None and all(item.closed_form for item in params.items))
    return select_rule(q, points, 1 if exact else size)


@partial(jax.jit, static_argnums=(2, 3))
def _evaluate(params: Params, people: Sample, points: int | None, link: str) -> Array:
    if not len(people.patterns):
        return jnp.zeros(())
    (k, q), route = params.means.shape, traced_route(params, link)
    rule = traced_rule(params, points, generous_size(q))
    cells = k * len(rule.nodes) * (len(route.items) if route.roles.personal else 1)
    rows = max(1, min(len(people.patterns), 2**20 // cells, 1024))
    people = people._replace(covariates=from_means(params, people.covariates))
    blocks = Blocks(people.map(partial(in_blocks, rows=rows)))
    return total_log_likelihood(factored(params), blocks, rule, route)
