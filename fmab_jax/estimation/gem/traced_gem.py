"""GEM as users call it: on plain arrays, under their own transformations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.data import Coding
from fmab_jax.data.coding.response_patterns import distinct_rows
from fmab_jax.errors import DataError, ModelError
from fmab_jax.estimation.gem.acceleration import ITERATIONS, accelerated_gem
from fmab_jax.estimation.gem.iteration import beyond_gem
from fmab_jax.integration.accuracy import generous_size
from fmab_jax.integration.likelihood import Blocks, in_blocks, total_log_likelihood
from fmab_jax.integration.quadrature import check_points, select_rule
from fmab_jax.integration.route import Route
from fmab_jax.model.factored import factored
from fmab_jax.model.inputs import is_traced, usable_params, usable_sample
from fmab_jax.model.normalisation import standardized, transformed
from fmab_jax.model.params import EFFECTS, MAY_VARY, Params
from fmab_jax.model.prior import DEFAULT_PRIOR, Penalty, Prior, penalty_of
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.directions import anchors_for
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.options import whole_number
from fmab_jax.runtime.matrices import Array, namespace
from fmab_jax.runtime.precision import computing_in, traced_in_double
from fmab_jax.specification.axis_names import names_of_factors
from fmab_jax.specification.identification import check_identified
from fmab_jax.specification.model_options import structure_for
from fmab_jax.specification.request import Specification


class GemResult(NamedTuple):
    """Where GEM stopped. It is a pytree, so under `vmap` each field gains an axis."""

    params: Params  # standardised, with the start's labels and, nearly, its rotation
    log_likelihood: Array  # never includes the prior
    converged: Array
    log_posterior: Array  # up to a constant; this is what ranks starts
    iterations: Array


def gem(
    params: Params,
    y: Array,
    weights: Array | None = None,
    prior: Prior | None = DEFAULT_PRIOR,
    iterations: int = ITERATIONS,
    *,
    covariance: str = "full",
    free_loadings: Any = None,
    link: str = "logit",
    quadrature: int | str = "auto",
) -> GemResult:
    """The paper's generalised EM from one start, as a pure function that runs on the device.

    It works under `jit`, and under `vmap` over starts, answers or weights. It is accelerated, never
    keeps a guess that goes downhill, and stops when a step would change no parameter by 1e-6.
    `y` and `weights` are as in `log_likelihood`, and the model's options are as in `fit`.

    Args:
        params: the start, which also gives the numbers of factors and components and the items'
            types. Continuous items, item parameters that vary and covariates need `fit`.
        iterations: the most E-steps to take.
        quadrature: the Gauss-Hermite points per factor. A traced function cannot adapt its rule, so
            "auto" is a fixed one here.
    """
    params = usable_params(params)
    structure = _structure_of(params, covariance=covariance, free_loadings=free_loadings, link=link)
    people = usable_sample(params, y, weights, None, None)
    if not len(people.patterns):
        raise DataError("y has no rows, so there is nothing to fit.")
    rows = np.arange(len(people.patterns))
    if not is_traced(people.patterns):  # rows that are alike are then computed once
        patterns, rows = distinct_rows(np.asfortranarray(people.patterns))
        people = people._replace(patterns=patterns)
    points, most = (
        check_points(quadrature, structure.factors),
        whole_number("iterations", iterations),
    )
    solve = partial(_solve, rows, structure, penalty_of(prior), points, most)
    if is_traced((params, people)):
        arrays, tree = jax.tree.flatten((params, people))
        result = traced_in_double(lambda *x: solve(*jax.tree.unflatten(tree, x)), *arrays)
    else:
        with computing_in():
            result = jax.tree.map(np.asarray, solve(params, people))
    return result._replace(
        converged=result.converged > 0, iterations=result.iterations.astype("i4")
    )


def _structure_of(params: Params, **options: Any) -> ParameterTable:
    effects = any(getattr(params, name) is not None for name in EFFECTS)
    (k, q), names = params.means.shape, map(str, range(len(params.items)))
    coding = Coding.plain(names, params.item_types, [item.steps for item in params.items])
    varying = "intercepts" if any(map(params._varies, MAY_VARY)) else None
    structure = structure_for(
        coding, Specification(factors=q, components=k, varying=varying, **options)
    )
    if part := "covariates" if effects else beyond_gem(structure):
        raise ModelError(f"gem cannot fit a model with {part}. Use `fit`.")
    check_identified(structure, names_of_factors(q))
    return structure


@partial(jax.jit, static_argnums=(1, 3))
def _solve(
    rows: Array,
    structure: ParameterTable,
    penalty: Penalty,
    points: int | None,
    iterations: Array,
    params: Params,
    people: Sample,
) -> GemResult:
    q, route = structure.factors, Route(structure.items, structure.link)
    final = generous_size(q) if structure.needs_nodes else 1  # as in `log_likelihood`
    rule = select_rule(q, points, final // 4 if final > 256 else final)
    counts = jax.ops.segment_sum(people.counts, rows, len(people.patterns))
    length = max(1, min(len(counts), 2**18 // (structure.components * len(rule.nodes)), 256))
    blocks = Blocks(people._replace(counts=counts).map(partial(in_blocks, rows=length)))

    params = params._replace(covariances=params.covariances * (structure.n_roots > 0))
    params, free, turn = _pinned(standardized(params, structure), structure)
    vector = structure.coordinates.pack(params)
    top = accelerated_gem(vector, free, iterations, blocks, rule, route, penalty, structure)
    working = total_log_likelihood(structure.coordinates.unpack(top.vector), blocks, rule, route)
    params = transformed(structure.coordinates.params(top.vector), turn.T)
    value = total_log_likelihood(factored(params), blocks, select_rule(q, points, final), route)
    return GemResult(params, value, top.converged, value + top.value - working, top.iterations)


def _pinned(params: Params, structure: ParameterTable) -> tuple[Params, Array, Array]:
    """`params` with zeros that fix their rotation, the loadings left free, and the turn made."""
    xp, q = namespace(params.loadings), structure.factors
    free, turn = xp.asarray(structure.pattern, params.loadings.dtype), xp.eye(q)
    if q > 1 and not structure.confirmatory:
        anchors = anchors_for(params.loadings, structure)
        free, turn = free.at[anchors].set(xp.tri(q)), jnp.linalg.qr(params.loadings[anchors].T)[0]
    params = transformed(params, turn)
    return params._replace(loadings=params.loadings * free), free, turn
