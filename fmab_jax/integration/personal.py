"""The terms of the likelihood that no shared table can give: they are each person's own.

They come from covariates, known groups and continuous items. A cell's log-probability is the sum
of these and of the tabulated terms, and JAX differentiates them as they are written.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.bifactor import over_specific_factors
from fmab_jax.integration.centring import Answers, posterior_normals
from fmab_jax.integration.quadrature import NO_MASS, Rule
from fmab_jax.integration.reduced import Part, Reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.batches import Batch
from fmab_jax.model.mixture import ruled_out
from fmab_jax.model.population import with_bend
from fmab_jax.model.sample import Sample, answers_to
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace
from fmab_jax.runtime.precision import einsum, matmul


class Personal(NamedTuple):
    """For a block of people."""

    terms: Array  # (people, k, nodes or 1), in logs
    nodes: Array  # (people or 1, k or 1, nodes, q): where each component's standard normal is taken
    variances: Array = None  # of the standard normal at each node, where some of it is integrated


def is_personal(model: Reduced, people: Sample) -> bool:
    """Whether there are any such terms."""
    return has_personal_parameters(model) or people.groups is not None


def has_personal_parameters(model: Reduced) -> bool:
    """Whether any parameter acts through them. Known groups alone bring none."""
    effects = model.membership_effects, model.node_shifts
    return bool(model.personal or model.normal) or any(x is not None for x in effects)


def personal_terms(model: Reduced, people: Sample, rule: Rule, route: Route) -> Personal:
    """The terms of a block of `people`, whose covariates are measured from their means."""
    k, x = len(model.log_weights), people.covariates
    xp = namespace(model.log_weights)
    terms = xp.zeros((len(people.patterns), k, 1), model.log_weights.dtype)
    nodes = rule.nodes[None, None]
    if model.membership_effects is not None:
        gains = einsum("hm,im->hi", x, model.membership_effects)
        terms += (gains - jax.nn.logsumexp(gains + model.log_weights, 1, keepdims=True))[..., None]
    if people.groups is not None:
        terms = xp.where(ruled_out(people.groups, k, route.within)[..., None], NO_MASS, terms)
    if model.node_shifts is not None:  # the density of Normal(shift, I) over that of Normal(0, I)
        shifts = einsum("hm,irm->hir", x, model.node_shifts)[:, :, None]
        terms += _dot(shifts, nodes) - 0.5 * _dot(shifts, shifts)
    if route.nesting is not None:
        logs, *moments = over_specific_factors(model, people, rule, route)
        return Personal(terms + logs, *moments)
    frames = []  # each maps a standard normal to the one before: a centre and a root
    if model.normal:
        densities, *frame = _normal_posterior(model, people, route)
        terms += densities[..., None]
        if route.moving:
            frames.append(frame)
    kinds = [
        _answers(batch, part, people, route.link)
        for batch, part in zip(route.roles.personal, model.personal, strict=True)
    ]
    if frames:
        kinds = [kind.on(*frames[0]) for kind in kinds]
    if route.centred and kinds:
        centres, roots, log_volumes = posterior_normals(kinds, (len(terms), k), route.skewed)
        nodes = nodes[..., : centres.shape[-1]]
        places = _placed(centres, roots, nodes)
        terms += log_volumes[..., None] + 0.5 * (_dot(nodes, nodes) - _dot(places, places))
        if route.skewed:  # the bend is that of each one's places, and is not linear in the nodes
            places = with_bend(places)
            logs = (_at_nodes(kind, _dot(kind.slopes[..., None, :], places)) for kind in kinds)
            return Personal(sum(logs, terms), places)
        kinds = [kind.on(centres, roots) for kind in kinds]
        frames.append([centres, roots])
    for kind in kinds:
        terms += _at_nodes(kind, matmul(kind.slopes, rule.nodes.T))
    for centres, roots in reversed(frames):
        nodes = _placed(centres, roots, nodes)
    return Personal(terms, nodes)


def _answers(batch: Batch, part: Part, people: Sample, link: str) -> Answers:
    y, observed = (
        a.T.astype(part.coefficients.dtype) for a in answers_to(people.patterns, batch.columns)
    )
    linear = _intercepts(part, people.covariates), part.coefficients[:, :, None, :, 1:]
    return Answers(
        partial(batch.item.log_probability, link=link), y, observed, part.ancillary, *linear
    )


def _at_nodes(kind: Answers, shifts: Array) -> Array:
    """log P(the batch's answers), (people, k, nodes), where the nodes add `shifts` to `offsets`."""
    predictor = kind.offsets[..., None] + shifts
    ancillary = None if kind.ancillary is None else kind.ancillary[:, :, None]
    logs = kind.log_probability(kind.y[..., None, None], predictor, ancillary)
    return (kind.observed[..., None, None] * logs).sum(0)


def _placed(centres: Array, roots: Array, nodes: Array) -> Array:
    """centre + root · node, as (people, k, nodes, q)."""
    return centres[:, :, None] + _dot(roots[:, :, None], nodes[..., None, :])


def _normal_posterior(model: Reduced, people: Sample, route: Route) -> tuple[Array, Array, Array]:
    """The density of the continuous answers in each component, and the normal that they leave.

    With residuals r, slopes B and residual variances D, the standard normal's posterior has
    precision P = I + Bᵀ D⁻¹ B and mean P⁻¹ Bᵀ D⁻¹ r. Returns the log-density (people, k), that
    mean (people, k, q) and a root of P⁻¹ (people or 1, k, q, q).
    """
    ((batch,), (part,)) = route.roles.normal, model.normal
    y, observed = answers_to(people.patterns, batch.columns, gaps=route.gaps)
    observed = observed.astype(y.dtype) if route.gaps else np.ones((1, y.shape[1]), y.dtype)
    variances = batch.item.latent_variance(part.ancillary, route.link)[..., 0]
    residuals = y.T[..., None] - _intercepts(part, people.covariates)[0]
    if model.residual_covariances is not None:
        lower, identity = model.residual_covariances, np.eye(len(variances), dtype=y.dtype)
        matrices = lower + lower.mT + variances.T[..., None] * identity
        return _joint_posterior(residuals, observed, part.coefficients[0, ..., 1:], matrices)
    scaled = observed.T[..., None] * residuals / variances[:, None]
    squares = (scaled * residuals).sum(0) + einsum(
        "hj,ji->hi", observed, jnp.log(math.tau * variances)
    )
    slopes = part.coefficients[0, ..., 1:]
    if not route.moving:  # the components are points
        return -0.5 * squares, None, None
    products = slopes[..., None] * slopes[..., None, :] / variances[..., None, None]
    root = cholesky(
        np.eye(slopes.shape[-1], dtype=y.dtype) + einsum("hj,jirs->hirs", observed, products)
    )
    undo = inverse(root)
    pulls = _dot(undo, einsum("jhi,jir->hir", scaled, slopes)[:, :, None])
    squares += 2 * jnp.log(diagonals(root)).sum(-1) - _dot(pulls, pulls)
    return -0.5 * squares, _dot(undo.mT, pulls[:, :, None]), undo.mT


def _joint_posterior(
    residuals: Array, observed: Array, slopes: Array, matrices: Array
) -> tuple[Array, Array, Array]:
    """`_normal_posterior` for any residual `matrices`, through the items' whole covariances.

    An item that is not `observed` becomes an independent standard normal at 0.
    """
    slopes, identity = slopes.swapaxes(0, 1), np.eye(len(slopes), dtype=slopes.dtype)
    both = observed[:, None, :, None] * observed[:, None, None, :]
    whole = both * (matrices + matmul(slopes, slopes.mT) - identity) + identity
    root, undo = _root_and_inverse(whole)
    seen = observed.T[..., None] * residuals
    if len(undo) == 1:
        white = einsum("iab,bhi->hia", undo[0], seen)
    else:
        white = einsum("hiab,bhi->hia", undo, seen)
    logs = 2 * jnp.log(diagonals(root)).sum(-1) + math.log(math.tau) * observed.sum(
        1, keepdims=True
    )
    pulls = matmul(undo, observed[:, None, :, None] * slopes)
    prior = (1 + 1e3 * np.finfo(slopes.dtype).eps) * np.eye(slopes.shape[-1], dtype=slopes.dtype)
    left = prior - matmul(pulls.mT, pulls)
    return -0.5 * (logs + (white**2).sum(-1)), (pulls * white[..., None]).sum(-2), cholesky(left)


@jax.custom_jvp
def _root_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """Lower Cholesky factors and their inverses, by elimination.

    On a large stack, jaxlib's LAPACK calls wait for the pool of threads that they run in. As many
    such calls at once as there are cores would wait for ever.
    """
    order = matrices.shape[-1]
    places, identity = jnp.arange(order)[:, None], jnp.eye(order, dtype=matrices.dtype)

    def eliminate(j: Array, both: Array) -> Array:
        row = both[..., j, None, :] / jnp.sqrt(both[..., j, j, None, None])
        return jnp.where(places == j, row, both - (places > j) * row[..., :order].mT * row)

    start = jnp.concatenate([matrices, jnp.broadcast_to(identity, matrices.shape)], axis=-1)
    both = jax.lax.fori_loop(0, order, eliminate, start)
    return jnp.tril(both[..., :order].mT), both[..., order:]


@_root_and_inverse.defjvp
def _root_tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, undo = _root_and_inverse(*primals)
    change = matmul(matmul(undo, (tangents[0] + tangents[0].mT) / 2), undo.mT)
    change = (jnp.tril(change) + jnp.tril(change, -1)) / 2
    return (root, undo), (matmul(root, change), -matmul(change, undo))


def _intercepts(part: Part, covariates: Array) -> Array:
    """Each person's own, (predictors, items, people or 1, k)."""
    intercepts = part.coefficients[:, :, None, :, 0]
    if part.shifts is None:
        return intercepts
    return intercepts + einsum("ajim,hm->ajhi", part.shifts, covariates)


def _dot(a: Array, b: Array) -> Array:
    """Σ a · b over a short last axis, written out so that XLA fuses it with what follows."""
    return sum(a[..., r] * b[..., r] for r in range(a.shape[-1]))
