"""The likelihood as users call it: on plain arrays, under their own transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.accuracy import generous_size
from fmab_jax.integration.likelihood import Blocks, in_blocks, total_log_likelihood
from fmab_jax.integration.quadrature import Rule, check_points, select_rule
from fmab_jax.integration.route import Route, route_of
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
    """Return the log-likelihood of the answers `y`, with factors and components integrated out.

    It is the sum of the rows' log-probabilities, each multiplied by its entry in `weights`.
    `y` is (n, p) or one row. Categories are numbered from 0, so that 1 is yes, and a missing answer
    is NaN, or -1 unless the item is continuous. A model with effects needs `covariates` (n, m).
    `groups` gives each row's component where it is known, and is -1 elsewhere.

    The function is pure and works under `jit`, `grad` and `vmap`. It computes in double precision;
    under a transformation the result is then rounded to JAX's current precision. A traced function
    cannot adapt its rule, so "auto" is a fixed and generous one here.

    Examples:
        >>> import numpy as np
        >>> import fmab_jax as fmab
        >>> params = fmab.Params(np.zeros(3), np.ones((3, 1)), [1.0], [[0.0]], [[[1.0]]])
        >>> float(fmab.log_likelihood(params, [[1, 1, 0], [0, np.nan, 1]]).round(3))
        -3.847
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


def route_and_rule(params: Params, link: str, points: int | None, size: int) -> tuple[Route, Rule]:
    """Those for `params`, which may be traced. The rule is the user's, or ours of `size` nodes."""
    q, route = params.means.shape[-1], route_of(params, link, any_values=True)
    exact = not q or route.closed_form
    return route, route.bent(select_rule(q, points, 1 if exact else size))


@partial(jax.jit, static_argnums=(2, 3))
def _evaluate(params: Params, people: Sample, points: int | None, link: str) -> Array:
    if not len(people.patterns):
        return jnp.zeros(())
    k, q = params.means.shape
    route, rule = route_and_rule(params, link, points, generous_size(q))
    cells = k * len(rule.nodes) * (len(route.items) if route.roles.personal else 1)
    rows = max(1, min(len(people.patterns), 2**20 // cells, 1024))
    people = people._replace(covariates=from_means(params, people.covariates))
    blocks = Blocks(people.map(partial(in_blocks, rows=rows)))
    return total_log_likelihood(factored(params), blocks, rule, route)
