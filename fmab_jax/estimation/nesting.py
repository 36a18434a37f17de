"""Smaller models as points of larger ones (NumPy)."""

from dataclasses import replace

import numpy as np

from fmab_jax.model.forms import reordered, standardized
from fmab_jax.model.params import MAY_VARY, Params
from fmab_jax.model.structure import Structure


def contains(larger: Structure, smaller: Structure) -> bool:
    """Whether `embedded` finds every model of the `smaller` kind in the `larger`, on one table."""
    alike = ("items", "link", "known_groups", "covariates", "equal_loadings", "mask")
    if any(getattr(larger, name) != getattr(smaller, name) for name in alike):
        return False
    parts = [
        (getattr(larger, n), getattr(smaller, n))
        for n in ("membership_on", "factors_on", "items_on")
    ]
    if smaller.components > 1:
        parts += zip(larger.varying, smaller.varying, strict=True)
    spreads = {smaller.covariance, "equal" if smaller.components == 1 and smaller.n_roots else ""}
    return (
        all(set(few) <= set(many) for many, few in parts)
        and larger.factors >= smaller.factors
        and larger.components >= smaller.components
        and (
            not smaller.factors
            or larger.covariance in spreads
            or (larger.covariance == "full" and smaller.n_roots > 0)
        )
        # Factor effects are shared, so they cannot follow each component's change of scale.
        and not (
            larger.factors_on
            and smaller.n_roots > 1
            and (larger.scaled & ~smaller.scaled[:1]).any()
        )
    )


def simpler(structure: Structure) -> Structure | None:
    """The model with one kind of parameter fewer that varies, whose fit makes a good start."""
    if structure.factors and not structure.known_groups:
        for kind in ("loadings", "residual_variances", "intercepts"):
            if getattr(structure.varying, kind):
                return replace(structure, varying=structure.varying._replace(**{kind: ()}))
    return None


def duplicated(params: Params, components: int, which: int = 0) -> Params:
    """The same model, with component `which` cut into equal copies to make up `components`."""
    k = len(params.weights)
    order = np.array([*range(k), *[which] * (components - k)])
    copies = reordered(params, order)
    return copies._replace(weights=copies.weights / np.bincount(order)[order])


def embedded(smaller: Params, structure: Structure, which: int = 0) -> Params:
    """A smaller model as a point of a larger one, with exactly the same likelihood."""
    if len(smaller.weights) == 1:  # a single class has an axis of components, but nothing varies
        alone = {name: getattr(smaller, name)[0] for name in filter(smaller._varies, MAY_VARY)}
        smaller = smaller._replace(**alone, varying=())
    params = duplicated(smaller, structure.components, which)
    k, old = params.means.shape
    new = structure.factors - old

    def widened(array: np.ndarray, *axes: int) -> np.ndarray:
        return np.pad(array, [(0, new * (axis - array.ndim in axes)) for axis in range(array.ndim)])

    means, covariances = widened(params.means, -1), widened(params.covariances, -2, -1)
    if structure.n_roots:
        covariances[:, old:, old:] = np.eye(new)
    else:  # no item loads on the new factors, so any locations that give them variance will do
        means[:, old:] = np.random.default_rng(0).normal(size=(k, new))
    larger = params._replace(
        loadings=widened(params.loadings, -1),
        means=means,
        covariances=covariances,
        factor_effects=None
        if params.factor_effects is None
        else widened(params.factor_effects, -2),
    )
    return structure.params(structure.pack(standardized(larger, structure)))
