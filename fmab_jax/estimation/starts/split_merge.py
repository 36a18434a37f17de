"""Split-and-merge moves: starts made by rearranging the best mixture so far (NumPy).

A local optimum usually spends two components where one would do, and lacks one elsewhere. Each
move merges a pair, and puts the component that this frees to another use.
"""

import itertools
from functools import partial

import numpy as np

from fmab_jax.estimation.starts.proposals import scattered
from fmab_jax.model.mixture import mixture_moments
from fmab_jax.model.normalisation import reordered, standardized
from fmab_jax.model.params import MAY_VARY, Params
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.specification.writing import rewritten

_USES = ("split", "tight", "split", "outlying", "wide")
_ASTRAY = 3.0  # standard deviation of the noise, in logits


def moves(
    best: Params, structure: ParameterTable, count: int, rng: np.random.Generator
) -> list[Params]:
    """`count` starts. The closest pair and some others are merged, for one use after another."""
    structure = rewritten(structure)
    best, k = standardized(best, structure), structure.components
    closest, *others = sorted(itertools.combinations(range(k), 2), key=partial(_ward, best))
    pairs = [closest, *rng.permutation(others)][: max(count // 3, 1)]
    starts = []
    for index in range(count):
        kept, freed = pairs[index % len(pairs)]
        use = _USES[index // len(pairs) % len(_USES)]
        merged = _merged(best, structure, kept, freed)
        # Splitting the merged pair again would only undo the move.
        odds = merged.weights * (np.arange(k) != (kept if use == "split" and k > 2 else freed))
        source = rng.choice(k, p=(odds + 1e-12) / (odds + 1e-12).sum())
        starts.append(_reused(merged, structure, source, freed, use, rng))
    return starts


def strays(
    best: Params, structure: ParameterTable, count: int, rng: np.random.Generator
) -> list[Params]:
    """`best` with the items of its smallest component far astray.

    Without a prior, the top often has a small class that never gives some answer.
    """
    smallest = best.weights.argmin(keepdims=True)
    return [scattered(best, rewritten(structure), _ASTRAY, rng, smallest) for _ in range(count)]


def _ward(params: Params, pair: tuple[int, int]) -> float:
    """Ward's cost of merging two components, by their predictors at the factors' means."""
    places = params.intercepts + (params.loadings @ params.means[..., None])[..., 0]
    (a, b), weights = places[list(pair)], params.weights[list(pair)]
    return float(((a - b) ** 2).sum() * weights.prod() / (weights.sum() + 1e-12))


def _merged(params: Params, structure: ParameterTable, kept: int, freed: int) -> Params:
    """`kept` with the weight and the moments of both components, and `freed` with no weight."""
    pair, params = [kept, freed], params._map(np.array)
    shares = (params.weights[pair] + 1e-12) / (params.weights[pair] + 1e-12).sum()
    mean, covariance = mixture_moments(shares, params.means[pair], params.covariances[pair])
    params.weights[pair], params.means[kept] = (params.weights[pair].sum(), 0), mean
    if structure.covariance == "full":
        params.covariances[kept] = covariance
    for field in (getattr(params, name) for name in filter(params._varies, MAY_VARY)):
        field[kept] = np.tensordot(shares, field[pair], 1)
    return params


def _reused(
    params: Params,
    structure: ParameterTable,
    source: int,
    freed: int,
    use: str,
    rng: np.random.Generator,
) -> Params:
    """`freed` as an altered copy of `source`, from which it takes its weight."""
    order = np.arange(structure.components)
    order[freed] = source
    params, pair = reordered(params, order), np.array([source, freed])
    share = {"split": 0.5, "tight": 0.3, "outlying": 0.08, "wide": 0.3}[use]
    params.weights[pair] *= 1 - share, share
    direction = rng.normal(size=structure.factors)
    unit = direction / np.linalg.norm(direction)
    root = np.linalg.cholesky(params.covariances[source] + 0.02 * np.eye(structure.factors))
    if use == "split":
        params.means[pair] += np.outer([-0.7, 0.7], root @ unit)
    else:
        params.means[freed] += {"tight": root @ direction, "outlying": 2.5 * unit, "wide": 0}[use]
    if structure.covariance == "full":
        scales = {"split": (0.6, 0.6), "tight": (1, 0.05), "outlying": (1, 0.3), "wide": (0.6, 4)}
        params.covariances[pair] *= np.array(scales[use])[:, None, None]
    size, shaken = (0.6, pair) if use == "split" else (1.5 if use == "outlying" else 1.0, pair[1:])
    return scattered(params, structure, size, rng, shaken)
