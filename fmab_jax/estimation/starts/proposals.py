"""Starting values, in standard units (NumPy)."""

from typing import Any

import numpy as np

from fmab_jax.estimation.starts.gaussian_mixtures import gaussian_mixtures
from fmab_jax.estimation.starts.latent_classes import (
    PARTITIONS,
    Classes,
    latent_classes,
    partitions,
)
from fmab_jax.estimation.starts.spectral import centred_scores, margins, spectral
from fmab_jax.model.factored import OPTIONAL, continuous_batch, expanded, factored
from fmab_jax.model.normalisation import standardized
from fmab_jax.model.params import EXTREMES, Params
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.entries import model_of
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable, Varying
from fmab_jax.model.table.projection import refitted
from fmab_jax.model.units import Units
from fmab_jax.runtime.matrices import cholesky
from fmab_jax.specification.nesting import duplicated, embedded
from fmab_jax.specification.to_rows import at_zero
from fmab_jax.specification.writing import rewritten

_KINDS = ("broad", "clusters", "narrow", "random", "loose", "spikes")
_EM_ITERATIONS = 20

Start = tuple[str, Params]  # its kind, and its values


def random_starts(
    base: Params, sample: Sample, structure: ParameterTable, count: int, rng: np.random.Generator
) -> list[Start]:
    """Models to try, around `base`, a standardised model with one component.

    Like all starts, they are those of the nearest model that options can write. `Plan.lanes` then
    brings them to the table's constraints. Where the table sets the loadings, as in a growth curve,
    half of them come from latent classes, and the factors are solved for.
    """
    plain = rewritten(structure, shape="normal", floor=False, ceiling=False)
    fixed = structure.present.loadings & ~structure.free.loadings
    if (fixed.sum(0) > 1).any() and not structure.within > 1:
        plain = plain if structure.n_roots else rewritten(plain, covariance="equal")
        every = tuple(range(len(structure.items)))
        classes = rewritten(plain, varying=structure.varying._replace(intercepts=every))
        half = count // 2 * (structure.components > 1)
        starts = _plain_starts(base, sample, plain, count - half, rng)
        starts += _plain_starts(base, sample, classes, half, rng) if half else []
        starts = [(kind, refitted(start, structure)) for kind, start in starts]
    else:
        starts = _plain_starts(base, sample, plain, count, rng)
    return [(kind, woken(x, structure, rng, turn)) for turn, (kind, x) in enumerate(starts)]


def woken(params: Params, structure: ParameterTable, rng: np.random.Generator, turn: int) -> Params:
    """`params` with values for the parts that it lacks, and at whose 0 the likelihood is flat.

    Skewness points along the items' common direction and against it in turns, and then anywhere.
    """
    changes: dict[str, Any] = {}
    if structure.shape == "skewed" and not np.any(params.skewness):
        direction = params.loadings.sum(0) if turn < 2 else rng.normal(size=structure.factors)
        direction = direction / np.sqrt(direction @ params.covariances[0] @ direction + 1e-12)
        changes["skewness"] = 0.4 * (-1) ** turn * params.covariances[0] @ direction
    for name in EXTREMES:
        if getattr(structure, name) and not (getattr(params, name) or 0) > 1e-3:
            changes[name] = np.array((0.05, 0.2)[turn % 2])
    higher = ~structure.pattern.any(0)
    if structure.regressed and not np.any(params.factor_regressions):
        slopes = 0.7 * (structure.present.factor_regressions & higher)
        total = np.linalg.inv(np.eye(structure.factors) - slopes)
        left = np.where(slopes.any(2), 0.7, 1)[..., None] * cholesky(params.covariances)
        covariances = total @ left @ left.mT @ total.mT
        changes |= {"factor_regressions": slopes, "covariances": covariances}
        params = duplicated(params, structure.components)
    return params._replace(**changes) if changes else params


def _plain_starts(
    base: Params, sample: Sample, structure: ParameterTable, count: int, rng: np.random.Generator
) -> list[Start]:
    if structure.components == 1 and structure.factors:
        return _shaken(base, structure, count, rng)
    scores = centred_scores(sample, list(margins(sample, structure)))[0]
    if not structure.factors:
        return _from_classes(base, sample, structure, scores, count, rng, alone=True)
    if not structure.latent_groups:
        return _shaken(_by_group(base, sample, structure, scores), structure, count, rng)
    if not any(structure.varying):
        return _mixtures(base, sample, structure, scores, count, rng)
    third = count // 3
    mixtures = _mixtures(base, sample, structure, scores, third, rng)
    return [
        *_from_classes(base, sample, structure, scores, count - 2 * third, rng, alone=False),
        *_from_classes(base, sample, structure, scores, third, rng, alone=True),
        *((kind, scattered(embedded(x, structure), structure, 0.7, rng)) for kind, x in mixtures),
    ]


def completed(
    values: np.ndarray, structure: ParameterTable, units: Units, sample: Sample
) -> Params:
    """A start in standard units, from the user's `values` for some rows of the table.

    The other rows, which are NaN, take the mean of those that they are tied to, or rough estimates.
    """
    known, numbers = ~np.isnan(values), structure.numbers + 1
    sums, counts = (np.bincount(numbers, np.where(known, x, 0)) for x in (values, 1))
    values = np.where(
        known | (counts[numbers] == 0), values, sums[numbers] / np.maximum(counts[numbers], 1)
    )
    values = np.where(known | (structure.numbers != FIXED), values, structure.values)
    if np.isnan(values).any():
        rough = spectral(units.standard_samples([sample])[0], structure)
        rough = woken(rough, structure, np.random.default_rng(0), 0)
        rough = units.restored(embedded(rough, units.standard_table(structure)))
        values = np.where(np.isnan(values), at_zero(structure, rough).raveled(), values)
    model = model_of(structure.positions.of(values), structure.items)
    absent = {name: None for name in OPTIONAL if getattr(structure.coordinates.slots, name) is None}
    return units.standard(
        expanded(
            model._replace(**absent), structure.items, structure.varying_fields, structure.within
        )
    )


def grown(smaller: Params, structure: ParameterTable, rng: np.random.Generator) -> list[Params]:
    """Starts near a smaller model: each of its components split, and new factors woken."""
    (old_k, old_q), whole, structure = smaller.means.shape, structure, rewritten(structure)
    starts = []
    for which in range(max(old_k, 2) if old_k < structure.components else 2):
        params = embedded(smaller, structure, which % old_k)
        added = params.loadings[..., old_q:]
        added[:] = rng.normal(0, 0.5, added.shape[-2:])
        parts = np.arange(structure.components)
        if old_k < structure.components:
            parts = np.array([which % old_k, *range(old_k, structure.components)])
            spread = np.sqrt(np.diagonal(params.covariances[parts[0]]) + 0.1)
            shifts = rng.normal(size=(len(parts), structure.factors))
            params.means[parts] += 0.7 * spread * (shifts - shifts.mean(0))
        size = 0.5 if old_k < structure.components else 0.3 * which
        starts.append(woken(scattered(params, structure, size, rng, parts), whole, rng, which))
    return starts


def scattered(
    params: Params,
    structure: ParameterTable,
    size: float,
    rng: np.random.Generator,
    components: slice | np.ndarray = slice(None),
) -> Params:
    """`params` with noise on those item parameters of some `components` that are their own."""
    if not any(structure.varying):
        return params
    vector = structure.coordinates.pack(standardized(params, structure))
    for slots, scale in zip(
        structure.coordinates.slots[:3], (size, size / 2, size / 2), strict=True
    ):
        if slots is not None:
            varies = np.broadcast_to(slots[:, :1] != slots[:, -1:], slots.shape)
            chosen = np.unique(slots[:, components][varies[:, components]])
            vector[chosen] += rng.normal(0, scale, len(chosen))
    return structure.coordinates.params(vector)


def _shaken(
    base: Params, structure: ParameterTable, count: int, rng: np.random.Generator
) -> list[Start]:
    """`base`, and copies of it with noise on the loadings. Each is a kind of its own."""
    spread, pattern = 0.5 * np.sqrt((base.loadings**2).mean()), structure.pattern
    shape = (1, structure.factors) if structure.equal_loadings else pattern.shape
    shakes = [rng.normal(0, spread * (i > 0), shape) * pattern for i in range(count)]
    return [
        (f"shaken {i}", base._replace(loadings=base.loadings + x)) for i, x in enumerate(shakes)
    ]


def _factor_scores(scores: np.ndarray, base: Params, structure: ParameterTable) -> np.ndarray:
    """Rough places on the factors, in no particular scale."""
    has_units = np.array([item.has_units for item in structure.items])[structure.row_items]
    return scores @ (base.loadings * np.where(has_units, 2.0, 1.0)[:, None])


def _whitened(places: np.ndarray, shares: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((places.T * shares) @ places)
    return places @ (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T


def _by_group(
    base: Params, sample: Sample, structure: ParameterTable, scores: np.ndarray
) -> Params:
    """`base` with a component at the mean of each known group."""
    k, places = structure.components, _factor_scores(scores, base, structure)
    members = (sample.groups == np.arange(k)[:, None]) * sample.counts
    sizes = members.sum(1) + 1
    means = members @ _whitened(places, sample.counts / sample.counts.sum()) / sizes[:, None]
    covariances = np.repeat(base.covariances * (structure.n_roots > 0), k, axis=0)
    return base._replace(weights=sizes / sizes.sum(), means=means, covariances=covariances)


def _from_classes(
    base: Params,
    sample: Sample,
    structure: ParameterTable,
    scores: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    alone: bool,
) -> list[Start]:
    """Starts whose components have the items of latent classes.

    Classes that stand `alone` are fitted to the answers, and the factors get what is left. The
    others are clusters of what the factors leave unexplained.
    """
    if not count:
        return []
    k, shares = structure.components, sample.counts / sample.counts.sum()
    scores = scores / np.sqrt(shares @ scores**2 + 1e-9)
    if not alone:
        places = _whitened(_factor_scores(scores, base, structure), shares)
        scores = scores - places @ ((places.T * shares) @ scores)
    iterations, pairs = _EM_ITERATIONS * (alone and k > 1), [None] * count
    if structure.pairs and not structure.factors and not structure.known_groups:
        memberships, pairs = _correlated_classes(scores, sample, structure, count, rng)
        iterations = 0
    else:
        memberships = partitions(scores, sample.counts, count, k, rng)
    classes = latent_classes(sample, structure, memberships, iterations)
    model = factored(base)
    reference = Classes(model.intercepts, model.ancillary, np.ones(1))
    if not alone:
        reference = latent_classes(sample, structure, np.ones((1, 1, len(shares))), 0).run(0)
    starts = []
    for run, (intercepts, ancillary, weights) in enumerate(map(classes.run, range(count))):
        start = model._replace(
            intercepts=model.intercepts + intercepts - reference.intercepts,
            loadings=model.loadings * (0.5 if alone else 1.0),
            ancillary=None
            if ancillary is None
            else model.ancillary + ancillary - reference.ancillary,
            log_weights=np.log(weights),
            means=rng.normal(0, 0.3, (k, structure.factors)),
            residual_covariances=pairs[run],
        )
        kind = f"{'classes' if alone else 'residual clusters'} {PARTITIONS[run % len(PARTITIONS)]}"
        starts.append((kind, structure.coordinates.params(structure.coordinates.nearest(start))))
    return starts


def _correlated_classes(
    scores: np.ndarray,
    sample: Sample,
    structure: ParameterTable,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Any]:
    """Memberships (runs, k, people) under correlated residuals, and each run's covariances."""
    k, (rows,) = structure.components, continuous_batch(structure.items).rows
    places = _whitened(scores, sample.counts / sample.counts.sum())
    memberships, covariances = gaussian_mixtures(
        scores[:, rows],
        sample.counts,
        partitions(places, sample.counts, count, k, rng),
        pooled=not structure.varying.residual_variances,
        iterations=2 * _EM_ITERATIONS * (k > 1),
    )
    pairs = np.zeros((count, k, scores.shape[1], scores.shape[1]))
    pairs[..., rows[:, None], rows] = np.tril(covariances, -1)
    return memberships, pairs


def _mixtures(
    base: Params,
    sample: Sample,
    structure: ParameterTable,
    scores: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[Start]:
    """Mixtures of factors under the items of `base`.

    Six kinds take turns, because each finds optima that the others miss: broad, overlapping
    components; k-means clusters of rough factor scores, settled or not; one narrow component
    inside broad ones; wholly random ones; and several tight ones inside one that is wide.
    """
    q, k = structure.factors, structure.components
    places = _factor_scores(scores, base, structure)
    places = places[rng.choice(len(places), 400, p=sample.counts / sample.counts.sum())]
    places = _whitened(
        places - places.mean(0) + rng.normal(0, 1e-3, places.shape), np.array(1 / 400)
    )
    kinds = _KINDS if k > 2 else _KINDS[:-1]  # one spike is "narrow"
    shared = rewritten(structure, varying=Varying())
    starts = []
    for index in range(count):
        kind = kinds[index % len(kinds)]
        weights, means, variances = _mixture(kind, places, k, rng)
        if structure.covariance != "full":
            variances = np.full(k, variances.mean() if structure.n_roots else 0.0)
        covariances = variances[:, None, None] * base.covariances[0]
        mixture = Params(*base[:2], weights, means + rng.normal(0, 0.05, (k, q)), covariances)
        # The factors keep the scale that the loadings were fitted on.
        _, _, _, means, covariances = standardized(mixture, shared)
        starts.append((kind, base._replace(weights=weights, means=means, covariances=covariances)))
    return starts


def _mixture(
    kind: str, scores: np.ndarray, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and spherical variances of one start."""
    if kind == "random":
        means = rng.normal(0, rng.uniform(0.4, 1.5), (k, scores.shape[1]))
        return rng.dirichlet(np.full(k, 3.0)), means, np.exp(rng.normal(-0.9, 0.8, k))
    if kind == "spikes":
        places = np.vstack(
            [np.zeros(scores.shape[1]), 0.4 * rng.normal(size=(k - 1, scores.shape[1]))]
        )
        return (
            np.append(0.6, np.full(k - 1, 0.4 / (k - 1))),
            places,
            np.append(1.5, np.full(k - 1, 0.02)),
        )
    if kind == "narrow":
        weights, means = _k_means(scores, k - 1, rng, rounds=4)
        share, place = rng.uniform(0.2, 0.7) / k, 0.8 * rng.normal(size=scores.shape[1])
        variances = np.append(np.full(k - 1, 1 / (k - 1)), 0.07)
        return np.append((1 - share) * weights, share), np.vstack([means, place]), variances
    weights, means = _k_means(scores, k, rng, rounds=1 if kind == "loose" else 8)
    if kind == "broad":
        return (weights + 1 / k) / 2, means * rng.uniform(0.3, 0.6), np.ones(k)
    return weights, means, np.full(k, rng.uniform(0.15, 0.5))


def _k_means(
    scores: np.ndarray, k: int, rng: np.random.Generator, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's algorithm from k-means++ seeds: the clusters' shares and centres."""

    def distances(centres: np.ndarray) -> np.ndarray:
        return ((scores[:, None] - centres) ** 2).sum(2)

    centres = scores[rng.integers(len(scores), size=1)]
    for _ in range(k - 1):
        far = distances(centres).min(1)
        centres = np.vstack([centres, scores[rng.choice(len(far), p=far / far.sum())]])
    for _ in range(rounds):
        members = np.eye(k)[distances(centres).argmin(1)]
        sizes = members.sum(0) + 1
        centres = (members.T @ scores + centres) / sizes[:, None]
    return sizes / sizes.sum(), centres
