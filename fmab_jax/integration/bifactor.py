"""A bifactor model's integral, two dimensions at a time.

Given the general factor g, each specific factor s and its cluster of items are independent of the
other clusters (Gibbons and Hedeker), so

    P(y | g) = Π over clusters of Σ_s w_s · P(the cluster's answers | g, s)

Where a cluster can be answered in fewer ways than a block has people, each way is computed once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.quadrature import Rule, rule_of_size
from fmab_jax.integration.reduced import Part, Reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.batches import Batch
from fmab_jax.model.sample import Sample, answers_to
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import einsum, matmul


class Specific(NamedTuple):
    """Each is (people, k, nodes of the general factor, ...)."""

    logs: Array  # log P(y | g)
    means: Array  # (..., q): of the standard normals given g and y
    variances: Array


def over_specific_factors(model: Reduced, people: Sample, rule: Rule, route: Route) -> Specific:
    """Integrate the specific factors out, at each node of the general one."""
    assert route.nesting is not None
    clusters, q = np.array(route.nesting.clusters), rule.nodes.shape[1]
    inner = Rule(*(x.astype(rule.nodes.dtype) for x in rule_of_size(1, route.nesting.size)))
    rows, index = people, None
    if 0 < route.ways < len(people.patterns):
        rows, index = _ways(people.patterns, clusters, q, route)
    logs = inner.log_weights + sum(
        _by_cluster(batch, part, rows, clusters[batch.columns], rule, inner, route)
        for batch, part in zip(route.roles.personal, model.personal, strict=True)
    )
    peak = jax.lax.stop_gradient(logs.max(-1))
    mass, s = jnp.exp(logs - peak[..., None]), inner.nodes[:, 0]
    total = matmul(mass, np.ones_like(s))
    fields = [jnp.log(total) + peak, matmul(mass, s) / total, matmul(mass, s**2) / total]
    if index is not None:
        fields = [
            x.reshape(-1, *x.shape[2:]).at[index].get(mode="promise_in_bounds") for x in fields
        ]
    means, squares = (
        jnp.moveaxis(x, 0, -1) * (np.arange(q) != route.nesting.general) for x in fields[1:]
    )
    return Specific(fields[0].sum(0), rule.nodes + means, squares - means**2)


def _ways(patterns: Array, clusters: np.ndarray, q: int, route: Route) -> tuple[Sample, Array]:
    """Rows that hold every way to answer each cluster, and each person's way, (q, people)."""
    radix = np.array([item.categories + route.gaps for item in route.items])
    places = np.array([radix[:j][clusters[:j] == c].prod() for j, c in enumerate(clusters)])
    ways = (np.arange(route.ways)[:, None] // places % radix - route.gaps).astype(np.int8)
    worth = (places * (clusters == np.arange(q)[:, None])).astype(np.int32)
    index = matmul(worth, patterns.T.astype(np.int32) + np.int32(route.gaps))
    return Sample(ways), index + route.ways * np.arange(q, dtype=np.int32)[:, None]


def _by_cluster(
    batch: Batch,
    part: Part,
    rows: Sample,
    clusters: np.ndarray,
    rule: Rule,
    inner: Rule,
    route: Route,
) -> Array:
    """log P(the batch's answers in each cluster | g, s), as (q, rows, k, nodes of g, nodes of s).

    The general factor's cluster holds the items that have no specific factor.
    """
    assert route.nesting is not None
    q, dtype, slopes = rule.nodes.shape[1], rule.nodes.dtype, part.coefficients[..., 1:]
    specific = (slopes * (np.arange(q) != route.nesting.general)).sum(-1)[..., None, None]
    general = part.coefficients[..., :1] + matmul(slopes, rule.nodes.T)
    predictor = general[..., None] + specific * inner.nodes[:, 0]
    ancillary = None if part.ancillary is None else part.ancillary[..., None]
    y, observed = answers_to(rows.patterns, batch.columns, gaps=route.gaps)
    members = clusters == np.arange(q)[:, None]
    if part.shifts is not None:  # covariates give each person predictors of their own
        shifts = einsum("ajim,hm->ajhi", part.shifts, rows.covariates)[..., None, None]
        y, observed = (x.T[..., None, None, None].astype(dtype) for x in (y, observed))
        ancillary = None if ancillary is None else ancillary[:, :, None]
        logs = batch.item.log_probability(y, predictor[:, :, None] + shifts, ancillary, route.link)
        return einsum("cj,jhigs->chigs", members.astype(dtype), observed * logs)
    base, coefficients = batch.item.table(predictor, ancillary, route.link)
    columns = jnp.concatenate([observed[:, None], batch.item.statistics(y)], axis=1).astype(dtype)
    # Each cluster's items come first in its row of `order`, and what follows them is masked.
    order = np.argsort(~members, axis=1, kind="stable")[:, : members.sum(1).max()]
    columns = columns[:, :, order] * np.take_along_axis(members, order, 1)
    table = jnp.concatenate([base[None], coefficients])[:, order]
    logs = einsum("htcw,tcwigs->chigs", columns, table)
    if (constant := batch.item.constant(y)) is not None:
        logs += matmul(members.astype(dtype), constant.T)[..., None, None, None]
    return logs
