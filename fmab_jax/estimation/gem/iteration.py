"""The paper's generalised EM iteration, as pure JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.estimation.gem.regressions import Expected, ItemRegressions, PointRegressions, joined
from fmab_jax.integration.joint import by_batch
from fmab_jax.integration.likelihood import Blocks, e_step, with_constant
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.batches import merged
from fmab_jax.model.factored import Factored, expanded, factored, merged_items
from fmab_jax.model.params import Params
from fmab_jax.model.prior import Penalty, item_prior
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.table.parts import part_among
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import matmul

_TRUSTED_CHANGE = 0.05  # in a moment of a standard normal; more means that the rule is too coarse


def beyond_gem(structure: ParameterTable) -> str | None:
    """The part of a model that GEM cannot fit, if any: it regresses shared items on the nodes."""
    if not structure.factors:
        return "factors=0"
    if structure.constrained:
        return "parameters that its table fixes or ties"
    if any(structure.varying):
        return "item parameters that vary"
    if structure.covariates:
        return "covariates"
    if structure.bifactor:
        return "a bifactor pattern"
    unserved = (item for item in structure.items if item.closed_form or not item.log_concave)
    return next((f"{item.name} items" for item in unserved), part_among(structure))


def gem_step(
    params: Params,
    free: Array,
    blocks: Blocks,
    rule: Rule,
    route: Route,
    penalty: Penalty,
    structure: ParameterTable,
    *,
    settling: bool = False,
) -> tuple[Array, Params]:
    """One E-step and one M-step from standardised `params`. Also returns their log-likelihood.

    `free` marks the loadings that may move. Equal loadings stay as they are: they change with the
    factors' scale, when the result is standardised. For `settling`, see `_by_slopes`.
    """
    from fmab_jax.estimation.gem.newton import Newton, Penalties  # jaxopt is slow to import

    model, kinds = factored(params), route.roles.tabulated
    value, counts, _ = e_step(reduced(model, route), blocks, rule, route)
    pulls, on_moments = _prior_slopes(model, params.covariances, penalty, structure)

    z = model.means[:, None] + matmul(rule.nodes, model.roots.mT)
    basis = with_constant(z.reshape(-1, structure.factors))
    free = (0 if structure.equal_loadings else 1) * free[:, None]
    movable = jax.tree.map(jnp.ones_like, model)._replace(loadings=free)
    fields = model, pulls, _precisions(model, pulls, penalty), movable
    sums = by_batch(counts.reshape(len(counts), -1), route, [b.item.n_statistics for b in kinds])
    fitted, slopes = [], 0.0
    for batch, own_sums in zip(kinds, sums, strict=True):
        problem = ItemRegressions(Expected(batch.item, route.link, *own_sums), basis)
        rows = Penalties(
            *(joined(batch.rows_of(_linear(x)), batch.ancillary_of(x.ancillary)) for x in fields)
        )
        step = Newton(problem.values, problem.slopes).run(rows.start, rows)
        fitted.append((problem.expected, *problem.split(step.params)))
        slopes += problem.in_places(rows.start).reshape(z.shape) if settling else 0.0

    moments = _node_moments(counts[-1], rule)
    if settling and structure.n_roots:
        moments = _by_slopes(moments, matmul(slopes, model.roots), rule)
    weights, means, covariances = _mixture_step(
        params, model.roots, moments, on_moments, penalty, structure
    )
    if not structure.n_roots:
        # A point mass has no posterior spread to move it, so it takes a Newton step as items do.
        pull = params.weights[:, None] * (on_moments[0] + 2 * params.means @ on_moments[1])
        places, points = (
            Penalties(params.means, pull, 0 * pull, 1 + 0 * pull),
            PointRegressions(fitted),
        )
        means = Newton(points.values, points.slopes).run(params.means, places).params

    intercepts, ancillary = merged_items(
        kinds, [(x[..., :1], ancillary) for _, x, ancillary in fitted]
    )
    loadings = merged([x[:, :, None, 1:] for _, x, _ in fitted], [batch.rows for batch in kinds])
    items = expanded(
        model._replace(intercepts=intercepts, loadings=loadings, ancillary=ancillary), route.items
    )
    return value, items._replace(weights=weights, means=means, covariances=covariances)


def _node_moments(people: Array, rule: Rule) -> Array:
    """Σ (1, x)(1, x)ᵀ over the expected `people` at each component's nodes x, (k, 1 + q, 1 + q)."""
    basis = with_constant(rule.nodes)
    return matmul(basis.T * people[:, None], basis)


def _by_slopes(moments: Array, slopes: Array, rule: Rule) -> Array:
    """The same moments by Stein's identity, from the log-likelihood's `slopes` at the nodes.

    The two agree where the rule is exact. On a real rule, the plain moments hold GEM a little off
    the top of the likelihood that is computed, and these bring it to rest exactly there.
    """
    sizes, order = moments[:, :1, :1], moments.shape[-1]
    lower = jnp.pad(matmul(slopes.mT, with_constant(rule.nodes)), [(0, 0), (1, 0), (0, 0)])
    change = (
        jnp.tril(lower)
        + jnp.tril(lower, -1).mT
        + sizes * np.eye(order, dtype=sizes.dtype)
        - moments
    )
    excess = jnp.abs(change).max((1, 2), keepdims=True) / (_TRUSTED_CHANGE * sizes + 1e-30)
    return moments + change / jnp.maximum(excess, 1)


def _linear(model: Factored) -> Array:
    return jnp.concatenate([model.intercepts, model.loadings[:, 0]], axis=1)


def _prior_slopes(
    model: Factored, covariances: Array, penalty: Penalty, structure: ParameterTable
) -> tuple[Factored, tuple[Array, Array]]:
    """The log-prior's gradient in the items, and through standardising, in E z and Var z."""
    identity = np.eye(structure.factors, dtype=model.means.dtype)
    _, on_mean, on_variance, slopes = item_prior(
        model, 0 * identity[0], identity, penalty, structure
    )
    on_items = model._replace(**slopes)
    shortfalls = (identity - covariances[: structure.n_roots]).sum(0)
    on_variance -= 0.5 * penalty.covariance_strength * shortfalls
    return on_items, (on_mean, on_variance * identity if structure.confirmatory else on_variance)


def _precisions(model: Factored, pulls: Factored, penalty: Penalty) -> Factored:
    """The curvature of a normal prior that stands in for the t prior, at the current values."""
    squares = (model.loadings**2).sum(-1, keepdims=True) + 1e-12
    on_loadings = -(pulls.loadings * model.loadings).sum(-1, keepdims=True) / squares
    on_location = penalty.intercept_precision * (1 + 1 / penalty.degrees_of_freedom)
    return model._replace(
        intercepts=jnp.full_like(model.intercepts, on_location),
        loadings=jnp.broadcast_to(on_loadings, model.loadings.shape),
        ancillary=None if model.ancillary is None else jnp.abs(pulls.ancillary) + on_location,
    )


def _mixture_step(
    params: Params,
    roots: Array,
    moments: Array,
    pulls: tuple[Array, Array],
    penalty: Penalty,
    structure: ParameterTable,
) -> tuple[Array, Array, Array]:
    """Closed-form weights, means and covariances from the `_node_moments`.

    Without a prior these are the posterior moments. The prior's gradient is added one step late,
    with enough of the current value mixed in to keep weights and covariances positive. That
    damping leaves the fixed point, the posterior mode, where it is.
    """
    weights, means, covariances = params[2:]
    on_mean, on_variance = pulls
    sizes, sums = moments[:, 0, 0], (roots * moments[:, :1, 1:]).sum(-1)
    squares = roots @ moments[:, 1:, 1:] @ roots.mT

    gains = means @ on_mean + (
        on_variance * (covariances + means[:, :, None] * means[:, None, :])
    ).sum((1, 2))
    new_weights = sizes + penalty.weight_strength + weights * (gains - gains.min() + 1e-9)
    # The damping is in proportion to the weights, so it drops out when they are normalised.
    new_weights /= new_weights.sum()

    strength = penalty.covariance_strength * structure.n_roots / structure.components
    leverage = 2 * weights[:, None, None] * covariances @ on_variance
    drift = (covariances @ on_mean) * weights[:, None] + (leverage * means[:, None, :]).sum(2)
    leverage -= strength * covariances
    damping = jnp.abs(leverage).sum((1, 2)) + 1e-9
    shifts = (sums + drift) / (sizes + damping)[:, None]

    cross = shifts[:, :, None] * (sums - sizes[:, None] * shifts / 2)[:, None, :]
    scatter = squares - cross - cross.mT + leverage @ covariances
    scatter += (strength + damping)[:, None, None] * covariances
    totals = (sizes + damping)[:, None, None]
    if structure.covariance == "full":
        covariances = scatter / totals
    elif structure.covariance == "equal":
        covariances = jnp.broadcast_to(scatter.sum(0) / totals.sum(), scatter.shape)
    return new_weights, means + shifts, covariances
