"""The linear predictor, through which the items answer to the factors (NumPy and JAX)."""

from fmab_jax.model.factored import Factored
from fmab_jax.runtime.matrices import Array, contracted


def linear_predictor(model: Factored, factors: Array, covariates: Array = None) -> Array:
    """intercept + loadings · z + item_effects · x, shaped (..., rows, k).

    `factors` are z in each component, (..., k or 1, q). `covariates` are x, (..., m), measured from
    their means; None leaves them there. Leading axes broadcast, with any that the `model` has.
    """
    predictor = model.intercepts + contracted("...jir,...ir->...ji", model.loadings, factors)
    if covariates is None or model.item_effects is None:
        return predictor
    return predictor + contracted("...jim,...m->...ji", model.item_effects, covariates)


def factor_means(model: Factored, covariates: Array = None) -> Array:
    """E[z | component, x], shaped (..., k, q)."""
    if covariates is None or model.factor_effects is None:
        return model.means
    return model.means + contracted("...irm,...m->...ir", model.factor_effects, covariates)


def standard_slopes(model: Factored) -> Array:
    """The predictors' slopes in u, where z = mean + root · u and u is standard: (rows, k, q)."""
    return (model.loadings[..., None] * model.roots).sum(-2)


def of_members(model: Factored, components: Array) -> Factored:
    """The items as the members of `components` meet them: a leading axis of people, and K = 1."""
    fields = {name: getattr(model, name) for name in ("intercepts", "loadings", "item_effects")}
    varying = {name: x for name, x in fields.items() if x is not None and x.shape[1] > 1}
    return model._replace(
        **{name: x.swapaxes(0, 1)[components, :, None] for name, x in varying.items()}
    )
