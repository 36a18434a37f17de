"""The likelihood as a NumPyro distribution, for models of users' own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from fmab_jax.bayes.batching import (
    batch_shapes,
    broadcast,
    event_shapes,
    factored_batch,
    flat,
    weights_as_effects,
)
from fmab_jax.errors import DataError, ModelError
from fmab_jax.integration.accuracy import usual_size
from fmab_jax.integration.likelihood import pattern_log_probabilities
from fmab_jax.integration.quadrature import check_points
from fmab_jax.integration.traced_likelihood import route_and_rule
from fmab_jax.model import inputs
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import as_correlations, continuous_batch, factored, residual_matrices
from fmab_jax.model.inputs import check_shapes, checked_params
from fmab_jax.model.items import Item
from fmab_jax.model.mixture import from_means, ruled_out
from fmab_jax.model.params import Params
from fmab_jax.model.population import (
    at_extreme,
    extreme_answers,
    extreme_shares,
    placements,
    with_bend,
    without_extremes,
)
from fmab_jax.model.predictor import factor_means, linear_predictor
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.forks import refuse_if_forked
from fmab_jax.runtime.matrices import Array, cholesky
from fmab_jax.runtime.precision import einsum

_CELLS = 2**21  # held at a time when each person has nodes or predictors of their own


class _Answers(constraints.Constraint):
    """Vectors of possible answers to some items, with NaN or -1 for a gap."""

    event_dim = 1

    def __init__(self, items: tuple[Item, ...]) -> None:
        self.items = items

    @property
    def is_discrete(self) -> bool:
        return not any(item.decimal for item in self.items)

    def __call__(self, value: Array) -> Array:
        decimal = np.array([item.decimal for item in self.items])
        beyond = np.array([item.categories or np.inf for item in self.items])
        whole = (value >= -1) & (value == value // 1)
        return ((value != value) | ((abs(value) < beyond) & (whole | decimal))).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {"items": self.items})


class FactorMixtureDistribution(Distribution):
    """The NumPyro distribution of one person's answers to p items of any types.

    The factors and components are integrated out, so a sampler meets only the parameters.

    Any field of `params` may have leading batch axes, which broadcast: weights shaped (n, k) give
    each person their own chances of membership, and means shaped (n, k, q) their own traits. An
    item array whose axis of k stands for the components must be named in `params.varying`. The
    parameters need not be standardised. Categories are numbered from 0, so that 1 is yes, and a
    missing answer is NaN, or -1 unless the item is continuous.

    A model with effects needs `covariates`, (..., m). `groups`, (...), give each person's known
    group, and are -1 or NaN where it is not known. `sample` keeps people in their groups, and
    `log_prob` includes the probability of the group, as `log_likelihood` does. With
    `factor_regressions`, the means and covariances must be those that they imply, as in a `Fit`.

    It computes in JAX's current precision. A traced function cannot adapt its rule, so "auto" is
    a fixed one, of 64, 256 or 1,024 nodes for one, two or three factors; a number sets the
    Gauss-Hermite points per factor instead. Check that more points do not change your result.

    Examples:
        >>> import numpy as np
        >>> import fmab_jax as fmab
        >>> params = fmab.Params(np.zeros(3), np.ones((3, 1)), [1.0], [[0.0]], [[[1.0]]])
        >>> answers = fmab.FactorMixtureDistribution(params)
        >>> round(float(answers.log_prob(np.array([1, 1, 0]))), 3)
        -2.27
    """

    pytree_data_fields = ("params", "covariates", "groups")
    pytree_aux_fields = ("link", "points")

    def __init__(
        self,
        params: Params,
        *,
        link: str = "logit",
        quadrature: int | str = "auto",
        covariates: Any = None,
        groups: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        params = inputs.as_params(params)
        refuse_if_forked()
        self.params = params._map(lambda field: jnp.asarray(field, float))
        events, batched = event_shapes(self.params), batch_shapes(self.params)
        check_shapes(self.params._replace(**{name: np.empty(events[name]) for name in events}))
        if not batched and not inputs.is_traced(params):
            checked_params(params)
        k, q = events["means"]
        self.link = inputs.checked_link(link, self.params.items)
        self.points = check_points(quadrature, q)
        _check_parts(params, groups)
        self.covariates, self.groups = _checked_people(self.params, covariates, groups, k)
        shapes = [*batched.values(), np.shape(self.covariates)[:-1], np.shape(self.groups)]
        super().__init__(broadcast(shapes), (len(self.params.items),), validate_args=validate_args)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        return _Answers(self.params.items)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw answers, shaped sample_shape + batch_shape + (p,).

        They are integers unless an item is continuous.
        """
        items, shape = self.params.items, (*sample_shape, *self.batch_shape)
        model, x, keys = factored_batch(self.params), self._centred(), jax.random.split(key, 3)
        k, q = model.means.shape[-2:]
        logits = model.log_weights
        if model.membership_effects is not None:
            logits = logits + einsum("...im,...m->...i", model.membership_effects, x)
        if self.groups is not None:
            excluded = ruled_out(self.groups.reshape(-1), k, self.params.within)
            logits = jnp.where(excluded.reshape(*self.groups.shape, k), -jnp.inf, logits)
        chosen = jax.random.categorical(keys[0], logits, shape=shape)

        def in_chosen_component(values: Array) -> Array:
            """(..., entries, 1 or k) to (entries, *shape)."""
            index = chosen[..., None, None] % values.shape[-1]
            values = jnp.broadcast_to(values, (*shape, *values.shape[-2:]))
            return jnp.moveaxis(jnp.take_along_axis(values, index, -1)[..., 0], -1, 0)

        noise = jax.random.normal(keys[1], (*shape, q))
        noise, placed = noise if model.skewness is None else with_bend(noise), placements(model)
        centres = factor_means(model._replace(means=placed[..., 0]), x)
        in_each = centres + einsum("...irs,...s->...ir", placed[..., 1:], noise)
        factors = (jax.nn.one_hot(chosen, k)[..., None] * in_each).sum(-2)
        predictor = in_chosen_component(linear_predictor(model, factors[..., None, :], x))
        ancillary = None if model.ancillary is None else in_chosen_component(model.ancillary)
        uniform = jnp.moveaxis(jax.random.uniform(keys[2], (*shape, len(items))), -1, 0)
        if model.residual_covariances is not None:
            batch = continuous_batch(items)
            normals = jax.random.normal(jax.random.fold_in(key, 3), (*shape, len(batch.columns)))
            roots = cholesky(as_correlations(residual_matrices(model, batch)))
            residuals = einsum("...ijl,...l->...ji", roots, normals)
            uniform = uniform.at[batch.columns].set(_inside(ndtr(in_chosen_component(residuals))))
        answers = jnp.zeros(uniform.shape, int if self.support.is_discrete else float)
        for batch in batches(items):
            arguments = batch.rows_of(predictor), batch.ancillary_of(ancillary), self.link
            drawn = batch.item.draw(uniform[batch.columns], *arguments)
            answers = answers.at[batch.columns].set(drawn.astype(answers.dtype))
        answers = jnp.moveaxis(answers, 0, -1)
        if not (shares := extreme_shares(self.params)):
            return answers
        place = jax.random.uniform(jax.random.fold_in(key, 4), shape)
        for name, share in shares.items():
            inside, place = (place >= 0) & (place < share), place - share
            answers = jnp.where(inside[..., None], extreme_answers(items, name), answers)
        return answers

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """Return the log-probability of the answers, over the items that were answered."""
        (p,), items = self.event_shape, self.params.items
        if np.shape(value)[-1:] != (p,):
            raise DataError(f"The answers have shape {np.shape(value)}; the model has {p} items.")
        value = value if hasattr(value, "reshape") else np.asarray(value)  # a list or a frame
        patterns = inputs.as_patterns(value.reshape(-1, p), items).reshape(value.shape)
        logs = self._log_prob_of_others(patterns)
        if not (shares := extreme_shares(self.params)):
            return logs
        logs += jnp.log1p(-sum(shares.values()))
        for name, share in shares.items():
            possible = at_extreme(patterns, items, name)
            logs = jnp.where(possible, jnp.logaddexp(logs, jnp.log(share + 1e-30)), logs)
        return logs

    def _log_prob_of_others(self, patterns: Array) -> Array:
        """`log_prob` for people who are not in a class at the floor or the ceiling."""
        shape, x = np.broadcast_shapes(self.batch_shape, patterns.shape[:-1]), self._centred()
        params = without_extremes(self.params)._replace(covariate_means=None)
        if list(batch_shapes(params)) == ["weights"]:
            params, x = weights_as_effects(params, x, shape)
        people = Sample(
            flat(patterns, shape, 1), None, flat(x, shape, 1), flat(self.groups, shape, 0)
        )
        k, q = params.means.shape[-2:]
        route, rule = route_and_rule(params, self.link, self.points, usual_size(q))
        # JAX remembers the precision in which it traced an array, so `fit` must not share this one.
        rule = jax.tree.map(np.copy, rule)
        ranks = event_shapes(params)
        batched = {n: flat(getattr(params, n), shape, len(ranks[n])) for n in batch_shapes(params)}

        def evaluate(arrays: dict[str, Array], people: Sample) -> Array:
            return pattern_log_probabilities(
                factored(params._replace(**arrays)), people, rule, route
            )

        size = max(1, _CELLS // (k * len(rule.nodes) * (2 * len(params.items) + 1)))
        if not batched and (not route.roles.personal or math.prod(shape) <= size):
            return evaluate(batched, people).reshape(shape)
        person = jax.checkpoint(lambda one: evaluate(*one))
        singly = batched, people.map(lambda field: field[:, None])
        return jax.lax.map(person, singly, batch_size=size).reshape(shape)

    def _centred(self) -> Array:
        return None if self.covariates is None else from_means(self.params, self.covariates)


def _inside(chances: Array) -> Array:
    """`chances`, kept off the 0 and 1 to which they may round."""
    limits = jnp.finfo(chances.dtype)
    return jnp.clip(chances, limits.tiny, 1 - limits.epsneg)


def _check_parts(params: Params, groups: Any) -> None:
    """Refuse the fields that would have no meaning, or no effect."""
    for name in extreme_shares(params):
        if groups is not None:
            raise ModelError(f"A model with a {name} takes no groups. Leave one of them out.")
        for item in params.items:
            if item.decimal or (name == "ceiling" and not item.categories):
                raise ModelError(f"A {item.name} item has no {name}. Leave {name} out of params.")
    closed_form = params.skewness is None and any(item.closed_form for item in params.items)
    if params.residual_covariances is not None and not closed_form:
        raise ModelError("residual_covariances need continuous items, and no skewness.")
    if inputs.is_traced(params.factor_regressions) or np.ndim(params.factor_regressions) > 3:
        raise ModelError(
            "factor_regressions cannot be sampled or batched, because only the means and "
            "covariances that they imply enter the likelihood. Compute those in your model, and "
            "pass params._replace(factor_regressions=None)."
        )


def _checked_people(params: Params, covariates: Any, groups: Any, k: int) -> tuple[Array, Array]:
    """The covariates and groups, which may have any batch shape, as arrays."""
    shape = np.shape(covariates) or (1,)
    if covariates is not None:
        covariates = covariates if hasattr(covariates, "reshape") else np.asarray(covariates)
        covariates = covariates.reshape(-1, shape[-1])
    covariates = inputs.checked_covariates(covariates, params, math.prod(shape[:-1]))
    if covariates is not None:
        covariates = jnp.asarray(covariates, float).reshape(shape)
    if groups is not None:
        groups = groups if hasattr(groups, "reshape") else np.asarray(groups)
        known = inputs.checked_groups(groups.reshape(-1), k // params.within, groups.size)
        groups = jnp.asarray(known).reshape(groups.shape)
    return covariates, groups
