"""The likelihood as a NumPyro distribution, for models of users' own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from fmab_jax.core import bernoulli
from fmab_jax.core.accuracy import usual_size
from fmab_jax.core.likelihood import pattern_log_probabilities
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Factored, Params, check_shapes, checked, factored
from fmab_jax.core.precision import einsum
from fmab_jax.core.pure import as_patterns, is_traced
from fmab_jax.core.quadrature import Rule, check_points, select_rule
from fmab_jax.errors import DataError, ModelError
from fmab_jax.options import choice

_RANKS = Params(1, 2, 1, 2, 3)  # of each field in one model; any axes before them are a batch
_CELLS = 2**21  # held at a time when each person has nodes of their own


class _Answers(constraints.Constraint):
    """Vectors of 1 (yes), 0 (no), and NaN or -1 (missing)."""

    is_discrete = True
    event_dim = 1

    def __call__(self, value: Array) -> Array:
        return ((value == 0) | (value == 1) | (value == -1) | (value != value)).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


class FactorMixtureDistribution(Distribution):
    """One person's p yes/no answers, with factors and components integrated out.

    Any field of `params` may have leading batch axes, which broadcast: weights shaped (n, k) give
    each person their own chances of membership, and means shaped (n, k, q) their own traits. The
    parameters need not be standardised. Values hold 1, 0, and NaN or -1 for a missing answer.

    It computes in JAX's current precision. A traced function cannot adapt its rule, so "auto" is
    a fixed one, of 64, 256 or 1,024 nodes for one, two or three factors; a number sets the
    Gauss-Hermite points per factor instead. Check that more points do not change your result.
    """

    support = _Answers()
    pytree_data_fields = ("params",)
    pytree_aux_fields = ("link", "points")

    def __init__(
        self,
        params: Params,
        *,
        link: str = "logit",
        quadrature: int | str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(params, tuple) or len(params) != len(_RANKS):
            raise ModelError(f"params must be a Params; got {type(params).__name__}.")
        self.params = Params(*(jnp.asarray(field, float) for field in params))
        batch = _batch_shape(self.params)
        shapes = (field.shape[-rank:] for field, rank in zip(self.params, _RANKS, strict=True))
        check_shapes(Params(*map(np.empty, shapes)))
        if not batch and not is_traced(params):
            checked(params)
        self.link = choice("link", link, bernoulli.LINKS)
        self.points = check_points(quadrature, self.params.means.shape[-1])
        super().__init__(batch, self.params.intercepts.shape[-1:], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Answers (0 or 1), shaped sample_shape + batch_shape + (p,)."""
        model, shape = factored(self.params), (*sample_shape, *self.batch_shape)
        k, q = model.means.shape[-2:]
        keys = jax.random.split(key, 3)
        chosen = jax.random.categorical(keys[0], model.log_weights, shape=shape)
        noise = jax.random.normal(keys[1], (*shape, q))
        in_each = model.means + einsum("...irs,...s->...ir", model.roots, noise)
        factors = (jax.nn.one_hot(chosen, k)[..., None] * in_each).sum(-2)
        predictor = model.intercepts + einsum("...jr,...r->...j", model.loadings, factors)
        uniform = jax.random.uniform(keys[2], predictor.shape)
        return bernoulli.draw(uniform, predictor, self.link).astype(int)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """log P(answers), over the items that were answered."""
        (p,), q = self.event_shape, self.params.means.shape[-1]
        if np.shape(value)[-1:] != (p,):
            raise DataError(f"The answers have shape {np.shape(value)}; the model has {p} items.")
        value = value if hasattr(value, "reshape") else np.asarray(value)  # a list or a frame
        design = bernoulli.design(as_patterns(value.reshape(-1, p), p), gaps=True)
        design = design.reshape(*value.shape[:-1], 2 * p + 1)
        rule = select_rule(q, self.points, usual_size(q))
        model = factored(self.params)
        # The weights enter last, so that people who differ only in them share the nodes.
        unweighted = model._replace(log_weights=jnp.zeros(model.log_weights.shape[-1]))
        within = _within_components(unweighted, design, rule, self.link)
        return jax.nn.logsumexp(model.log_weights + within, axis=-1)


def _batch_shape(fields: tuple) -> tuple[int, ...]:
    shapes = [field.shape[:-rank] for field, rank in zip(fields, _RANKS, strict=True)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ModelError(f"The batch shapes of params do not broadcast: {shapes}.") from error


def _within_components(model: Factored, design: Array, rule: Rule, link: str) -> Array:
    """log P(answers | component), shaped (..., k)."""

    def shared(model: Factored, rows: Array) -> Array:
        def one(*component: Array) -> Array:
            alone = Factored(*model[:2], *(field[None] for field in component))
            return pattern_log_probabilities(alone, rows, rule, link)

        return jax.vmap(one, out_axes=1)(*model[2:])

    k, columns = model.log_weights.shape[-1], design.shape[-1]
    if not (batch := _batch_shape(model)):
        return shared(model, design.reshape(-1, columns)).reshape(*design.shape[:-1], k)
    shape = np.broadcast_shapes(batch, design.shape[:-1])

    def flat(array: Array, rank: int) -> Array:
        own = array.shape[-rank:]
        return jnp.broadcast_to(array, (*shape, *own)).reshape(math.prod(shape), *own)

    people = Factored(*map(flat, model, _RANKS)), flat(design, 1)[:, None]
    size = max(1, _CELLS // (k * len(rule.nodes) * columns))
    person = jax.checkpoint(lambda own: shared(*own))
    return jax.lax.map(person, people, batch_size=size).reshape(*shape, k)
