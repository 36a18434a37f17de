"""Starting values (NumPy)."""

import numpy as np

from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.params import Params, reordered, standardized
from fmab_jax.core.structure import Structure
from fmab_jax.estimation.objective import Sample

_KINDS = ("broad", "clusters", "narrow", "random", "loose")


def _centred(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each item's share of yes, and the answers less that share, with gaps at zero."""
    yes, answered = sample.patterns > 0, sample.patterns >= 0
    shares = (sample.counts @ yes + 0.5) / (sample.counts @ answered + 1)
    return shares, (yes - shares) * answered


def spectral(sample: Sample, structure: Structure, pattern: np.ndarray | None) -> Params:
    """A rough latent trait model, from the leading axes of approximate tetrachoric correlations."""
    from scipy.special import ndtri

    p, q = structure[:2]
    shares, centred = _centred(sample)
    answered = (sample.patterns >= 0).astype(float)
    pairs = (answered.T * sample.counts) @ answered
    thresholds = ndtri(shares)
    density = np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi)
    linear = (centred.T * sample.counts) @ centred / (pairs + 1) / np.outer(density, density)
    # The tetrachoric series, solved to second order; the sine makes it exact for even splits.
    curved = np.sqrt(np.maximum(1 + 2 * linear * np.outer(thresholds, thresholds), 0.25))
    correlations = np.sin(np.clip(2 * linear / (1 + curved), -1.4, 1.4)) * (1 - np.eye(p))
    correlations += np.diag(np.abs(correlations).max(1))

    def axes(matrix: np.ndarray, count: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        leading = vectors[:, ::-1][:, :count] * np.sqrt(np.maximum(values[::-1][:count], 0.05))
        return leading * np.where(leading.sum(0) < 0, -1, 1)

    if pattern is None:
        np.fill_diagonal(correlations, np.minimum((axes(correlations, q) ** 2).sum(1), 0.9))
        loadings = axes(correlations, q)
    else:
        loadings = np.zeros((p, q))
        for factor, own in enumerate(pattern.T):
            loadings[own, factor] = axes(correlations[np.ix_(own, own)], 1)[:, 0]
        loadings /= np.sqrt(np.maximum(pattern.sum(1, keepdims=True), 1))
    residual = np.sqrt(np.maximum(1 - (loadings**2).sum(1), 0.15))
    scale = LINKS["probit"] / LINKS[structure.link] / residual
    return Params(
        thresholds * scale, loadings * scale[:, None], np.ones(1), np.zeros((1, q)), np.eye(q)[None]
    )


def anchors_for(loadings: np.ndarray) -> np.ndarray:
    """q items whose loadings point in the most different directions.

    Zeros on these fix the rotation firmly. Zeros on the first q items do not, if those items
    measure the same factor.
    """
    rest = loadings / np.sqrt(1 + (loadings**2).sum(1, keepdims=True))
    anchors: list[int] = []
    for _ in range(loadings.shape[1]):
        lengths = (rest**2).sum(1)
        lengths[anchors] = -1
        anchors.append(int(lengths.argmax()))
        chosen = rest[anchors[-1]]
        rest = rest - np.outer(rest @ chosen, chosen) / max(lengths.max(), 1e-300)
    return np.array(anchors)


def duplicated(params: Params, components: int, which: int = 0) -> Params:
    """The same model, with component `which` cut into equal copies to make up `components`."""
    k = len(params.weights)
    order = np.array([*range(k), *[which] * (components - k)])
    copies = reordered(params, order)
    return copies._replace(weights=copies.weights / np.bincount(order)[order])


def random_starts(
    base: Params, sample: Sample, structure: Structure, count: int, rng: np.random.Generator
) -> list[Params]:
    """Mixtures to try under the items of `base`, a standardised one-component model.

    Five kinds take turns, because each finds optima that the others miss: broad, overlapping
    components; k-means clusters of rough factor scores, settled or not; one narrow component
    inside broad ones; and wholly random ones. With one component, the loadings are shaken instead.
    """
    _, q, k = structure[:3]
    if k == 1:
        spread = 0.5 * np.sqrt((base.loadings**2).mean())
        shakes = [rng.normal(0, spread * (i > 0), base.loadings.shape) for i in range(count)]
        return [base._replace(loadings=base.loadings + shake) for shake in shakes]

    scores = _centred(sample)[1] @ base.loadings
    scores = scores[rng.choice(len(scores), 400, p=sample.counts / sample.counts.sum())]
    scores = scores - scores.mean(0) + rng.normal(0, 1e-3, scores.shape)
    values, vectors = np.linalg.eigh(scores.T @ scores / len(scores))
    scores = scores @ (vectors / np.sqrt(values)) @ vectors.T

    starts = []
    for index in range(count):
        weights, means, variances = _mixture(_KINDS[index % len(_KINDS)], scores, k, rng)
        if structure.covariance != "full":
            variances = np.full(k, variances.mean() if structure.n_roots else 0.0)
        covariances = variances[:, None, None] * base.covariances[0]
        mixture = Params(*base[:2], weights, means + rng.normal(0, 0.05, (k, q)), covariances)
        # The factors keep the scale that the loadings were fitted on.
        rescaled = standardized(mixture, correlated=structure.correlated)
        starts.append(Params(*base[:2], *rescaled[2:]))
    return starts


def _mixture(
    kind: str, scores: np.ndarray, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and spherical variances of one start."""
    if kind == "random":
        means = rng.normal(0, rng.uniform(0.4, 1.5), (k, scores.shape[1]))
        return rng.dirichlet(np.full(k, 3.0)), means, np.exp(rng.normal(-0.9, 0.8, k))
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


def embedded(smaller: Params, structure: Structure, which: int = 0) -> Params:
    """A smaller model as a point of a larger one, with exactly the same likelihood."""
    params = duplicated(smaller, structure.components, which)
    (p, old), (q, k) = params.loadings.shape, structure[1:3]
    means = np.hstack([params.means, np.zeros((k, q - old))])
    covariances = np.pad(params.covariances, ((0, 0), (0, q - old), (0, q - old)))
    if structure.n_roots:
        covariances[:, old:, old:] = np.eye(q - old)
    else:  # no item loads on the new factors, so any locations that give them variance will do
        means[:, old:] = np.random.default_rng(0).normal(size=(k, q - old))
    loadings = np.hstack([params.loadings, np.zeros((p, q - old))])
    larger = Params(params.intercepts, loadings, params.weights, means, covariances)
    return standardized(larger, correlated=structure.correlated)


def grown(smaller: Params, structure: Structure, rng: np.random.Generator) -> list[Params]:
    """Starts near a smaller model: each of its components split, and new factors woken."""
    (_, old_q), old_k = smaller.loadings.shape, len(smaller.weights)
    starts = []
    for which in range(max(old_k, 2) if old_k < structure.components else 2):
        params = embedded(smaller, structure, which % old_k)
        params.loadings[:, old_q:] = rng.normal(0, 0.5, params.loadings[:, old_q:].shape)
        if old_k < structure.components:
            parts = [which % old_k, *range(old_k, structure.components)]
            spread = np.sqrt(np.diagonal(params.covariances[parts[0]]) + 0.1)
            shifts = rng.normal(size=(len(parts), structure.factors))
            params.means[parts] += 0.7 * spread * (shifts - shifts.mean(0))
        starts.append(params)
    return starts
