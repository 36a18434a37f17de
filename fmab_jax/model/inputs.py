"""Checks of the `Params` and the plain arrays that users pass. Traced values go unchecked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.errors import DataError, ModelError
from fmab_jax.model.batches import batches, row_items
from fmab_jax.model.items import ANCILLARY_FIELDS, LINKS, Binary, Item, parameters
from fmab_jax.model.params import AXES, EFFECTS, EXTREMES, MAY_VARY, Params, ancillary_values
from fmab_jax.model.population import skewness_length
from fmab_jax.model.sample import Sample
from fmab_jax.options import choice
from fmab_jax.runtime.matrices import Array, cholesky, namespace


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transformation, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked_link(link: object, items: tuple[Item, ...]) -> str:
    """`link`, if every item that has a link takes it, and it is the default or some item does."""
    link = choice("link", link, LINKS)
    kinds = {type(item) for item in items}
    if link != "logit":
        linked = [kind for kind in kinds if kind.links] or kinds
        if names := sorted(kind.name for kind in linked if link not in kind.links):
            raise ModelError(f"link={link!r} does not apply to {' or '.join(names)} items.")
    return link


def as_patterns(y: Array, items: tuple[Item, ...]) -> Array:
    """`y` as the `patterns` of a `Sample`. A gap is NaN, or -1 unless the item is continuous."""
    if not is_traced(y):
        try:
            y = np.ma.filled(np.ma.asarray(y, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must be an array of numbers and NaN: {error}") from error
    if y.ndim not in (1, 2) or y.shape[-1] != len(items):
        raise DataError(f"y has shape {y.shape}, but the model has {len(items)} items.")
    xp, y = namespace(y), y.reshape(-1, len(items))
    gaps = (y != y) | ((y == -1) & np.array([not item.decimal for item in items]))
    for batch in () if is_traced(y) else batches(items):
        values, item = y[:, batch.columns], batch.item
        if (stray := values[~(item.is_valid(values) | gaps[:, batch.columns])]).size:
            wanted = ", ".join(map(str, range(item.categories))) or f"{item.name} answers"
            raise DataError(
                f"y must hold {wanted}, and NaN or -1 for missing; it holds {stray[0]:g}."
            )
    if all(item.categories for item in items):
        return xp.where(gaps, np.int8(-1), xp.where(gaps, 0, y).astype(np.int8))
    return xp.where(gaps, np.nan, y)


def checked_weights(weights: Array | None, rows: int) -> Array:
    """One weight for each row; ones by default."""
    if weights is None:
        return np.ones(rows)
    if not is_traced(weights):
        weights = np.asarray(weights, dtype=float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError("weights must be finite and not negative.")
    if weights.shape != (rows,):
        raise DataError(f"weights has shape {weights.shape}, but y has {rows} rows.")
    return weights


def checked_covariates(covariates: Any, params: Params, rows: int) -> Array | None:
    """The covariates (rows, m) that the effects in `params` need, or None if there are none."""
    widths = [x.shape[-1] for name in EFFECTS if (x := getattr(params, name)) is not None]
    if not widths and covariates is not None:
        raise ModelError("covariates were given, but params has no effects of any.")
    if not widths:
        return None
    if covariates is None:
        raise ModelError(f"params has effects, so covariates must be given, ({rows}, {widths[0]}).")
    if not is_traced(covariates):
        try:
            covariates = np.asarray(covariates, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"covariates must be an array of numbers: {error}") from error
        if not np.isfinite(covariates).all():
            raise DataError("covariates must be finite. Leave out the rows that lack one.")
    shape = rows, widths[0]
    if covariates.shape != shape and not (1 in shape and covariates.shape == (max(shape),)):
        raise DataError(f"covariates has shape {covariates.shape}, but must have {shape}.")
    return covariates.reshape(shape)


def checked_groups(groups: Any, components: int, rows: int) -> Array | None:
    """Each row's known component as int8, with -1 where it is not known."""
    if groups is None:
        return None
    if not is_traced(groups):
        wanted = f"groups must hold 0 to {components - 1}, and NaN or -1 for unknown."
        try:
            groups = np.nan_to_num(np.asarray(groups, dtype=float), nan=-1)
        except (TypeError, ValueError) as error:
            raise DataError(wanted) from error
        if not np.isin(groups, range(-1, components)).all():
            raise DataError(wanted)
    if groups.shape != (rows,):
        raise DataError(f"groups has shape {groups.shape}, but y has {rows} rows.")
    return namespace(groups).where(groups >= 0, groups, -1).astype(np.int8)


def check_shapes(params: Params) -> None:
    """Refuse fields whose shapes do not belong to one model."""
    if np.ndim(params.loadings) not in (2, 3) or np.ndim(params.weights) != 1:
        raise ModelError("loadings must be shaped (items, factors) and weights (components,).")
    (p, q), (k,) = np.shape(params.loadings)[-2:], np.shape(params.weights)
    if 0 in (p, k):
        raise ModelError("A model needs at least one item and one component.")
    arrays = params._asdict()
    widths = [np.shape(arrays[name])[-1:] for name in EFFECTS if name in arrays]
    items = params._items or (Binary(),) * p
    sizes = {"row": p, "factor": q, "component": k}
    sizes["covariate"] = widths[0][0] if widths and widths[0] else 0
    for name, parameter in parameters().items():
        if parameter.several and name in arrays:
            needed = (item.n_values for item in set(items) if item.field == name)
            sizes[parameter.name] = max([0, *needed, *np.shape(arrays[name])[-1:]])
    for name, field in arrays.items():
        shape = tuple(sizes[axis] for axis in AXES[name])
        if np.shape(field) != shape and (name not in MAY_VARY or np.shape(field) != (k, *shape)):
            raise ModelError(
                f"{name} has shape {np.shape(field)}, but {p} items, {q} factors and "
                f"{k} components need {shape}."
            )
    if len(row_items(items)) != p:
        raise ModelError(f"item_types needs {len(row_items(items))} rows of loadings, not {p}.")
    for item in items:
        if item.field and item.field not in arrays:
            raise ModelError(f"An item of type {item.name} needs {item.field}.")


def checked_params(params: Any, *, saved: bool = False) -> Params:
    """A double-precision NumPy copy of `params`, or an error that says what is wrong with them.

    A `saved` model may have any skewness, since a fit bounds only one that is free.
    """
    try:
        params = params if isinstance(params, Params) else Params(*params)
        params = params._map(lambda field: np.array(field, dtype=float))
    except (TypeError, ValueError) as error:
        raise ModelError(f"Expected Params, five arrays of numbers: {error}") from error
    check_shapes(params)
    used = [(name, x) for name, x in params._asdict().items() if name not in ANCILLARY_FIELDS]
    for name, field in used + [(batch.item.field, x) for batch, x in ancillary_values(params)]:
        if not np.isfinite(field).all():
            raise ModelError(f"{name} holds a value that is not finite.")
    for batch, values in ancillary_values(params):
        if fault := batch.item.check(values):
            raise ModelError(f"{batch.item.field} {fault}.")
    if params.weights.min() < 0 or abs(params.weights.sum() - 1) > 1e-5:
        raise ModelError(f"weights must be non-negative and sum to 1; got {params.weights}.")
    symmetric = np.allclose(params.covariances, params.covariances.mT, atol=1e-6)
    try:
        cholesky(params.covariances)
    except np.linalg.LinAlgError:
        symmetric = False
    if not symmetric:
        raise ModelError("covariances must be symmetric and positive semi-definite.")
    _check_population(params)
    if params.skewness is not None and not saved:
        _check_skewness(params)
    return params._replace(varying=tuple(filter(params._varies, MAY_VARY)))


def _check_population(params: Params) -> None:
    shares = [x for name in EXTREMES if (x := getattr(params, name)) is not None]
    if min(shares, default=0) < 0 or sum(shares) >= 1:
        raise ModelError("floor and ceiling must be non-negative, and sum to less than 1.")
    if params.skewness is not None and len(params.weights) > 1:
        raise ModelError("skewness needs a model of one component.")
    if (pairs := params.residual_covariances) is not None:
        variances = np.nan if params.residual_variances is None else params.residual_variances
        diagonal = np.broadcast_to(variances, pairs.shape[:2])
        matrices = pairs + np.nan_to_num(diagonal)[..., None] * np.eye(pairs.shape[-1])
        sizes = np.linalg.eigvalsh(matrices)
        if (
            not np.allclose(pairs, pairs.mT)
            or pairs.diagonal(0, 1, 2).any()
            or sizes.min() < -1e-9 * sizes.max()
        ):
            raise ModelError(
                "residual_covariances must be symmetric, with zeros on the diagonal, and positive "
                "semi-definite once the residual variances stand there."
            )


def _check_skewness(params: Params) -> None:
    length = skewness_length(params)
    if length > 1.001:  # estimates often rest at the limit, in single precision too
        raise ModelError(
            "skewness must have a length of at most 1, in the factors' standard deviations. "
            f"Divide it by {length:.4g} or more."
        )


def as_params(params: Any) -> Params:
    """A `Params`, from one or from a plain tuple of its first five arrays."""
    if not isinstance(params, tuple) or len(params) != len(Params._fields):
        raise ModelError(f"params must be a Params; got {type(params).__name__}.")
    return params if isinstance(params, Params) else Params(*params)


def usable_params(params: Params) -> Params:
    """One model's `params` as arrays, checked as far as tracing allows."""
    if not is_traced(params := as_params(params)):
        return checked_params(params)
    params = params._map(jnp.asarray)
    check_shapes(params)
    return params


def usable_sample(
    params: Params, y: Array, weights: Array, covariates: Array, groups: Array
) -> Sample:
    """The arrays that go with `params`, checked as far as tracing allows."""
    rows = len(patterns := as_patterns(y, params.items))
    return Sample(
        patterns,
        checked_weights(weights, rows),
        checked_covariates(covariates, params, rows),
        checked_groups(groups, len(params.weights) // params.within, rows),
    )
