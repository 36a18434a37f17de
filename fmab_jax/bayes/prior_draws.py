"""Independent draws from the sampler's prior, in standard units (NumPy).

Every entry is drawn as if it were free, and a parameter takes the value of its first entry. Blocks
that are constrained are then drawn again until they are valid.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fmab_jax.bayes.numpyro_model import origins, standardized_model
from fmab_jax.bayes.population_shape import draw_shape, with_shape
from fmab_jax.bayes.prior_roles import as_written, constrained_blocks, roles_of
from fmab_jax.bayes.sampling_prior import (
    Hyperparameters,
    SamplingPrior,
    correlation_log_density,
    hyperparameters,
    logits_per_loading,
    residual_correlation_log_density,
    weight_concentrations,
)
from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import (
    Factored,
    as_correlations,
    continuous_batch,
    merged_items,
    residual_matrices,
)
from fmab_jax.model.params import Params
from fmab_jax.model.table.blocks import Covariances, ItemValues
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import Array, diagonals

_BATCH = 2**19  # the most entries that are proposed at once
_ROUNDS = 200


def draw_params(
    prior: SamplingPrior, structure: ParameterTable, rng: np.random.Generator
) -> Params:
    """One standardised model from the prior, in an arbitrary rotation and order."""
    return draw_models(prior, structure, rng, 1)[0]


def draw_models(
    prior: SamplingPrior, structure: ParameterTable, rng: np.random.Generator, count: int
) -> list[Params]:
    """`count` such models. Raises `ModelError` if too few proposals meet the constraints."""
    numbers = hyperparameters(prior, structure)
    if (
        structure.coordinates.joined(roles_of(structure).direct).any()
        or structure.correlated_residuals
    ):
        vectors = _accepted(numbers, structure, rng, count)
    else:
        vectors = np.vstack([_proposed(numbers, structure, rng, 1) for _ in range(count)])
    models = []
    for vector in vectors:
        _place_means(vector, structure)
        draw_shape(structure, vector, numbers, rng)
        raw = with_shape(structure, structure.coordinates.unpack(vector), vector)
        model, _ = standardized_model(structure, raw)
        models.append(structure.params_of(model))
    return models


def _place_means(vector: np.ndarray, structure: ParameterTable) -> None:
    """Move the means from around 0 to where the prior has them. Shiftable ones are contrasts."""
    slots, first = structure.coordinates.slots.means, roles_of(structure).first.means
    entries = structure.coordinates.entries(vector)
    at_zero = as_written(structure, entries._replace(means=0 * entries.means))
    vector[slots[first]] -= (at_zero.means + origins(structure, vector))[first]


def _accepted(
    prior: Hyperparameters, structure: ParameterTable, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Rejection sampling, for each independent set of parameters by itself."""
    slots, sets = structure.coordinates.joined_slots, _independent_sets(structure)
    vectors, found = np.empty((count, len(sets))), np.zeros(sets.max() + 1, int)
    for attempt in range(_ROUNDS):
        size = min(count * 2**attempt, max(1, _BATCH // len(slots)))
        proposed = _proposed(prior, structure, rng, size)
        kept = np.ones((len(found), size), bool)
        for index, log_chances in _log_chances(prior, structure, proposed):
            if (slot := slots[index].max()) >= 0:
                kept[sets[slot]] &= -rng.exponential(size=size) < log_chances
        for i in np.flatnonzero(found < count):
            new = proposed[:, sets == i][kept[i]][: count - found[i]]
            vectors[found[i] : found[i] + len(new), sets == i] = new
            found[i] += len(new)
        if (found == count).all():
            return vectors
    raise ModelError(
        "The prior cannot be drawn from: too few of its draws have rising thresholds and valid "
        "variances and correlations beside those that the table fixes or ties."
    )


def _independent_sets(structure: ParameterTable) -> np.ndarray:
    """A number for each slot. Those in one block, or in one item's loadings, have the same."""
    coordinates, sets = structure.coordinates, np.arange(structure.coordinates.size)
    slots = coordinates.joined_slots
    blocks = [slots[index] for block in constrained_blocks(structure) for index in block.places]
    if structure.correlated_residuals:
        blocks.append(slots[_residual_places(structure)])
    for members in (*blocks, *np.concatenate(coordinates.slots.loadings)):
        if len(joined_sets := sets[members[members >= 0]]):
            sets[np.isin(sets, joined_sets)] = joined_sets[0]
    return sets


def _residual_places(structure: ParameterTable) -> np.ndarray:
    """The entries of the residuals' variances and covariances."""
    places = structure.coordinates.places
    variances = places.ancillary[continuous_batch(structure.items).ancillary]
    return np.append(variances, places.residual_covariances)


def _log_chances(
    prior: Hyperparameters, structure: ParameterTable, vectors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block's entries, and the log-chance that each vector is kept; NaN if it is invalid."""
    coordinates = structure.coordinates
    entries = coordinates.joined(coordinates.entries(vectors))
    with np.errstate(all="ignore"):
        models = coordinates.unpack(vectors)
        roots = as_written(structure, models).roots
        correlations = correlation_log_density(structure, roots, prior)
        if structure.correlated_residuals:
            chances = 0 * models.log_weights[:, 0]
            if not _all_residuals_covary(structure):
                chances += residual_correlation_log_density(structure, models, prior)
    if structure.correlated_residuals:
        yield _residual_places(structure), chances
    of_matrices = correlations[:, roles_of(structure).direct.roots.any((1, 2))]
    for block in constrained_blocks(structure):
        with np.errstate(all="ignore"):
            chances = 0 * block.forward(entries[:, block.places])
        chances = chances.reshape(len(vectors), len(block.places), -1).sum(2)
        if isinstance(block, Covariances):
            chances += of_matrices
        yield from zip(block.places, chances.T, strict=True)


def _proposed(
    prior: Hyperparameters, structure: ParameterTable, rng: np.random.Generator, n: int
) -> np.ndarray:
    """Vectors (n, slots), whose constrained blocks need not be valid."""
    coordinates, student = structure.coordinates, partial(_student, prior, rng)
    (rows, width, q), k = coordinates.slots.loadings.shape, structure.components
    roots = _bartlett(prior, structure, rng, n)
    weights = rng.dirichlet(weight_concentrations(structure, prior), n)
    weights /= roles_of(structure).sharing
    means = rng.normal(0, prior.separation, (n, k, q))

    scales = prior.loading_scale / logits_per_loading(structure)
    loadings = student(scales, (n, rows, width, q), None if structure.equal_loadings else 3)
    kinds, parts = batches(structure.items), []
    for item, columns, *_ in kinds:
        scale = prior.intercept_scale / item.unit(structure.link)
        locations = student(scale, (item.n_locations, len(columns), n * width))
        parts.append(item.from_prior(locations, prior, rng))
    intercepts, ancillary = (
        x if x is None else x.reshape(-1, n, width).swapaxes(0, 1)
        for x in merged_items(kinds, parts)
    )
    m, scale = structure.covariates, prior.effect_scale
    gains = student(scale / np.sqrt(2), (n, k, m), 1)
    for_factors, for_items = (
        k if structure.differs(name).any() else 1 for name in ("factor_effects", "item_effects")
    )
    vectors = coordinates.flatten(
        Factored(
            *(intercepts, loadings, ancillary, np.log(weights), means, roots),
            membership_effects=gains - gains[:, :1],
            factor_effects=student(scale, (n, for_factors, q, m), 2),
            item_effects=student(scale / structure.units[:, None, None], (n, rows, for_items, m)),
        )
    )
    _propose_thresholds(vectors, prior, structure, rng)
    _propose_covariances(vectors, structure, rng)
    if structure.regressed:
        paths = coordinates.slots.factor_regressions[roles_of(structure).first.factor_regressions]
        vectors[:, paths] = student(scale, (n, len(paths)))
    if structure.correlated_residuals:
        _propose_residuals(vectors, prior, structure, rng)
    return vectors


def _propose_thresholds(
    vectors: np.ndarray, prior: Hyperparameters, structure: ParameterTable, rng: np.random.Generator
) -> None:
    """Draw the free thresholds of a constrained item apart from the others, and only then sort."""
    coordinates = structure.coordinates
    slots, first = coordinates.joined_slots, coordinates.joined(roles_of(structure).first)
    for block in coordinates.blocks:
        if isinstance(block, ItemValues) and not block.item.has_intercept:
            must_rise = block.item.check(-np.arange(block.item.n_values)[:, None]) is not None
            scale = prior.intercept_scale / block.item.unit(structure.link)
            for index in block.places:
                free_slots = slots[index[first[index]]]
                values = _student(prior, rng, scale, (len(vectors), len(free_slots)))
                vectors[:, free_slots] = np.sort(values) if must_rise else values


def _propose_covariances(
    vectors: np.ndarray, structure: ParameterTable, rng: np.random.Generator
) -> None:
    """Give the free covariances of a constrained matrix uniform correlations."""
    roles, coordinates = roles_of(structure), structure.coordinates
    i, r, s = np.nonzero(np.tril(roles.first.roots & roles.direct.roots, -1))
    if len(i):
        variances = abs(diagonals(coordinates.entries(vectors).roots))
        limits = np.sqrt(variances[:, i, r] * variances[:, i, s])
        vectors[:, coordinates.slots.roots[i, r, s]] = rng.uniform(-limits, limits)


def _propose_residuals(
    vectors: np.ndarray, prior: Hyperparameters, structure: ParameterTable, rng: np.random.Generator
) -> None:
    """Give the residuals uniform correlations, or LKJ ones where every pair has its own."""
    from scipy.stats import wishart

    coordinates, batch = structure.coordinates, continuous_batch(structure.items)
    block = np.s_[:, batch.rows[0][:, None], batch.rows[0]]
    first = roles_of(structure).first.residual_covariances[block]
    shape, p = (len(vectors), *first.shape), first.shape[-1]
    if _all_residuals_covary(structure):
        law = wishart(p + 1 + prior.covariance_strength, np.eye(p))
        correlations = as_correlations(law.rvs(shape[0] * shape[1], rng).reshape(shape))
    else:
        correlations = rng.uniform(-1, 1, shape)
    deviations = np.sqrt(diagonals(residual_matrices(coordinates.unpack(vectors), batch)))
    covariances = correlations * deviations[..., None] * deviations[..., None, :]
    vectors[:, coordinates.slots.residual_covariances[block][first]] = covariances[:, first]


def _all_residuals_covary(structure: ParameterTable) -> bool:
    """Whether each component has a free covariance for every pair, or else none of its own."""
    p = len(continuous_batch(structure.items).columns)
    counts = roles_of(structure).first.residual_covariances.sum((1, 2))
    return bool(np.isin(counts, (0, p * (p - 1) // 2)).all())


def _bartlett(
    prior: Hyperparameters, structure: ParameterTable, rng: np.random.Generator, n: int
) -> np.ndarray:
    """Cholesky roots of Wishart matrices, (n, 1 or k, q, q), in which fixed covariances are 0."""
    q, count, freedom = structure.factors, structure.n_roots, prior.wishart_freedom
    if not count:
        return np.zeros((n, 1, q, q))
    below = np.tril(structure.free.covariances[:count], -1)
    pivots = np.sqrt(rng.chisquare(freedom - below.sum(2), (n, count, q)))
    roots = rng.normal(size=(n, count, q, q)) * below + pivots[..., None] * np.eye(q)
    return roots / np.sqrt(freedom)


def _student(
    prior: Hyperparameters,
    rng: np.random.Generator,
    scale: Array,
    shape: tuple[int, ...],
    together: int | None = None,
) -> np.ndarray:
    """Student t values, which along the axis `together` are one multivariate draw."""
    apart = tuple(1 if axis == together else size for axis, size in enumerate(shape))
    freedom = prior.degrees_of_freedom
    return scale * np.sqrt(freedom / rng.chisquare(freedom, apart)) * rng.normal(size=shape)
