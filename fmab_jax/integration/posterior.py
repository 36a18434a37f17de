"""What each answer pattern says about its component and its factors.

Small jobs are done in NumPy. Others are cut into tiles of a fixed number of patterns and nodes, so
that one compiled program serves every table and every rule, in bounded memory.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.joint import LEAST_MASS, despite_underflow, joint, quickest
from fmab_jax.integration.likelihood import Blocks, fold, in_blocks, row_sums
from fmab_jax.integration.personal import is_personal, personal_terms
from fmab_jax.integration.quadrature import Rule, gauss_hermite, padded
from fmab_jax.integration.reduced import Reduced, reduced
from fmab_jax.integration.route import Route, route_of
from fmab_jax.integration.tiles import padded_factors, resized, shared_route, shares_programs
from fmab_jax.model.factored import factored
from fmab_jax.model.mixture import from_means
from fmab_jax.model.params import Params
from fmab_jax.model.population import extreme_logs, extreme_shares, placements, without_extremes
from fmab_jax.model.sample import Sample, has_gaps
from fmab_jax.runtime.compiling import jit
from fmab_jax.runtime.matrices import Array, namespace, product
from fmab_jax.runtime.precision import computing_in, einsum, float_type
from fmab_jax.runtime.threads import in_shares

_BLOCK = 64  # patterns
_IN_NUMPY = 2**19  # pattern × node cells, which are not worth a program
_WIDTH = 256  # nodes, in the program that models share


class Posterior(NamedTuple):
    """Per pattern. The moments have no columns unless they were asked for.

    Memberships and moments are those of someone who is not in a class at the floor or the ceiling.
    """

    log_probabilities: np.ndarray  # (m,)
    memberships: np.ndarray  # (m, k)
    means: np.ndarray  # (m, q)
    deviations: np.ndarray  # (m, q)


def posterior(
    params: Params,
    people: Sample,
    rule: Rule,
    link: str,
    *,
    moments: bool = False,
    precision: str = "auto",
    moving: bool = True,
    roots: np.ndarray | None = None,
) -> Posterior:
    """Bayes' rule for `people`, with NumPy in and out. One who lacks a covariate gets NaN.

    `moving` is as in `route_of`. `roots` of the covariances replace their Cholesky factors.
    """
    if moments and params._varies("factor_effects"):
        return _by_component(params, people, rule, link, precision)
    model, (k, q) = factored(without_extremes(params)), params.means.shape
    model = model if roots is None else model._replace(roots=roots)
    route = replace(route_of(params, link, moving=moving), gaps=has_gaps(people.patterns)).on(rule)
    people, lacking = people._replace(counts=None), np.zeros(len(people.patterns), bool)
    if people.covariates is not None:
        lacking = np.isnan(people.covariates).any(1)
        people = people._replace(covariates=np.nan_to_num(from_means(params, people.covariates)))
    moments = moments and q > 0
    if moments and route.closed_form:
        rule = gauss_hermite(q, 2) if params.covariances.any() else rule  # exact for two moments
    rule = route.bent(rule)
    placed = np.pad(placements(model), [(0, 0), (0, rule.nodes.shape[1] - q), (0, 0)])
    fixed = reduced(model, route), (placed[..., 0], placed[..., 1:]) if moments else None
    if not is_personal(fixed[0], people) and 0 < len(lacking) * k * rule.size <= _IN_NUMPY:
        with np.errstate(all="ignore"):
            sums = _posterior_sums(*fixed, rule, route)(people)
        log_probabilities, memberships, powers = _normalised(sums[None, None], k)
    else:
        log_probabilities, memberships, powers = _in_tiles(fixed, people, rule, route, precision)
    log_probabilities[lacking] = memberships[lacking] = powers[lacking] = np.nan
    means, squares = (half[:, :q] for half in np.split(powers, 2, axis=1))
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    if moments and route.moving and model.factor_effects is not None:
        means = means + people.covariates @ model.factor_effects[0].T
    if shares := extreme_shares(params):
        logs = [log_probabilities + np.log1p(-sum(shares.values()))]
        with np.errstate(invalid="ignore"):
            log_probabilities = np.logaddexp.reduce(
                [*logs, *extreme_logs(params, people.patterns).values()]
            )
    return Posterior(log_probabilities, memberships, means, deviations)


def _by_component(
    params: Params, people: Sample, rule: Rule, link: str, precision: str
) -> Posterior:
    """The posterior with its moments, from those of people whose component is known."""
    found = posterior(params, people, rule, link, precision=precision)
    first = second = np.zeros((len(people.patterns), params.means.shape[1]))
    for i, chances in enumerate(found.memberships.T):
        in_component = params._replace(factor_effects=params.factor_effects[i], within=1)
        members = people._replace(groups=np.full(len(chances), i, np.int8))
        *_, means, deviations = posterior(
            in_component, members, rule, link, moments=True, precision=precision
        )
        first = first + chances[:, None] * means
        second = second + chances[:, None] * (means**2 + deviations**2)
    return found._replace(means=first, deviations=np.sqrt(np.maximum(second - first**2, 0)))


def _in_tiles(
    fixed: tuple[Reduced, Any], people: Sample, rule: Rule, route: Route, precision: str
) -> tuple[np.ndarray, ...]:
    """`_integrate`, on tiles that suit the model."""
    if shares_programs(fixed[0], people):
        route = shared_route(route)
        width, parts, q = 1 if rule.size == 1 else _WIDTH, _components(*fixed), rule.nodes.shape[1]
        rule = rule._replace(nodes=np.pad(rule.nodes, [(0, 0), (0, padded_factors(q) - q)]))
    else:
        width, parts = _exact_width(rule, route), [fixed]
    rule = padded(rule, width)
    tiles = [Rule(*(field[t : t + width] for field in rule)) for t in range(0, rule.size, width)]
    return despite_underflow(
        lambda route, rows: _integrate(parts, tiles, people.at(rows), route, precision),
        quickest(route, width, len(parts[0][0].log_weights), precision),
    )


def _exact_width(rule: Rule, route: Route) -> int:
    """The nodes in a tile, where a model has a program of its own."""
    q = rule.nodes.shape[1]
    width = 1 if rule.size == 1 else {1: 64, 2: 256}.get(q, 1024)
    width = 32 if route.nesting else min(width, 128) if route.centred else width
    return min(width, 2**q) if route.closed_form else width


def _components(model: Reduced, mixture: Any) -> list[tuple[Reduced, Any]]:
    """Each component as a model of its own, with padded factors."""
    k, terms = model.tabulated[0].coefficients.shape[-2:]
    extra = padded_factors(terms - 1) + 1 - terms
    model = resized(model, k, terms + extra)
    if mixture is not None:
        mixture = [np.pad(x, [(0, 0)] + [(0, extra)] * (x.ndim - 1)) for x in mixture]

    def component(i: slice) -> tuple[Reduced, Any]:
        tabulated = jax.tree.map(lambda field: field[:, :, i], model.tabulated)
        single = model._replace(tabulated=tabulated, log_weights=model.log_weights[i])
        return single, jax.tree.map(lambda field: field[i], mixture)

    return [component(slice(i, i + 1)) for i in range(k)]


def _integrate(
    parts: list[tuple[Reduced, Any]],
    tiles: list[Rule],
    people: Sample,
    route: Route,
    precision: str,
) -> tuple[np.ndarray, ...]:
    """Each pattern's log-probability, or NaN if it underflows; its memberships; and E z and E z².

    Each of the `parts` has some of the components.
    """
    m, k, dtype = len(people.patterns), len(parts[0][0].log_weights), float_type(precision)
    capacity, program = 2048 if m <= 8192 else 8192, jit(_tile)
    pieces = list(itertools.product(parts, tiles))

    def run(jobs: list[tuple[int, Any]]) -> list[np.ndarray]:
        results, ready, blocks = [], None, None
        with computing_in(precision):
            for start, (part, tile) in jobs:
                rows = min(capacity, m - start)
                if start != ready:
                    chunk = people.at(slice(start, start + rows)).map(
                        lambda x: in_blocks(
                            x.astype(dtype) if x.dtype.kind == "f" else x, _BLOCK, capacity
                        )
                    )
                    ready, blocks = start, Blocks(chunk, np.int32(-(-rows // _BLOCK)))
                results.append((program(*part, blocks, tile, route), rows))
        return [np.asarray(result)[:rows] for result, rows in results]

    def integrals(starts: range) -> tuple[np.ndarray, ...]:
        jobs = list(itertools.product(starts, pieces))
        results = np.concatenate(in_shares(run, jobs), dtype=float)
        return _normalised(results.reshape(len(parts), len(tiles), -1, results.shape[-1]), k)

    if not m:
        powers = 0 if parts[0][1] is None else 2 * tiles[0].nodes.shape[1]
        return np.empty(0), np.empty((0, k * len(parts))), np.empty((0, powers))
    starts, together = range(0, m, capacity), 2 if len(pieces) == 1 else 1  # for two cores
    found = [integrals(starts[i : i + together]) for i in range(0, len(starts), together)]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _normalised(results: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """The outcome of `_integrate`, from `_posterior_sums`'s rows for each part and tile."""
    shift = results[..., 0].max((0, 1))
    sums = np.einsum("pth,pthc->phc", np.exp(results[..., 0] - shift), results[..., 1:])
    masses = np.hstack(list(sums[..., :k]))
    total = masses.sum(1, keepdims=True)
    total = np.where(total > LEAST_MASS, total, np.nan)
    return np.log(total[:, 0]) + shift, masses / total, sums[..., k:].sum(0) / total


def _tile(model: Reduced, mixture: Any, blocks: Blocks, rule: Rule, route: Route) -> Array:
    sums, q = _posterior_sums(model, mixture, rule, route), rule.nodes.shape[1]

    def step(results: Array, people: Sample, index: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(results, sums(people), index, 0)

    columns = 1 + len(model.log_weights) + (0 if mixture is None else 2 * q)
    empty = jnp.zeros((*blocks.people.patterns.shape[:2], columns), model.log_weights.dtype)
    return fold(step, empty, blocks).reshape(-1, columns)


def _posterior_sums(
    model: Reduced, mixture: Any, rule: Rule, route: Route
) -> Callable[[Sample], Array]:
    """For each pattern a shift, and under it the components' masses and the sums of z and z².

    The last two are left out unless `mixture` gives the components' means and roots.
    """
    joint_of, k, q = joint(model, rule, route), len(model.log_weights), rule.nodes.shape[1]
    xp = namespace(model.log_weights)

    def sums(people: Sample) -> Array:
        terms, nodes, variances = None, rule.nodes[None, None], None
        if is_personal(model, people):
            terms, nodes, variances = personal_terms(model, people, rule, route)
        shift, mass = joint_of(people.patterns, terms)
        columns = [xp.full(len(mass), shift)[:, None]]
        columns.append(row_sums(mass.reshape(-1, rule.size)).reshape(-1, k))
        if mixture is not None:
            z = (mixture[0][:, None] + product(nodes, mixture[1].mT)).reshape(len(nodes), -1, q)
            squares = z**2
            if variances is not None:
                squares += product(variances, mixture[1].mT ** 2).reshape(z.shape)
            powers = xp.concatenate([z, squares], axis=2)
            columns.append(
                product(mass, powers[0]) if len(z) == 1 else einsum("hc,hcs->hs", mass, powers)
            )
        return xp.hstack(columns)

    return sums
