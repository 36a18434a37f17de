"""Nodes centred and scaled on each person's posterior, for models with many factors.

Shared nodes must cover everyone, and few of them then fall where one person's posterior lies.
Here the rule is laid over the normal that matches each posterior at its mode. JAX differentiates
the mode and the curvature too, so an optimiser sees one smooth function.

While the modes are sought, people are on the last axis, where XLA vectorises.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.model.population import with_bend
from fmab_jax.runtime.matrices import Array, diagonals
from fmab_jax.runtime.precision import einsum

_MOST_STEPS = 50
_REFLECTIONS = 4
_NEAR = 3e-4  # a step this short is the last but one, and Newton's method squares it


class Answers(NamedTuple):
    """One batch of items for a block of people, on a standard normal in each component."""

    log_probability: Callable[[Array, Array, Array], Array]  # the item type's, with its link
    y: Array  # (items, people)
    observed: Array  # 1 where there is an answer
    ancillary: Array  # (n_ancillary, items, k, 1), or None
    offsets: Array  # (predictors, items, people or 1, k)
    slopes: Array  # (predictors, items, people or 1, k, q)

    def on(self, centres: Array, roots: Array) -> "Answers":
        """The same in u, where the standard normal is centre + root · u."""
        roots = jnp.broadcast_to(roots, (*centres.shape, centres.shape[-1]))
        placement = jnp.concatenate([centres[..., None], roots], axis=-1)
        both = _times("ajhir,hirs->ajhis", self.slopes, placement)
        return self._replace(offsets=self.offsets + both[..., 0], slopes=both[..., 1:])


def posterior_normals(
    kinds: Sequence[Answers], shape: tuple[int, int], skewed: bool
) -> tuple[Array, ...]:
    """The modes (people, k, q), roots of the inverse curvature there, and their log-determinants.

    Every type's log-probability is concave in its predictors, so Newton's method finds them if a
    step that goes down is halved. A `skewed` trait has one more slope, on its bend.
    """
    fixed = [Answers(*kind[:3], *jax.lax.stop_gradient(kind[3:])) for kind in kinds]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        places, best, change, count = state
        value, gradient, root = _newton_terms(fixed, places + change, skewed)
        higher = value >= best
        change, places = (
            jnp.where(higher, _solved(root, gradient), change / 2),
            places + higher * change,
        )
        return places, jnp.where(higher, value, best), change, count + 1

    def going(state: tuple[Array, ...]) -> Array:
        return (state[3] == 0) | ((jnp.abs(state[2]).max() > _NEAR) & (state[3] < _MOST_STEPS))

    start = jnp.zeros((kinds[0].slopes.shape[-1] - skewed, *shape[::-1]), kinds[0].slopes.dtype)
    places, _, change, _ = jax.lax.while_loop(going, step, (start, start[0] - np.inf, start, 0))
    places += jnp.clip(change, -_NEAR, _NEAR)
    # A step of length zero carries the mode's derivative, by the implicit function theorem.
    _, gradient, root = _newton_terms(kinds, places, skewed)
    change = _solved(jax.lax.stop_gradient(root), gradient)
    places += change - jax.lax.stop_gradient(change)
    whitening = _newton_terms(kinds, places, skewed)[2]
    return places.T, _turned(whitening, kinds).T, jnp.log(diagonals(whitening.T)).sum(-1)


def _turned(whitening: Array, kinds: Sequence[Answers]) -> Array:
    """`whitening` after a few reflections that look random, but follow from each one's answers.

    A rule errs in the same way for people whose posteriors are skewed alike, and those errors add
    up. On nodes that are turned for each person, they cancel.
    """
    y = jnp.concatenate([kind.y + kind.observed for kind in kinds])
    mixer = np.random.default_rng(0).uniform(0, 7, (_REFLECTIONS, len(whitening), len(y)))
    for normal in jnp.sin(einsum("nrj,jh->nrh", mixer.astype(y.dtype), y) + 1)[:, :, None, None]:
        whitening -= 2 * normal * (normal * whitening).sum(0) / (normal**2).sum(0)
    return whitening


def _newton_terms(kinds: Sequence[Answers], places: Array, skewed: bool) -> tuple[Array, ...]:
    """At places (q, k, people): the log-posterior, its gradient, its curvature's `_whitening`."""
    value, gradient = -0.5 * (places**2).sum(0), -places
    precision = np.eye(len(places), dtype=places.dtype)[..., None, None]
    if skewed:  # the bend is at first one more coordinate, which has no prior
        places, gradient = with_bend(places.T).T, jnp.pad(gradient, [(0, 1), (0, 0), (0, 0)])
        precision = np.pad(precision, [(0, 1), (0, 1), (0, 0), (0, 0)])
    for kind in kinds:
        predictor = kind.offsets.mT + _times("ajhir,rih->ajih", kind.slopes, places)
        differentiated = jax.grad(partial(_total, kind), has_aux=True)
        first, linear, logs = jax.linearize(differentiated, predictor, has_aux=True)
        value += logs
        gradient += _times("ajhir,ajih->rih", kind.slopes, first)
        for row, unit in enumerate(np.eye(len(predictor), dtype=places.dtype)):
            second = linear(jnp.broadcast_to(unit.reshape(-1, 1, 1, 1), predictor.shape))
            products = kind.slopes[..., None] * kind.slopes[row, ..., None, :]
            precision -= _times("ajhirs,ajih->rsih", products, second)
    if skewed:
        gradient, precision = _through_bend(places, gradient, precision)
    return value, gradient, _whitening(precision)


def _through_bend(places: Array, gradient: Array, precision: Array) -> tuple[Array, Array]:
    """The chain rule, from (x, bend) to x. The bend's curvature counts only where it adds."""
    first, bend = np.eye(len(places) - 1, 1, dtype=places.dtype)[..., None], places[-1]
    slope = first * places[0] / bend
    precision = precision[:-1] + slope[:, None] * precision[-1]
    precision = precision[:, :-1] + slope * precision[:, -1:]
    precision += first[:, None] * first * jnp.maximum(-gradient[-1] / bend**3, 0)
    return gradient[:-1] + slope * gradient[-1], precision


def _total(kind: Answers, predictor: Array) -> tuple[Array, Array]:
    logs = (
        kind.observed[:, None] * kind.log_probability(kind.y[:, None], predictor, kind.ancillary)
    ).sum(0)
    return logs.sum(), logs


def _times(formula: str, slopes: Array, other: Array) -> Array:
    """`einsum`. Slopes that all people share make it a plain matrix product."""
    if slopes.shape[2] == 1:
        formula, slopes = formula.replace("h", "", 1), slopes[:, :, 0]
    return einsum(formula, slopes, other)


def _whitening(precision: Array) -> Array:
    """The inverse of the Cholesky factor, (q, q, ...), by elimination on all matrices at once."""
    q = len(precision)
    identity = jnp.broadcast_to(np.eye(q, dtype=precision.dtype)[..., None, None], precision.shape)
    rest, rows = jnp.concatenate([precision, identity], axis=1), []
    for _ in range(q):
        row = rest[0, 1:] * (scale := jax.lax.rsqrt(rest[0, 0]))
        rest = rest[1:, 1:] - rest[1:, :1] * (row * scale)
        rows.append(row[-q:])
    return jnp.stack(rows)


def _solved(whitening: Array, gradient: Array) -> Array:
    return (whitening * (whitening * gradient).sum(1, keepdims=True)).sum(0)
